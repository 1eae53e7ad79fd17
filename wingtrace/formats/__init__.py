"""One module per file format, ours and other tools'."""
