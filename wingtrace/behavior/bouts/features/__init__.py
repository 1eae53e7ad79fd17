"""From keypoints to signals in each frame, and from signals to features of an interval."""
