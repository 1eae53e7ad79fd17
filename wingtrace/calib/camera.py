"""A lens placed in the world."""

from dataclasses import dataclass, field, replace

import numpy as np

from wingtrace.calib import projection
from wingtrace.calib.lens import Lens
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Floats, unit
from wingtrace.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Camera:
    """A lens with a pose. A world point X lies at `rotation @ X + translation` in its frame.

    Args:
        name: What files and messages call it.
        lens: Its `Lens`.
        rotation: (3, 3), from the world to the camera's frame: x right, y down, z forward.
        translation: (3,), the world's origin in the camera's frame, in the world's unit.
        dltdv_lens: The lens model that came with its DLT coefficients. `lens` matches it closely;
            only `method="dltdv"`, which must repeat DLTdv's digits, uses the original.
        timing: Its offset in frames, relative frame rate and rolling shutter. Default: in step.
        doubt: Its (15, modes) rows of a square root of the rig's covariance, or None. The rows
            are a turn about its centre in radians (3), a shift (3), the relative focal length and
            aspect, the principal point in pixels (2) and the distortion (5).
    """

    name: str
    lens: Lens
    rotation: Floats
    translation: Floats
    dltdv_lens: Lens | None = None
    timing: Timing = field(default_factory=Timing)
    doubt: Floats | None = None

    def __post_init__(self) -> None:
        rotation, translation = np.asarray(self.rotation), np.ravel(self.translation)
        if rotation.shape != (3, 3) or translation.shape != (3,):
            cause = (
                f"`rotation` has the shape {rotation.shape}, and `translation` {translation.shape}."
            )
            raise InputError(cause, "Give (3, 3) and (3,); cv2.Rodrigues makes a vector a matrix.")
        vars(self).update(rotation=rotation, translation=translation)

    @property
    def position(self) -> Floats:
        """(3,): where it stands in the world."""
        return -self.rotation.T @ self.translation

    @property
    def mirrored(self) -> bool:
        """Whether it sees a left-handed world."""
        return self.lens.focal_px[1] < 0

    @property
    def image_from_world(self) -> Floats:
        """The 3 x 4 matrix that maps world points to undistorted pixels."""
        return self.lens.matrix @ np.column_stack([self.rotation, self.translation])

    @property
    def packed(self) -> Floats:
        """Its pose and lens as the one row of numbers that compiled code reads."""
        return self.lens.packed_at(self.rotation, self.translation)

    def project(self, points: Floats) -> Floats:
        """Give the (..., 2) pixels of world points; NaN behind the camera.

        Args:
            points: (..., 3), in the world's unit.
        """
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
        """Give the camera whose image is this one's, turned clockwise.

        Args:
            quarters: How many turns of 90 degrees.
        """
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
        root = None if self.doubt is None else _turn_root(self.doubt, spin, lens.fisheye)
        return Camera(self.name, lens, *pose, None, self.timing.turned(), root).turned(quarters - 1)

    def reframed(self, rotation: Floats, origin: Floats, scale: float = 1.0) -> "Camera":
        """Give the camera in a world where the old point X is `scale * rotation @ (X - origin)`.

        Args:
            rotation: (3, 3), from the old world to the new.
            origin: (3,), the new origin in the old world.
            scale: How many new units an old one is.
        """
        of_shifts = np.where(np.arange(15) // 3 == 1, scale, 1.0)[:, None]
        return replace(
            self,
            rotation=self.rotation @ rotation.T,
            translation=scale * (self.rotation @ origin + self.translation),
            doubt=None if self.doubt is None else of_shifts * self.doubt,
        )


def _turn_root(root: Floats, spin: Floats, is_fisheye: bool) -> Floats:
    """A camera's covariance root after a quarter turn of its image."""
    turned = root.copy()
    turned[:3], turned[3:6] = np.linalg.det(spin) * spin @ root[:3], spin @ root[3:6]
    turned[6:10] = root[6] + root[7], -root[7], -root[9], root[8]
    if not is_fisheye:
        turned[[13, 12]] = spin[:2, :2] @ root[[13, 12]]
    return turned
