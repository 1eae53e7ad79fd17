"""What the landmark methods share: their interface, confidence, scores, and choosing in 3D."""
