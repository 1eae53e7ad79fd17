"""The files that high-speed and thermal cameras write, one module per maker."""
