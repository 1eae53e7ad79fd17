"""Cameras that are not in step: their clocks, and paths seen at other instants."""
