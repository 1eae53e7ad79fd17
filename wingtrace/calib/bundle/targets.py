"""What the cameras looked at: rows of six unknowns each, which the adjuster eliminates.

A row holds up to two points, such as a wand's ends, or the pose of a board. Either way it has two
slots of three numbers, and a link ties one slot to one camera.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.calib.bundle.parameters import PACKED, TIMING, linearize
from wingtrace.core.arrays import Floats, Ints, Mask, is_seen, norm
from wingtrace.core.jit import kernel

_CAUCHY_SIGMAS = 3.0  # where a click's weight has fallen to a half
_BEHIND_SIGMAS = 1e4  # the miss charged to a point behind its camera


@dataclass(frozen=True, eq=False)
class Motion:
    """How the pixels depend on the cameras' timing; see `parameters.apply_timing_step`."""

    by_timing: Floats  # (cameras, rows, 2, 2, 4): of the projection, as against the click
    middle: float  # the common frame at which offsets are measured
    span: float  # and the frames over which drifts are
    departures: Floats  # (cameras, 4), of the rig's timing from what was expected


@dataclass(frozen=True, eq=False)
class Observations:
    """What was measured: (cameras, rows, 2, 2) pixels, NaN where unseen, and (rows,) lengths."""

    pixels: Floats
    sigma_px: Floats  # (cameras, rows)
    length_m: Floats  # NaN where a row has none
    length_sigma_m: float = 1.0
    motion: Motion | None = None

    def rows(self, chosen: Mask) -> "Observations":
        motion = self.motion and replace(self.motion, by_timing=self.motion.by_timing[:, chosen])
        arrays = self.pixels[:, chosen], self.sigma_px[:, chosen], self.length_m[chosen]
        return Observations(*arrays, self.length_sigma_m, motion)


@dataclass(frozen=True, eq=False)
class Boards:
    """(cameras, rows, corners, 2) pixels of a board. A row is its rotation vector and place."""

    pixels: Floats
    sigma_px: Floats  # (cameras,)
    corners: Floats  # (corners, 3), on the board

    def placed(self, rows: Floats) -> Floats:
        """(rows, corners, 3) in the world."""
        turns = Rotation.from_rotvec(rows[:, 0]).as_matrix()
        points: Floats = self.corners @ turns.transpose(0, 2, 1) + rows[:, 1:]
        return points


@dataclass(frozen=True, eq=False)
class NormalBlocks:
    """The normal equations' blocks. `coupling` is (links, 3, width)."""

    camera_blocks: Floats
    camera_pull: Floats
    row_blocks: Floats
    row_pull: Floats
    coupling: Floats

    @classmethod
    def zeros(cls, cameras: int, rows: int, coupling: Floats) -> "NormalBlocks":
        width = coupling.shape[2]
        shapes = (cameras, width, width), (cameras, width), (rows, 6, 6), (rows, 6)
        camera_blocks, camera_pull, row_blocks, row_pull = map(np.zeros, shapes)
        return cls(camera_blocks, camera_pull, row_blocks, row_pull, coupling)


class Targets(Protocol):
    """`slots` is (2 * rows, 3). `view` and `slot` are those of the links, in the order of slots."""

    view: Ints
    slot: Ints
    placed: Mask  # the slots that take part
    pivot_depth: Floats

    def cost(self, cameras: Floats, slots: Floats) -> float: ...

    def sums(self, cameras: Floats, slots: Floats, columns: Ints) -> NormalBlocks: ...

    def moved(self, slots: Floats, step: Floats) -> Floats: ...


def _robust_cost(misses: Floats) -> float:
    return float(_CAUCHY_SIGMAS**2 * np.log1p((misses / _CAUCHY_SIGMAS) ** 2).sum())


def _root_weight(misses: Floats) -> Floats:
    weights: Floats = 1 / np.sqrt(1 + (misses / _CAUCHY_SIGMAS) ** 2)
    return weights


