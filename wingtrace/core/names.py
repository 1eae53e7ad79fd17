"""Ordering and comparing the names that people give to cameras and points."""

import re


def natural_key(name: str) -> list[str | int]:
    """Sorts cam2 before cam10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def are_numbered(names: list[str]) -> bool:
    """Whether the names differ only in their numbers, as pt1 and pt12 do."""
    return len({re.sub(r"[0-9]+", "0", name.casefold()) for name in names}) <= 1
