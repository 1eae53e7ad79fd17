"""A signal straight from an animal's pictures, whatever its species or heading."""

import cv2
import numpy as np
from numpy.typing import NDArray

from wingtrace.behavior.wingbeat.signals import (
    Signal,
    evened,
    likely_rates,
    local_mean,
    spectrum_of,
    wander,
)
from wingtrace.core.arrays import Floats, Ints, length_of
from wingtrace.core.patches import Patches

_WEIGHTS = np.sqrt(np.arange(256) / 255).astype(np.float32)  # so that dim wings count
_LEAST_PIXELS, _LEAST_FRAMES = 3, 20
_LEAST_ROLL_FRAMES = 12.0  # over fewer, the axis is mostly noise
_STILL = 0.012  # the most that a glider's mass and spread vary; a beat gives several times this
_LEAST_RADIUS_PX, _LEAST_RADII_FLOWN = 3.0, 12.0


def _moments(patches: Patches, index: int, center: Floats) -> list[float]:
    """The mass, its centre from the body's, and its central second and third moments."""
    grey = patches.grey(index)
    if np.count_nonzero(grey) < _LEAST_PIXELS:
        return [np.nan] * 10
    # As a picture: OpenCV would take an array of two columns for a list of points.
    m = cv2.moments(np.pad(_WEIGHTS[grey], ((0, 0), (0, 2))) / _WEIGHTS[grey.max()])
    (x, y), mass = center - patches.boxes[index, :2], m["m00"]
    central = (m[f"mu{order}"] / mass for order in ("20", "11", "02", "30", "21", "12", "03"))
    return [mass, m["m10"] / mass - x, m["m01"] / mass - y, *central]


def _roll(stretch: NDArray[np.complex128], period: float) -> Floats:
    """How the wings' axis turns in the image from beat to beat; 0 if there is no clear axis."""
    # A tight turn smears the axis within a beat. It shows over less, but must then be plainer.
    for frames, clear in ((period / 2, 0.3), (period / 4, 0.6)):
        usual, typical = local_mean(stretch, frames), local_mean(np.abs(stretch), frames)
        rows = np.flatnonzero(np.isfinite(stretch) & (np.abs(usual) > clear * typical))
        if len(rows) > 0.7 * np.isfinite(stretch).sum():
            angles = np.interp(np.arange(len(stretch)), rows, np.unwrap(np.angle(usual[rows])) / 2)
            return local_mean(angles - angles.mean(), period / 3)
    return np.zeros(len(stretch))


def patch_signal(frames: Ints, centers: Floats, patches: Patches) -> Signal:
    """Moments of the picture about the body. The odd ones tell up from down, which area cannot."""
    moments = np.array([_moments(patches, index, center) for index, center in enumerate(centers)])
    mass, x, y, xx, xy, yy, xxx, xxy, xyy, yyy = Signal.of(frames, moments, moments[:, 0]).values.T
    spread = np.log(xx + yy + x**2 + y**2 + 0.5)
    size = np.exp(local_mean(spread, max(min(len(mass) / 6, 100), 1.0)) / 2)[:, None]
    plain = np.column_stack([np.log(mass) / 3, 0.35 * (xx + yy) / size[:, 0] ** 2])
    plain[:, 0] -= 2 / 3 * np.log(size[:, 0])
    # As complex numbers, which a turn of the picture only turns, by 1, 2, 1 and 3 times as much.
    turning = (
        np.column_stack(
            [
                x + 1j * y,
                xx - yy + 2j * xy,
                xxx + xyy + 1j * (xxy + yyy),
                xxx - 3 * xyy + 1j * (3 * xxy - yyy),
            ]
        )
        * [2, 0.35, 0.25, 0.15]
        / size ** np.array([1, 2, 3, 3])
    )
    unturned = np.column_stack([plain, np.abs(turning)])
    if len(frames) > _LEAST_FRAMES and (rates := likely_rates(spectrum_of(unturned), len(mass))):
        turning *= np.exp(
            -1j
            * np.outer(_roll(turning[:, 1], max(1 / min(rates), _LEAST_ROLL_FRAMES)), [1, 2, 1, 3])
        )
    # A blurred speck shows no wings, and a short flight may be just a part of one stroke.
    radius = np.median(size)
    keeps_shape = bool(
        len(frames) > _LEAST_FRAMES
        and radius > _LEAST_RADIUS_PX
        and length_of(np.ptp(centers, axis=0)) > _LEAST_RADII_FLOWN * radius
        and wander(plain).max() < _STILL
    )
    values = evened(np.column_stack([plain, turning.real, turning.imag]))
    return Signal(int(frames.min()), values, -turning[:, 0].imag, keeps_shape)
