"""Gathering tracks, keypoints and poses into one row for each animal in each frame.

A role is the part of the body that a keypoint marks, such as "head" or "left_tip".
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from wingtrace.core.arrays import Floats, Ints, Mask, is_seen, norm
from wingtrace.core.checks import check, report
from wingtrace.core.errors import InputError, listing
from wingtrace.core.tracks import Tracks

QUATERNION = ["qx", "qy", "qz", "qw"]
_MAX_UNSURE = 0.1  # of the points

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
class BodyPose:
    """A fitted pose in each row, or NaN. A poor fit keeps only its quality and its flag."""

    positions: Floats
    world_from_body: Floats
    quality: Floats
    poor_fit: Floats


@dataclass(frozen=True, eq=False)
class Animals:
    """Each animal in each frame, sorted by track. Points are (rows, 2 or 3), NaN if unknown."""

    tracks: Ints
    frames: Ints
    centers: Floats
    interpolated: Mask  # the center was not seen, but filled in by whatever made the tracks
    parts: Mapping[str, Floats] = field(default_factory=dict)  # by role
    pose: BodyPose | None = None
    sigmas: Floats | None = None  # of the centers, NaN if the input gives none

    @property
    def in_space(self) -> bool:
        return bool(self.centers.shape[1] == 3)

    def part(self, role: str) -> Floats:
        return self.parts[role] if role in self.parts else np.full_like(self.centers, np.nan)

    @property
    def has_tips(self) -> bool:
        return "left_tip" in self.parts or "right_tip" in self.parts

    @cached_property
    def lateral_pair(self) -> str | None:
        """The left-right pair that gives the bank: the nearest to the body that is mostly seen."""
        seen = {
            part: int(is_seen(self.parts[f"left_{part}"] - self.parts[f"right_{part}"]).sum())
            for part in ("shoulder", "wrist", "tip")
            if {f"left_{part}", f"right_{part}"} <= set(self.parts)
        }
        return next((part for part in seen if seen[part] > 0.8 * max(seen.values())), None)

    def align(self, table: pd.DataFrame, values: Floats) -> Floats:
        """Move `values`, one for each row of `table`, to these rows."""
        ours = pd.MultiIndex.from_arrays([self.tracks, self.frames])
        rows = ours.get_indexer(pd.MultiIndex.from_frame(table[["track", "frame"]]))
        return _scatter(values[rows >= 0], rows[rows >= 0], len(self.frames))


def _scatter(values: Floats, rows: Ints, count: int) -> Floats:
    spread = np.full((count, *values.shape[1:]), np.nan)
    spread[rows] = values
    return spread


def _numbers(table: pd.DataFrame, name: str) -> Floats:
    if name not in table:
        return np.full(len(table), np.nan)
    numbers: Floats = pd.to_numeric(table[name], errors="coerce").to_numpy(np.float64)
    return numbers


def _is_low_confidence(points: Tracks, min_confidence: float) -> Mask:
    """Mark the points to leave out. An interpolated center has no confidence, but is kept."""
    table = points.table
    kept = (_numbers(table, "views") == 0) & (table["keypoint"] == "center").to_numpy()
    is_low: Mask = (_numbers(table, "confidence") < min_confidence) & ~kept
    return is_low


def _gather_animals(points: Tracks, roles: Mapping[str, str], min_confidence: float) -> Animals:
    """Collect each role's points. Without a center, the middle of head and tail is taken."""
    table, positions = points.table, points.positions
    groups = table.groupby(["track", "frame"], sort=True)
    rows, count = groups.ngroup().to_numpy(np.int64), groups.ngroups
    tracks, frames = np.zeros((2, count), np.int64)
    tracks[rows], frames[rows] = table["track"], table["frame"]
    usable = ~_is_low_confidence(points, min_confidence) & is_seen(positions)
    is_filled = _numbers(table, "views") == 0
    interpolated = np.zeros(count, bool)
    stated = np.column_stack([_numbers(table, f"sigma_{axis}") for axis in points.axes])
    parts, sigmas = {}, np.full((count, len(points.axes)), np.nan)
    for role, name in roles.items():
        is_role = usable & (table["keypoint"] == name).to_numpy()
        parts[role] = _scatter(positions[is_role], rows[is_role], count)
        if role == "center" or (role in ("head", "tail") and "center" not in roles):
            interpolated[rows[is_role & is_filled]] = True
            sigmas[rows[is_role]] = np.fmax(sigmas[rows[is_role]], stated[is_role])
    unknown = np.full((count, len(points.axes)), np.nan)
    centers = parts.get("center", (parts.get("head", unknown) + parts.get("tail", unknown)) / 2)
    return Animals(tracks, frames, centers, interpolated, parts, sigmas=sigmas)


