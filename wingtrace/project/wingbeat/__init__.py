"""Pictures or keypoints in, each track's wingbeat out."""
