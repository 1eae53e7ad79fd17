"""Networks that each learn from all folds but one, and whose scores are averaged."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

import numpy as np
from torch import nn

from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.onsets import training
from wingtrace.behavior.onsets.cells import Cells, Scaling, blurred
from wingtrace.behavior.onsets.examples import Examples
from wingtrace.behavior.onsets.networks import network_for
from wingtrace.behavior.onsets.settings import Settings
from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.choices import Loss
from wingtrace.core.state import State
from wingtrace.core.tensors import Arrays, arrays_of, device, tensors_of

_FOLDS = 5
_PASSES, _LEAST_STEPS, _MOST_STEPS = 30, 300, 2000


def _course(
    recordings: Sequence[Signals],
    examples: Sequence[Examples],
    cells: Sequence[Cells],
    scaling: Scaling,
    settings: Settings,
) -> training.Course:
    # The paper's bells are a fifth of the tolerance wide.
    deviation = settings.tolerance / (2.5 if settings.chosen_loss is Loss.ENTROPY else 5)
    parts = [
        (
            scaling.inputs(signals, grid),
            grid.means(blurred(own.starts, grid.rows, deviation, settings.tolerance)).T,
            grid.any(own.starts).T,
            grid.means(own.states.astype(np.float32)).T,
        )
        for signals, own, grid in zip(recordings, examples, cells, strict=True)
    ]
    lengths = np.concatenate([np.diff(grid.bounds) for grid in cells])
    inputs, bells, starts, states = map(np.concatenate, zip(*parts, strict=True))
    return training.Course(inputs, bells, starts, states, np.append(0, np.cumsum(lengths)))


def _folds(starts: Ints, recordings: Ints) -> Ints:
    """Each cell's: its recording's if there are enough, else by blocks with equally many starts."""
    if len(np.unique(recordings[starts > 0])) >= _FOLDS:
        order = np.argsort(-np.bincount(recordings, starts), kind="stable")
        return np.argsort(order)[recordings] % _FOLDS
    places = np.flatnonzero(starts)
    between = (places[:-1] + places[1:] + 1) // 2
    passed = np.searchsorted(between, np.arange(len(starts)), "right")
    return passed * min(2 * _FOLDS, len(places)) // len(places) % _FOLDS


@dataclass(frozen=True, eq=False)
class Ensemble:
    """An LSTM is slow to train, so it has only the first of the networks."""

    stride: int
    scaling: Scaling
    behaviors: int
    outputs: int
    networks: Sequence[nn.Module]

    @classmethod
    def fitted(
        cls,
        recordings: Sequence[Signals],
        examples: Sequence[Examples],
        settings: Settings,
        progress: Callable[[str], None],
    ) -> tuple["Ensemble", list[Floats]]:
        scaling, behaviors = Scaling.of(recordings), len(examples[0].starts)
        cells = [Cells.of(own.rows, settings.stride) for own in recordings]
        course = _course(recordings, examples, cells, scaling, settings)
        scored = np.concatenate([c.any(e.scored) for c, e in zip(cells, examples, strict=True)])
        owners = np.repeat(np.arange(len(cells)), list(map(len, cells)))
        folds = _folds(course.starts.sum(axis=1), owners)
        usual = _PASSES * scored.sum() / (training.BATCH * training.WINDOW)
        steps = settings.steps or int(np.clip(usual, _LEAST_STEPS, _MOST_STEPS))
        count = 1 if settings.is_recurrent else int(folds.max()) + 1
        unseen, networks = np.full((behaviors, len(scored)), np.nan, np.float32), []
        for fold in range(count):

            def tell(step: int, fold: int = fold) -> None:
                if step % (100 if settings.is_recurrent else 500) == 0:
                    progress(f"Training: {(fold + step / steps) / count:.0%}")

            is_held = folds == fold
            network = training.trained(course, scored & ~is_held, settings, steps, fold, tell)
            scores = training.scores_of(network, course.inputs, course.bounds, behaviors)
            unseen[:, is_held] = scores[:, is_held]
            networks.append(network)
        outputs = behaviors + course.states.shape[1]
        return cls(settings.stride, scaling, behaviors, outputs, networks), [
            grid.in_rows(unseen[:, owners == index]).clip(0, 1) for index, grid in enumerate(cells)
        ]

    def scores(self, signals: Signals) -> Floats:
        cells = Cells.of(signals.rows, self.stride)
        inputs = self.scaling.inputs(signals, cells)
        each = [training.scores_of(n, inputs, cells.bounds, self.behaviors) for n in self.networks]
        return cells.in_rows(np.mean(each, axis=0)).clip(0, 1)

    def state(self) -> State:
        arrays: Arrays = {}
        for number, network in enumerate(self.networks):
            arrays |= arrays_of(network.state_dict(), str(number))
        facts = {"stride": self.stride, "behaviors": self.behaviors, "outputs": self.outputs}
        return State(facts | {"count": len(self.networks), "scaling": asdict(self.scaling)}, arrays)

    @classmethod
    def restored(cls, state: State, settings: Settings) -> "Ensemble":
        facts, networks = state.settings, []
        scaling = Scaling(**facts["scaling"])
        for number in range(facts["count"]):
            network = network_for(settings, scaling.width, facts["outputs"])
            network.load_state_dict(tensors_of(state.arrays, str(number)))
            networks.append(network.to(device()).eval())
        return cls(facts["stride"], scaling, facts["behaviors"], facts["outputs"], networks)
