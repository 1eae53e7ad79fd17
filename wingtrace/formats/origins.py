"""Where other tools put the first pixel. Inside wingtrace it is at (0, 0), top left.

What a file holds, still in the pixels of the tool that wrote it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Size
from wingtrace.core.arrays import Floats, is_seen
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, warn
from wingtrace.core.tracks import Tracks


def opencv_from(origin: Origin, size: Size | None) -> Floats:
    """The 3 x 3 map from a file's pixels to ours."""
    shift = 0.0 if origin in (Origin.OPENCV, Origin.ARGUS) else -1.0
    if not origin.counts_upward:
        return np.array([[1.0, 0.0, shift], [0.0, 1.0, shift], [0.0, 0.0, 1.0]])
    if size is None:
        raise InputError(
            "pixels that count from the bottom need the image's height.", "Give --size WxH."
        )
    return np.array([[1.0, 0.0, shift], [0.0, -1.0, size[1]], [0.0, 0.0, 1.0]])


def from_opencv(origin: Origin, size: Size | None) -> Floats:
    return np.linalg.inv(opencv_from(origin, size)).astype(np.float64)


def mapped_lens(lens: Lens, transform: Floats) -> Lens:
    """The same glass, described in pixels moved by `transform`."""
    cx, cy, _ = (transform @ [*lens.center_px, 1.0]).tolist()
    if transform[1, 1] < 0:
        lens = replace(lens.negated_y(), focal_px=lens.focal_px)
    return replace(lens, center_px=(cx, cy))


def mapped_pixels(tracks: Tracks, transforms: Sequence[Floats]) -> Tracks:
    """Pixels moved by one transform for each of the tracks' cameras."""
    camera = tracks.codes("camera") if tracks.cameras else np.zeros(len(tracks), dtype=np.int64)
    stacked = np.array(transforms)
    scales, shifts = stacked[:, [0, 1], [0, 1]], stacked[:, :2, 2]
    return tracks.moved_to(tracks.positions * scales[camera] + shifts[camera])


def holds(size: Size, pixels: Floats) -> bool:
    clicks = pixels[is_seen(pixels)]
    return bool(np.sum((clicks > np.add(size, 2)).any(axis=1)) <= 0.01 * len(clicks))


def sizes_holding(lenses: Sequence[Lens], pixels: Floats) -> list[Size]:
    """The image sizes in a profile, corrected where (cameras, ..., 2) clicks prove them wrong.

    easyWand never uses those sizes, so a mistake in them goes unnoticed for years.
    """
    corrected: dict[Size, Size] = {}
    for stated in dict.fromkeys(lens.size for lens in lenses):
        alike = [index for index, lens in enumerate(lenses) if lens.size == stated]
        (width, height), (cx, cy) = stated, (round(2 * v) for v in lenses[alike[0]].center_px)
        options = (stated, (width, cy), (cx, height), (cx, cy), (height, width))
        size = next((size for size in options if holds(size, pixels[alike])), None)
        if size is None:
            x, y = np.nanmax(pixels[alike].reshape(-1, 2), axis=0)
            raise InputError(
                f"clicks reach x = {x:.0f} and y = {y:.0f}, outside the profile's image of "
                f"{width}x{height}.",
                "Check that this is the right profile, or give the true --size WxH.",
            )
        if size != stated:
            warn(
                f"clicks lie outside the profile's image of {width}x{height}, so its size is "
                f"taken to be {size[0]}x{size[1]}. Give --size to say what it is."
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
