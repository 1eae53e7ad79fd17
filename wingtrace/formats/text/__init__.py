"""The readers and writers of text tables, which every text format goes through."""
