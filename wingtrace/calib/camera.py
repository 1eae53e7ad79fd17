"""A lens placed in the world."""

from dataclasses import dataclass, replace

import numpy as np

from wingtrace.calib import projection
from wingtrace.calib.lens import Lens
from wingtrace.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Camera:
    """A world point X lies at `rotation @ X + translation` in the camera's frame.

    `dltdv_lens` is the lens model that came with a camera's DLT coefficients. `lens` matches it
    closely; only the `dltdv` method, which must repeat DLTdv's digits, uses the original.
    """

    name: str
    lens: Lens
    rotation: Floats
    translation: Floats
    dltdv_lens: Lens | None = None

    @property
    def position(self) -> Floats:
        return -self.rotation.T @ self.translation

    @property
    def mirrored(self) -> bool:
        return self.lens.focal_px[1] < 0

    @property
    def image_from_world(self) -> Floats:
        """The 3 x 4 matrix that maps world points to undistorted pixels."""
        return self.lens.matrix @ np.column_stack([self.rotation, self.translation])

    @property
    def packed(self) -> Floats:
        return self.lens.packed_at(self.rotation, self.translation)

    def project(self, points: Floats) -> Floats:
        """(..., 3) world points to (..., 2) pixels; NaN behind the camera."""
        pixels: Floats = projection.project(self.packed[None], points)[0]
        return pixels

    def reframed(self, rotation: Floats, origin: Floats, scale: float = 1.0) -> "Camera":
        """The same camera in a world where the old point X is `scale * rotation @ (X - origin)`."""
        return replace(
            self,
            rotation=self.rotation @ rotation.T,
            translation=scale * (self.rotation @ origin + self.translation),
        )
