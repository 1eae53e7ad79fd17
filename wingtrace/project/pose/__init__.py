"""A folder of tracks in, each animal's pose out."""