class _Clicks:
    """A list of pixels, each of one camera."""

    def __init__(
        self, cameras: Floats, view: Ints, pixels: Floats, sigma_px: Floats, points: Floats
    ) -> None:
        self.view, self.pixels, self.sigma_px = view, pixels, sigma_px
        self.by_timing: Floats | None = None
        depths = np.einsum("ni,ni->n", cameras[view, 6:9], points) + cameras[view, 11]
        self.pivot_depth = np.array(
            [np.median(depths[view == v]) if v in view else 0.0 for v in range(len(cameras))]
        )

    def misses(
        self, cameras: Floats, points: Floats, derivatives: bool
    ) -> tuple[Floats, Floats, Floats]:
        pixels, by_camera, by_point = linearize(
            cameras, self.pivot_depth, self.view, points, derivatives
        )
        if self.by_timing is not None:
            pixels += np.einsum("nak,nk->na", self.by_timing, cameras[self.view, PACKED:])
            by_camera[..., TIMING:] = self.by_timing[: len(by_camera)]
        misses = (self.pixels - pixels) / self.sigma_px[:, None]
        return np.clip(np.nan_to_num(misses, nan=_BEHIND_SIGMAS), -1e9, 1e9), by_camera, by_point

    def cost(self, cameras: Floats, points: Floats) -> float:
        return _robust_cost(norm(self.misses(cameras, points, False)[0]))

    def weighted(
        self, cameras: Floats, points: Floats, columns: Ints
    ) -> tuple[Floats, Floats, Floats]:
        misses, by_camera, by_point = self.misses(cameras, points, True)
        weights = _root_weight(norm(misses))
        scale = (weights / self.sigma_px)[:, None, None]
        by_camera = np.take(by_camera, columns, axis=2) * scale
        return misses * weights[:, None], by_camera, by_point * scale


@kernel
def _accumulate(
    by_camera: Floats,
    by_point: Floats,
    misses: Floats,
    view: Ints,
    point: Ints,
    sums: tuple[Floats, Floats, Floats, Floats],
) -> None:
    """Add weighted clicks to the cameras' and the rows' own normal equations."""
    camera_blocks, camera_pull, row_blocks, row_pull = sums
    width = by_camera.shape[2]
    for i in range(len(view)):
        row, first = point[i] // 2, 3 * (point[i] % 2)
        for axis in range(2):
            for a in range(width):
                camera_pull[view[i], a] += by_camera[i, axis, a] * misses[i, axis]
                for b in range(width):
                    camera_blocks[view[i], a, b] += by_camera[i, axis, a] * by_camera[i, axis, b]
            for a in range(3):
                row_pull[row, first + a] += by_point[i, axis, a] * misses[i, axis]
                for b in range(3):
                    row_blocks[row, first + a, first + b] += (
                        by_point[i, axis, a] * by_point[i, axis, b]
                    )


