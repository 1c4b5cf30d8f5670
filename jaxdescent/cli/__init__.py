"""The `jaxdescent` command. Private."""
