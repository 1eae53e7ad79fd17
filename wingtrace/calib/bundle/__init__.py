"""The bundle adjustment that every calibration uses."""
