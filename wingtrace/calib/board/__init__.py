"""Calibration from a checkerboard or a ChArUco board."""
