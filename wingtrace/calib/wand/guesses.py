"""Closed-form guesses at where a camera stands, from clicks that may be wrong or swapped."""

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.wand.clicks import Clicks
from wingtrace.core.arrays import Floats, Mask, finite_median, is_seen, length_of, unit

_TOLERANCE = 0.006  # of the image's longer side: room for a lens that is only roughly known
_LEAST_MATCHES = 6


def _matchings(
    rng: np.random.Generator, known: Floats, rays: Floats, is_wand: Mask
) -> Iterator[tuple[Floats, Floats]]:
    """Matched (known, rays) with the wand's ends as clicked, and then all exchanged.

    However many rows are swapped, one of the two has at least half of them right.
    """
    for ends in (rays, np.where(is_wand[:, None, None], rays[:, ::-1], rays)):
        both = is_seen(known) & is_seen(ends)
        if both.sum() >= _LEAST_MATCHES:
            order = rng.permutation(int(both.sum()))  # OpenCV's own sampler takes no seed
            yield known[both][order], ends[both][order]


def _tolerance(camera: Camera) -> float:
    return _TOLERANCE * max(camera.lens.size) / camera.lens.focal_px[0]


def from_known_points(
    rng: np.random.Generator, camera: Camera, ends: Floats, pixels: Floats, is_wand: Mask
) -> Iterator[Camera]:
    """`camera` posed by (rows, 2, 3) points that it sees at (rows, 2, 2) pixels."""
    for points, rays in _matchings(rng, ends, camera.lens.rays_from_pixels(pixels), is_wand):
        try:
            found, turn, shift, _ = cv2.solvePnPRansac(
                points,
                rays,
                np.eye(3),
                None,
                iterationsCount=200,
                reprojectionError=3 * _tolerance(camera),
                flags=cv2.SOLVEPNP_SQPNP,
            )
        except cv2.error:  # its way of saying that the points lie on a line
            continue
        if found and np.isfinite([turn, shift]).all():
            yield replace(camera, rotation=cv2.Rodrigues(turn)[0], translation=shift.ravel())


def from_partner(
    rng: np.random.Generator, partner: Camera, camera: Camera, clicks: Clicks
) -> Iterator[Camera]:
    """`camera` posed by what it shares with a placed one; `clicks` holds those two, in order."""
    rays = [
        view.lens.rays_from_pixels(p)
        for view, p in zip((partner, camera), clicks.pixels, strict=True)
    ]
    tolerance = (_tolerance(partner) + _tolerance(camera)) / 4
    for first, second in _matchings(rng, rays[0], rays[1], clicks.is_wand):
        essential, inliers = cv2.findEssentialMat(
            first, second, np.eye(3), method=cv2.RANSAC, threshold=tolerance, maxIters=200
        )
        if essential is None or not np.isfinite(essential).all():
            continue
        _, turn, shift, _, _ = cv2.recoverPose(
            essential[:3], first, second, np.eye(3), distanceThresh=1e6, mask=inliers
        )
        yield from _to_scale(partner, camera, turn, shift.ravel(), clicks)


def _to_scale(
    partner: Camera, camera: Camera, turn: Floats, shift: Floats, clicks: Clicks
) -> Iterator[Camera]:
    """The camera at a pose relative to its partner, as far off as the wand's length says."""

    def posed(distance: float) -> Camera:
        translation = turn @ partner.translation + distance * shift
        return replace(camera, rotation=turn @ partner.rotation, translation=translation)

    options = []
    for pixels in (clicks.pixels[1], clicks.pixels[1, :, ::-1]):
        pair = replace(clicks, pixels=np.stack([clicks.pixels[0], pixels])).rows(clicks.is_wand)
        packed = Rig((partner, posed(1.0))).packed
        result = triangulate_linear(packed, pair.pixels.reshape(2, -1, 2))
        ends = result.points.reshape(-1, 2, 3)
        error_px = np.nan_to_num(result.error_px, nan=np.inf).reshape(-1, 2).sum(axis=1)
        options.append((error_px, length_of(ends[:, 1] - ends[:, 0])))
    (straight_px, straight), (crossed_px, crossed) = options
    length = finite_median(np.where(straight_px <= crossed_px, straight, crossed))
    if length > 1e-9:
        yield posed(clicks.length_m / length)


def depth_reversed(partner: Camera, camera: Camera, ends: Floats) -> Iterator[Camera]:
    """The pose that fits almost as well when lenses are long: near and far change places.

    The scene is reflected in the plane through its middle that faces the partner, and the
    camera's own depth axis is reversed to keep it right-handed.
    """
    points = ends[is_seen(ends)]
    if not len(points):
        return
    middle = np.median(points, axis=0)
    local = camera.rotation @ middle + camera.translation

    def reflection(normal: Floats) -> Floats:
        return np.eye(3) - 2 * np.outer(unit(normal), unit(normal))

    rotation = reflection(local) @ camera.rotation @ reflection(middle - partner.position)
    yield replace(camera, rotation=rotation, translation=local - rotation @ middle)
