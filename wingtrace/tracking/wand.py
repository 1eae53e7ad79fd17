"""Which two of the spots are the wand: by their looks and motion, and then by its length.

Round things that stand out from a video's background, to a fraction of a pixel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.resampling import at_common_frames
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.core.arrays import Floats, Image, Ints, Singles, is_seen, length_of
from wingtrace.core.choices import Ends
from wingtrace.core.views import Views
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.linking.linker import Linker

X, Y, RADIUS, STRENGTH = range(4)
MOST = 8  # in a frame
_LEVELS, _WEAKEST, _LEAST_ROUNDNESS = 5, 0.25, 0.25
_SQUARE = np.ones((3, 3), np.uint8)

_LONGEST_GAP, _LEAST_FRAMES = 4, 5
_LENGTH_SLACK = 0.06
Pair = tuple[int, int, Ints, Ints]  # two tracks, and their rows in the frames that they share


def _channel(frame: Image, ends: Ends) -> Singles:
    """An image in which the ends are high."""
    if ends is Ends.COLORED:
        blue, green, red = cv2.split(frame)
        frame = cv2.subtract(cv2.max(cv2.max(blue, green), red), cv2.min(cv2.min(blue, green), red))
    elif frame.ndim == 3:
        frame = cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY)
    return np.multiply(frame, -1 if ends is Ends.DARK else 1, dtype=np.float32)


def _measured(image: Singles, x: float, y: float, radius: float) -> list[float] | None:
    """The spot near a rough place: its middle, radius, and height above its surroundings."""
    for _ in range(3):
        reach = int(2.2 * radius) + 3
        left, top = max(round(x) - reach, 0), max(round(y) - reach, 0)
        patch = image[top : round(y) + reach + 1, left : round(x) + reach + 1]
        rows, columns = np.ogrid[top : top + patch.shape[0], left : left + patch.shape[1]]
        apart = np.hypot(columns - x, rows - y)
        core, ring = patch[apart <= max(0.5 * radius, 1.0)], patch[apart > 1.7 * radius + 1]
        if len(ring) < 8 or not len(core):
            return None
        low = float(np.partition(ring, 3 * len(ring) // 4)[3 * len(ring) // 4])
        if (height := float(np.sort(core)[3 * len(core) // 4]) - low) <= 0:
            return None
        weights = ((patch - low) / height - 0.25).clip(0, 0.5)
        # What is thinner than the spot, such as the wand's shaft, is no part of it.
        thickness = max(int(0.35 * radius) * 2 + 1, 1)
        solid = cv2.morphologyEx(
            (weights > 0).view(np.uint8),
            cv2.MORPH_OPEN,
            cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (thickness, thickness)),
        )
        regions = cv2.connectedComponents(solid)[1]
        if not (own := regions.flat[apart.argmin()]):
            return None
        is_own = regions == own
        moments = cv2.moments(weights * is_own)
        before, mass = radius, moments["m00"]
        x, y = left + moments["m10"] / mass, top + moments["m01"] / mass
        radius = float(np.sqrt(2 * mass / np.pi))
        is_cut = is_own[[0, -1]].any() or is_own[:, [0, -1]].any()
        if not is_cut and 0.6 < radius / before < 1.3:
            break
    mean = (moments["mu20"] + moments["mu02"]) / 2 + 0.1 * mass
    skew = np.hypot((moments["mu20"] - moments["mu02"]) / 2, moments["mu11"])
    if is_cut or np.sqrt((mean - skew) / (mean + skew)) < _LEAST_ROUNDNESS:
        return None
    return [x, y, radius, height]


@dataclass(frozen=True, eq=False)
class Spotter:
    ends: Ends
    background: Singles
    noise: float

    @classmethod
    def of(cls, samples: Sequence[Image], ends: Ends) -> "Spotter":
        images = np.array([_channel(own, ends) for own in samples])
        background = np.sort(images, axis=0)[len(images) // 3]  # the ends are never in it
        noise = 1.5 * float(np.median(np.abs(images[:, ::8, ::8] - background[::8, ::8])))
        return cls(ends, background, max(noise, 0.5))

    def _rough(self, change: Singles) -> Floats:
        """(n, 4): the peaks in a pyramid of differences, the strongest first."""
        found, level = [np.zeros((0, 4))], change
        for step in range(_LEVELS):
            if min(level.shape) < 12:
                break
            coarser = cv2.pyrDown(level)
            wide = cv2.resize(cv2.blur(coarser, (5, 5)), level.shape[::-1])
            band = cv2.subtract(cv2.blur(level, (3, 3)), wide)
            least = max(_WEAKEST * float(band.max()), 2.5 * self.noise)
            y, x = np.divmod(
                np.flatnonzero((band >= cv2.dilate(band, _SQUARE)) & (band > least)), band.shape[1]
            )
            found.append(
                np.column_stack([x, y, np.full(len(x), 2.2), band[y, x] / 2**step]) * 2**step
            )
            level = coarser
        peaks = np.vstack(found)
        return peaks[np.argsort(-peaks[:, STRENGTH], kind="stable")]

    def spots(self, frame: Image) -> Floats:
        """(n, 4), the strongest first."""
        image = _channel(frame, self.ends)
        peaks, found = (
            self._rough(cv2.max(cv2.subtract(image, self.background), 0.0)),
            list[list[float]](),
        )
        peaks = peaks[peaks[:, STRENGTH] > _WEAKEST * peaks[:, STRENGTH].max(initial=0)]
        for _ in range(2 * MOST):
            if not len(peaks) or len(found) == MOST:
                break
            x, y, radius, strength = peaks[0].tolist()
            spot = _measured(image, x, y, radius)
            if spot and all(
                np.hypot(spot[X] - own[X], spot[Y] - own[Y]) > own[RADIUS] for own in found
            ):
                found.append([*spot[:STRENGTH], min(spot[STRENGTH], 2 * strength)])
            reach = 1.3 * (spot[RADIUS] if spot else radius) + 1
            peaks = peaks[np.hypot(peaks[:, X] - x, peaks[:, Y] - y) > reach]
        spots = np.reshape(found, (-1, 4))
        return spots[np.argsort(-spots[:, STRENGTH], kind="stable")]


def likeliest_spotter(samples: Sequence[Image], ends: Ends | None) -> Spotter:
    """The one in which two spots stand out most from all others, and from the noise."""
    kinds = [own for own in Ends if own is not Ends.COLORED or samples[0].ndim == 3]

    def clarity(blob_detector: Spotter) -> float:
        strengths = [
            np.append(blob_detector.spots(own)[:, STRENGTH], np.zeros(5)) for own in samples[::2]
        ]
        second, fifth = (np.quantile([own[rank] for own in strengths], 0.6) for rank in (1, 4))
        # Bright ends that linger leave dark ghosts, so dark ones need more to show for it.
        return float((second - 0.5 * fifth) * (0.6 if blob_detector.ends is Ends.DARK else 1))

    return max(
        (Spotter.of(samples, own) for own in ([ends] if ends in kinds else kinds)), key=clarity
    )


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
