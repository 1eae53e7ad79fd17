"""Tracks drawn on their footage."""
