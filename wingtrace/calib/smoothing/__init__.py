"""Fitting whole trajectories to all views over time."""
