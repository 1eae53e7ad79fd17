"""Landmarks by a mixture of pictorial structures, with or without discovered auxiliary parts."""
