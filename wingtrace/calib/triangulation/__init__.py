"""From pixels in several views to points and paths in space."""
