"""What the methods of scoring frames share: their interface, sampling, and feature selection."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol, Self

import lightgbm
import numpy as np
from numpy.typing import NDArray

from wingtrace.behavior.bouts.features.recipes import Feature, FeatureSet
from wingtrace.behavior.bouts.features.signals import Column, Signals
from wingtrace.behavior.bouts.timeline import find_runs
from wingtrace.core.arrays import Floats, Ints, Singles, sample_evenly
from wingtrace.core.jit import in_chunks
from wingtrace.core.state import ModelState

_SCREENING_ROWS = 12_000  # on which features are selected; more are slower
_CHUNK_VALUES = 4_000_000  # of the feature matrix, that one core has in memory at once


@dataclass(frozen=True, eq=False)
class TrainingSequence:
    """One recording's signals, and each row's class or `MASKED`."""

    signals: Signals
    classes: Ints

    def bouts(self, kind: int) -> tuple[Ints, Ints]:
        return find_runs(self.classes == kind, self.signals.rows.bounds)


@dataclass(frozen=True)
class Task:
    """What is to be learnt. The classes exclude each other; with `has_none` the last is "none"."""

    classes: int
    has_none: bool
    bout_frames: float  # how long the behaviours typically last
    windows: Sequence[int] = ()  # in frames, if the user chose them
    seed: int = 0

    def choose_windows(self, *in_bouts: float) -> list[int]:
        usual = [max(round(share * self.bout_frames), 3) for share in in_bouts]
        return sorted(set(self.windows or usual))

    @property
    def stride(self) -> int:
        """Frames between scored rows. Scores change slowly, so the rest are interpolated."""
        return max(round(min([self.bout_frames / 12, *(w / 3 for w in self.windows)])), 1)


class Scorer(Protocol):
    feature_set: FeatureSet

    @classmethod
    def choose_features(cls, sequences: Sequence[TrainingSequence], task: Task) -> FeatureSet: ...

    @classmethod
    def fit(
        cls, sequences: Sequence[TrainingSequence], task: Task, feature_set: FeatureSet
    ) -> Self: ...

    @classmethod
    def from_state(cls, state: ModelState) -> Self: ...

    def state(self) -> ModelState: ...

    def scores(self, signals: Signals) -> Singles:
        """Return (rows, classes) log probabilities."""

    def importance(self) -> Floats:
        """Return the importance of each feature."""


def log_softmax(scores: Singles | Floats) -> Singles:
    """Turn (rows, classes) log weights into log probabilities in single precision."""
    shifted = (scores - scores.max(axis=1, keepdims=True)).astype(np.float32)
    logs: Singles = shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))
    return logs


def combine_margins(margins: Singles | Floats) -> Singles:
    """Combine a detector for each class; of two classes, only the first has one."""
    if margins.shape[1] == 1:
        return combine_margins(margins * np.array([1.0, -1.0]))
    return log_softmax(-np.logaddexp(0, -margins))


def detected_classes(task: Task) -> range:
    return range(1 if task.classes == 2 else task.classes)


def sample_rows(
    sequences: Sequence[TrainingSequence], task: Task, feature_set: FeatureSet, most: int
) -> tuple[Singles, Ints]:
    """Return the features and the classes of about `most` rows.

    A class gets rows by the square root of its share, so that a rare one is not swamped.
    """
    classes = np.concatenate([sequence.classes for sequence in sequences])
    each = [np.flatnonzero(classes == kind) for kind in range(task.classes)]
    roots = np.sqrt([len(rows) for rows in each])
    # Neighbouring frames say much the same, but few labels are better used whole.
    most = min(most, max(sum(map(len, each)) // task.stride, 5000))
    quotas = np.ceil(most * roots / roots.sum()).astype(np.int64).tolist()
    rows = np.sort(np.concatenate(list(map(sample_evenly, each, quotas))))
    bounds = np.cumsum([0, *(len(sequence.classes) for sequence in sequences)])
    matrix = np.empty((len(rows), len(feature_set.features)), np.float32, order="F")
    cuts = np.searchsorted(rows, bounds)
    for sequence, first, start, stop in zip(sequences, bounds, cuts, cuts[1:], strict=False):
        matrix[start:stop] = feature_set.matrix(sequence.signals, rows[start:stop] - first)
    return matrix, classes[rows]


def train_lightgbm(
    matrix: Singles, classes: Ints, task: Task, rounds: int, **settings: float
) -> lightgbm.Booster:
    goal: dict[str, object] = {"objective": "binary"}
    if task.classes > 2:
        goal = {"objective": "multiclass", "num_class": task.classes}
    repeatable = {"seed": task.seed, "deterministic": True, "force_col_wise": True, "verbose": -1}
    terms = goal | repeatable | {"bin_construct_sample_cnt": 5000, "lambda_l2": 10.0} | settings
    return lightgbm.train(terms, lightgbm.Dataset(matrix, classes), rounds)


def feature_gains(
    sequences: Sequence[TrainingSequence], task: Task, features: Iterable[Feature]
) -> Counter[Feature]:
    """Measure each feature's gain in quick boosted trees that each see only a few features."""
    feature_set = FeatureSet.fit(features, [sequence.signals for sequence in sequences])
    matrix, classes = sample_rows(sequences, task, feature_set, _SCREENING_ROWS)
    settings = {"max_bin": 31, "num_leaves": 12, "learning_rate": 0.1}
    settings["feature_fraction"] = min(150 / len(feature_set.features), 1.0)
    settings["min_data_in_leaf"] = min(60, len(classes) // 50 + 1)
    trees = train_lightgbm(matrix, classes, task, 300 // max(task.classes, 3), **settings)
    gains = trees.feature_importance("gain").tolist()
    return Counter(dict(zip(feature_set.features, gains, strict=True)))


def plain_features(sequences: Sequence[TrainingSequence], windows: Sequence[int]) -> list[Feature]:
    """List the means and deviations of every signal, and fewer of its derivatives."""
    middle = windows[1:3] or windows
    choices = [(0, "mean", windows), (0, "deviation", windows), (1, "mean", windows[:2])]
    choices += [(1, "deviation", middle), (2, "deviation", middle)]
    return [
        Feature(signal, order, kind, window)
        for signal in sequences[0].signals.values
        for order, kind, lengths in choices
        for window in lengths
    ]


def best_columns(found: Counter[Feature], count: int) -> list[Column]:
    totals: Counter[Column] = Counter()
    for feature, gain in found.items():
        totals[feature.column] += gain
    return [column for column, _ in totals.most_common(count)]


def select_columns(sequences: Sequence[TrainingSequence], task: Task, count: int) -> list[Column]:
    """Pick the most useful columns, for the methods that give each of them every feature."""
    features = plain_features(sequences, task.choose_windows(1))
    return best_columns(feature_gains(sequences, task, features), count)


def sample_features(
    columns: Sequence[Column], kinds: Iterable[str], windows: Sequence[int], most: int, seed: int
) -> list[Feature]:
    every = list(product(kinds, columns, windows))
    drawn = (every[i] for i in sorted(np.random.default_rng(seed).permutation(len(every))[:most]))
    return [Feature(signal, order, kind, window) for kind, (signal, order), window in drawn]


@dataclass(eq=False)
class WindowScorer(ABC):
    """A method that scores each frame by the features of windows around it."""

    feature_set: FeatureSet
    stride: int
    classes: int

    @abstractmethod
    def score_features(self, matrix: Singles) -> Singles:
        """Turn (rows, features) into (rows, classes) log probabilities."""

    def scores(self, signals: Signals) -> Singles:
        bounds = signals.rows.bounds
        is_scored = signals.rows.frames % self.stride == 0
        is_scored[bounds[:-1]] = is_scored[bounds[1:] - 1] = True
        rows = np.flatnonzero(is_scored)
        scores = np.empty((len(rows), self.classes), np.float32)

        def work(start: int, stop: int) -> None:
            matrix = self.feature_set.matrix(signals, rows[start:stop])
            scores[start:stop] = self.score_features(matrix)

        in_chunks(work, len(rows), max(_CHUNK_VALUES // len(self.feature_set.features), 1000))
        if is_scored.all():
            return scores
        every = np.arange(len(signals))
        return np.column_stack([np.interp(every, rows, s).astype(np.float32) for s in scores.T])

    def _state_with(self, **arrays: NDArray[Any]) -> ModelState:
        recipe = self.feature_set.to_dict()
        return ModelState(
            {"recipe": recipe, "stride": self.stride, "classes": self.classes}, arrays
        )

    @staticmethod
    def _base_fields(state: ModelState) -> tuple[FeatureSet, int, int]:
        settings = state.settings
        return FeatureSet.from_dict(settings["recipe"]), settings["stride"], settings["classes"]
