"""Body files, and the built-in ones."""
