"""The methods that classify a clip by its gradients, its poses, its interest points, or all.

`poses`, `gradients` and `points` follow chapters 4, 5 and 6 of Sandikci (2009).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.svm import SVC

from wingtrace.behavior.clips.clip import Arrays, Clip, Survey, best_of_each_class
from wingtrace.behavior.video_features import encoders, points
from wingtrace.behavior.video_features.encoders import learn_vocabulary
from wingtrace.behavior.video_features.framing import Framing
from wingtrace.behavior.video_features.points import find_harris_points
from wingtrace.core.arrays import Floats, Image, Ints, Mask, Singles, norm, sample_evenly
from wingtrace.core.jit import kernel
from wingtrace.core.vectors import assign_clusters, fit_kmeans

_PYRAMID_LEVELS, _GRADIENT_BINS = 3, 128  # each level has half the frames of the last
_SECTORS, _DIRECTIONS = 12, 12  # of a pose's radial HOG
_POSE_WORDS, _POINT_WORDS = 30, 600  # more words tell more apart, and need more clips
_COMBINED_POSE_WORDS, _COMBINED_POINT_WORDS = 60, 300  # the same, where both describe a clip
_CELLS, _AROUND_PX = 6, 48  # of the crop around the animal, along each side
_SVM_COST = 30.0  # the SVM's C; a high one fits the few clips closely


def gradient_histograms(volume: Image, bins: int = _GRADIENT_BINS) -> Floats:
    """Bin each unsigned component of the unit 3D gradient, at each level of a pyramid in time."""
    level = points.blur_in_space(points.to_float(volume), 1)
    histograms = []
    for _ in range(_PYRAMID_LEVELS):
        change = _change_in_time(level)
        active = np.nonzero(_is_active(change))
        sizes = np.abs(np.vstack([_gradients_at(level, *active), change[active]]))
        places = (sizes / np.linalg.norm(sizes, axis=0) * bins).astype(np.int64)
        histograms += [_frequencies(axis, bins) for axis in np.minimum(places, bins - 1)]
        level = np.ascontiguousarray(points.filter_in_time(level, points.gaussian_kernel(1))[::2])
    return np.concatenate(histograms) / len(histograms)


def _change_in_time(volume: Singles) -> Singles:
    return points.filter_in_time(volume, np.array([-1.0, 0.0, 1.0]))


def _is_active(change: Singles) -> Mask:
    """Mark the changes whose size is over one deviation above the mean."""
    sizes = np.abs(change)
    active: Mask = sizes > sizes.mean() + sizes.std()
    return active


def _gradients_at(volume: Singles, t: Ints, y: Ints, x: Ints) -> Singles:
    """Return the (2, points) differences along x and y."""
    _, height, width = volume.shape
    across = volume[t, y, np.minimum(x + 1, width - 1)] - volume[t, y, np.maximum(x - 1, 0)]
    down = volume[t, np.minimum(y + 1, height - 1), x] - volume[t, np.maximum(y - 1, 0), x]
    return np.array([across, down])


def _chi_square(these: Floats, those: Floats) -> Floats:
    """Return the (these, those) distances between histograms."""
    return np.array([((one - those) ** 2 / (one + those + 1e-12)).sum(axis=1) for one in these])


def _frequencies(words: Ints, count: int) -> Floats:
    return np.bincount(words, minlength=count) / max(len(words), 1)


@dataclass(frozen=True, eq=False)
class Gradients:
    """The `gradients` method: the nearest clip by histograms of 3D gradients."""

    least_frames: ClassVar[int] = 3 * 2 ** (_PYRAMID_LEVELS - 1)
    classes: Ints
    histograms: Floats

    @staticmethod
    def describe(clip: Clip) -> Arrays:
        return {"gradients": gradient_histograms(clip.volume)}

    @classmethod
    def fit(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        return cls(classes, np.array([clip["gradients"] for clip in clips]))

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        distances = _chi_square(np.array([clip["gradients"] for clip in clips]), self.histograms)
        return best_of_each_class(-distances, self.classes)


def _angle_bins(y: Floats | Singles, x: Floats | Singles, count: int) -> Ints:
    bins: Ints = np.floor(np.arctan2(y, x) * count / (2 * np.pi) + 0.5).astype(np.int64) % count
    return bins


def _radial_hog(volume: Image) -> Singles:
    """Bin the changing pixels' gradients in sectors around their middle, as (frames, 144)."""
    grey = points.to_float(volume)
    smooth = points.filter_in_time(grey, points.gaussian_kernel(1))
    t, y, x = np.nonzero(_is_active(_change_in_time(smooth)))
    across, down = _gradients_at(points.blur_in_space(grey, 1), t, y, x)
    counts = np.maximum(np.bincount(t, minlength=len(grey)), 1)
    below, right = (at - (np.bincount(t, at, len(grey)) / counts)[t] for at in (y, x))
    bins = (t * _SECTORS + _angle_bins(below, right, _SECTORS)) * _DIRECTIONS
    bins += _angle_bins(down, across, _DIRECTIONS)
    sums = np.bincount(bins, np.hypot(across, down), len(grey) * _SECTORS * _DIRECTIONS)
    cells = sums.reshape(len(grey), _SECTORS, _DIRECTIONS).astype(np.float32)
    cells /= np.linalg.norm(cells, axis=2, keepdims=True) + 1e-6
    return cells.reshape(len(grey), -1)


