"""Detecting bouts of behaviour in tracks."""
