"""Finding a wand's two ends in video."""
