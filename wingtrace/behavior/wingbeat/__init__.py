"""Wingbeat frequency and phase: a periodic signal from images or keypoints, and its rhythm."""
