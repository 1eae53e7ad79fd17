"""The work of `wingtrace landmarks`."""
