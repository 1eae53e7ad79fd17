"""From frames to animals, and from animals in each view to tracks."""
