"""Cameras that share one world."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from wingtrace.calib import projection
from wingtrace.calib.camera import Camera
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Floats, norm
from wingtrace.core.errors import InputError, listing
from wingtrace.core.limits import require_cameras
from wingtrace.core.units import metres_in, parse_unit

Item = TypeVar("Item")
Size = tuple[int, int]  # width, height

MIRRORED_WARNING = (
    "the rig is mirrored: with a top-left pixel origin its world is left-handed, so left and "
    "right wings swap and turns change direction; distances and speeds are unaffected. "
    "If it was calibrated from DLTdv 5-7 or Argus clicks, give "
    '`origin="bottom-left"` instead.'
)


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"cam{number}" for number in range(1, count + 1))


def per_camera(items: Sequence[Item], count: int, what: str) -> list[Item]:
    """One item for each camera; a single item serves them all."""
    if len(items) not in (1, count):
        raise InputError(
            f"there are {count} cameras, but {len(items)} {what}.",
            "Give one for each camera, in the cameras' order.",
        )
    return list(items) * (count // len(items))


@dataclass(frozen=True, eq=False)
class Rig:
    """Calibrated cameras that share one world. `len` gives their number.

    Args:
        cameras: Each `Camera`, with a name of its own.
        metadata: What rig.toml records of how they were found.
        unit: Of its world: "m", "cm" or "mm". None if it is not stated, and taken to be metres.
    """

    cameras: tuple[Camera, ...]
    metadata: Mapping[str, Any] = field(default_factory=dict)
    unit: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "cameras", tuple(self.cameras))
        if self.unit is not None:
            object.__setattr__(self, "unit", str(parse_unit(self.unit)))
        require_cameras(len(self.cameras))
        if repeated := sorted({name for name in self.names if self.names.count(name) > 1}):
            raise InputError(
                f"several cameras are called {listing(repeated)}.", "Give each its own name."
            )

    def __len__(self) -> int:
        return len(self.cameras)

    @property
    def names(self) -> tuple[str, ...]:
        """The cameras' names, in their order."""
        return tuple(camera.name for camera in self.cameras)

    @property
    def mirrored(self) -> bool:
        """Whether its world is left-handed."""
        return all(camera.mirrored for camera in self.cameras)

    @property
    def is_timed(self) -> bool:
        """Whether some camera is out of step, or has a rolling shutter."""
        return any(camera.timing for camera in self.cameras)

    @property
    def doubt(self) -> Floats | None:
        """A (cameras * 15, modes) square root of its covariance, or None if that is unknown."""
        known = [camera.doubt for camera in self.cameras if camera.doubt is not None]
        is_whole = len(known) == len(self) and len({root.shape for root in known}) == 1
        return np.vstack(known) if is_whole else None

    def timed(self, timings: Iterable[Timing]) -> "Rig":
        """Give the rig with other timings.

        Args:
            timings: One for each camera, like `Camera.timing`.
        """
        pairs = zip(self.cameras, timings, strict=True)
        return replace(self, cameras=tuple(replace(c, timing=timing) for c, timing in pairs))

    @property
    def positions(self) -> Floats:
        """(cameras, 3): where they stand in the world."""
        return np.array([camera.position for camera in self.cameras])

    @cached_property
    def packed(self) -> Floats:
        """Each camera's `Camera.packed` as a row."""
        return np.array([camera.packed for camera in self.cameras])

    def project(self, points: Floats) -> Floats:
        """Give the (cameras, ..., 2) pixels of world points; NaN behind a camera.

        Args:
            points: (..., 3), in the world's unit.
        """
        return projection.project(self.packed, points)

    def residuals_px(self, points: Floats, pixels: Floats) -> Floats:
        """Give the (cameras, ...) distances between pixels and the projections of their points.

        Args:
            points: (..., 3), in the world's unit.
            pixels: (cameras, ..., 2), NaN where unseen.
        """
        return norm(self.project(points) - pixels)

    def subset(self, indices: Iterable[int]) -> "Rig":
        """Give a rig of some of the cameras.

        Args:
            indices: Their places in this rig, from 0, in the order wanted.
        """
        return replace(self, cameras=tuple(self.cameras[index] for index in indices))

    def reframed(self, rotation: Floats, origin: Floats, scale: float = 1.0) -> "Rig":
        """Give the rig in a world where the old point X is `scale * rotation @ (X - origin)`.

        Args:
            rotation: (3, 3), from the old world to the new.
            origin: (3,), the new origin in the old world.
            scale: Multiplies all lengths, and leaves `unit` as it is.
        """
        moved = (camera.reframed(rotation, origin, scale) for camera in self.cameras)
        return replace(self, cameras=tuple(moved))

    def in_unit(self, unit: str) -> "Rig":
        """Give the same cameras with their world converted to another unit.

        Args:
            unit: "m", "cm" or "mm".
        """
        scale = metres_in(self.unit) / metres_in(unit)
        return replace(self.reframed(np.eye(3), np.zeros(3), scale), unit=unit)
