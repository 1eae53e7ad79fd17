"""Lit renderings by pyrender, which the extra [viz] installs."""

import importlib
import os
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.errors import InputError, needing_extra


class Shader:
    """Draws meshes whose x and y are pixels and whose z is depth. Use it from one thread."""

    def __init__(self, size: tuple[int, int] = (64, 64)) -> None:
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
                "Leave out --shaded; on Linux, install EGL and Mesa.",
            ) from error

    def render(self, mesh: Any, size: tuple[int, int], depth_only: bool = False) -> Any:
        """Of a trimesh: RGB and depth, or the depth alone, which is 0 where nothing is."""
        pyrender, (width, height), depths = self._pyrender, size, mesh.vertices[:, 2]
        scene = pyrender.Scene(bg_color=[0, 0, 0, 0], ambient_light=[0.45] * 3)
        # OpenGL looks along -z with y up, and this camera takes the image's height for both sides.
        pose = np.diag([1.0, -1.0, -1.0, 1.0])
        pose[:3, 3] = (width - 1) / 2, (height - 1) / 2, depths.min() - 2
        scene.add(
            pyrender.OrthographicCamera(height / 2, height / 2, 1, np.ptp(depths) + 3), pose=pose
        )
        scene.add(pyrender.DirectionalLight(intensity=3.0), pose=pose)
        matte = pyrender.MetallicRoughnessMaterial(metallicFactor=0.0, roughnessFactor=0.8)
        drawn = pyrender.Mesh.from_trimesh(mesh, smooth=False)
        drawn.primitives[0].material = matte
        scene.add(drawn)
        self._renderer.viewport_width, self._renderer.viewport_height = size
        flags = pyrender.RenderFlags
        return self._renderer.render(
            scene, flags.SKIP_CULL_FACES | (flags.DEPTH_ONLY if depth_only else flags.RGBA)
        )

    def paint(
        self, bodies: Floats, colours: Floats, faces: Ints, size: tuple[int, int]
    ) -> tuple[Floats, Floats]:
        import trimesh

        every = (faces + bodies.shape[1] * np.arange(len(bodies))[:, None, None]).reshape(-1, 3)
        rgb = colours.reshape(-1, 3)[every[:, 0], ::-1].astype(np.uint8)
        image = self.render(
            trimesh.Trimesh(bodies.reshape(-1, 3), every, face_colors=rgb, process=False), size
        )[0]
        cover = image[..., 3] / 255
        return np.minimum(image[..., 2::-1] / np.maximum(cover, 0.1)[..., None], 255), cover

    def close(self) -> None:
        self._renderer.delete()
