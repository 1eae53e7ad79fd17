"""What a lens does to a ray: OpenCV's pinhole and fisheye models."""

from dataclasses import dataclass, replace

import numpy as np

from wingtrace.calib import projection
from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError
from wingtrace.core.limits import require_size


@dataclass(frozen=True)
class Lens:
    """Intrinsics in OpenCV's conventions.

    `distortion` is (k1, k2, p1, p2, k3), or (k1, k2, k3, k4) for a fisheye; terms left out are
    zero. A negative vertical focal length marks a camera that sees a mirrored world. `skew` is
    not zero only for cameras made from DLT coefficients, and OpenCV ignores it.
    """

    size: tuple[int, int]
    focal_px: tuple[float, float]
    center_px: tuple[float, float]
    distortion: tuple[float, ...] = ()
    fisheye: bool = False
    skew: float = 0.0

    def __post_init__(self) -> None:
        terms = 4 if self.fisheye else 5
        if any(self.distortion[terms:]):
            model = "fisheye" if self.fisheye else "pinhole"
            raise InputError(
                f"a {model} lens has {terms} distortion terms, not {len(self.distortion)}.",
                "Calibrate the lens again with OpenCV's default model.",
            )
        padded = (*map(float, self.distortion), *[0.0] * terms)[:terms]
        object.__setattr__(self, "distortion", padded)
        numbers = [*self.focal_px, *self.center_px, *padded, self.skew]
        if not np.isfinite(numbers).all() or self.focal_px[0] <= 0 or self.focal_px[1] == 0:
            raise InputError(
                "a lens needs a positive focal length and a number for every other term.",
                "Fill in the focal length, principal point and distortion.",
            )
        if min(self.size) < 1:
            raise InputError(f"the image size is {self.size}.", "Give width and height in pixels.")
        require_size(*self.size)

    @classmethod
    def centered(cls, size: tuple[int, int], focal_px: float, fisheye: bool = False) -> "Lens":
        """An undistorted lens whose axis passes through the middle of the image."""
        center = ((size[0] - 1) / 2, (size[1] - 1) / 2)
        return cls(size, (focal_px, focal_px), center, fisheye=fisheye)

    @property
    def matrix(self) -> Floats:
        (fx, fy), (cx, cy) = self.focal_px, self.center_px
        return np.array([[fx, self.skew, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])

    @property
    def packed(self) -> Floats:
        """The lens as a kernel's camera at the world's origin."""
        return self.packed_at(np.eye(3), np.zeros(3))

    def packed_at(self, rotation: Floats, translation: Floats) -> Floats:
        terms = (*self.distortion, 0.0)[:5]
        intrinsics = [*self.focal_px, *self.center_px, *terms, self.skew, self.fisheye]
        return np.concatenate([rotation.ravel(), translation, intrinsics])

    def pixels_from_rays(self, rays: Floats) -> Floats:
        """(..., 2) rays, as x/z and y/z in the camera's frame, to distorted pixels."""
        points = np.concatenate([rays, np.ones_like(rays[..., :1])], axis=-1)
        pixels: Floats = projection.project(self.packed[None], points)[0]
        return pixels

    def rays_from_pixels(self, pixels: Floats) -> Floats:
        """The inverse of `pixels_from_rays`; NaN where the model sends no ray to the pixel."""
        rays: Floats = projection.undistort(self.packed[None], np.asarray(pixels)[None])[0]
        return rays

    def scaled_focal(self, factor: float) -> "Lens":
        return replace(self, focal_px=(self.focal_px[0] * factor, self.focal_px[1] * factor))

    def negated_y(self) -> "Lens":
        """The lens that draws the same image from rays whose y has the other sign."""
        terms = list(self.distortion)
        if not self.fisheye:
            terms[2] = -terms[2]
        focal_px = (self.focal_px[0], -self.focal_px[1])
        return replace(self, focal_px=focal_px, distortion=tuple(terms), skew=-self.skew)

    def unmirrored(self) -> "Lens":
        return self.negated_y() if self.focal_px[1] < 0 else self

    def grid(self, steps: int = 25) -> Floats:
        """(steps * steps, 2) pixels spread over the whole image."""
        across, down = (np.linspace(0, side - 1, steps) for side in self.size)
        return np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2)
