"""Tracks to and from arrays, and the xarray layout of the package movement."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wingtrace.core.arrays import Floats, Ints, finite_median, is_seen
from wingtrace.core.errors import InputError, needing_extra, require_positive
from wingtrace.core.limits import require_table
from wingtrace.core.track_table import get_unit

_MOST_CONFIDENCE = 2  # SLEAP's scores pass 1 a little, and percentages by far
_DIMENSIONS = ("time", "individual", "keypoint", "space")


def table_from_array(
    positions: ArrayLike,
    keypoints: Sequence[str] | None,
    confidence: ArrayLike | None,
    frames: Ints | None = None,
) -> pd.DataFrame:
    """A row for each position of (frames, [[tracks,] keypoints,] 2 or 3) that was seen."""
    given = np.ma.filled(np.ma.asarray(positions, np.float64), np.nan)
    if not 2 <= given.ndim <= 4 or given.shape[-1] not in (2, 3):
        raise InputError(
            f"`positions` has the shape {given.shape}.",
            "Give (frames, tracks, keypoints, 2 or 3), (frames, keypoints, 2 or 3) or "
            "(frames, 2 or 3).",
        )
    grid = given.reshape(len(given), *[1] * (4 - given.ndim), *given.shape[1:])
    count = grid.shape[2]
    usual = [f"pt{number + 1}" for number in range(count)] if count > 1 else ["center"]
    names = usual if keypoints is None else list(map(str, np.atleast_1d(keypoints)))
    if len(set(names)) != len(names) or len(names) != count:
        cause = f"there are {len(set(names))} different `keypoints` for the shape {given.shape}."
        raise InputError(cause, "Name each of the last axis but one.")
    rows, tracks, codes = seen = np.nonzero(is_seen(grid))
    columns = {
        "frame": rows if frames is None else frames[rows],
        "track": tracks,
        "keypoint": pd.Categorical.from_codes(codes, pd.Index(names, dtype="str")),
        **dict(zip("xyz", grid[seen].T, strict=False)),
    }
    if confidence is not None:
        if np.shape(confidence) != given.shape[:-1]:
            cause = f"`confidence` has the shape {np.shape(confidence)}."
            raise InputError(cause, f"Give one for each position: {given.shape[:-1]}.")
        columns["confidence"] = np.asarray(confidence, np.float64).reshape(grid.shape[:-1])[seen]
        if (typical := finite_median(columns["confidence"])) > _MOST_CONFIDENCE:
            raise InputError(f"`confidence` is typically {typical:g}.", "Give it from 0 to 1.")
    return pd.DataFrame(columns)


def array_from_table(table: pd.DataFrame, columns: Sequence[str], frames: range) -> Floats:
    """(frames, tracks, keypoints, columns), NaN where there is no row."""
    if "camera" in table and table["camera"].nunique() > 1:
        raise InputError("these are the pixels of several cameras.", "Use `per_camera()` first.")
    numbers, tracks = np.unique(table["track"], return_inverse=True)
    shape = len(frames), len(numbers), len(table["keypoint"].cat.categories), len(columns)
    require_table(shape[0], int(np.prod(shape[1:])), "Select fewer tracks or frames.")
    grid = np.full(shape, np.nan)
    places = table["frame"].to_numpy() - frames.start, tracks, table["keypoint"].cat.codes
    grid[places] = table.reindex(columns=columns).to_numpy(np.float64)
    return grid


def table_from_dataset(dataset: Any) -> tuple[pd.DataFrame, int, float | None]:
    """The table of a movement Dataset, how many frames it has, and their rate."""
    if "position" not in getattr(dataset, "data_vars", ()):
        raise InputError("this is no Dataset with a `position`.", "Give one that movement loaded.")
    # Before version 0.17, movement had these names in the plural.
    plurals = {f"{name}s": name for name in _DIMENSIONS if f"{name}s" in dataset.coords}
    dataset = dataset.rename(plurals)
    for name, only in (("individual", "0"), ("keypoint", "center")):
        if name not in dataset["position"].dims:
            dataset = dataset.expand_dims(name if name in dataset.coords else {name: [only]})
    if set(dataset["position"].dims) != set(_DIMENSIONS):
        raise InputError(
            f"`position` has the dimensions {dataset['position'].dims}.", f"Give {_DIMENSIONS}."
        )
    dataset, fps = dataset.transpose(*_DIMENSIONS, ...), dataset.attrs.get("fps") or None
    require_positive(fps, "its fps")
    in_seconds = dataset.attrs.get("time_unit", "seconds" if fps else "frames") == "seconds"
    times = dataset["time"].to_numpy() * (fps or np.nan if in_seconds else 1)
    if not (np.abs(times - times.round()) < 0.25).all():
        raise InputError("its times are no whole frames.", "Set the attributes fps and time_unit.")
    frames, confidence = times.round().astype(np.int64), dataset.get("confidence")
    if confidence is not None:
        confidence = confidence.broadcast_like(dataset["position"][..., 0]).transpose(
            *_DIMENSIONS[:-1]
        )
    axes = [axis for axis in "xyz" if axis in dataset["space"]]
    table = table_from_array(
        dataset["position"].sel(space=axes) if axes else dataset["position"],
        dataset["keypoint"].to_numpy(),
        confidence if confidence is not None and confidence.notnull().any() else None,
        frames,
    )
    names = pd.Index(dataset["individual"].to_numpy(), dtype="str")
    if (numbers := names.str.extract(r"^(?:track)?([0-9]{1,15})$")[0]).notna().all():
        table["track"] = numbers.astype(np.int64).to_numpy()[table["track"]]
    else:
        table["individual"] = names[table["track"]]
    return table, int(frames.max(initial=-1)) + 1, fps


def dataset_from_table(
    table: pd.DataFrame, frames: range, individuals: Sequence[str], fps: float | None
) -> Any:
    """A Dataset as movement 0.17 has it. `individuals` name the tracks in order."""
    with needing_extra("export", "movement's layout"):
        import xarray
    axes = [axis for axis in "xyz" if axis in table]
    values = array_from_table(table, [*axes, "confidence"], frames).transpose(0, 3, 2, 1)
    timed = {"time_unit": "seconds", "fps": fps} if fps else {"time_unit": "frames"}
    spaced = {"space_unit": str(unit)} if (unit := get_unit(table)) else {}
    return xarray.Dataset(
        {
            "position": (("time", "space", "keypoint", "individual"), values[:, :-1], spaced),
            "confidence": (("time", "keypoint", "individual"), values[:, -1]),
        },
        {
            "time": np.array(frames) / fps if fps else np.array(frames),
            "space": axes,
            "keypoint": list(table["keypoint"].cat.categories),
            "individual": list(individuals),
        },
        {"ds_type": "poses", "source_software": "wingtrace"} | timed,
    )
