"""Improving a rig from the animals that it has filmed."""
