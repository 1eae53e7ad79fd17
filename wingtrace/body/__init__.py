"""Body models, their mesh and its rasteriser."""
