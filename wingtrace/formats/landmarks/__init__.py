"""Labelled images, from the files of the tools that people label with."""
