"""Error bars of triangulated points, from pixel noise and from the calibration."""

from dataclasses import replace

import numpy as np
import pandas as pd

from wingtrace.calib.bundle import kernels
from wingtrace.calib.bundle.parameters import TIMING
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.noise import noise_per_point
from wingtrace.calib.triangulation.normal import covariance_from, normal_equations
from wingtrace.calib.triangulation.result import Triangulation
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median, is_seen, length_of, unit
from wingtrace.core.jit import in_chunks

_CHUNK = 2048
_POOLED = 10  # points' worth of belief in the noise of all kinds, or of the calibration's clicks
_USUAL_PX = 1.0


def in_view(rig: Rig, points: Floats) -> Mask:
    """(cameras, ...): whose image holds each point."""
    pixels = rig.project(points)
    sizes = np.array([camera.lens.size for camera in rig.cameras])
    inside = (pixels >= -0.5) & (pixels < sizes.reshape(-1, *[1] * (pixels.ndim - 2), 2))
    return inside[..., 0] & inside[..., 1]


def unit_covariances(rig: Rig, points: Floats, weights: Floats) -> Floats:
    """(n, 3, 3), for pixels of variance 1 / weight."""
    return covariance_from(
        normal_equations(rig.packed, points, np.zeros((*weights.shape, 2)), weights)[0]
    )


def sensitivity(rig: Rig, points: Floats, weights: Floats) -> Floats:
    """(n, 3, cameras * TIMING): how points that keep their pixels move when the cameras do."""
    point, view = map(np.ascontiguousarray, np.nonzero((weights > 0).T))
    _, by_camera, by_point = kernels.linearize(
        rig.packed, np.zeros(len(rig)), view, points[point], True
    )
    gains = unit_covariances(rig, points, weights)[point] @ by_point.transpose(0, 2, 1)
    moves = np.zeros((len(points), 3, len(rig), TIMING))
    moves[point, :, view] = -weights[view, point, None, None] * gains @ by_camera[..., :TIMING]
    return moves.reshape(len(points), 3, -1)


def modes_at(rig: Rig, points: Floats, weights: Floats) -> Floats:
    """(n, 3, modes): each point's error for one standard deviation of each of the rig's modes."""
    if (doubt := rig.doubt) is None:
        return np.zeros((len(points), 3, 0))
    moves = sensitivity(rig, points, weights).reshape(-1, len(doubt))
    return (moves @ doubt).reshape(len(points), 3, -1)


def calibration_variances(rig: Rig, points: Floats, weights: Floats) -> Floats:
    """(n, 3); 0 if the rig does not know its covariance."""
    variances = np.zeros_like(points)

    def work(start: int, stop: int) -> None:
        modes = modes_at(rig, points[start:stop], weights[:, start:stop])
        variances[start:stop] = np.einsum("nim,nim->ni", modes, modes)

    if rig.doubt is not None and len(points):
        in_chunks(work, len(points), _CHUNK)
    return variances


def noises_px(rig: Rig, result: Triangulation, pixels: Floats, kinds: Ints | None) -> Floats:
    """Each row's: that of its kind, or more if its own views disagree too much for that."""
    misses = np.where(result.used, length_of(rig.project(result.points) - pixels), 0.0)
    squares, views = (misses**2).sum(axis=0), np.maximum(result.views, 1)
    each = pd.Series(np.where(views > 1, noise_per_point(np.sqrt(squares / views), views), np.nan))

    def pooled(own: Floats, count: Floats, prior: Floats | float) -> Floats:
        trust = np.where(count < 5 * _POOLED, count / (count + _POOLED), 1.0)
        noise: Floats = np.sqrt(trust * np.nan_to_num(own) ** 2 + (1 - trust) * prior**2)
        return noise

    prior = rig.metadata.get("fit", {}).get("noise_px", _USUAL_PX)
    noise = pooled(np.array(finite_median(each.to_numpy())), np.array(each.count()), prior)
    if kinds is not None:
        own, count = each.groupby(kinds).transform("median"), each.groupby(kinds).transform("count")
        noise = pooled(own.to_numpy(), count.to_numpy(), noise)
    freedom = np.maximum(2 * views - 3, 1)
    # The least noise with which such a residual comes once in a hundred points.
    noises: Floats = np.maximum(noise, np.sqrt(squares / (freedom + 3.3 * np.sqrt(freedom) + 2.3)))
    return noises


def with_sigma(
    rig: Rig, result: Triangulation, pixels: Floats, weights: Floats | None, kinds: Ints | None
) -> Triangulation:
    """If the result has a `sigma` already, that is its pixel noise's."""
    shares = result.used.astype(np.float64)
    if weights is not None and result.used.any():
        shares = np.where(result.used, weights / np.median(weights[result.used]), 0.0)
    if result.sigma is None:
        of_pixels = np.einsum("nii->ni", unit_covariances(rig, result.points, shares))
        of_pixels = of_pixels * noises_px(rig, result, pixels, kinds)[:, None] ** 2
    else:
        of_pixels = result.sigma**2
        # A point that smoothing carries has the calibration error of its neighbours in time.
        carried = np.flatnonzero((result.views < 2) & is_seen(result.points))
        seeing = in_view(rig, result.points[carried])
        shares[:, carried] = seeing | (seeing.sum(axis=0) < 2)
    of_rig = np.nan_to_num(calibration_variances(rig, result.points, shares))
    return replace(result, sigma=np.sqrt(of_pixels + of_rig))


def length_sigmas(rig: Rig, ends: Floats, used: Mask, noise_px: float) -> tuple[Floats, Floats]:
    """Of the distances between (n, 2, 3) ends: from pixel noise, and from the calibration."""
    points, weights = ends.reshape(-1, 3), used.reshape(len(rig), -1).astype(np.float64)
    along = unit(ends[:, 1] - ends[:, 0])
    both = unit_covariances(rig, points, weights).reshape(-1, 2, 3, 3).sum(axis=1)
    modes = modes_at(rig, points, weights)
    of_rig = length_of(np.einsum("ni,nim->nm", along, modes[1::2] - modes[::2]))
    return noise_px * np.sqrt(np.einsum("ni,nij,nj->n", along, both, along)), of_rig
