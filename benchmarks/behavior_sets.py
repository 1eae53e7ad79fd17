"""The two labelled sets with their splits, and the reference that the targets are set against."""

import warnings

import numpy as np
from common import DATA
from scipy.ndimage import uniform_filter1d
from sklearn.ensemble import HistGradientBoostingClassifier

from wingtrace.api.learning.labels import read_labels, select_behaviors
from wingtrace.api.learning.recordings import read_recordings
from wingtrace.api.options.learning import LabelOptions
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.core.bouts import EVERY_TRACK

SUBTLE_TEST = ("adult_6116", "adult_6127", "young_8296", "young_8301")
SMOOTHING = {"subtle": 9, "rat": 15}  # frames, as in each SOURCE.md


def load(name, test):
    """Recordings, their labels, and the behaviours, of the test split or of the rest."""
    if name == "subtle":
        folder = DATA / "subtle-mouse3d"
        tracks = [
            p for p in sorted(folder.glob("coords/*")) if (p.name[:10] in SUBTLE_TEST) == test
        ]
        options = LabelOptions(tracks, [folder / "annots" / p.name for p in tracks], fps=20)
    else:
        folder = DATA / "rat-social"
        numbers = [number for number in range(1, 59) if (number % 4 == 0) == test]
        tracks = [folder / "tracks" / f"{number}.csv.gz" for number in numbers]
        paths = [folder / "annotations" / f"{number}_annot.txt" for number in numbers]
        options = LabelOptions(tracks, paths, fps=30, unscored=["base"], channel="S1")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        recordings = read_recordings(tracks, options)
        labels = read_labels(options, recordings)
        return recordings, labels, sorted(select_behaviors(options, labels))


def every_frame(recording):
    return Rows(np.full(recording.length, EVERY_TRACK), np.arange(recording.length))


def reference_features(recording):
    """Distances between all points, speeds and heights; their means and deviations in 3 windows."""
    animals, rows = recording.animals, recording.animals.rows
    tracks, owners = np.unique(rows.tracks, return_inverse=True)
    points = np.full((len(tracks), *animals.points.shape[:2], recording.length), np.nan, np.float32)
    points[owners, :, :, rows.frames] = np.moveaxis(animals.points, -1, 0)
    points = points[:2].reshape(-1, *points.shape[2:])
    signals = [
        np.linalg.norm(points[a] - points[b], axis=0) for a in range(len(points)) for b in range(a)
    ]
    signals += [
        *np.linalg.norm(np.gradient(points, axis=2), axis=1),
        *points[:, 2:].reshape(-1, recording.length),
    ]
    matrix = np.empty((7 * len(signals), recording.length), np.float32)
    for index, signal in enumerate(signals):
        known, filled, own = np.isfinite(signal).astype(np.float32), np.nan_to_num(signal), [signal]
        for seconds in (0.25, 1, 3):
            count, first, second = (
                uniform_filter1d(v, round(seconds * animals.fps))
                for v in (known, filled, filled**2)
            )
            count[count < 1e-3] = np.nan
            own += [first / count, np.sqrt(np.maximum(second / count - (first / count) ** 2, 0))]
        matrix[7 * index : 7 * index + 7] = own
    return matrix.T


class Reference:
    """Window means and deviations into scikit-learn's boosted trees, untuned, then smoothed."""

    def __init__(self, recordings, classes, smoothing):
        step = max(sum(map(len, classes)) // 70_000, 1)
        rows = [np.flatnonzero(own >= 0)[::step] for own in classes]
        matrix = np.vstack(
            [reference_features(r)[own] for r, own in zip(recordings, rows, strict=True)]
        )
        wanted = np.concatenate([c[own] for c, own in zip(classes, rows, strict=True)])
        self.trees, self.smoothing = (
            HistGradientBoostingClassifier(random_state=0).fit(matrix, wanted),
            smoothing,
        )

    def classes(self, recording):
        matrix = reference_features(recording)
        parts = np.array_split(matrix, len(matrix) // 20_000 + 1)
        chances = np.vstack([self.trees.predict_proba(part) for part in parts])
        return uniform_filter1d(chances, self.smoothing, axis=0).argmax(axis=1)
