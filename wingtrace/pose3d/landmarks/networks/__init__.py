"""Landmark methods that need torch."""
