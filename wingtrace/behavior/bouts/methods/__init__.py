"""The ways to score each frame for each behaviour."""
