"""Finding a calibration wand's ends in video.

Round spots are measured to a fraction of a pixel. Two of them are chosen by their appearance and
motion, or, once there is a rig, by the distance between them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.resampling import resample_views
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.core.arrays import Floats, Image, Ints, Singles, is_seen, norm
from wingtrace.core.choices import WandEnds
from wingtrace.core.views import Views
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.linking.linker import Linker

X, Y, RADIUS, STRENGTH = range(4)  # a spot's columns
_MAX_SPOTS = 8  # in a frame
_LEVELS = 5  # of the pyramid, for radii of about 2 to 35 px
_MIN_STRENGTH_SHARE = 0.25  # of the strongest peak
_MIN_ROUNDNESS = 0.25  # minor over major axis; low, since motion smears a ball
_SQUARE = np.ones((3, 3), np.uint8)
_MAX_GAP_FRAMES, _MIN_SHARED_FRAMES = 4, 5  # in an end's track; and of two ends' tracks
_LENGTH_TOLERANCE = 0.06  # a share of the wand's length, which allows for a rough rig
Pair = tuple[int, int, Ints, Ints]  # two tracks, and their rows in the frames that they share


def _to_grey(frame: Image, ends: WandEnds) -> Singles:
    """A grey image in which the wand's ends are bright."""
    if ends is WandEnds.COLORED:
        blue, green, red = cv2.split(frame)
        frame = cv2.subtract(cv2.max(cv2.max(blue, green), red), cv2.min(cv2.min(blue, green), red))
    elif frame.ndim == 3:
        frame = cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY)
    return np.multiply(frame, -1 if ends is WandEnds.DARK else 1, dtype=np.float32)


def _measure_spot(image: Singles, x: float, y: float, radius: float) -> list[float] | None:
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
        disk = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (thickness, thickness))
        solid = cv2.morphologyEx((weights > 0).view(np.uint8), cv2.MORPH_OPEN, disk)
        regions = cv2.connectedComponents(solid)[1]
        if not (label := regions.flat[apart.argmin()]):
            return None
        is_spot = regions == label
        moments = cv2.moments(weights * is_spot)
        before, mass = radius, moments["m00"]
        x, y = left + moments["m10"] / mass, top + moments["m01"] / mass
        radius = float(np.sqrt(2 * mass / np.pi))
        is_cut = is_spot[[0, -1]].any() or is_spot[:, [0, -1]].any()
        if not is_cut and 0.6 < radius / before < 1.3:
            break
    mean = (moments["mu20"] + moments["mu02"]) / 2 + 0.1 * mass
    skew = np.hypot((moments["mu20"] - moments["mu02"]) / 2, moments["mu11"])
    if is_cut or np.sqrt((mean - skew) / (mean + skew)) < _MIN_ROUNDNESS:
        return None
    return [x, y, radius, height]


