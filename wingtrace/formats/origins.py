"""Converting other tools' pixels to ours, whose first one is at (0, 0), top left.

Readers return `StoredPoints` or `StoredCoefficients`, still in the pixels of the file.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Size
from wingtrace.core.arrays import Floats, is_seen
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, refusing, warn
from wingtrace.core.tracks import Tracks

GIVE_SIZE = "Give `size`, the image's width and height."
_EDGE_SLACK_PX = 2  # allows for files that count from 1, and for clicks on the edge
_MAX_SHARE_OUTSIDE = 0.01  # a few stray clicks do not disprove a size


def check_sizes(size: Any) -> list[Size] | None:
    """Check the argument `size` of a public function: one width and height, or several."""
    if size is None:
        return None
    with refusing((TypeError, ValueError, OverflowError), "`size` is not in pixels.", GIVE_SIZE):
        return [(int(width), int(height)) for width, height in np.reshape(size, (-1, 2))]


def opencv_from(origin: Origin, size: Size | None) -> Floats:
    """Return the (3, 3) transform from a file's pixels to ours."""
    shift = 0.0 if origin in (Origin.OPENCV, Origin.ARGUS) else -1.0
    if not origin.counts_upward:
        return np.array([[1.0, 0.0, shift], [0.0, 1.0, shift], [0.0, 0.0, 1.0]])
    if size is None:
        raise InputError("pixels that count from the bottom need the image's height.", GIVE_SIZE)
    return np.array([[1.0, 0.0, shift], [0.0, -1.0, size[1]], [0.0, 0.0, 1.0]])


def from_opencv(origin: Origin, size: Size | None) -> Floats:
    return np.linalg.inv(opencv_from(origin, size)).astype(np.float64)


def transform_lens(lens: Lens, transform: Floats) -> Lens:
    """Describe the same lens in pixels moved by `transform`."""
    cx, cy, _ = (transform @ [*lens.center_px, 1.0]).tolist()
    if transform[1, 1] < 0:
        lens = replace(lens.negated_y(), focal_px=lens.focal_px)
    return replace(lens, center_px=(cx, cy))


def transform_pixels(tracks: Tracks, transforms: Sequence[Floats]) -> Tracks:
    """Move the pixels by one transform for each of the tracks' cameras."""
    camera = tracks.codes("camera") if tracks.cameras else np.zeros(len(tracks), dtype=np.int64)
    stacked = np.array(transforms)
    scales, shifts = stacked[:, [0, 1], [0, 1]], stacked[:, :2, 2]
    return tracks.moved_to(tracks.positions * scales[camera] + shifts[camera])


def fits_in_image(size: Size, pixels: Floats) -> bool:
    """Whether nearly all pixels lie within an image of this size."""
    clicks = pixels[is_seen(pixels)]
    is_outside = (clicks > np.add(size, _EDGE_SLACK_PX)).any(axis=1)
    return bool(is_outside.sum() <= _MAX_SHARE_OUTSIDE * len(clicks))


def correct_sizes(lenses: Sequence[Lens], pixels: Floats) -> list[Size]:
    """Correct a profile's image sizes where (cameras, ..., 2) clicks prove them wrong.

    easyWand never uses those sizes, so a mistake in them goes unnoticed for years.
    """
    corrected: dict[Size, Size] = {}
    for stated in dict.fromkeys(lens.size for lens in lenses):
        alike = [index for index, lens in enumerate(lenses) if lens.size == stated]
        (width, height), (cx, cy) = stated, (round(2 * v) for v in lenses[alike[0]].center_px)
        options = (stated, (width, cy), (cx, height), (cx, cy), (height, width))
        size = next((size for size in options if fits_in_image(size, pixels[alike])), None)
        if size is None:
            x, y = np.nanmax(pixels[alike].reshape(-1, 2), axis=0)
            raise InputError(
                f"clicks reach x = {x:.0f} and y = {y:.0f}, outside the profile's image of "
                f"{width}x{height}.",
                "Check that this is the right profile, or give the true `size`.",
            )
        if size != stated:
            warn(
                f"clicks lie outside the profile's image of {width}x{height}, so its size is "
                f"taken to be {size[0]}x{size[1]}. Give `size` to say what it is."
            )
        corrected[stated] = size
    return [corrected[lens.size] for lens in lenses]


@dataclass(frozen=True)
class Layout:
    """What the caller knows of a table whose columns have no names. One of the two is enough."""

    cameras: int | None = None
    points: int | None = None
    rows_are_frames: bool = True


@dataclass(frozen=True, eq=False)
class StoredPoints:
    """`origin` is the format's usual one, or None if the format fixes its pixels to be ours.

    `offsets` is DLTdv's table of (frames, cameras) frame offsets, and `rate_ratios` each camera's
    frame rate over the first one's.
    """

    path: Path
    tracks: Tracks
    origin: Origin | None = None
    sizes: list[Size] | None = None
    offsets: Floats | None = None
    rate_ratios: Floats | None = None


@dataclass(frozen=True, eq=False)
class StoredCoefficients:
    """(cameras, 11) DLT coefficients, and the lens models that undistort their pixels."""

    path: Path
    coefficients: Floats
    lenses: list[Lens | None]
    sizes: list[Size] | None = None
