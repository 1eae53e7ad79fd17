"""How well a rig's layout and its clicks can fix a point."""

from collections.abc import Mapping
from functools import partial

import cv2
import numpy as np

from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Mask, finite_median, is_seen, sample_evenly, unit
from wingtrace.core.checks import Check, check
from wingtrace.core.errors import listing

MIN_RAY_ANGLE_DEG = 3.0  # below it, depth is some 40 times less certain than the other directions


def typical_ray_angle_deg(rig: Rig, points: Floats, used: Mask) -> float:
    """The median, over (n, 3) points, of the best crossing angle among their (cameras, n) views.

    Rays that meet head-on fix depth as badly as parallel ones, so the angle is at most 90.
    """
    sample = sample_evenly(np.flatnonzero(is_seen(points) & (used.sum(axis=0) >= 2)), 200)
    rays = unit(points[sample, None] - rig.positions + 1e-12)
    both = used.T[sample, :, None] & used.T[sample, None, :]
    cosines = np.where(both, np.abs(rays @ rays.transpose(0, 2, 1)), 1.0).min(axis=(1, 2))
    return finite_median(np.degrees(np.arccos(np.minimum(cosines, 1.0))))


def longest_side_px(rig: Rig) -> int:
    """Of any camera's image; limits in pixels are shares of it."""
    return max(max(camera.lens.size) for camera in rig.cameras)


def narrow_angle_warning(angle_deg: float) -> str:
    return (
        f"the cameras' rays cross at only {angle_deg:.1f} degrees, so depth is about "
        f"{2 / max(np.radians(angle_deg), 1e-6):.0f} times less certain than the other "
        "directions, however small the residual. Set the cameras further apart, and not face to "
        "face."
    )


def check_ray_angle(angle_deg: float) -> Check:
    warning = narrow_angle_warning(angle_deg)
    return check("angle between rays", angle_deg, warning, least=MIN_RAY_ANGLE_DEG, unit="degrees")


def check_shares(
    name: str,
    shares: Mapping[str, float],
    warning: str,
    least: float | None = None,
    most: float | None = None,
) -> list[Check]:
    """Judge each camera's share. Those that fail have one `warning`, with their names for {}."""
    judge = partial(check, name, least=least, most=most, unit="%")
    failed = listing(camera for camera, share in shares.items() if not judge(share, "").passed)
    return [judge(share, warning.format(failed), of=camera) for camera, share in shares.items()]


def coverage(lens: Lens, pixels: Floats) -> float:
    """The share of the image inside the convex hull of (..., 2) clicks."""
    clicks = pixels[is_seen(pixels)].astype(np.float32)
    area = cv2.contourArea(cv2.convexHull(clicks)) if len(clicks) >= 3 else 0.0
    return float(area / (lens.size[0] * lens.size[1]))


def share_without_rays(lens: Lens) -> float:
    """The share of the image beyond the point where the distortion polynomial folds back."""
    return float(np.mean(~is_seen(lens.rays_from_pixels(lens.grid()))))
