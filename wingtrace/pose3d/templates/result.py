"""A fitted flight as the rows of pose.csv and keypoints.csv.

How well a posed body covers the animal: the overlap of their silhouettes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

from wingtrace.body.mesh import TRUNK, Mesh
from wingtrace.body.model import ARM, HAND, KEYPOINTS, posture_columns
from wingtrace.body.raster import draw_triangles
from wingtrace.core.arrays import Floats, Mask
from wingtrace.core.patches import OUTLINE
from wingtrace.core.tracks import Label, Tracks
from wingtrace.pose3d.templates.comparison import ONE_LAYER
from wingtrace.pose3d.templates.flight import Flight
from wingtrace.pose3d.templates.state import State

_FINE_SPAN_PX = 110  # the body is drawn at least this large, and then shrunk

# A fit is poor if it overlaps less than this for half a beat, or than that in one frame; or if the
# animal is so small that any pose would overlap.
_POOR, _POOR_ONCE, LEAST_SPAN_PX = 0.6, 0.45, 15.0


def renderings(state: State, flight: Flight) -> Iterator[tuple[Floats, Floats]]:
    """Each picture's patch and the mesh as that camera would blur it, both peaking at 1."""
    mesh, sight, stations = Mesh(state.body), flight.sight(state.positions), state.body.stations
    (blur_px, shade), fading = np.exp(state.look[:2]), state.look[2]
    shades, out = (
        mesh.shades.copy(),
        np.tile(np.repeat(2 * (stations[:, ARM] + stations[:, HAND]), 4), 2),
    )
    shades[mesh.members != TRUNK] *= ONE_LAYER * shade * (1 + fading * (2 * out - 1))
    turned = state.span_m * mesh.vertices(state.postures()) @ state.rotations.swapaxes(1, 2)
    spans_px, rays = state.span_m * sight.px_per_m, sight.nearing
    for i, row in enumerate(flight.rows):
        pixels, box = sight.origins[i] + turned[row] @ sight.axes[i].T, flight.patches.boxes[i]
        size, margin = flight.rig.cameras[flight.cameras[i]].lens.size, 2 * blur_px + 1
        low = np.clip(pixels.min(axis=0) - margin, 0, box[:2]).astype(np.int64)
        high = np.clip(pixels.max(axis=0) + margin + 1, box[:2] + box[2:], size).astype(np.int64)
        (width, height), zoom = high - low, int(np.clip(np.ceil(_FINE_SPAN_PX / spans_px[i]), 1, 5))
        fine = np.zeros((zoom * height, zoom * width))
        vertices = np.column_stack([zoom * (pixels - low + 0.5) - 0.5, turned[row] @ rays[i]])
        draw_triangles(fine, np.full(fine.shape, np.inf), vertices, shades, mesh.faces)
        drawn = cv2.GaussianBlur(
            cv2.resize(fine, (width, height), interpolation=cv2.INTER_AREA), (0, 0), blur_px
        )
        seen, (left, top) = np.zeros_like(drawn), box[:2] - low
        seen[top : top + box[3], left : left + box[2]] = flight.patches.grey(i)
        yield seen / max(seen.max(), 1), drawn / max(drawn.max(), 1e-9)


def overlaps(state: State, flight: Flight) -> Floats:
    """Each picture's intersection over union."""
    masks = ((seen > OUTLINE, drawn > OUTLINE) for seen, drawn in renderings(state, flight))
    return np.array([np.sum(a & b) / (np.sum(a | b) + 1e-9) for a, b in masks])


@dataclass(frozen=True, eq=False)
class Posed:
    flight: Flight
    state: State
    table: pd.DataFrame
    keypoints: Tracks


def _judged(flight: Flight, state: State, period: float) -> tuple[Floats, Floats, Mask]:
    """Each row's quality, span in pixels, and whether the fit is poor."""
    every, (rows, counts) = np.arange(len(flight)), np.unique(flight.rows, return_counts=True)
    spans_px = state.span_m * flight.sight(state.positions).px_per_m
    quality, spans_px = (
        np.interp(every, rows, np.bincount(flight.rows, values)[rows] / counts)
        for values in (overlaps(state, flight), spans_px)
    )
    after = np.minimum(np.searchsorted(rows, every), len(rows) - 1)
    unseen = np.minimum(np.abs(rows[after] - every), np.abs(every - rows[np.maximum(after - 1, 0)]))
    quality[unseen > period / 2] = 0
    lasting = median_filter(quality, 2 * round(period / 4) + 1, mode="nearest")
    return (
        quality,
        spans_px,
        (lasting < _POOR) | (quality < _POOR_ONCE) | (spans_px < LEAST_SPAN_PX),
    )


def _continuous(quaternions: Floats) -> Floats:
    """q and -q are one rotation; keep the sign from jumping."""
    turns = np.sum(quaternions[1:] * quaternions[:-1], axis=1) < 0
    signed: Floats = (
        quaternions * (1 - 2 * (np.cumsum(np.append(quaternions[0, 3] < 0, turns)) % 2))[:, None]
    )
    return signed


def posed(track: int, flight: Flight, state: State, period: float) -> Posed:
    quality, spans_px, is_poor = _judged(flight, state, period)
    postures, frames = state.postures(), flight.first + np.arange(len(flight))
    turned = state.body.keypoints(postures) @ state.rotations.swapaxes(1, 2)
    centers, points = state.positions, state.positions[:, None] + state.span_m * turned
    if flight.is_lone:
        centers, points = (flight.rig.project(values)[0] for values in (centers, points))
    columns = {
        "frame": frames,
        "track": track,
        **dict.fromkeys("xyz", np.nan),
        **dict(zip("xyz", centers.T, strict=False)),
        **dict(
            zip(
                ("qx", "qy", "qz", "qw"),
                _continuous(Rotation.from_matrix(state.rotations).as_quat()).T,
                strict=True,
            )
        ),
        "phase": state.cycles.round(4) % 1,
        **posture_columns(postures),
        "wingspan_m": np.nan if flight.is_lone else state.span_m,
        "span_px": spans_px,
        "views": np.bincount(flight.rows, minlength=len(flight)),
        "quality": quality,
        "poor_fit": is_poor.astype(np.int64),
    }
    confidence = {
        "confidence": np.repeat(np.where(is_poor, 0.0, quality)[:, None], len(KEYPOINTS), axis=1)
    }
    labels = [Label(name, track) for name in KEYPOINTS]
    return Posed(
        flight, state, pd.DataFrame(columns), Tracks.from_grid(labels, points, frames, confidence)
    )
