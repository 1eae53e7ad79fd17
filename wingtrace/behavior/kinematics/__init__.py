"""Flight kinematics: the path and attitude in each frame, and the stroke of each wingbeat."""
