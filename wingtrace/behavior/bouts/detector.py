"""Learning behaviours from labelled signals, and finding them in other recordings.

A method's scores may be refined by Auto-context, which learns from out-of-fold scores.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np

from wingtrace.behavior.bouts.features.recipes import CONTEXT_KINDS, Feature, FeatureSet
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.methods.adaboost import AdaBoost
from wingtrace.behavior.bouts.methods.base import Scorer, Task, TrainingSequence
from wingtrace.behavior.bouts.methods.structured import SemiStructuredSvm, StructuredSvm
from wingtrace.behavior.bouts.methods.svm import FrameSvm, WindowSvm
from wingtrace.behavior.bouts.methods.trees import Trees
from wingtrace.behavior.bouts.postprocess import Decoder, tune_decoder
from wingtrace.behavior.bouts.timeline import MASKED, FrameLabels, are_exclusive, assign_classes
from wingtrace.core.arrays import Floats, Mask, Singles
from wingtrace.core.choices import BoutMethod, PostProcessing, TuningGoal
from wingtrace.core.errors import InputError, require_seed
from wingtrace.core.state import ModelState

_CONTEXT = "score of class"  # begins the names of Auto-context's signals, which models store
_FOLDS = 3  # each costs one more training
_KEPT_FEATURES = 40  # of the first stage, beside the scores
_MAX_DIFFERENCES = 15  # between two classes' scores: all pairs of six classes
_CONTEXT_IN_BOUTS = (0.5, 2, 8)  # the windows over scores
_MIN_BOUT_FRAMES, _MAX_BOUT_S = 6.0, 5.0  # limits to the time scale that windows follow


class Method(NamedTuple):
    scorer: type[Scorer]
    post: tuple[PostProcessing, ...]  # unless the user chooses
    context_scorer: type[Scorer] = Trees


METHODS = {
    BoutMethod.TREES: Method(Trees, (PostProcessing.HMM,)),
    BoutMethod.FRAME_SVM: Method(FrameSvm, (PostProcessing.HMM,)),
    BoutMethod.WINDOW_SVM: Method(WindowSvm, (PostProcessing.HMM,)),
    BoutMethod.STRUCTURED_SVM: Method(StructuredSvm, ()),
    BoutMethod.SEMI_STRUCTURED_SVM: Method(SemiStructuredSvm, ()),
    BoutMethod.ADABOOST: Method(
        AdaBoost, (PostProcessing.CONTEXT, PostProcessing.CONTEXT), AdaBoost
    ),
}


@dataclass(frozen=True, eq=False)
class Stage:
    scorer: Scorer
    held_out_scores: list[Singles]  # by scorers that had not learnt from those rows


def split_folds(sequences: Sequence[TrainingSequence]) -> Iterator[list[Mask]]:
    """Yield the rows of each sequence that are held out in turn.

    Folds are whole recordings, or blocks if those are too few or a class would go unlearnt.
    """
    kinds = [set(np.unique(sequence.classes).tolist()) - {MASKED} for sequence in sequences]
    every = set().union(*kinds)
    rests = ([k for i, k in enumerate(kinds) if i % _FOLDS != fold] for fold in range(_FOLDS))
    by_recording = len(sequences) >= _FOLDS and all(set().union(*rest) == every for rest in rests)

    for fold in range(_FOLDS):
        held = []
        for index, sequence in enumerate(sequences):
            before = np.cumsum(sequence.classes != MASKED)
            blocks = 2 * _FOLDS * before // (before[-1] + 1)
            held.append((np.full(len(before), index) if by_recording else blocks) % _FOLDS == fold)
        yield held


def _fit_stage(
    kind: type[Scorer], sequences: Sequence[TrainingSequence], task: Task, feature_set: FeatureSet
) -> Stage:
    held_out = [
        np.empty((len(sequence.classes), task.classes), np.float32) for sequence in sequences
    ]
    for held in split_folds(sequences):
        pairs = zip(sequences, held, strict=True)
        rest = [replace(s, classes=np.where(rows, MASKED, s.classes)) for s, rows in pairs]
        scorer = kind.fit(rest, task, feature_set)
        for sequence, rows, scores in zip(sequences, held, held_out, strict=True):
            if rows.any():
                scores[rows] = scorer.scores(sequence.signals)[rows]
    return Stage(kind.fit(sequences, task, feature_set), held_out)


def _add_context(signals: Signals, scores: Singles) -> Signals:
    chances = np.exp(np.ascontiguousarray(scores.T))
    chances = chances[:1] if len(chances) == 2 else chances
    more = {f"{_CONTEXT} {kind}": chance for kind, chance in enumerate(chances)}
    for one, other in list(combinations(range(len(chances)), 2))[:_MAX_DIFFERENCES]:
        more[f"{_CONTEXT} {one} less {other}"] = chances[one] - chances[other]
    return signals.extended(more)


def _context_features(
    sequences: Sequence[TrainingSequence], task: Task, first: Scorer
) -> FeatureSet:
    """List the scores before, around and after a frame, and the first stage's best features."""
    signals = [name for name in sequences[0].signals.values if name.startswith(_CONTEXT)]
    windows = [max(round(share * task.bout_frames), 3) for share in _CONTEXT_IN_BOUTS]
    best = np.argsort(-first.importance(), kind="stable")[:_KEPT_FEATURES].tolist()
    kept = (first.feature_set.features[index] for index in best)
    features = [
        *(Feature(name, 0, "mean", 1) for name in signals),
        *(
            Feature(name, 0, kind, window)
            for name in signals
            for kind in (CONTEXT_KINDS[:1] if "less" in name else CONTEXT_KINDS)
            for window in windows
        ),
        *(feature._replace(window=feature.window or windows[1]) for feature in kept),
    ]
    return FeatureSet.fit(features, [sequence.signals for sequence in sequences])


