"""A fitted flight as the rows of pose.csv and keypoints.csv, with the quality of the fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

from wingtrace.body.mesh import TRUNK, Mesh, draw_triangles
from wingtrace.body.model import ARM, HAND, KEYPOINTS, postures_to_columns
from wingtrace.core.arrays import Floats, Mask
from wingtrace.core.patches import OUTLINE
from wingtrace.core.tracks import Label, Tracks
from wingtrace.pose3d.templates.flight import Flight
from wingtrace.pose3d.templates.refine import PoseState
from wingtrace.pose3d.templates.splats import ONE_LAYER

_FINE_SPAN_PX = 110  # the body is drawn at least this large and then shrunk, against aliasing
# The limits of `poor_fit`, as docs/pose.md states them.
_MIN_LASTING_IOU = 0.6  # over half a beat
_MIN_IOU = 0.45  # in any one frame
MIN_SPAN_PX = 15.0  # any pose would overlap a smaller animal


def render_fits(state: PoseState, flight: Flight) -> Iterator[tuple[Floats, Floats]]:
    """Yield each picture's patch, and the mesh as that camera would blur it. Both peak at 1."""
    mesh, local, stations = (
        Mesh(state.body),
        flight.local_cameras(state.positions),
        state.body.stations,
    )
    (blur_px, shade), fading = np.exp(state.appearance[:2]), state.appearance[2]
    shades = mesh.shades.copy()
    out = np.tile(np.repeat(2 * (stations[:, ARM] + stations[:, HAND]), 4), 2)
    shades[mesh.members != TRUNK] *= ONE_LAYER * shade * (1 + fading * (2 * out - 1))
    turned = state.span_m * mesh.vertices(state.postures()) @ state.rotations.swapaxes(1, 2)
    spans_px, rays = state.span_m * local.px_per_m, local.shrink_rates
    for i, row in enumerate(flight.rows):
        pixels, box = local.origins[i] + turned[row] @ local.axes[i].T, flight.patches.boxes[i]
        size, margin = flight.rig.cameras[flight.cameras[i]].lens.size, 2 * blur_px + 1
        low = np.clip(pixels.min(axis=0) - margin, 0, box[:2]).astype(np.int64)
        high = np.clip(pixels.max(axis=0) + margin + 1, box[:2] + box[2:], size).astype(np.int64)
        (width, height), zoom = high - low, int(np.clip(np.ceil(_FINE_SPAN_PX / spans_px[i]), 1, 5))
        fine = np.zeros((zoom * height, zoom * width))
        vertices = np.column_stack([zoom * (pixels - low + 0.5) - 0.5, turned[row] @ rays[i]])
        draw_triangles(fine, np.full(fine.shape, np.inf), vertices, shades, mesh.faces)
        sharp = cv2.resize(fine, (width, height), interpolation=cv2.INTER_AREA)
        drawn = cv2.GaussianBlur(sharp, (0, 0), blur_px)
        seen, (left, top) = np.zeros_like(drawn), box[:2] - low
        seen[top : top + box[3], left : left + box[2]] = flight.patches.grey(i)
        yield seen / max(seen.max(), 1), drawn / max(drawn.max(), 1e-9)


@dataclass(frozen=True, eq=False)
class FittedFlight:
    flight: Flight
    state: PoseState
    table: pd.DataFrame
    keypoints: Tracks
    overlaps: Floats  # each picture's IoU

    @cached_property
    def worst_picture(self) -> int:
        """The view that fits worst, in the frame that fits worst."""
        qualities = self.table["quality"].to_numpy()[self.flight.rows]
        return int(np.lexsort((self.overlaps, qualities))[0])

    @property
    def worst_quality(self) -> float:
        return float(self.table["quality"].iloc[self.flight.rows[self.worst_picture]])


def _measure_quality(
    flight: Flight, state: PoseState, period: float
) -> tuple[Floats, Floats, Mask, Floats]:
    """Return each row's quality (IoU), span in pixels and poor fit, and each picture's IoU."""
    every, (rows, counts) = np.arange(len(flight)), np.unique(flight.rows, return_counts=True)
    spans_px = state.span_m * flight.local_cameras(state.positions).px_per_m
    masks = ((seen > OUTLINE, drawn > OUTLINE) for seen, drawn in render_fits(state, flight))
    overlaps = np.array([np.sum(a & b) / (np.sum(a | b) + 1e-9) for a, b in masks])
    quality, spans_px = (
        np.interp(every, rows, np.bincount(flight.rows, values)[rows] / counts)
        for values in (overlaps, spans_px)
    )
    after = np.minimum(np.searchsorted(rows, every), len(rows) - 1)
    unseen = np.minimum(np.abs(rows[after] - every), np.abs(every - rows[np.maximum(after - 1, 0)]))
    quality[unseen > period / 2] = 0
    lasting = median_filter(quality, 2 * round(period / 4) + 1, mode="nearest")
    is_poor = (lasting < _MIN_LASTING_IOU) | (quality < _MIN_IOU) | (spans_px < MIN_SPAN_PX)
    return quality, spans_px, is_poor, overlaps


def _unflip_quaternions(quaternions: Floats) -> Floats:
    """Keep the sign from jumping between frames, as q and -q are one rotation."""
    flips = np.append(quaternions[0, 3] < 0, np.sum(quaternions[1:] * quaternions[:-1], axis=1) < 0)
    return np.where(np.cumsum(flips)[:, None] % 2, -quaternions, quaternions)


def tabulate_pose(track: int, flight: Flight, state: PoseState, period: float) -> FittedFlight:
    quality, spans_px, is_poor, overlaps = _measure_quality(flight, state, period)
    postures, frames = state.postures(), flight.first + np.arange(len(flight))
    turned = state.body.keypoints(postures) @ state.rotations.swapaxes(1, 2)
    centers, points = state.positions, state.positions[:, None] + state.span_m * turned
    if flight.is_lone:
        centers, points = (flight.rig.project(values)[0] for values in (centers, points))
    quaternions = _unflip_quaternions(Rotation.from_matrix(state.rotations).as_quat())
    columns = {
        "frame": frames,
        "track": track,
        **dict.fromkeys("xyz", np.nan),
        **dict(zip("xyz", centers.T, strict=False)),
        **dict(zip(("qx", "qy", "qz", "qw"), quaternions.T, strict=True)),
        "phase": state.cycles.round(4) % 1,
        **postures_to_columns(postures),
        "wingspan_m": np.nan if flight.is_lone else state.span_m,
        "span_px": spans_px,
        "views": np.bincount(flight.rows, minlength=len(flight)),
        "quality": quality,
        "poor_fit": is_poor.astype(np.int64),
    }
    confidence = np.repeat(np.where(is_poor, 0.0, quality)[:, None], len(KEYPOINTS), axis=1)
    labels = [Label(name, track) for name in KEYPOINTS]
    keypoints = Tracks.from_grid(labels, points, frames, {"confidence": confidence})
    return FittedFlight(flight, state, pd.DataFrame(columns), keypoints, overlaps)
