"""Calibration from the two ends of a wand of known length."""
