"""Finding the animals in one camera's frames."""
