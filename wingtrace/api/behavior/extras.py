"""A user's own per-frame features, checked against their recording."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wingtrace.behavior.bouts.features.keypoints import Animals
from wingtrace.behavior.bouts.features.motion import Extras
from wingtrace.core.arrays import spread_evenly
from wingtrace.core.errors import InputError, warn
from wingtrace.core.vectors import Projection
from wingtrace.formats.frame_features import is_array, read_frame_features

_MOST_COLUMNS, _COMPONENTS, _SAMPLE = 128, 64, 5000


def _check_array(
    path: Path, shape: tuple[int, ...], length: int, wanted: Sequence[str] | None
) -> None:
    """Nothing but its length ties an array to the frames."""
    if abs(shape[0] - length) > max(0.02 * length, 2):
        raise InputError(
            f"this array has {shape[0]} rows, but its recording has {length} frames.",
            "Give a row for each frame. If the network made one for every few, repeat them.",
            path,
        )
    if shape[0] != length:
        warn(f"{path} has {shape[0]} rows for {length} frames; they are taken to start together.")
    if wanted is not None and shape[1] != len(wanted):
        cause = f"this array has {shape[1]} columns, where {len(wanted)} are expected."
        raise InputError(cause, "Make all of them with the same network.", path)


def read_extras(path: Path, animals: Animals, length: int, wanted: Sequence[str] | None) -> Extras:
    """With those of the `wanted` columns that it has, in that order."""
    extras = Extras(*read_frame_features(path))
    if is_array(path):
        _check_array(path, extras.values.shape, length, wanted)
        return extras
    frames = extras.frames
    joined = list(
        replace(extras, names=[""], values=0.0 * frames[:, None]).on(animals.rows).values()
    )
    if (share := np.isfinite(joined).mean()) < 0.5 or frames.max() >= 1.1 * length + animals.fps:
        raise InputError(
            f"these features run from frame {frames.min()} to {frames.max()}, and cover "
            f"{share:.0%} of the tracks, which have {length} frames.",
            f"They are joined on frame{' and track' * (not extras.is_shared)}. "
            "Check that the table is this recording's.",
            path,
        )
    names = [name for name in wanted or extras.names if name in extras.names]
    return replace(
        extras, names=names, values=extras.values[:, list(map(extras.names.index, names))]
    )


def reduction_for(tables: Sequence[Extras]) -> Projection | None:
    """Another network's thousand features would swamp the rest, so their main axes stand in."""
    if not tables or len(tables[0].names) <= _MOST_COLUMNS:
        return None
    most = _SAMPLE // len(tables) + 1
    sample = np.vstack([t.values[spread_evenly(np.arange(len(t.frames)), most)] for t in tables])
    return Projection.of(np.nan_to_num(sample.astype(np.float32), posinf=0, neginf=0), _COMPONENTS)


def reduced(extras: Extras, reduction: Projection | None) -> Extras:
    if not reduction:
        return extras
    parts = []
    for start in range(0, len(extras.frames), _SAMPLE):
        values = extras.values[start : start + _SAMPLE].astype(np.float32)
        is_known = np.isfinite(values)
        parts.append(reduction.applied(np.where(is_known, values, reduction.mean)))
        parts[-1][~is_known.any(axis=1)] = np.nan
    names = [f"component {number + 1}" for number in range(len(reduction.axes))]
    return replace(extras, names=names, values=np.vstack(parts))
