"""The work of `wingtrace calibrate`."""
