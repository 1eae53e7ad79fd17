"""What a lens does to a ray: OpenCV's pinhole and fisheye models."""

from dataclasses import dataclass, replace

import numpy as np

from wingtrace.calib import projection
from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError
from wingtrace.core.limits import require_size


@dataclass(frozen=True)
class Lens:
    """A camera's intrinsics, in OpenCV's conventions.

    Args:
        size: The image's width and height in pixels.
        focal_px: The horizontal and vertical focal length in pixels. A negative vertical one
            marks a camera that sees a mirrored world.
        center_px: The principal point's x and y in pixels, counted from 0 at the top left.
        distortion: (k1, k2, p1, p2, k3), or (k1, k2, k3, k4) for a fisheye. Terms left out are 0.
        fisheye: Whether it has OpenCV's fisheye model instead of the pinhole model.
        skew: In pixels. Only cameras made from DLT coefficients have one, and OpenCV ignores it.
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
        """Make an undistorted lens whose axis passes through the middle of the image.

        Args:
            size: The image's width and height in pixels.
            focal_px: The focal length in pixels.
            fisheye: Whether it has the fisheye model.
        """
        center = ((size[0] - 1) / 2, (size[1] - 1) / 2)
        return cls(size, (focal_px, focal_px), center, fisheye=fisheye)

    @property
    def matrix(self) -> Floats:
        """The (3, 3) intrinsic matrix."""
        (fx, fy), (cx, cy) = self.focal_px, self.center_px
        return np.array([[fx, self.skew, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])

    @property
    def packed(self) -> Floats:
        """The row of `packed_at` for a camera at the world's origin."""
        return self.packed_at(np.eye(3), np.zeros(3))

    def packed_at(self, rotation: Floats, translation: Floats) -> Floats:
        """Pack the lens and a pose into the one row of numbers that compiled code reads.

        Args:
            rotation: (3, 3), from the world to the camera.
            translation: (3,), the world's origin in the camera's frame, in the world's unit.
        """
        terms = (*self.distortion, 0.0)[:5]
        intrinsics = [*self.focal_px, *self.center_px, *terms, self.skew, self.fisheye]
        return np.concatenate([rotation.ravel(), translation, intrinsics])

    def pixels_from_rays(self, rays: Floats) -> Floats:
        """Give the (..., 2) distorted pixels at which rays are seen.

        Args:
            rays: (..., 2), as x/z and y/z in the camera's frame.
        """
        points = np.concatenate([rays, np.ones_like(rays[..., :1])], axis=-1)
        pixels: Floats = projection.project(self.packed[None], points)[0]
        return pixels

    def rays_from_pixels(self, pixels: Floats) -> Floats:
        """Give the (..., 2) rays of pixels, as x/z and y/z; NaN where the model has none.

        Args:
            pixels: (..., 2) distorted pixels.
        """
        rays: Floats = projection.undistort(self.packed[None], np.asarray(pixels)[None])[0]
        return rays

    def scaled_focal(self, factor: float) -> "Lens":
        """Give the lens with another focal length.

        Args:
            factor: What both focal lengths are multiplied by.
        """
        return replace(self, focal_px=(self.focal_px[0] * factor, self.focal_px[1] * factor))

    def negated_y(self) -> "Lens":
        """The lens that draws the same image from rays whose y has the other sign."""
        terms = list(self.distortion)
        if not self.fisheye:
            terms[2] = -terms[2]
        focal_px = (self.focal_px[0], -self.focal_px[1])
        return replace(self, focal_px=focal_px, distortion=tuple(terms), skew=-self.skew)

    def unmirrored(self) -> "Lens":
        """The lens that draws the same image with a positive vertical focal length."""
        return self.negated_y() if self.focal_px[1] < 0 else self

    def grid(self, steps: int = 25) -> Floats:
        """Give (steps * steps, 2) pixels that are spread over the whole image.

        Args:
            steps: How many there are along each side.
        """
        across, down = (np.linspace(0, side - 1, steps) for side in self.size)
        return np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2)