@kernel
def longest_common_subsequence(one: Ints, other: Ints) -> int:
    lengths = np.zeros(len(other) + 1, np.int64)
    for word in one:
        diagonal = 0
        for index in range(len(other)):
            above = lengths[index + 1]
            is_match = word == other[index]
            lengths[index + 1] = diagonal + 1 if is_match else max(above, lengths[index])
            diagonal = above
    return int(lengths[-1])


def _learn_pose_words(poses: Sequence[Singles], seed: int, count: int = _POSE_WORDS) -> Singles:
    every = np.concatenate(poses)
    sample = every[sample_evenly(np.arange(len(every)), 10_000)]
    return fit_kmeans(sample, min(count, len(sample)), seed)


@dataclass(frozen=True, eq=False)
class Poses:
    """The `poses` method: the nearest string of pose words. Known `strings` lie end to end."""

    least_frames: ClassVar[int] = 5
    classes: Ints
    words: Singles
    strings: Ints
    lengths: Ints

    @staticmethod
    def describe(clip: Clip) -> Arrays:
        return {"poses": _radial_hog(clip.volume)}

    @classmethod
    def fit(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        poses = [clip["poses"] for clip in clips]
        words = _learn_pose_words(poses, seed)
        strings = assign_clusters(words, np.concatenate(poses))
        return cls(classes, words, strings, np.array(list(map(len, poses))))

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        known = np.split(self.strings, np.cumsum(self.lengths)[:-1])
        likeness = []
        for string in (assign_clusters(self.words, clip["poses"]) for clip in clips):
            common = np.array([longest_common_subsequence(string, other) for other in known])
            # Long clips would otherwise be like everything.
            likeness.append(common / np.sqrt(len(string) * self.lengths))
        return best_of_each_class(np.array(likeness), self.classes)


def _rbf_kernel(these: Floats, those: Floats) -> Floats:
    likeness: Floats = np.exp(-euclidean_distances(these, those, squared=True))
    return likeness


def _rms_distance(vectors: Floats) -> float:
    """Return the RMS distance between two vectors, which the kernel wants to be about 1."""
    return float(np.sqrt(2 * vectors.var(axis=0).sum())) or 1.0


def _fit_svm(vectors: Floats, classes: Ints) -> Floats:
    """Fit each class against the rest. Return (vectors + 1, classes) weights, the bias last."""
    gram = _rbf_kernel(vectors, vectors)
    weights = np.zeros((len(vectors) + 1, classes.max() + 1))
    for kind, column in enumerate(weights.T):
        machine = SVC(C=_SVM_COST, kernel="precomputed").fit(gram, classes == kind)
        column[machine.support_], column[-1] = machine.dual_coef_[0], machine.intercept_[0]
    return weights


def _svm_margins(vectors: Floats, known: Floats, weights: Floats) -> Floats:
    scores: Floats = _rbf_kernel(vectors, known) @ weights[:-1] + weights[-1]
    return scores


def _bags_of_words(clips: Sequence[Arrays], key: str, words: Singles) -> Floats:
    return np.array([_frequencies(assign_clusters(words, clip[key]), len(words)) for clip in clips])


class _PointMethod:
    least_frames: ClassVar[int] = 10

    @staticmethod
    def describe(clip: Clip) -> Arrays:
        found = find_harris_points(clip.volume, clip.flow, range(len(clip.volume)))
        return {"points": found.descriptors}


@dataclass(frozen=True, eq=False)
class NearestBag(_PointMethod):
    """The `points-nn` method: the nearest bag of words at space-time corners."""

    classes: Ints
    words: Singles
    bags: Floats

    @classmethod
    def fit(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        words = learn_vocabulary([clip["points"] for clip in clips], _POINT_WORDS, seed)
        return cls(classes, words, _bags_of_words(clips, "points", words))

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        distances = _chi_square(_bags_of_words(clips, "points", self.words), self.bags)
        return best_of_each_class(-distances, self.classes)


@dataclass(frozen=True, eq=False)
class BagSvm(_PointMethod):
    """The `points-svm` method, on the bags' square roots so that no common word rules."""

    words: Singles
    roots: Floats
    weights: Floats

    @classmethod
    def fit(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        nearest = NearestBag.fit(clips, classes, seed)
        roots = np.sqrt(nearest.bags)
        return cls(nearest.words, roots, _fit_svm(roots / _rms_distance(roots), classes))

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        roots, spread = (
            np.sqrt(_bags_of_words(clips, "points", self.words)),
            _rms_distance(self.roots),
        )
        return _svm_margins(roots / spread, self.roots / spread, self.weights)


def _travel(survey: Survey) -> Floats:
    """Describe how fast, evenly and straight the animal goes, in its own sizes."""
    path = survey.path / np.nan_to_num(survey.size_px, nan=1.0)
    steps, time = np.diff(path, axis=0), np.linspace(-1, 1, len(path))
    speeds, (bend, line, _) = norm(steps), np.polyfit(time, path, 2)
    aside = abs(line[0] * bend[1] - line[1] * bend[0]) / (float(norm(line)) + 0.1)
    rates = [speeds.mean(), speeds.std(), 2 * norm(line) / len(path), *steps.std(axis=0)]
    bends = np.array([aside, norm(bend)]) * 4 / len(path)
    return np.log(np.append(rates, bends) + 0.003)


def _around_the_animal(clip: Clip) -> tuple[Floats, Floats]:
    """Return the mean and deviation over time of HOG, and of HOF."""
    volume, survey = clip.volume, clip.survey
    if not clip.follows:
        scale = volume.shape[2] / survey.frame[0]
        side = np.clip(1.3 * scale * np.nan_to_num(survey.size_px), 16, max(volume.shape[1:]))
        framing = Framing.of(survey.frame, round(side), _AROUND_PX)
        volume = points.stack(map(framing.cut, volume, scale * survey.path))
    flow = clip.flow if clip.follows else points.optical_flow(volume)
    hog = points.stack(encoders.compute_hog(picture, _CELLS) for picture in volume)
    hof = points.stack(encoders.compute_hof(values, _CELLS) for values in flow)
    shape, motion = (np.append(values.mean(axis=0), values.std(axis=0)) for values in (hog, hof))
    return shape, motion


def _list_descriptors(
    clips: Sequence[Arrays], point_words: Singles, pose_words: Singles
) -> list[Floats]:
    return [
        np.sqrt(_bags_of_words(clips, "points", point_words)),
        np.sqrt(_bags_of_words(clips, "poses", pose_words)),
        *(
            np.array([clip[k] for clip in clips])
            for k in ("gradients", "shape", "motion", "travel")
        ),
    ]


@dataclass(frozen=True, eq=False)
class Combined:
    """The `combined` method: one SVM on several kinds of descriptor, which count alike."""

    least_frames: ClassVar[int] = Gradients.least_frames
    point_words: Singles
    pose_words: Singles
    scales: Floats
    vectors: Floats
    weights: Floats

    @staticmethod
    def describe(clip: Clip) -> Arrays:
        shape, motion = _around_the_animal(clip)
        return {
            **BagSvm.describe(clip),
            "poses": _radial_hog(clip.volume),
            "gradients": np.sqrt(gradient_histograms(clip.volume, 16)),
            "shape": shape,
            "motion": motion,
            "travel": _travel(clip.survey),
        }

    @classmethod
    def fit(cls, clips: Sequence[Arrays], classes: Ints, seed: int) -> Self:
        found = [clip["points"] for clip in clips]
        blank = np.zeros((1, found[0].shape[1]), np.float32)  # the rest works without any points
        words = (
            learn_vocabulary([*found, blank], _COMBINED_POINT_WORDS, seed),
            _learn_pose_words([clip["poses"] for clip in clips], seed, _COMBINED_POSE_WORDS),
        )
        kinds = _list_descriptors(clips, *words)
        scales = np.concatenate([np.full(k.shape[1], 1 / _rms_distance(k)) for k in kinds])
        scales /= np.sqrt(len(kinds))
        vectors = np.hstack(kinds) * scales
        return cls(*words, scales, vectors, _fit_svm(vectors, classes))

    def scores(self, clips: Sequence[Arrays]) -> Floats:
        vectors = (
            np.hstack(_list_descriptors(clips, self.point_words, self.pose_words)) * self.scales
        )
        return _svm_margins(vectors, self.vectors, self.weights)
