"""Ordering and comparing the names that people give to cameras and points."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from wingtrace.core.arrays import Ints
from wingtrace.core.errors import InputError, listing

_SPELLINGS = {
    "behaviour": "behavior",
    "calibration": "calibrate",
    "recordings": "recording",
    "regions": "region",
}
_SIDES = (
    (r"left", "right"),
    (r"(?<![a-z])l(?![a-z])", "r"),  # wing_L, L1
    (r"^l", "r"),  # LWT, Lear
    (r"l$", "r"),  # wingL
    (r"(?<![a-z])l(?=[a-z]{1,2}(?![a-z]))", "r"),  # paw_LF
)


def natural_key(name: str) -> list[str | int]:
    """Sorts cam2 before cam10."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def match_name(name: str, known: Iterable[str], what: str, place: str = "") -> str:
    """Give the known name that a typed one stands for. The error suggests the closest."""
    known, plain = list(known), unicodedata.normalize("NFKC", name).strip().casefold()
    for spelling in (plain, plain.replace("-", "_"), _SPELLINGS.get(plain)):
        if spelling in known:
            return spelling
    close = difflib.get_close_matches(plain, known, 1)
    remedy = f"Did you mean '{close[0]}'?" if close else f"There are {listing(known, 40)}."
    raise InputError(f"there is no {what} '{name}'.", remedy, place=place)


def are_numbered(names: list[str]) -> bool:
    """Whether the names differ only in their numbers, as pt1 and pt12 do."""
    return len({re.sub(r"[0-9]+", "0", name.casefold()) for name in names}) <= 1


def number_bones(bones: Sequence[tuple[str, str]], keypoints: list[str]) -> list[tuple[int, int]]:
    bones = [(str(first), str(second)) for first, second in bones]
    if unknown := [name for bone in bones for name in bone if name not in keypoints]:
        raise InputError(
            f"there is no keypoint {listing(unknown)}.", f"There are {listing(keypoints, 40)}."
        )
    return [(keypoints.index(first), keypoints.index(second)) for first, second in bones]


def find_mirror_partners(keypoints: Sequence[str]) -> Ints:
    """Each keypoint's twin on the other side, by name; itself if it has none."""
    names = [name.casefold() for name in keypoints]
    partners = np.arange(len(names))
    for left, right in _SIDES:
        for index, name in enumerate(names):
            twin = re.sub(left, right, name)
            if twin != name and twin in names:
                other = names.index(twin)
                if partners[index] == index and partners[other] == other:
                    partners[index], partners[other] = other, index
    return partners
