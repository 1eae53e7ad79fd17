"""Classifying short clips, each of one behaviour."""
