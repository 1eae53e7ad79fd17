"""An ensemble of networks that each learn from all folds but one.

A network sees scaled signals, averaged over cells of a few frames.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np
from torch import nn

from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.behavior.onsets.networks import (
    BATCH,
    WINDOW,
    TrainingSet,
    build_network,
    run_network,
    train_network,
)
from wingtrace.behavior.onsets.task import OnsetLabels, OnsetSettings
from wingtrace.core.arrays import Floats, Ints, Mask, Singles, expand_ranges
from wingtrace.core.choices import Loss
from wingtrace.core.state import ModelState
from wingtrace.core.tensors import Arrays, device, to_arrays, to_tensors

_SAMPLE_ROWS = 40_000  # from which the signals' scales are estimated
_GAPPY_SHARE = 0.02  # of missing rows, above which a signal gets an input that marks them
_FOLDS = 5
_PASSES, _MIN_STEPS, _MAX_STEPS = 30, 300, 2000  # unless `steps` is given


@dataclass(frozen=True, eq=False)
class Cells:
    """Each run of `rows` is cut into cells of `stride` frames. `bounds` counts cells."""

    rows: Rows
    stride: int
    firsts: Ints
    bounds: Ints

    @classmethod
    def split(cls, rows: Rows, stride: int) -> Self:
        counts = -(-np.diff(rows.bounds) // stride)
        run, within = expand_ranges(0 * counts, counts)
        firsts = rows.bounds[run] + stride * within
        return cls(rows, stride, firsts, np.append(0, np.cumsum(counts)))

    def __len__(self) -> int:
        return len(self.firsts)

    def means(self, values: Singles) -> Singles:
        """Average each cell's known values along the last axis; NaN if there is none."""
        is_known = np.isfinite(values)
        totals = np.add.reduceat(np.where(is_known, values, 0), self.firsts, axis=-1)
        counts = np.add.reduceat(is_known, self.firsts, axis=-1, dtype=np.float32)
        means: Singles = np.divide(totals, np.where(counts, counts, np.float32(np.nan)))
        return means

    def any(self, marks: Mask) -> Mask:
        return np.logical_or.reduceat(marks, self.firsts, axis=-1)

    def to_rows(self, values: Singles) -> Floats:
        """Interpolate (kinds, cells) values to every row, by cubics that stay within a run."""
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
class InputScaler:
    """Standardises signals, and marks where `gappy` ones are missing. Models store these names."""

    names: Sequence[str]
    middles: Sequence[float]
    spreads: Sequence[float]
    gappy: Sequence[str]

    @classmethod
    def fit(cls, recordings: Sequence[Signals]) -> Self:
        names, middles, spreads, gappy = list(recordings[0].values), [], [], []
        most = _SAMPLE_ROWS // len(recordings) + 1
        for name in names:
            known = np.concatenate([s.sample((name, 0), most) for s in recordings])
            if len(known) < (1 - _GAPPY_SHARE) * sum(min(len(s), most) for s in recordings):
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
        """Return (cells, width). The last column is 1, which tells a cell from padding."""
        inputs = np.ones((self.width, len(cells)), np.float32)
        for column, name in enumerate(self.names):
            scaled = (signals.values[name] - self.middles[column]) / self.spreads[column]
            means = cells.means(np.arcsinh(scaled))
            inputs[column] = np.nan_to_num(means).clip(-4, 4)
            if name in self.gappy:
                inputs[len(self.names) + self.gappy.index(name)] = np.isnan(means)
        return np.ascontiguousarray(inputs.T)


def _blur_starts(starts: Mask, rows: Rows, deviation: float, reach: int) -> Singles:
    """Put a Gaussian of height 1 around each start, cut off beyond `reach`."""
    kinds, middles = np.nonzero(starts)
    first, after = rows.limits(middles)
    start, near = expand_ranges(
        np.maximum(middles - reach, first), np.minimum(middles + reach + 1, after)
    )
    bells = np.zeros(starts.shape, np.float32)
    heights = np.exp(-0.5 * ((near - middles[start]) / deviation) ** 2).astype(np.float32)
    np.maximum.at(bells, (kinds[start], near), heights)
    return bells


