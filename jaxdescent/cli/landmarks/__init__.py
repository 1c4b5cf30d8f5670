"""The command `jaxdescent landmarks`."""
