"""Wingbeat and flight kinematics."""
