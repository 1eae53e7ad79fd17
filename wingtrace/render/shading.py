"""Posed bodies painted over the animals: flat, or lit by pyrender from the extra [viz]."""

import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from wingtrace.body.mesh import Mesh, draw_triangles
from wingtrace.body.model import postures_from_columns
from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Size
from wingtrace.core.arrays import Floats, Image, Ints, is_seen, norm
from wingtrace.core.errors import InputError, needing_extra
from wingtrace.core.track_table import get_unit
from wingtrace.core.units import metres_in
from wingtrace.render.skeletons import Projection

_PLACE = ("x", "y", "z", "qx", "qy", "qz", "qw")  # columns of a pose
# BGR for the trunk, the left wing and the right wing; then for a poor fit.
_COLOURS = np.array([[120, 220, 255], [255, 150, 60], [90, 230, 90], [70, 70, 255]], np.float64)
_OPACITY = 0.6  # the animal must show through, so that the fit can be judged


def find_placements(poses: Any, unit: str | None) -> Floats:
    """Each pose's position, quaternion and wingspan, with both lengths in the world's `unit`."""
    spans = poses["wingspan_m"] / metres_in(unit)
    return np.column_stack([*(poses[name] for name in _PLACE), spans]).astype(np.float64)


def place_in_world(points: Floats, placements: Floats) -> Floats:
    """Move (bodies, n, 3) points, in wingspans in each body's axes, by their placements."""
    turns = Rotation.from_quat(placements[:, 3:7]).as_matrix() * placements[:, 7, None, None]
    placed: Floats = placements[:, None, :3] + points @ turns.swapaxes(1, 2)
    return placed


def _paint_flat(bodies: Floats, colours: Floats, faces: Ints, size: Size) -> tuple[Floats, Floats]:
    """Paint (bodies, vertices, 3) x, y and depth in pixels. Gives BGR, and cover from 0 to 1."""
    colours = colours.reshape(-1, 3)
    _, firsts, indices = np.unique(colours @ [65536, 256, 1], True, True)  # far faster than by rows
    shown, depths = np.zeros(size[::-1]), np.full(size[::-1], np.inf)
    for vertices, codes in zip(bodies, indices.reshape(len(bodies), -1) + 1.0, strict=True):
        draw_triangles(shown, depths, vertices, codes, faces)
    image, covered = np.zeros((*shown.shape, 3)), np.nonzero(shown > 0)
    image[covered] = colours[firsts][np.rint(shown[covered]).astype(np.int64) - 1]
    return image, np.minimum(shown, 1.0)


