"""Labelled bouts of behaviour: our table, and the files of scoring tools."""