def _attach_pose(
    animals: Animals, pose: Tracks, keypoints: Tracks | None, roles: Mapping[str, str]
) -> Animals:
    """Add pose.csv, read as tracks. The paths stay, and its keypoints replace any others."""
    table = pose.table
    quaternions = np.column_stack([_numbers(table, name) for name in QUATERNION])
    poor_fit = _numbers(table, "poor_fit")
    good = ~(poor_fit > 0) & is_seen(quaternions) & (norm(quaternions) > 0)
    rotations = np.full((len(table), 3, 3), np.nan)
    if good.any():
        rotations[good] = Rotation.from_quat(quaternions[good]).as_matrix()
    positions = np.where(good[:, None], pose.positions, np.nan)
    columns = positions, rotations, _numbers(table, "quality"), poor_fit
    parts = {}
    if keypoints is not None:
        for role, name in roles.items():
            rows = keypoints.table[keypoints.table["keypoint"] == name]
            parts[role] = animals.align(rows, rows[keypoints.axes].to_numpy(np.float64))
    aligned = BodyPose(*(animals.align(table, column) for column in columns))
    return replace(animals, parts=parts, pose=aligned)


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


def _normalize_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def guess_roles(keypoints: Sequence[str]) -> dict[str, str]:
    """Return the keypoint of each role that can be recognised by its name."""
    by_plain = {_normalize_name(name): name for name in reversed(keypoints)}
    found = {role: [s for s in spellings if s in by_plain] for role, spellings in _NAMES.items()}
    return {role: by_plain[spellings[0]] for role, spellings in found.items() if spellings}


def find_roles(keypoints: Sequence[str], given: Mapping[str, str]) -> dict[str, str]:
    """Return the keypoint of each role that has one. Roles that are not `given` are guessed."""
    by_plain = {_normalize_name(name): name for name in reversed(keypoints)}
    roles = {}
    for role, name in given.items():
        if name not in keypoints and _normalize_name(name) not in by_plain:
            remedy = f"Choose among {listing(keypoints, 40)}."
            raise InputError(f"there is no keypoint '{name}'.", remedy)
        roles[role] = name if name in keypoints else by_plain[_normalize_name(name)]
    parts = [name for role, name in roles.items() if role != "center"]
    if len(set(parts)) < len(parts):
        raise InputError("one keypoint is named for two parts.", "Give each part its own.")
    roles = guess_roles([name for name in by_plain.values() if name not in parts]) | roles
    if "center" not in roles and not {"head", "tail"} <= set(roles) and keypoints:
        if len(keypoints) > 1 and not (end := roles.get("head") or roles.get("tail")):
            raise InputError(
                f"none of the keypoints is known as the body: {listing(keypoints, 40)}.",
                "Name one with `center`; or give `head` and `tail`, and for wingbeats "
                "`left_tip` and `right_tip`.",
            )
        roles["center"] = end if len(keypoints) > 1 and end else keypoints[0]
    return {role: roles[role] for role in _NAMES if role in roles}


def gather_views(
    points: Tracks,
    pose: Tracks | None,
    pose_keypoints: Tracks | None,
    given: Mapping[str, str],
    min_confidence: float,
) -> tuple[list[Animals], dict[str, str]]:
    """Return each camera's animals, and the keypoint that was taken for each role."""
    center = {role: name for role, name in given.items() if role == "center"}
    roles = find_roles(points.keypoints, center if pose_keypoints else given)
    used = points.table["keypoint"].isin(list(roles.values())).to_numpy()
    left_out = int(_is_low_confidence(points, min_confidence)[used].sum())
    unsure = (
        f"{left_out} of {used.sum()} points have a confidence under {min_confidence:g}, and are "
        "left out. `min_confidence` sets that limit."
    )
    share = left_out / max(used.sum(), 1)
    report([check("unsure keypoints", share, unsure, most=_MAX_UNSURE, unit="%")])
    views = [_gather_animals(view, roles, min_confidence) for view in points.per_camera()]
    if pose:
        parts = {role: name for role, name in given.items() if role != "center"}
        found = find_roles(pose_keypoints.keypoints, parts) if pose_keypoints else {}
        tips = {role: name for role, name in found.items() if role.endswith("_tip")}
        views[0] = _attach_pose(views[0], pose, pose_keypoints, tips)
        roles = {role: name for role, name in roles.items() if role == "center"} | tips
    pair = views[0].lateral_pair if views[0].in_space else None
    unused = tuple(part for part in ("shoulder", "wrist") if part != pair)
    return views, {role: name for role, name in roles.items() if not role.endswith(unused)}
