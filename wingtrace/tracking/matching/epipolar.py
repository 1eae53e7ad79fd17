"""Epipolar geometry: which detections of two cameras could be one animal, and their noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.core.arrays import Floats, Ints, is_seen, sample_evenly
from wingtrace.core.jit import kernel
from wingtrace.tracking.detections import Detections

MAX_ERROR_SHARE = 0.02  # of the image's longer side; views that miss by more tell nothing
MIN_NOISE_PX = 0.35  # keeps the gates from closing on very clean views
_SAMPLE_TRACKS, _SAMPLE_ROWS = 60, 16  # noise is measured on so many tracks, and rows of each
_MIN_ROWS = 3  # two tracks agree in fewer frames by chance
_QUANTILE, _QUANTILE_SIGMAS = 0.6, 0.84  # 60% of Gaussian errors are within 0.84 sigma


@dataclass(frozen=True, eq=False)
class CameraView:
    """One camera's linked detections, sorted by frame and then by x.

    `error_scale` multiplies the noise: a near animal's centre is less precise than a far one's.
    """

    camera: Camera
    rows: Ints  # in the Detections that these come from
    frames: Ints
    tracks: Ints
    pixels: Floats
    rays: Floats
    error_scale: Floats

    @classmethod
    def of(cls, camera: Camera, found: Detections) -> "CameraView":
        assert found.tracks is not None
        rays = camera.lens.rays_from_pixels(found.centers)
        rows = np.flatnonzero((found.tracks >= 0) & is_seen(rays))
        rows = rows[np.lexsort((found.centers[rows, 0], found.frames[rows]))]
        sizes = found.sizes_px[rows]
        error_scale = np.sqrt(
            (1 + np.minimum(sizes / np.median(sizes if len(rows) else 1), 4) ** 2) / 2
        )
        picked = found.frames[rows], found.tracks[rows], found.centers[rows], rays[rows]
        return cls(camera, rows, *picked, error_scale)

    def __len__(self) -> int:
        return len(self.rows)

    def only(self, chosen: Ints | slice) -> "CameraView":
        columns = self.rows, self.frames, self.tracks, self.pixels, self.rays, self.error_scale
        return CameraView(self.camera, *(column[chosen] for column in columns))  # type: ignore[arg-type]

    def spans_at(self, frames: Ints) -> tuple[Ints, Ints]:
        """The first row of each frame, and the row after its last."""
        first = int(frames.min(initial=self.frames.max(initial=0)))
        if frames.max(initial=first) - first > len(frames):  # too sparse for a table
            return self.frames.searchsorted(frames), self.frames.searchsorted(frames, "right")
        bounds = np.searchsorted(self.frames, np.arange(first, frames.max(initial=first) + 2))
        return bounds[frames - first], bounds[frames - first + 1]


@kernel
def _near_lines(
    lines: Floats, lows: Ints, highs: Ints, others: Floats, gate: float, found: Floats
) -> int:
    """Rows of `lines` are a, b, c and a variance; rows of `others` are all x, y and variances."""
    count, xs, ys, variances = 0, others[0], others[1], others[2]
    for row in range(len(lines)):
        a, b, c, variance = lines[row, 0], lines[row, 1], lines[row, 2], lines[row, 3]
        for other in range(np.uint64(lows[row]), np.uint64(highs[row])):
            square = (a * xs[other] + b * ys[other] + c) ** 2
            if square < gate * (variance + variances[other]):
                if count < len(found):
                    found[count, 0], found[count, 1] = row, other
                    found[count, 2] = np.sqrt(square / (variance + variances[other]))
                count += 1
    return count


def find_epipolar_pairs(
    one: CameraView, other: CameraView, gate_px: float
) -> tuple[Ints, Ints, Floats]:
    """Find the pairs of rows within the gate of each other's epipolar lines (Sampson distance).

    They come sorted by the two tracks and then by frame, with their distances in pixels.
    """
    rotation = other.camera.rotation @ one.camera.rotation.T
    baseline = other.camera.translation - rotation @ one.camera.translation
    essential = np.cross(baseline, rotation.T).T
    lines = one.rays @ essential[:, :2].T + essential[:, 2]
    back = other.rays @ essential[:2, :2] + essential[2, :2]
    one_focal, other_focal = (view.camera.lens.focal_px[0] for view in (one, other))
    variances = (lines[:, 0] ** 2 + lines[:, 1] ** 2) * (one.error_scale / other_focal) ** 2
    other_variances = (back[:, 0] ** 2 + back[:, 1] ** 2) * (other.error_scale / one_focal) ** 2
    lines, others = np.column_stack([lines, variances]), np.array([*other.rays.T, other_variances])
    found, count = np.empty((0, 3)), 4 * len(one) + 1
    while count > len(found):
        found = np.empty((count, 3))
        count = _near_lines(lines, *other.spans_at(one.frames), others, gate_px**2, found)
    first, second = found[:count, 0].astype(np.int64), found[:count, 1].astype(np.int64)
    order = np.argsort(pair_keys(one, other, first, second) * count + np.arange(count))
    return first[order], second[order], found[order, 2]


def pair_keys(one: CameraView, other: CameraView, first: Ints, second: Ints) -> Ints:
    keys: Ints = one.tracks[first] * (other.tracks.max(initial=0) + 1) + other.tracks[second]
    return keys


@kernel
def _nearest(
    pixels: Floats, error_scale: Floats, lows: Ints, highs: Ints, wanted: Floats, gate_px: float
) -> tuple[Ints, Floats]:
    rows, distances = np.full(len(wanted), -1), np.zeros(len(wanted))
    for i in range(len(wanted)):
        x, y, low, high, least = wanted[i, 0], wanted[i, 1], lows[i], highs[i], gate_px**2
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if pixels[middle, 0] < x - 3 * gate_px else (low, middle)
        for row in range(low, highs[i]):
            if not pixels[row, 0] < x + 3 * gate_px:
                break
            square = ((pixels[row, 0] - x) ** 2 + (pixels[row, 1] - y) ** 2) / error_scale[row] ** 2
            if square < least:
                rows[i], least = row, square
        distances[i] = np.sqrt(least)
    return rows, distances


def find_witnesses(
    view: CameraView, frames: Ints, points: Floats, gate_px: float
) -> tuple[Ints, Floats]:
    """The row that shows each 3D point, or -1, and its distance in pixels: NaN if out of view."""
    wanted = view.camera.project(points)
    rows, distances = _nearest(
        view.pixels, view.error_scale, *view.spans_at(frames), wanted, gate_px
    )
    (width, height), (x, y) = view.camera.lens.size, wanted.T
    distances[(rows < 0) & ~((x > 0) & (y > 0) & (x < width - 1) & (y < height - 1))] = np.nan
    return rows, distances


def _sample_rows(view: CameraView) -> CameraView:
    """A few rows from all along each of the longer tracks."""
    lengths = np.bincount(view.tracks)
    long = np.flatnonzero(lengths >= max(np.median(lengths[view.tracks]) / 2, _MIN_ROWS))
    order, starts = np.argsort(view.tracks, kind="stable"), np.cumsum(lengths) - lengths
    chosen = sample_evenly(long, _SAMPLE_TRACKS)
    places = (lengths[chosen, None] * np.arange(0.5, _SAMPLE_ROWS) / _SAMPLE_ROWS).astype(np.int64)
    rows: Ints = np.unique(order[starts[chosen, None] + places])
    return view.only(rows)


def _best_fits_px(sample: CameraView, other: CameraView) -> Floats:
    """For each sampled track, the scatter about the one track that follows it most closely."""
    first, second, distances = find_epipolar_pairs(
        sample, other, MAX_ERROR_SHARE * max(other.camera.lens.size)
    )
    keys = pair_keys(sample, other, first, second)
    _, starts, counts = np.unique(keys, return_index=True, return_counts=True)
    tracks = sample.tracks[first[starts]]
    needed = np.maximum(np.ceil(_QUANTILE * np.bincount(sample.tracks)[tracks]), _MIN_ROWS)
    enough = counts >= needed
    ranked = distances[np.lexsort((distances, keys))]
    best = np.full(sample.tracks.max(initial=0) + 1, np.inf)
    np.minimum.at(best, tracks[enough], ranked[(starts + needed - 1)[enough].astype(np.int64)])
    fits: Floats = best[np.isfinite(best)] / _QUANTILE_SIGMAS
    return fits


def _typical_noise(fits: Floats) -> float:
    """The median of the better fits. Tracks that one camera does not see may be the majority."""
    if not len(fits):
        return np.nan
    return float(np.median(fits[fits <= 3 * max(np.quantile(fits, 0.2), MIN_NOISE_PX)]))


def measure_pair_noises(views: Sequence[CameraView], least_px: float = MIN_NOISE_PX) -> Floats:
    """(cameras, cameras) standard deviations about the epipolar line; NaN if nothing agrees."""
    noises = np.full((len(views), len(views)), np.nan)
    samples = [_sample_rows(view) if len(view) else view for view in views]
    for a, b in combinations(range(len(views)), 2):
        if len(samples[a]) and len(samples[b]):
            fits = [_best_fits_px(samples[a], views[b]), _best_fits_px(samples[b], views[a])]
            noises[a, b] = noises[b, a] = np.maximum(_typical_noise(np.concatenate(fits)), least_px)
    return noises