class Shader:
    """Draws meshes whose x and y are pixels and whose z is depth. Use it from one thread."""

    def __init__(self, size: Size = (64, 64)) -> None:
        if sys.platform == "linux":
            os.environ.setdefault("PYOPENGL_PLATFORM", "egl")  # needs no screen
            # torch's CUDA build loads triton to train, and its LLVM crashes if Mesa's came before.
            with suppress(ImportError):
                importlib.import_module("triton")
        try:
            with needing_extra("viz", "shading"):
                import pyrender

            self._pyrender, self._renderer = pyrender, pyrender.OffscreenRenderer(*size)
        except InputError:
            raise
        except Exception as error:  # OpenGL's loaders raise every kind
            raise InputError(
                f"OpenGL does not start ({error}).",
                "Leave out `shaded`; on Linux, install EGL and Mesa.",
            ) from error

    def render(self, mesh: Any, size: Size, depth_only: bool = False) -> Any:
        """Render a trimesh to RGB and depth, or the depth alone, which is 0 where nothing is."""
        pyrender, (width, height), depths = self._pyrender, size, mesh.vertices[:, 2]
        scene = pyrender.Scene(bg_color=[0, 0, 0, 0], ambient_light=[0.45] * 3)
        # OpenGL looks along -z with y up, and this camera takes the image's height for both sides.
        pose = np.diag([1.0, -1.0, -1.0, 1.0])
        pose[:3, 3] = (width - 1) / 2, (height - 1) / 2, depths.min() - 2
        camera = pyrender.OrthographicCamera(height / 2, height / 2, 1, np.ptp(depths) + 3)
        scene.add(camera, pose=pose)
        scene.add(pyrender.DirectionalLight(intensity=3.0), pose=pose)
        matte = pyrender.MetallicRoughnessMaterial(metallicFactor=0.0, roughnessFactor=0.8)
        drawn = pyrender.Mesh.from_trimesh(mesh, smooth=False)
        drawn.primitives[0].material = matte
        scene.add(drawn)
        self._renderer.viewport_width, self._renderer.viewport_height = size
        flags = pyrender.RenderFlags
        wanted = flags.DEPTH_ONLY if depth_only else flags.RGBA
        return self._renderer.render(scene, flags.SKIP_CULL_FACES | wanted)

    def paint(
        self, bodies: Floats, colours: Floats, faces: Ints, size: Size
    ) -> tuple[Floats, Floats]:
        """Do what `_paint_flat` does, with light and shade."""
        import trimesh  # which pyrender depends on

        every = (faces + bodies.shape[1] * np.arange(len(bodies))[:, None, None]).reshape(-1, 3)
        rgb = colours.reshape(-1, 3)[every[:, 0], ::-1].astype(np.uint8)
        mesh = trimesh.Trimesh(bodies.reshape(-1, 3), every, face_colors=rgb, process=False)
        image = self.render(mesh, size)[0]
        cover = image[..., 3] / 255
        return np.minimum(image[..., 2::-1] / np.maximum(cover, 0.1)[..., None], 255), cover

    def close(self) -> None:
        self._renderer.delete()


class BodyPainter:
    """Paints a `table` of poses in space as the `cameras` see it: flat, unless given a `shader`."""

    def __init__(self, mesh: Mesh, table: pd.DataFrame, cameras: Sequence[Camera]) -> None:
        table = table.sort_values("frame", kind="stable")
        self.shader: Shader | None = None
        self._mesh, self._cameras = mesh, cameras
        self._frames, self._postures = table["frame"].to_numpy(), postures_from_columns(table)
        self._placements = find_placements(table, get_unit(table))
        self._is_poor = table["poor_fit"].to_numpy() > 0

    def paint(self, index: int, canvas: Image, frame: int, to_canvas: Projection) -> None:
        """Paint one frame for one camera, whose pixels `to_canvas` maps to the canvas."""
        camera, size = self._cameras[index], (canvas.shape[1], canvas.shape[0])
        rows = slice(*np.searchsorted(self._frames, [frame, frame + 1]))
        if rows.start == rows.stop:
            return
        points = place_in_world(self._mesh.vertices(self._postures[rows]), self._placements[rows])
        pixels, ranges = to_canvas(camera.project(points)), norm(points - camera.position)
        is_inside = np.all((pixels >= 0) & (pixels < size), axis=-1)
        if not (shown := is_seen(pixels).all(axis=1) & is_inside.any(axis=1)).any():
            return
        ends = to_canvas(np.array([[0.0, 0.0], [camera.lens.focal_px[0], 0.0]]))
        depths = abs(ends[1, 0] - ends[0, 0]) * np.log(ranges)  # in the canvas's pixels too
        bodies = np.concatenate([pixels, depths[..., None]], axis=-1)[shown]
        colours = _COLOURS[np.where(self._is_poor[rows][shown, None], -1, self._mesh.members)]
        paint = self.shader.paint if self.shader else _paint_flat
        image, cover = paint(bodies, colours, self._mesh.faces, size)
        covered = np.nonzero(cover > 0)
        share = _OPACITY * cover[covered][:, None]
        canvas[covered] = np.rint((1 - share) * canvas[covered] + share * image[covered])