class PointTargets:
    """Rows of up to two points. Their distance is one more observation, if it is known."""

    def __init__(self, cameras: Floats, slots: Floats, observed: Observations) -> None:
        pixels = observed.pixels.reshape(len(cameras), -1, 2)
        self.placed: Mask = is_seen(slots) & is_seen(pixels).any(axis=0)
        self.slot, self.view = map(
            np.ascontiguousarray, np.nonzero((is_seen(pixels) & self.placed).T)
        )
        sigma_px = observed.sigma_px[self.view, self.slot // 2]
        self._clicks = _Clicks(
            cameras, self.view, pixels[self.view, self.slot], sigma_px, slots[self.slot]
        )
        if observed.motion:
            by_timing = observed.motion.by_timing.reshape(*pixels.shape, -1)
            self._clicks.by_timing = by_timing[self.view, self.slot]
        self.pivot_depth = self._clicks.pivot_depth
        whole = self.placed.reshape(-1, 2).all(axis=1)
        self._wands = np.flatnonzero(np.isfinite(observed.length_m) & whole)
        self._length_m, self._sigma_m = observed.length_m[self._wands], observed.length_sigma_m

    def _length_misses(self, slots: Floats) -> tuple[Floats, Floats]:
        """The misses, and their (wands, 6) derivatives by both ends."""
        along = slots[2 * self._wands + 1] - slots[2 * self._wands]
        lengths = np.maximum(norm(along), 1e-12)
        gradient = np.hstack([-along, along]) / (lengths[:, None] * self._sigma_m)
        return (self._length_m - lengths) / self._sigma_m, gradient

    def cost(self, cameras: Floats, slots: Floats) -> float:
        of_lengths = _robust_cost(self._length_misses(slots)[0])
        return self._clicks.cost(cameras, slots[self.slot]) + of_lengths

    def sums(self, cameras: Floats, slots: Floats, columns: Ints) -> NormalBlocks:
        misses, by_camera, by_point = self._clicks.weighted(cameras, slots[self.slot], columns)
        sums = NormalBlocks.zeros(
            len(cameras), len(slots) // 2, by_point.transpose(0, 2, 1) @ by_camera
        )
        blocks = sums.camera_blocks, sums.camera_pull, sums.row_blocks, sums.row_pull
        _accumulate(by_camera, by_point, misses, self.view, self.slot, blocks)
        misses, gradient = self._length_misses(slots)
        weighted = gradient * _root_weight(misses)[:, None] ** 2
        sums.row_blocks[self._wands] += weighted[:, :, None] * gradient[:, None, :]
        sums.row_pull[self._wands] += weighted * misses[:, None]
        return sums

    def moved(self, slots: Floats, step: Floats) -> Floats:
        return slots + step


class BoardTargets:
    """Rows of board poses. One camera's corners in a row are a sighting, with two links."""

    def __init__(self, cameras: Floats, slots: Floats, observed: Boards) -> None:
        seen = is_seen(observed.pixels) & is_seen(slots[::2])[:, None]
        self._observed, self.placed = observed, np.repeat(seen.any(axis=(0, 2)), 2)
        self._row, view, self._corner = np.nonzero(seen.transpose(1, 0, 2))
        sightings, self._sighting = np.unique(self._row * len(cameras) + view, return_inverse=True)
        self._rows, self._views = np.divmod(sightings, len(cameras))
        self.view = np.repeat(self._views, 2)
        self.slot: Ints = (2 * self._rows[:, None] + np.arange(2)).ravel()
        pixels = observed.pixels[view, self._row, self._corner]
        view, sigma_px = np.ascontiguousarray(view), observed.sigma_px[view]
        self._clicks = _Clicks(cameras, view, pixels, sigma_px, self._points(slots))
        self.pivot_depth = self._clicks.pivot_depth

    def _points(self, slots: Floats) -> Floats:
        rows = np.nan_to_num(slots).reshape(-1, 2, 3)
        return self._observed.placed(rows)[self._row, self._corner]

    def cost(self, cameras: Floats, slots: Floats) -> float:
        return self._clicks.cost(cameras, self._points(slots))

    def sums(self, cameras: Floats, slots: Floats, columns: Ints) -> NormalBlocks:
        points, width = self._points(slots), len(columns)
        misses, by_camera, by_point = self._clicks.weighted(cameras, points, columns)
        by_turn = np.cross((points - slots[2 * self._row + 1])[:, None], by_point)
        terms = np.zeros((len(self._rows), len(self._observed.corners), 2, width + 7))
        terms[self._sighting, self._corner] = np.dstack([by_camera, by_turn, by_point, misses])
        flat = terms.reshape(len(terms), -1, width + 7)
        squares, pose = flat.transpose(0, 2, 1) @ flat, slice(width, -1)
        coupling = np.ascontiguousarray(squares[:, pose, :width]).reshape(len(self.slot), 3, width)
        sums = NormalBlocks.zeros(len(cameras), len(slots) // 2, coupling)
        np.add.at(sums.camera_blocks, self._views, squares[:, :width, :width])
        np.add.at(sums.camera_pull, self._views, squares[:, :width, -1])
        np.add.at(sums.row_blocks, self._rows, squares[:, pose, pose])
        np.add.at(sums.row_pull, self._rows, squares[:, pose, -1])
        return sums

    def moved(self, slots: Floats, step: Floats) -> Floats:
        moved, turns = slots + step, 2 * np.unique(self._rows)
        turned = Rotation.from_rotvec(step[turns]) * Rotation.from_rotvec(slots[turns])
        moved[turns] = turned.as_rotvec()
        return moved
