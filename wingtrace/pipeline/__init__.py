"""A whole season of recordings, run from one project file."""
