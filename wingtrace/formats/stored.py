"""What a file holds, still in the pixels of the tool that wrote it."""

from dataclasses import dataclass
from pathlib import Path

from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Size
from wingtrace.core.arrays import Floats
from wingtrace.core.choices import Origin
from wingtrace.core.tracks import Tracks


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
