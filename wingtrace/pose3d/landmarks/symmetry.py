"""Which turns and flips of a training image the labels allow."""

import numpy as np

from wingtrace.core.arrays import Floats, Ints, is_seen, spread_evenly

_MOST_SHAPES, _LEAST_TURN_DEG = 300, 15.0
_MIRROR_SLACK = 2.0  # how much further from the labelled poses their mirror images may lie


def _overlaps(first: Floats, second: Floats) -> tuple[np.ndarray, Floats]:
    """For every pair of shapes, centred on the landmarks that both have: their complex inner
    product, whose angle turns one onto the other, and the product of their norms."""
    (a, has_a), (b, has_b) = (
        (np.nan_to_num(shapes[..., 0] + 1j * shapes[..., 1]), is_seen(shapes).astype(np.float64))
        for shapes in (first, second)
    )
    shared = np.maximum(has_a @ has_b.T, 1)
    sum_a, sum_b = a @ has_b.T, has_a @ b.T
    inner = a @ b.conj().T - sum_a * sum_b.conj() / shared
    power_a = np.abs(a) ** 2 @ has_b.T - np.abs(sum_a) ** 2 / shared
    power_b = has_a @ (np.abs(b) ** 2).T - np.abs(sum_b) ** 2 / shared
    return inner, np.sqrt(np.maximum(power_a * power_b, 1e-9))


def _fullest(points: Floats) -> Floats:
    counts = is_seen(points).sum(axis=1)
    return points[spread_evenly(np.flatnonzero(counts >= np.median(counts)), _MOST_SHAPES)]


def turn_range_deg(points: Floats) -> float:
    """How far either way a training image may be turned: fully, if the animal faces every way."""
    shapes = _fullest(points)
    inner, norms = _overlaps(shapes, shapes)
    # Two headings drawn from a full circle lie over 90 degrees apart half of the time.
    apart_deg = np.degrees(np.abs(np.angle(inner[norms > 1e-3])))
    if not apart_deg.size:
        return _LEAST_TURN_DEG
    if np.mean(apart_deg > 90) > 0.05:
        return 180.0
    return max(_LEAST_TURN_DEG, float(np.quantile(apart_deg, 0.75)))


def can_mirror(points: Floats, partners: Ints, turns_freely: bool) -> bool:
    """Whether a mirrored image, with twins exchanged, shows a pose like those labelled.

    It does not if the animal always faces one side, or has twins that their names do not reveal.
    """
    shapes = _fullest(points)
    if len(shapes) < 4 or shapes.shape[1] < 3:
        return False

    def typical_gap(others: Floats) -> float:
        inner, norms = _overlaps(others, shapes)
        likeness = (np.abs(inner) if turns_freely else inner.real) / norms
        np.fill_diagonal(likeness, -1.0)
        # Not the very nearest, which is often the next frame of the video.
        close = np.quantile(likeness, 0.8, axis=1)
        return float(np.median(np.sqrt(np.maximum(1 - close, 0))))

    return typical_gap(shapes[:, partners] * [-1, 1]) <= _MIRROR_SLACK * typical_gap(shapes)
