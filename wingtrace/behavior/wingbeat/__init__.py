"""How fast an animal beats its wings: a signal from its pictures or keypoints, and its rhythm."""
