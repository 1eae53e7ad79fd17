"""Which two of the spots are the wand: by their looks and motion, and then by its length."""

from collections.abc import Callable, Sequence

import numpy as np

from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.resampling import at_common_frames
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.core.arrays import Floats, Ints, is_seen, length_of
from wingtrace.core.views import Views
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.linking.view import Linker
from wingtrace.tracking.wand.spots import RADIUS, STRENGTH

_LONGEST_GAP, _LEAST_FRAMES = 4, 5
_LENGTH_SLACK = 0.06
Pair = tuple[int, int, Ints, Ints]  # two tracks, and their rows in the frames that they share


def linked_spots(frames: Sequence[int], spots: Sequence[Floats]) -> Detections:
    every = np.vstack(spots)
    when, clear = np.repeat(frames, list(map(len, spots))), np.zeros(len(every), np.int64)
    sizes, contrasts = 2 * every[:, RADIUS], every[:, STRENGTH]
    found = Detections(np.arange(len(every)), when, every[:, :2].copy(), sizes, contrasts, clear)
    return Linker(_LONGEST_GAP).link(found)


def _pairs(tracks: Ints, frames: Ints) -> list[Pair]:
    order = np.lexsort((frames, tracks))
    numbers, firsts = np.unique(tracks[order], return_index=True)
    each = [
        (int(n), rows)
        for n, rows in zip(numbers, np.split(order, firsts[1:]), strict=False)
        if n >= 0
    ]
    spans = np.array([frames[rows[[0, -1]]] for _, rows in each]).reshape(-1, 2)
    shared = np.minimum.outer(spans[:, 1], spans[:, 1]) - np.maximum.outer(spans[:, 0], spans[:, 0])
    pairs = []
    for a, b in zip(*np.nonzero(np.triu(shared >= _LEAST_FRAMES - 1, 1)), strict=True):
        (one, own), (other, theirs) = each[a], each[b]
        _, here, there = np.intersect1d(frames[own], frames[theirs], True, return_indices=True)
        if len(here) >= _LEAST_FRAMES:
            pairs.append((one, other, own[here], theirs[there]))
    return pairs


def _best_in_each_frame(
    pairs: Sequence[Pair], merit: Callable[[Pair], float], frames: Ints
) -> list[Pair]:
    """Cut to the frames in which no better pair is seen. One without merit is left out."""
    is_taken, kept = (
        np.zeros(frames.max(initial=0) - (first := frames.min(initial=0)) + 1, bool),
        [],
    )
    merits = list(map(merit, pairs))
    for index in np.argsort(merits, kind="stable")[::-1].tolist():
        one, other, own, theirs = pairs[index]
        is_free = ~is_taken[frames[own] - first]
        if merits[index] > 0.4 * max(merits) > 0 and is_free.mean() > 0.5:
            kept.append((one, other, own[is_free], theirs[is_free]))
            is_taken[frames[own] - first] = True
    return kept


def ends_by_looks(found: Detections, count: int) -> Floats:
    """(count, 2, 2) in one camera: two strong spots of one size, which go about together."""
    assert found.tracks is not None

    def merit(pair: Pair) -> float:
        own, theirs = pair[2:]
        contrasts, sizes = (
            [np.median(v[rows]) for rows in pair[2:]] for v in (found.contrasts, found.sizes_px)
        )
        lag = min(len(own) // 2, 5)
        one, other = (
            found.centers[rows[lag:]] - found.centers[rows[:-lag]] for rows in (own, theirs)
        )
        together = 2 * (one * other).sum() / ((one**2).sum() + (other**2).sum() + 1e-9)
        lasting = len(own) / (len(own) + 20)
        return float(min(contrasts) * min(sizes) / max(sizes) * lasting * (1.2 + together))

    ends = np.full((count, 2, 2), np.nan)
    for _, _, own, theirs in _best_in_each_frame(
        _pairs(found.tracks, found.frames), merit, found.frames
    ):
        ends[found.frames[own]] = found.centers[np.column_stack([own, theirs])]
    return ends


def ends_by_length(rig: Rig, views: Views, length_m: float, count: int) -> Floats:
    """(cameras, count, 2, 2) in their own frames: two of the `views` that keep so far apart."""
    common = at_common_frames(views, rig)
    points = triangulate_robust(
        rig.packed, common.pixels, 0.01 * max(rig.cameras[0].lens.size)
    ).points
    common, points = common.rows(is_seen(points)), points[is_seen(points)]

    def merit(pair: Pair) -> float:
        off = np.abs(length_of(points[pair[2]] - points[pair[3]]) / length_m - 1)
        return float(share) if (share := np.mean(off < _LENGTH_SLACK)) > 0.6 else 0.0

    ends = np.full((len(rig), count, 2, 2), np.nan)
    for *series, own, _ in _best_in_each_frame(
        _pairs(common.series, common.frames), merit, common.frames
    ):
        for end, number in enumerate(series):
            rows = np.flatnonzero(views.series == number)
            for camera, pixels, grid in zip(rig.cameras, views.pixels, ends, strict=True):
                kept = rows[
                    np.isin(camera.timing.nearest_common(views.frames[rows]), common.frames[own])
                ]
                grid[views.frames[kept], end] = pixels[kept]
    return ends
