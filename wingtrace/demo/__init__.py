"""Simulated recordings, run through the same files and steps as real ones."""
