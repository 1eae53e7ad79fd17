"""Cameras, their calibration, and triangulation."""
