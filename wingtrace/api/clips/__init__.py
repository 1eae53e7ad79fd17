"""The work of `wingtrace clips`."""
