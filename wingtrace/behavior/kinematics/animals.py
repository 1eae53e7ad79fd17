"""Tracks, keypoints and poses, gathered into one row for each animal in each frame.

Which keypoint is which part of the body.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from wingtrace.core.arrays import Floats, Ints, Mask, is_seen, length_of
from wingtrace.core.errors import InputError, listing
from wingtrace.core.tracks import Tracks

QUATERNION = ["qx", "qy", "qz", "qw"]

# The likelier name comes first. t3 is the tip of a bat's third finger, nl its nose leaf.
_MIDLINE = {
    "center": "center centre centroid com centerofmass centreofmass bodycenter bodycentre body "
    "thorax trunk torso sternum",
    "head": "head nose snout beak bill nosetip beaktip billtip headtip rostrum noseleaf nl",
    "tail": "tail tailbase rump abdomen abdomentip tailtip tailend abd",
}
_PAIRED = {
    "tip": "wingtip tip forewingtip wt t3 digit3tip wing",
    "wrist": "wrist wst wri carpus",
    "shoulder": "shoulder shd sho wingbase wingroot winghinge hinge",
}
_SIDES = ("left", "right")


@dataclass(frozen=True, eq=False)
class Pose:
    """NaN in frames that have none; a poor fit keeps only its quality and its flag."""

    positions: Floats
    world_from_body: Floats
    quality: Floats
    poor_fit: Floats


@dataclass(frozen=True, eq=False)
class Animals:
    """Sorted by track, then frame. Points are (rows, 2 or 3), NaN where unknown."""

    tracks: Ints
    frames: Ints
    centers: Floats
    interpolated: Mask  # the center was not seen, but filled in by whatever made the tracks
    parts: Mapping[str, Floats] = field(default_factory=dict)  # by role
    pose: Pose | None = None

    @property
    def in_space(self) -> bool:
        return bool(self.centers.shape[1] == 3)

    def part(self, role: str) -> Floats:
        return self.parts[role] if role in self.parts else np.full_like(self.centers, np.nan)

    def placed(self, table: pd.DataFrame, values: Floats) -> Floats:
        """`values`, one for each row of `table`, in our rows."""
        ours = pd.MultiIndex.from_arrays([self.tracks, self.frames])
        rows = ours.get_indexer(pd.MultiIndex.from_frame(table[["track", "frame"]]))
        return _spread(values[rows >= 0], rows[rows >= 0], len(self.frames))


def _spread(values: Floats, rows: Ints, count: int) -> Floats:
    spread = np.full((count, *values.shape[1:]), np.nan)
    spread[rows] = values
    return spread


def _numbers(table: pd.DataFrame, name: str) -> Floats:
    if name not in table:
        return np.full(len(table), np.nan)
    numbers: Floats = pd.to_numeric(table[name], errors="coerce").to_numpy(np.float64)
    return numbers


def unsure(points: Tracks, min_confidence: float) -> Mask:
    """An interpolated center has no confidence, but is kept, and flagged in the result."""
    table = points.table
    kept = (_numbers(table, "views") == 0) & (table["keypoint"] == "center").to_numpy()
    doubtful: Mask = (_numbers(table, "confidence") < min_confidence) & ~kept
    return doubtful


def gather(points: Tracks, roles: Mapping[str, str], min_confidence: float = 0.0) -> Animals:
    """The center is the keypoint of that role, or else midway between head and tail."""
    table, positions = points.table, points.positions
    groups = table.groupby(["track", "frame"], sort=True)
    rows, count = groups.ngroup().to_numpy(np.int64), groups.ngroups
    tracks, frames = np.zeros((2, count), np.int64)
    tracks[rows], frames[rows] = table["track"], table["frame"]
    usable = ~unsure(points, min_confidence) & is_seen(positions)
    is_filled, interpolated, parts = _numbers(table, "views") == 0, np.zeros(count, bool), {}
    for role, name in roles.items():
        own = usable & (table["keypoint"] == name).to_numpy()
        parts[role] = _spread(positions[own], rows[own], count)
        if role == "center" or (role in ("head", "tail") and "center" not in roles):
            interpolated[rows[own & is_filled]] = True
    animals = Animals(
        tracks, frames, np.full((count, len(points.axes)), np.nan), interpolated, parts
    )
    centers = parts.get("center", (animals.part("head") + animals.part("tail")) / 2)
    return replace(animals, centers=centers)


def with_pose(
    animals: Animals, pose: Tracks, keypoints: Tracks | None, roles: Mapping[str, str]
) -> Animals:
    """`pose` is pose.csv read as tracks. The paths stay, and its keypoints replace any others."""
    table = pose.table
    quaternions = np.column_stack([_numbers(table, name) for name in QUATERNION])
    poor_fit = _numbers(table, "poor_fit")
    good = ~(poor_fit > 0) & is_seen(quaternions) & (length_of(quaternions) > 0)
    rotations = np.full((len(table), 3, 3), np.nan)
    if good.any():
        rotations[good] = Rotation.from_quat(quaternions[good]).as_matrix()
    positions = np.where(good[:, None], pose.positions, np.nan)
    columns = positions, rotations, _numbers(table, "quality"), poor_fit
    parts = {}
    if keypoints is not None:
        for role, name in roles.items():
            own = keypoints.table[keypoints.table["keypoint"] == name]
            parts[role] = animals.placed(own, own[keypoints.axes].to_numpy(np.float64))
    return replace(animals, parts=parts, pose=Pose(*(animals.placed(table, c) for c in columns)))


def _spellings(side: str, words: str) -> list[str]:
    return [
        spelling
        for word in words.split()
        for mark in (side, side[0])
        for spelling in (mark + word, word + mark, f"wing{mark}{word}", f"{mark}wing{word}")
    ]


_NAMES = {role: words.split() for role, words in _MIDLINE.items()} | {
    f"{side}_{part}": _spellings(side, words) for part, words in _PAIRED.items() for side in _SIDES
}


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def named_roles(keypoints: Sequence[str]) -> dict[str, str]:
    """The keypoint of each role that a name reveals."""
    by_plain = {_plain(name): name for name in reversed(keypoints)}
    found = {role: [s for s in spellings if s in by_plain] for role, spellings in _NAMES.items()}
    return {role: by_plain[spellings[0]] for role, spellings in found.items() if spellings}


def find_roles(keypoints: Sequence[str], given: Mapping[str, str]) -> dict[str, str]:
    """The keypoint of each role that has one. Those that are not `given` are guessed."""
    by_plain = {_plain(name): name for name in reversed(keypoints)}
    roles = {}
    for role, name in given.items():
        if name not in keypoints and _plain(name) not in by_plain:
            raise InputError(
                f"there is no keypoint '{name}'.", f"Choose among {listing(keypoints, 40)}."
            )
        roles[role] = name if name in keypoints else by_plain[_plain(name)]
    parts = [name for role, name in roles.items() if role != "center"]
    if len(set(parts)) < len(parts):
        raise InputError("one keypoint is named for two parts.", "Give each part its own.")
    roles = named_roles([name for name in by_plain.values() if name not in parts]) | roles
    if "center" not in roles and not {"head", "tail"} <= set(roles) and keypoints:
        if len(keypoints) > 1 and not (end := roles.get("head") or roles.get("tail")):
            raise InputError(
                f"none of the keypoints is known as the body: {listing(keypoints, 40)}.",
                "Name one with --center; or give --head and --tail, and for wingbeats "
                "--left-tip and --right-tip.",
            )
        roles["center"] = end if len(keypoints) > 1 and end else keypoints[0]
    return {role: roles[role] for role in _NAMES if role in roles}
