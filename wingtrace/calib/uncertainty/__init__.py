"""How unsure a rig is, and what that and pixel noise do to the points."""
