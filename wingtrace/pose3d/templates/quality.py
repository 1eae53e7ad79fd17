"""How well a posed body covers the animal: the overlap of their silhouettes."""

from collections.abc import Iterator

import cv2
import numpy as np

from wingtrace.core.arrays import Floats
from wingtrace.core.body import ARM, HAND
from wingtrace.core.patches import OUTLINE
from wingtrace.pose3d.templates.comparison import ONE_LAYER
from wingtrace.pose3d.templates.flight import Flight
from wingtrace.pose3d.templates.state import State
from wingtrace.render.mesh import TRUNK, Mesh
from wingtrace.render.raster import draw_triangles

_FINE_SPAN_PX = 110  # the body is drawn at least this large, and then shrunk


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