@dataclass(frozen=True, eq=False)
class SpotFinder:
    ends: WandEnds
    background: Singles
    noise: float

    @classmethod
    def of(cls, samples: Sequence[Image], ends: WandEnds) -> "SpotFinder":
        images = np.array([_to_grey(sample, ends) for sample in samples])
        background = np.sort(images, axis=0)[len(images) // 3]  # the ends are never in it
        noise = 1.5 * float(np.median(np.abs(images[:, ::8, ::8] - background[::8, ::8])))
        return cls(ends, background, max(noise, 0.5))

    def _find_peaks(self, change: Singles) -> Floats:
        """The (n, 4) peaks in a band-pass pyramid, the strongest first."""
        found, level = [np.zeros((0, 4))], change
        for step in range(_LEVELS):
            if min(level.shape) < 12:
                break
            coarser = cv2.pyrDown(level)
            wide = cv2.resize(cv2.blur(coarser, (5, 5)), level.shape[::-1])
            band = cv2.subtract(cv2.blur(level, (3, 3)), wide)
            least = max(_MIN_STRENGTH_SHARE * float(band.max()), 2.5 * self.noise)
            is_peak = (band >= cv2.dilate(band, _SQUARE)) & (band > least)
            y, x = np.divmod(np.flatnonzero(is_peak), band.shape[1])
            places = np.column_stack([x, y, np.full(len(x), 2.2)]) * 2**step
            found.append(np.column_stack([places, band[y, x]]))
            level = coarser
        peaks = np.vstack(found)
        return peaks[np.argsort(-peaks[:, STRENGTH], kind="stable")]

    def spots(self, frame: Image) -> Floats:
        """The (n, 4) round spots that stand out from the background, the strongest first."""
        image = _to_grey(frame, self.ends)
        peaks = self._find_peaks(cv2.max(cv2.subtract(image, self.background), 0.0))
        found: list[list[float]] = []
        peaks = peaks[peaks[:, STRENGTH] > _MIN_STRENGTH_SHARE * peaks[:, STRENGTH].max(initial=0)]
        for _ in range(2 * _MAX_SPOTS):
            if not len(peaks) or len(found) == _MAX_SPOTS:
                break
            x, y, radius, strength = peaks[0].tolist()
            spot = _measure_spot(image, x, y, radius)
            if spot and all(np.hypot(spot[X] - s[X], spot[Y] - s[Y]) > s[RADIUS] for s in found):
                found.append([*spot[:STRENGTH], min(spot[STRENGTH], 2 * strength)])
            reach = 1.3 * (spot[RADIUS] if spot else radius) + 1
            peaks = peaks[np.hypot(peaks[:, X] - x, peaks[:, Y] - y) > reach]
        spots = np.reshape(found, (-1, 4))
        return spots[np.argsort(-spots[:, STRENGTH], kind="stable")]


def choose_spot_finder(samples: Sequence[Image], ends: WandEnds | None) -> SpotFinder:
    """Choose the kind of ends for which two spots stand out most from all others."""
    kinds = [kind for kind in WandEnds if kind is not WandEnds.COLORED or samples[0].ndim == 3]

    def clarity(finder: SpotFinder) -> float:
        spots = map(finder.spots, samples[::2])
        strengths = np.array([np.append(s[:, STRENGTH], np.zeros(5))[:5] for s in spots])
        second, fifth = np.quantile(strengths[:, [1, 4]], 0.6, axis=0)
        # Bright ends that linger leave dark ghosts, so dark ones need more to show for it.
        return float((second - 0.5 * fifth) * (0.6 if finder.ends is WandEnds.DARK else 1))

    tried = [ends] if ends in kinds else kinds
    return max((SpotFinder.of(samples, kind) for kind in tried), key=clarity)


def link_spots(frames: Sequence[int], spots: Sequence[Floats]) -> Detections:
    every = np.vstack(spots)
    when, clear = np.repeat(frames, list(map(len, spots))), np.zeros(len(every), np.int64)
    sizes, contrasts = 2 * every[:, RADIUS], every[:, STRENGTH]
    found = Detections(np.arange(len(every)), when, every[:, :2].copy(), sizes, contrasts, clear)
    return Linker(_MAX_GAP_FRAMES).link(found)


def _overlapping_pairs(tracks: Ints, frames: Ints) -> list[Pair]:
    order = np.lexsort((frames, tracks))
    numbers, firsts = np.unique(tracks[order], return_index=True)
    groups = zip(numbers.tolist(), np.split(order, firsts[1:]), strict=False)
    each = [(number, rows) for number, rows in groups if number >= 0]
    spans = np.array([frames[rows[[0, -1]]] for _, rows in each]).reshape(-1, 2)
    shared = np.minimum.outer(spans[:, 1], spans[:, 1]) - np.maximum.outer(spans[:, 0], spans[:, 0])
    pairs = []
    for a, b in zip(*np.nonzero(np.triu(shared >= _MIN_SHARED_FRAMES - 1, 1)), strict=True):
        (one, rows_a), (other, rows_b) = each[a], each[b]
        _, here, there = np.intersect1d(frames[rows_a], frames[rows_b], True, return_indices=True)
        if len(here) >= _MIN_SHARED_FRAMES:
            pairs.append((one, other, rows_a[here], rows_b[there]))
    return pairs


def _best_in_each_frame(tracks: Ints, frames: Ints, merit: Callable[[Pair], float]) -> list[Pair]:
    """Cut each pair to the frames in which no better one is seen. Poor pairs are left out."""
    first, kept = frames.min(initial=0), []
    is_taken = np.zeros(frames.max(initial=0) - first + 1, bool)
    pairs = _overlapping_pairs(tracks, frames)
    merits = list(map(merit, pairs))
    for index in np.argsort(merits, kind="stable")[::-1].tolist():
        one, other, rows_a, rows_b = pairs[index]
        is_free = ~is_taken[frames[rows_a] - first]
        if merits[index] > 0.4 * max(merits) > 0 and is_free.mean() > 0.5:
            kept.append((one, other, rows_a[is_free], rows_b[is_free]))
            is_taken[frames[rows_a] - first] = True
    return kept


def find_ends_by_appearance(found: Detections, count: int) -> Floats:
    """One camera's (count, 2, 2) ends: two strong spots of one size, which move together."""
    assert found.tracks is not None

    def merit(pair: Pair) -> float:
        rows_a = pair[2]
        contrasts = [np.median(found.contrasts[rows]) for rows in pair[2:]]
        sizes = [np.median(found.sizes_px[rows]) for rows in pair[2:]]
        lag = min(len(rows_a) // 2, 5)
        one, other = (found.centers[rows[lag:]] - found.centers[rows[:-lag]] for rows in pair[2:])
        together = 2 * (one * other).sum() / ((one**2).sum() + (other**2).sum() + 1e-9)
        lasting = len(rows_a) / (len(rows_a) + 20)
        return float(min(contrasts) * min(sizes) / max(sizes) * lasting * (1.2 + together))

    ends = np.full((count, 2, 2), np.nan)
    for _, _, rows_a, rows_b in _best_in_each_frame(found.tracks, found.frames, merit):
        ends[found.frames[rows_a]] = found.centers[np.column_stack([rows_a, rows_b])]
    return ends


def find_ends_by_length(rig: Rig, views: Views, length_m: float, count: int) -> Floats:
    """The (cameras, count, 2, 2) ends in each camera's frames: two tracks `length_m` apart."""
    common = resample_views(views, rig)
    limit_px = 0.01 * max(rig.cameras[0].lens.size)
    points = triangulate_robust(rig.packed, common.pixels, limit_px).points
    common, points = common.rows(is_seen(points)), points[is_seen(points)]

    def merit(pair: Pair) -> float:
        off = np.abs(norm(points[pair[2]] - points[pair[3]]) / length_m - 1)
        return float(share) if (share := np.mean(off < _LENGTH_TOLERANCE)) > 0.6 else 0.0

    ends = np.full((len(rig), count, 2, 2), np.nan)
    for *series, rows_a, _ in _best_in_each_frame(common.series, common.frames, merit):
        for end, number in enumerate(series):
            rows = np.flatnonzero(views.series == number)
            for camera, pixels, grid in zip(rig.cameras, views.pixels, ends, strict=True):
                frames = camera.timing.nearest_common(views.frames[rows])
                kept = rows[np.isin(frames, common.frames[rows_a])]
                grid[views.frames[kept], end] = pixels[kept]
    return ends
