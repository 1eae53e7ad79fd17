"""Pose without labels, by fitting a body to small pictures of an animal."""
