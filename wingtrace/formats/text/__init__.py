"""The one reader of text tables, and their writer."""