def fit_stages(
    sequences: Sequence[TrainingSequence],
    task: Task,
    method: Method,
    contexts: int,
    progress: Callable[[str], None],
) -> list[Stage]:
    progress("Choosing features")
    feature_set = method.scorer.choose_features(sequences, task)
    progress("Learning")
    stages = [_fit_stage(method.scorer, sequences, task, feature_set)]
    for _ in range(contexts):
        progress("Learning from context")
        pairs = zip(sequences, stages[-1].held_out_scores, strict=True)
        richer = [replace(s, signals=_add_context(s.signals, scores)) for s, scores in pairs]
        feature_set = _context_features(richer, task, stages[0].scorer)
        stages.append(_fit_stage(method.context_scorer, richer, task, feature_set))
    return stages


def score_stages(scorers: Sequence[Scorer], signals: Signals) -> Singles:
    scores = scorers[0].scores(signals)
    for scorer in scorers[1:]:
        scores = scorer.scores(_add_context(signals, scores))
    return scores


@dataclass(frozen=True)
class BoutSettings:
    method: BoutMethod = BoutMethod.TREES
    post: Sequence[PostProcessing] | None = None  # by default, the method's own
    windows_s: Sequence[float] = ()
    aim: TuningGoal = TuningGoal.BOTH
    seed: int = 0

    @property
    def steps(self) -> Sequence[PostProcessing]:
        return METHODS[self.method].post if self.post is None else self.post

    def __post_init__(self) -> None:
        if any(step is not PostProcessing.CONTEXT for step in self.steps[:-1]):
            raise InputError("nothing can follow hmm or box in `post`.", "Give, say, context,hmm.")
        if not all(0 < window <= 3600 for window in self.windows_s):
            raise InputError("a window is not between 0 and 3600.", "Give `windows` in seconds.")
        require_seed(self.seed)


@dataclass(frozen=True, eq=False)
class Group:
    """A detector of behaviours that exclude each other."""

    members: Sequence[int]
    scorers: Sequence[Scorer]
    decoder: Decoder


@dataclass(frozen=True, eq=False)
class FramePredictions:
    """What is found in a recording, and its probability, each as (behaviors, rows)."""

    marks: Mask
    chances: Floats

    @classmethod
    def empty(cls, behaviors: int, rows: int) -> Self:
        return cls(np.zeros((behaviors, rows), bool), np.zeros((behaviors, rows)))

    def add(self, group: Group, scores: Singles, signals: Signals) -> None:
        classes = group.decoder.classes(scores, signals.rows)
        for kind, member in enumerate(group.members):
            self.marks[member], self.chances[member] = classes == kind, np.exp(scores[:, kind])


