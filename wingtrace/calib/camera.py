"""A lens placed in the world."""

from dataclasses import dataclass, field, replace

import numpy as np

from wingtrace.calib import projection
from wingtrace.calib.lens import Lens
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Floats, unit


@dataclass(frozen=True, eq=False)
class Camera:
    """A world point X lies at `rotation @ X + translation` in the camera's frame.

    `dltdv_lens` is the lens model that came with a camera's DLT coefficients. `lens` matches it
    closely; only the `dltdv` method, which must repeat DLTdv's digits, uses the original.
    `doubt` is this camera's (15, modes) rows of a root of the rig's covariance, in the terms of
    `bundle.parameters`, with turns about the camera's own centre.
    """

    name: str
    lens: Lens
    rotation: Floats
    translation: Floats
    dltdv_lens: Lens | None = None
    timing: Timing = field(default_factory=Timing)
    doubt: Floats | None = None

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

    def facing_back(self) -> "Camera":
        """The camera with the same matrix that looks the other way, into a mirrored world."""
        about_turn = np.array([-1.0, 1.0, -1.0])
        return replace(
            self,
            lens=self.lens.negated_y(),
            rotation=about_turn[:, None] * self.rotation,
            translation=about_turn * self.translation,
            doubt=None,
        )

    def turned(self, quarters: int) -> "Camera":
        """The camera of the same image, turned clockwise by so many quarter turns."""
        if quarters % 4 == 0:
            return self
        lens = self.lens
        (width, height), (cx, cy) = lens.size, lens.center_px
        scaling = np.array([[0.0, -1.0], [1.0, 0.0]]) @ lens.matrix[:2, :2]
        down = unit(scaling[1])
        roll = np.array([[down[1], -down[0]], down])
        roll *= np.sign(scaling[0] @ roll[0])  # the horizontal focal length stays positive
        (fx, skew), (_, fy) = (scaling @ roll.T).tolist()
        terms = list(lens.distortion)
        if not lens.fisheye:
            terms[3], terms[2] = roll @ [terms[3], terms[2]]
        lens = Lens(
            (height, width), (fx, fy), (height - 1 - cy, cx), tuple(terms), lens.fisheye, skew
        )
        spin = np.eye(3)
        spin[:2, :2] = roll
        pose = spin @ self.rotation, spin @ self.translation
        doubt = None if self.doubt is None else _turned_doubt(self.doubt, spin, lens.fisheye)
        return Camera(self.name, lens, *pose, None, self.timing.turned(), doubt).turned(
            quarters - 1
        )

    def reframed(self, rotation: Floats, origin: Floats, scale: float = 1.0) -> "Camera":
        """The same camera in a world where the old point X is `scale * rotation @ (X - origin)`."""
        of_shifts = np.where(np.arange(15) // 3 == 1, scale, 1.0)[:, None]
        return replace(
            self,
            rotation=self.rotation @ rotation.T,
            translation=scale * (self.rotation @ origin + self.translation),
            doubt=None if self.doubt is None else of_shifts * self.doubt,
        )


def _turned_doubt(doubt: Floats, spin: Floats, is_fisheye: bool) -> Floats:
    turned = doubt.copy()
    turned[:3], turned[3:6] = np.linalg.det(spin) * spin @ doubt[:3], spin @ doubt[3:6]
    turned[6:10] = doubt[6] + doubt[7], -doubt[7], -doubt[9], doubt[8]
    if not is_fisheye:
        turned[[13, 12]] = spin[:2, :2] @ doubt[[13, 12]]
    return turned
