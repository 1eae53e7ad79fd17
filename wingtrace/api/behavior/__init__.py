"""The work of `wingtrace behavior`."""