def _make_training_set(
    recordings: Sequence[Signals],
    examples: Sequence[OnsetLabels],
    cells: Sequence[Cells],
    scaler: InputScaler,
    settings: OnsetSettings,
) -> TrainingSet:
    # The paper's bells are a fifth of the tolerance wide.
    deviation = settings.tolerance / (2.5 if settings.chosen_loss is Loss.ENTROPY else 5)
    parts = [
        (
            scaler.inputs(signals, grid),
            grid.means(_blur_starts(labels.starts, grid.rows, deviation, settings.tolerance)).T,
            grid.any(labels.starts).T,
            grid.means(labels.states.astype(np.float32)).T,
        )
        for signals, labels, grid in zip(recordings, examples, cells, strict=True)
    ]
    lengths = np.concatenate([np.diff(grid.bounds) for grid in cells])
    inputs, bells, starts, states = map(np.concatenate, zip(*parts, strict=True))
    return TrainingSet(inputs, bells, starts, states, np.append(0, np.cumsum(lengths)))


def _assign_folds(starts: Ints, recordings: Ints) -> Ints:
    """Give each cell its recording's fold; with too few, use blocks of equally many starts."""
    if len(np.unique(recordings[starts > 0])) >= _FOLDS:
        order = np.argsort(-np.bincount(recordings, starts), kind="stable")
        return np.argsort(order)[recordings] % _FOLDS
    places = np.flatnonzero(starts)
    between = (places[:-1] + places[1:] + 1) // 2
    passed = np.searchsorted(between, np.arange(len(starts)), "right")
    return passed * min(2 * _FOLDS, len(places)) // len(places) % _FOLDS


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The mean of the folds' networks. An LSTM is slow to train, so it has only the first."""

    stride: int
    scaler: InputScaler
    behaviors: int
    outputs: int
    networks: Sequence[nn.Module]

    @classmethod
    def fit(
        cls,
        recordings: Sequence[Signals],
        examples: Sequence[OnsetLabels],
        settings: OnsetSettings,
        progress: Callable[[str], None],
    ) -> tuple[Self, list[Floats]]:
        scaler = InputScaler.fit(recordings)
        behaviors = len(examples[0].starts)
        cells = [Cells.split(signals.rows, settings.stride) for signals in recordings]
        data = _make_training_set(recordings, examples, cells, scaler, settings)
        scored = np.concatenate([c.any(e.scored) for c, e in zip(cells, examples, strict=True)])
        owners = np.repeat(np.arange(len(cells)), list(map(len, cells)))
        folds = _assign_folds(data.starts.sum(axis=1), owners)
        usual = _PASSES * scored.sum() / (BATCH * WINDOW)
        steps = settings.steps or int(np.clip(usual, _MIN_STEPS, _MAX_STEPS))
        count = 1 if settings.is_recurrent else int(folds.max()) + 1
        held_out = np.full((behaviors, len(scored)), np.nan, np.float32)
        networks = []
        for fold in range(count):

            def report(step: int, fold: int = fold) -> None:
                if step % (100 if settings.is_recurrent else 500) == 0:
                    progress(f"Training: {(fold + step / steps) / count:.0%}")

            is_held = folds == fold
            network = train_network(data, scored & ~is_held, settings, steps, fold, report)
            scores = run_network(network, data.inputs, data.bounds, behaviors)
            held_out[:, is_held] = scores[:, is_held]
            networks.append(network)
        outputs = behaviors + data.states.shape[1]
        each = [grid.to_rows(held_out[:, owners == i]).clip(0, 1) for i, grid in enumerate(cells)]
        return cls(settings.stride, scaler, behaviors, outputs, networks), each

    def scores(self, signals: Signals) -> Floats:
        cells = Cells.split(signals.rows, self.stride)
        inputs = self.scaler.inputs(signals, cells)
        each = [run_network(n, inputs, cells.bounds, self.behaviors) for n in self.networks]
        return cells.to_rows(np.mean(each, axis=0)).clip(0, 1)

    def state(self) -> ModelState:
        arrays: Arrays = {}
        for number, network in enumerate(self.networks):
            arrays |= to_arrays(network.state_dict(), str(number))
        facts = {"stride": self.stride, "behaviors": self.behaviors, "outputs": self.outputs}
        return ModelState(
            facts | {"count": len(self.networks), "scaling": asdict(self.scaler)}, arrays
        )

    @classmethod
    def from_state(cls, state: ModelState, settings: OnsetSettings) -> Self:
        facts, networks = state.settings, []
        scaler = InputScaler(**facts["scaling"])
        for number in range(facts["count"]):
            network = build_network(settings, scaler.width, facts["outputs"])
            network.load_state_dict(to_tensors(state.arrays, str(number)))
            networks.append(network.to(device()).eval())
        return cls(facts["stride"], scaler, facts["behaviors"], facts["outputs"], networks)
