"""A recording against itself: the animals as a calibration target."""
