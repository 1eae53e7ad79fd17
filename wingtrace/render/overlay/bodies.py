"""Posed bodies painted over the animals."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from wingtrace.body.mesh import Mesh, draw_triangles
from wingtrace.body.model import postures_in
from wingtrace.calib.camera import Camera
from wingtrace.core.arrays import Floats, Image, Ints, is_seen, length_of
from wingtrace.render.overlay.animals import Projection

# BGR for the trunk, the left wing and the right wing; then for a poor fit.
_COLOURS = np.array([[120, 220, 255], [255, 150, 60], [90, 230, 90], [70, 70, 255]], np.float64)
_OPACITY = 0.6

# Takes (bodies, vertices, 3) as x, y and depth in pixels, their BGR, the faces, and the image's
# size. Gives BGR and cover from 0 to 1.
Painter = Callable[[Floats, Floats, Ints, tuple[int, int]], tuple[Floats, Floats]]


def paint_flat(
    bodies: Floats, colours: Floats, faces: Ints, size: tuple[int, int]
) -> tuple[Floats, Floats]:
    colours = colours.reshape(-1, 3)
    _, firsts, indices = np.unique(colours @ [65536, 256, 1], True, True)  # far faster than by rows
    palette = colours[firsts]
    shown, depths = np.zeros(size[::-1]), np.full(size[::-1], np.inf)
    for vertices, own in zip(bodies, indices.reshape(len(bodies), -1) + 1.0, strict=True):
        draw_triangles(shown, depths, vertices, own, faces)
    image, covered = np.zeros((*shown.shape, 3)), np.nonzero(shown > 0)
    image[covered] = palette[np.rint(shown[covered]).astype(np.int64) - 1]
    return image, np.minimum(shown, 1.0)


class Bodies:
    """`table` is a pose in space, with `cameras` to see it."""

    def __init__(
        self, mesh: Mesh, table: pd.DataFrame, cameras: Sequence[Camera], painter: Painter
    ) -> None:
        table = table.sort_values("frame", kind="stable")
        self._mesh, self._cameras, self._painter = mesh, cameras, painter
        self._frames, self._postures = table["frame"].to_numpy(), postures_in(table)
        self._places = table[
            ["x", "y", "z", "qx", "qy", "qz", "qw", "wingspan_m", "poor_fit"]
        ].to_numpy(np.float64)

    def paint(self, camera: int, canvas: Image, frame: int, onto_canvas: Projection) -> None:
        rows, own = slice(*np.searchsorted(self._frames, [frame, frame + 1])), self._cameras[camera]
        places, size = self._places[rows], (canvas.shape[1], canvas.shape[0])
        if not len(places):
            return
        turns = Rotation.from_quat(places[:, 3:7]).as_matrix() * places[:, 7, None, None]
        points = places[:, None, :3] + self._mesh.vertices(self._postures[rows]) @ turns.swapaxes(
            1, 2
        )
        pixels, ranges = onto_canvas(own.project(points)), length_of(points - own.position)
        shown = is_seen(pixels).all(axis=1) & np.any(
            np.all((pixels >= 0) & (pixels < size), axis=-1), axis=1
        )
        if not shown.any():
            return
        focal_px = abs(
            np.diff(onto_canvas(np.array([[0.0, 0.0], [own.lens.focal_px[0], 0.0]]))[:, 0]).item()
        )
        bodies = np.concatenate([pixels, focal_px * np.log(ranges)[..., None]], axis=-1)[shown]
        colours = _COLOURS[np.where(places[shown, 8:] > 0, len(_COLOURS) - 1, self._mesh.members)]
        image, cover = self._painter(bodies, colours, self._mesh.faces, size)
        covered = np.nonzero(cover > 0)
        share = _OPACITY * cover[covered][:, None]
        canvas[covered] = np.rint((1 - share) * canvas[covered] + share * image[covered])
