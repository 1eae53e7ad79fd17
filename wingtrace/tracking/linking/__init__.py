"""Joining positions over time."""
