"""Learning all behaviours from labelled signals, and finding them in others."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wingtrace.behavior.bouts.context import fitted_stages, scores_through
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.methods.interface import Lesson, Scorer, Task
from wingtrace.behavior.bouts.methods.table import METHODS
from wingtrace.behavior.bouts.postprocess import Decider, tuned_decider
from wingtrace.behavior.bouts.timeline import Marks, classes_of, exclude_each_other
from wingtrace.core.arrays import Floats, Mask, Singles
from wingtrace.core.choices import Aim, BoutMethod, Post
from wingtrace.core.errors import InputError, require_seed
from wingtrace.core.state import State

_LEAST_BOUT_FRAMES, _MOST_BOUT_S = 6.0, 5.0  # limits to the time scale that windows follow


@dataclass(frozen=True)
class Settings:
    method: BoutMethod = BoutMethod.TREES
    post: Sequence[Post] | None = None  # by default, the method's own
    windows_s: Sequence[float] = ()
    aim: Aim = Aim.BOTH
    seed: int = 0

    @property
    def steps(self) -> Sequence[Post]:
        return METHODS[self.method].post if self.post is None else self.post

    def __post_init__(self) -> None:
        if any(step is not Post.CONTEXT for step in self.steps[:-1]):
            raise InputError("nothing can follow hmm or box in --post.", "Give, say, context,hmm.")
        if not all(0 < window <= 3600 for window in self.windows_s):
            raise InputError("a window is not between 0 and 3600.", "Give --windows in seconds.")
        require_seed(self.seed)


@dataclass(frozen=True, eq=False)
class Group:
    """Detects behaviours that exclude each other."""

    members: Sequence[int]
    scorers: Sequence[Scorer]
    decider: Decider


@dataclass(frozen=True, eq=False)
class Found:
    """(behaviors, rows)"""

    marks: Mask
    chances: Floats

    @classmethod
    def empty(cls, behaviors: int, rows: int) -> "Found":
        return cls(np.zeros((behaviors, rows), bool), np.zeros((behaviors, rows)))

    def add(self, group: Group, scores: Singles, signals: Signals) -> None:
        classes = group.decider.classes(scores, signals.rows)
        for kind, member in enumerate(group.members):
            self.marks[member], self.chances[member] = classes == kind, np.exp(scores[:, kind])


def task_for(lessons: Sequence[Lesson], members: int, fps: float, settings: Settings) -> Task:
    has_none = members == 1 or any((lesson.classes == members).any() for lesson in lessons)
    medians = [
        np.median(lengths)
        for kind in range(members)
        if len(lengths := np.concatenate([np.diff(own.bouts(kind), axis=0)[0] for own in lessons]))
    ]
    bout_frames = max(
        min(float(np.exp(np.log(medians).mean())), _MOST_BOUT_S * fps), _LEAST_BOUT_FRAMES
    )
    windows = [max(round(window * fps), 2) for window in settings.windows_s]
    return Task(members + has_none, has_none, bout_frames, windows, settings.seed)


@dataclass(frozen=True, eq=False)
class Detector:
    method: BoutMethod
    groups: Sequence[Group]

    @classmethod
    def fitted(
        cls,
        recordings: Sequence[Signals],
        marks: Sequence[Marks],
        fps: float,
        settings: Settings,
        progress: Callable[[str], None] = lambda _: None,
    ) -> tuple["Detector", list[Found]]:
        """And what it finds in each recording when it has not learnt from those frames."""
        every, steps = list(range(len(marks[0].on))), settings.steps
        groups, unseen = [], [Found.empty(len(every), len(own)) for own in recordings]
        for members in [every] if exclude_each_other(marks) else [[member] for member in every]:
            lessons = [
                Lesson(s, classes_of(m, members)) for s, m in zip(recordings, marks, strict=True)
            ]
            task = task_for(lessons, len(members), fps, settings)
            stages = fitted_stages(
                lessons, task, METHODS[settings.method], steps.count(Post.CONTEXT), progress
            )
            last = next((step for step in steps if step is not Post.CONTEXT), None)
            decider = tuned_decider(lessons, stages[-1].unseen_scores, task, last, settings.aim)
            groups.append(Group(members, [stage.scorer for stage in stages], decider))
            for found, scores, signals in zip(
                unseen, stages[-1].unseen_scores, recordings, strict=True
            ):
                found.add(groups[-1], scores, signals)
        return cls(settings.method, groups), unseen

    def find(self, signals: Signals) -> Found:
        found = Found.empty(sum(len(group.members) for group in self.groups), len(signals))
        for group in self.groups:
            found.add(group, scores_through(group.scorers, signals), signals)
        return found

    def importance(self) -> list[dict[str, float]]:
        """For each group, the share that each signal has in its first stage, the largest first."""
        shares = []
        for group in self.groups:
            totals, sizes = Counter[str](), group.scorers[0].importance()
            for feature, size in zip(
                group.scorers[0].recipe.features, sizes / max(sizes.sum(), 1e-30), strict=True
            ):
                totals[feature.signal] += size
            shares.append({name: float(share) for name, share in totals.most_common()})
        return shares

    def state(self) -> State:
        groups, arrays = [], dict[str, NDArray[Any]]()
        for number, group in enumerate(self.groups):
            states = [scorer.state() for scorer in group.scorers]
            stages = [state.settings for state in states]
            groups.append(
                {"members": group.members, "decider": asdict(group.decider), "stages": stages}
            )
            for stage, state in enumerate(states):
                arrays |= {f"{number}.{stage}.{name}": own for name, own in state.arrays.items()}
        return State({"method": self.method, "groups": groups}, arrays)

    @classmethod
    def restored(cls, state: State) -> "Detector":
        entry, groups = METHODS[method := BoutMethod(state.settings["method"])], []
        for number, group in enumerate(state.settings["groups"]):
            scorers = [
                (entry.context_scorer if stage else entry.scorer).restored(
                    State(settings, state.arrays_under(f"{number}.{stage}"))
                )
                for stage, settings in enumerate(group["stages"])
            ]
            groups.append(Group(group["members"], scorers, Decider(**group["decider"])))
        return cls(method, groups)