def make_task(
    sequences: Sequence[TrainingSequence], members: int, fps: float, settings: BoutSettings
) -> Task:
    has_none = members == 1 or any((s.classes == members).any() for s in sequences)
    medians = []
    for kind in range(members):
        lengths = np.concatenate([np.diff(s.bouts(kind), axis=0)[0] for s in sequences])
        if len(lengths):
            medians.append(np.median(lengths))
    typical = float(np.exp(np.log(medians).mean()))
    bout_frames = max(min(typical, _MAX_BOUT_S * fps), _MIN_BOUT_FRAMES)
    windows = [max(round(window * fps), 2) for window in settings.windows_s]
    return Task(members + has_none, has_none, bout_frames, windows, settings.seed)


@dataclass(frozen=True, eq=False)
class BoutDetector:
    method: BoutMethod
    groups: Sequence[Group]

    @classmethod
    def fit(
        cls,
        recordings: Sequence[Signals],
        marks: Sequence[FrameLabels],
        fps: float,
        settings: BoutSettings,
        progress: Callable[[str], None] = lambda _: None,
    ) -> tuple[Self, list[FramePredictions]]:
        """Learn a detector. Also return what is found in each recording when it is held out."""
        every = list(range(len(marks[0].on)))
        contexts = settings.steps.count(PostProcessing.CONTEXT)
        last = next((step for step in settings.steps if step is not PostProcessing.CONTEXT), None)
        held_out = [FramePredictions.empty(len(every), len(signals)) for signals in recordings]
        groups = []
        for members in [every] if are_exclusive(marks) else [[member] for member in every]:
            classes = (assign_classes(labels, members) for labels in marks)
            sequences = list(map(TrainingSequence, recordings, classes))
            task = make_task(sequences, len(members), fps, settings)
            stages = fit_stages(sequences, task, METHODS[settings.method], contexts, progress)
            all_scores = stages[-1].held_out_scores
            decoder = tune_decoder(sequences, all_scores, task, last, settings.aim)
            groups.append(Group(members, [stage.scorer for stage in stages], decoder))
            for found, scores, signals in zip(held_out, all_scores, recordings, strict=True):
                found.add(groups[-1], scores, signals)
        return cls(settings.method, groups), held_out

    def find(self, signals: Signals) -> FramePredictions:
        found = FramePredictions.empty(
            sum(len(group.members) for group in self.groups), len(signals)
        )
        for group in self.groups:
            found.add(group, score_stages(group.scorers, signals), signals)
        return found

    def importance(self) -> list[dict[str, float]]:
        """Return, for each group, each signal's share in its first stage, the largest first."""
        shares = []
        for group in self.groups:
            features, sizes = group.scorers[0].feature_set.features, group.scorers[0].importance()
            totals = Counter[str]()
            for feature, size in zip(features, sizes / max(sizes.sum(), 1e-30), strict=True):
                totals[feature.signal] += size
            shares.append({name: float(share) for name, share in totals.most_common()})
        return shares

    def state(self) -> ModelState:
        groups = []
        for group in self.groups:
            stages = [scorer.state() for scorer in group.scorers]
            settings = {"members": group.members, "decider": asdict(group.decoder)}
            settings["stages"] = [stage.settings for stage in stages]
            groups.append(ModelState(settings, ModelState.arrays_of(stages)))
        settings = {"method": self.method, "groups": [group.settings for group in groups]}
        return ModelState(settings, ModelState.arrays_of(groups))

    @classmethod
    def from_state(cls, state: ModelState) -> Self:
        name = BoutMethod(state.settings["method"])
        groups = []
        for group in state.parts("groups"):
            first, *later = group.parts("stages")
            scorers = [METHODS[name].scorer.from_state(first)]
            scorers += map(METHODS[name].context_scorer.from_state, later)
            decoder = Decoder(**group.settings["decider"])
            groups.append(Group(group.settings["members"], scorers, decoder))
        return cls(name, groups)
