"""Rigs, wands and flights with known truth."""
