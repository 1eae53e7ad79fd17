"""The functions that calibrate a rig: from a wand, a board, known points or animals."""
