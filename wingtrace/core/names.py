"""Ordering and comparing the names that people give to cameras and points."""

import re
from collections.abc import Sequence

from wingtrace.core.errors import InputError, listing


def natural_key(name: str) -> list[str | int]:
    """Sorts cam2 before cam10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def are_numbered(names: list[str]) -> bool:
    """Whether the names differ only in their numbers, as pt1 and pt12 do."""
    return len({re.sub(r"[0-9]+", "0", name.casefold()) for name in names}) <= 1


def bone_numbers(bones: Sequence[tuple[str, str]], keypoints: list[str]) -> list[tuple[int, int]]:
    if unknown := [name for bone in bones for name in bone if name not in keypoints]:
        raise InputError(
            f"there is no keypoint {listing(unknown)}.", f"There are {listing(keypoints, 40)}."
        )
    return [(keypoints.index(first), keypoints.index(second)) for first, second in bones]
