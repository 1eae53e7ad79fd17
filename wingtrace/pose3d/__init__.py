"""Body and wing pose."""
