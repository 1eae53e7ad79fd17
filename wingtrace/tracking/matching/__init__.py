"""Deciding which animal is which across cameras."""
