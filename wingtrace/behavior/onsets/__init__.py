"""Finding the frame in which an action starts."""
