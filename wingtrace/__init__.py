"""Multi-camera calibration and 3D flight paths of flying animals."""

__version__ = "0.1.0"
