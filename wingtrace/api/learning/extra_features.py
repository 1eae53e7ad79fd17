"""A user's own per-frame features, checked against their recording."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.behavior.bouts.features.keypoints import KeypointSeries
from wingtrace.behavior.bouts.features.motion import ExtraFeatures
from wingtrace.core.arrays import sample_evenly
from wingtrace.core.bouts import EVERY_TRACK
from wingtrace.core.errors import InputError, blaming, warn
from wingtrace.core.vectors import Pca
from wingtrace.formats.frame_features import is_array, read_frame_features

_MOST_COLUMNS = 128  # more would swamp the features of the tracks, and are reduced by PCA
_COMPONENTS = 64  # that the PCA keeps
_SAMPLE_ROWS = 5000  # for fitting the PCA, and projected at a time; bounds time and memory
_LENGTH_SLACK = 0.02  # the share by which an array may be longer or shorter than its recording


def is_feature_array(source: object) -> bool:
    """Whether this is a .npy file, or an array with too few axes for a video."""
    if isinstance(source, np.ndarray):
        return source.ndim < 3
    return isinstance(source, Path) and is_array(source)


def _from_memory(source: Any) -> ExtraFeatures:
    remedy = "Give an array (frames, features) of numbers, or a DataFrame with a column 'frame'."
    if isinstance(source, np.ndarray):
        if source.dtype.kind not in "biuf" or source.ndim not in (1, 2) or not source.size:
            raise InputError(f"these features are {source.shape} of {source.dtype}.", remedy)
        values = source.reshape(len(source), -1)
        names = [f"column {number}" for number in range(values.shape[1])]
        return ExtraFeatures(
            names, np.full(len(values), EVERY_TRACK), np.arange(len(values)), values
        )
    table = source.select_dtypes(["number", "bool"])
    keys = table.filter(["frame", "track"])
    features = table.drop(columns=["frame", "track", "time"], errors="ignore")
    if "frame" not in keys or features.empty:
        raise InputError("these features lack frames, or columns of numbers.", remedy)
    if keys.duplicated().any() or not ((keys >= 0) & (keys % 1 == 0)).fillna(False).all(axis=None):
        cause = "a frame of these features is listed twice, or is no whole number."
        raise InputError(cause, "Give one row for each frame, or add a column 'track'.")
    keys = keys.reindex(columns=["track", "frame"], fill_value=EVERY_TRACK).astype(np.int64)
    tracks, frames = keys.to_numpy().T
    values = features.to_numpy(np.float64, na_value=np.nan)
    return ExtraFeatures(list(map(str, features)), tracks, frames, values)


def _check_array(
    name: object, shape: tuple[int, ...], length: int, wanted: Sequence[str] | None
) -> None:
    """Nothing but its length ties an array to the frames."""
    if abs(shape[0] - length) > max(_LENGTH_SLACK * length, 2):
        raise InputError(
            f"this array has {shape[0]} rows, but its recording has {length} frames.",
            "Give a row for each frame. If the network made one for every few, repeat them.",
        )
    if shape[0] != length:
        warn(f"{name} has {shape[0]} rows for {length} frames; they are taken to start together.")
    if wanted is not None and shape[1] != len(wanted):
        cause = f"this array has {shape[1]} columns, where {len(wanted)} are expected."
        raise InputError(cause, "Make all of them with the same network.")


def _check_coverage(extras: ExtraFeatures, animals: KeypointSeries, length: int) -> None:
    frames = extras.frames
    joined = replace(extras, names=[""], values=np.zeros((len(frames), 1))).on(animals.rows)
    share = np.isfinite(list(joined.values())).mean()
    if share < 0.5 or frames.max() >= 1.1 * length + animals.fps:
        raise InputError(
            f"these features run from frame {frames.min()} to {frames.max()}, and cover "
            f"{share:.0%} of the tracks, which have {length} frames.",
            f"They are joined on frame{' and track' * (not extras.is_shared)}. "
            "Check that the table is this recording's.",
        )


def read_extras(
    source: Any, animals: KeypointSeries, length: int, wanted: Sequence[str] | None
) -> ExtraFeatures:
    """Read a file, an array or a DataFrame; of a table, the `wanted` columns that it has."""
    path = source if isinstance(source, Path) else None
    with blaming(path):
        extras = ExtraFeatures(*read_frame_features(path)) if path else _from_memory(source)
        if is_feature_array(source):
            _check_array(path or "an array of `features`", extras.values.shape, length, wanted)
            return extras
        _check_coverage(extras, animals, length)
    names = [name for name in wanted or extras.names if name in extras.names]
    columns = list(map(extras.names.index, names))
    return replace(extras, names=names, values=extras.values[:, columns])


def fit_reduction(tables: Sequence[ExtraFeatures]) -> Pca | None:
    """The principal components of features that are very many; None if they are few."""
    if not tables or len(tables[0].names) <= _MOST_COLUMNS:
        return None
    most = _SAMPLE_ROWS // len(tables) + 1
    sample = np.vstack([t.values[sample_evenly(np.arange(len(t.frames)), most)] for t in tables])
    return Pca.of(np.nan_to_num(sample.astype(np.float32), posinf=0, neginf=0), _COMPONENTS)


def apply_reduction(extras: ExtraFeatures, reduction: Pca | None) -> ExtraFeatures:
    if not reduction:
        return extras
    parts = []
    for start in range(0, len(extras.frames), _SAMPLE_ROWS):
        values = extras.values[start : start + _SAMPLE_ROWS].astype(np.float32)
        is_known = np.isfinite(values)
        parts.append(reduction.applied(np.where(is_known, values, reduction.mean)))
        parts[-1][~is_known.any(axis=1)] = np.nan
    names = [f"component {number + 1}" for number in range(len(reduction.axes))]
    return replace(extras, names=names, values=np.vstack(parts))
