"""Networks that each learn from all folds but one, and whose scores are averaged.

A recording as a network takes it: scaled signals, averaged over cells of a few frames.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

import numpy as np
from torch import nn

from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.behavior.onsets import networks as training
from wingtrace.behavior.onsets.examples import Examples
from wingtrace.behavior.onsets.networks import network_for
from wingtrace.behavior.onsets.settings import Settings
from wingtrace.core.arrays import Floats, Ints, Mask, Singles, ranges
from wingtrace.core.choices import Loss
from wingtrace.core.state import State
from wingtrace.core.tensors import Arrays, arrays_of, device, tensors_of

_SAMPLE, _OFTEN = 40_000, 0.02

_FOLDS = 5
_PASSES, _LEAST_STEPS, _MOST_STEPS = 30, 300, 2000


@dataclass(frozen=True, eq=False)
class Cells:
    """Each run of `rows` is cut into cells of `stride` frames. `bounds` counts cells."""

    rows: Rows
    stride: int
    firsts: Ints
    bounds: Ints

    @classmethod
    def of(cls, rows: Rows, stride: int) -> "Cells":
        counts = -(-np.diff(rows.bounds) // stride)
        run, within = ranges(0 * counts, counts)
        firsts = rows.bounds[run] + stride * within
        return cls(rows, stride, firsts, np.append(0, np.cumsum(counts)))

    def __len__(self) -> int:
        return len(self.firsts)

    def means(self, values: Singles) -> Singles:
        """Of the known values along the last axis; NaN if there is none."""
        is_known = np.isfinite(values)
        totals = np.add.reduceat(np.where(is_known, values, 0), self.firsts, axis=-1)
        counts = np.add.reduceat(is_known, self.firsts, axis=-1, dtype=np.float32)
        means: Singles = np.divide(totals, np.where(counts, counts, np.float32(np.nan)))
        return means

    def any(self, marks: Mask) -> Mask:
        return np.logical_or.reduceat(marks, self.firsts, axis=-1)

    def in_rows(self, values: Singles) -> Floats:
        """(kinds, cells) values in every row, by cubics that stay within a run."""
        every = np.arange(len(self.rows))
        run = np.searchsorted(self.rows.bounds, every, "right") - 1
        place = (every - self.rows.bounds[run] - (self.stride - 1) / 2) / self.stride
        before = np.floor(place).astype(np.int64)
        t, first, last = place - before, self.bounds[run], self.bounds[run + 1] - 1
        weights = (  # Catmull-Rom's
            t * (t * (2 - t) - 1) / 2,
            (t * t * (3 * t - 5) + 2) / 2,
            t * (t * (4 - 3 * t) + 1) / 2,
            t * t * (t - 1) / 2,
        )
        spread = np.zeros((len(values), len(every)))
        for step, weight in enumerate(weights, -1):
            spread += weight * values[:, np.clip(first + before + step, first, last)]
        return spread


@dataclass(frozen=True)
class Scaler:
    """Puts each signal's usual values near 0 and 1. `gappy` ones also say where they are known."""

    names: Sequence[str]
    middles: Sequence[float]
    spreads: Sequence[float]
    gappy: Sequence[str]

    @classmethod
    def of(cls, recordings: Sequence[Signals]) -> "Scaling":
        names, middles, spreads, gappy = list(recordings[0].values), [], [], []
        most = _SAMPLE // len(recordings) + 1
        for name in names:
            known = np.concatenate([own.sample((name, 0), most) for own in recordings])
            if len(known) < (1 - _OFTEN) * sum(min(len(own), most) for own in recordings):
                gappy.append(name)
            known = known if len(known) else np.zeros(1)
            low, middle, high = np.quantile(known, [0.16, 0.5, 0.84]).tolist()
            middles.append(middle)
            spreads.append(max((high - low) / 2, 0.3 * float(known.std())) or 1.0)
        return cls(names, middles, spreads, gappy)

    @property
    def width(self) -> int:
        return len(self.names) + len(self.gappy) + 1

    def inputs(self, signals: Signals, cells: Cells) -> Singles:
        """(cells, width). The last column is 1, which tells a cell from the padding of a window."""
        inputs = np.ones((self.width, len(cells)), np.float32)
        for column, name in enumerate(self.names):
            scaled = (signals.values[name] - self.middles[column]) / self.spreads[column]
            means = cells.means(np.arcsinh(scaled))
            inputs[column] = np.nan_to_num(means).clip(-4, 4)
            if name in self.gappy:
                inputs[len(self.names) + self.gappy.index(name)] = np.isnan(means)
        return np.ascontiguousarray(inputs.T)


def blurred(starts: Mask, rows: Rows, deviation: float, reach: int) -> Singles:
    """(behaviors, rows): around each start a bell of height 1, cut off beyond `reach`."""
    kinds, middles = np.nonzero(starts)
    first, after = rows.limits(middles)
    start, near = ranges(np.maximum(middles - reach, first), np.minimum(middles + reach + 1, after))
    bells = np.zeros(starts.shape, np.float32)
    heights = np.exp(-0.5 * ((near - middles[start]) / deviation) ** 2).astype(np.float32)
    np.maximum.at(bells, (kinds[start], near), heights)
    return bells


def _course(
    recordings: Sequence[Signals],
    examples: Sequence[Examples],
    cells: Sequence[Cells],
    scaler: Scaler,
    settings: Settings,
) -> training.Course:
    # The paper's bells are a fifth of the tolerance wide.
    deviation = settings.tolerance / (2.5 if settings.chosen_loss is Loss.ENTROPY else 5)
    parts = [
        (
            scaler.inputs(signals, grid),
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
    scaler: Scaler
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
        scaler, behaviors = Scaler.fit(recordings), len(examples[0].starts)
        cells = [Cells.of(own.rows, settings.stride) for own in recordings]
        course = _course(recordings, examples, cells, scaler, settings)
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
        return cls(settings.stride, scaler, behaviors, outputs, networks), [
            grid.in_rows(unseen[:, owners == index]).clip(0, 1) for index, grid in enumerate(cells)
        ]

    def scores(self, signals: Signals) -> Floats:
        cells = Cells.of(signals.rows, self.stride)
        inputs = self.scaler.inputs(signals, cells)
        each = [training.scores_of(n, inputs, cells.bounds, self.behaviors) for n in self.networks]
        return cells.in_rows(np.mean(each, axis=0)).clip(0, 1)

    def state(self) -> State:
        arrays: Arrays = {}
        for number, network in enumerate(self.networks):
            arrays |= arrays_of(network.state_dict(), str(number))
        facts = {"stride": self.stride, "behaviors": self.behaviors, "outputs": self.outputs}
        return State(facts | {"count": len(self.networks), "scaling": asdict(self.scaler)}, arrays)

    @classmethod
    def restored(cls, state: State, settings: Settings) -> "Ensemble":
        facts, networks = state.settings, []
        scaler = Scaler(**facts["scaling"])
        for number in range(facts["count"]):
            network = network_for(settings, scaler.width, facts["outputs"])
            network.load_state_dict(tensors_of(state.arrays, str(number)))
            networks.append(network.to(device()).eval())
        return cls(facts["stride"], scaler, facts["behaviors"], facts["outputs"], networks)
