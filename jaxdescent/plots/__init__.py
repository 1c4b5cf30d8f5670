"""Every plot. They need the extra `jaxdescent[plot]`."""
