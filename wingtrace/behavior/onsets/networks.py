"""Networks from (sequences, time, inputs) to (sequences, outputs, time) logits.

Teaching one network from windows of the recordings, and running it over a whole one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as entropy

from wingtrace.behavior.onsets import losses
from wingtrace.behavior.onsets.settings import Settings
from wingtrace.core.arrays import Ints, Mask, Singles, ranges
from wingtrace.core.choices import Loss, OnsetMethod
from wingtrace.core.errors import InputError
from wingtrace.core.tensors import device, seeded, tensor

_RARE = -4.0  # the logit that every output begins with: nearly no frame is a start
_DILATIONS = (1, 2, 4, 8, 16, 32, 1)
_DROPPED = 0.2  # of the channels, in training

WINDOW, BATCH = 192, 10  # cells, and windows in a step
_MARGIN, _AT_ONCE = 48, 64
_RATE, _WARM_UP, _DECAY = 0.01, 0.05, 0.1
_STATE_WEIGHT = 0.3
_PACE, _GAIN, _SHIFT = 0.2, 0.1, 0.3  # how much a window is varied


class Recurrent(nn.Module):
    """Kwak et al.'s: a dense layer, ReLU, batch normalisation, two LSTM layers and a dense one."""

    def __init__(self, inputs: int, outputs: int, hidden: int, bidirectional: bool) -> None:
        super().__init__()
        self.entry, self.norm = nn.Linear(inputs, hidden), nn.BatchNorm1d(hidden)
        self.lstm = nn.LSTM(hidden, hidden, 2, batch_first=True, bidirectional=bidirectional)
        self.exit = nn.Linear(hidden * (1 + bidirectional), outputs)
        nn.init.constant_(self.exit.bias, _RARE)

    def forward(self, inputs: Tensor) -> Tensor:
        entered = self.entry(inputs).relu()
        states = self.lstm(self.norm(entered.flatten(0, 1)).view_as(entered))[0]
        logits: Tensor = self.exit(states).transpose(1, 2)
        return logits


class Convolutional(nn.Module):
    """Residual layers of convolutions in time, each reaching twice as far as the one before."""

    def __init__(self, inputs: int, outputs: int, hidden: int) -> None:
        super().__init__()
        self.entry = nn.Sequential(
            nn.Dropout1d(_DROPPED), nn.Conv1d(inputs, hidden, 1), nn.BatchNorm1d(hidden), nn.ReLU()
        )
        self.layers = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(hidden, hidden, 3, padding=step, dilation=step, bias=False),
                nn.BatchNorm1d(hidden),
                nn.ReLU(),
                nn.Dropout1d(_DROPPED),
            )
            for step in _DILATIONS
        )
        self.exit = nn.Conv1d(hidden, outputs, 1)
        nn.init.constant_(self.exit.get_parameter("bias"), _RARE)

    def forward(self, inputs: Tensor) -> Tensor:
        states = self.entry(inputs.transpose(1, 2).contiguous())
        for layer in self.layers:
            states = states + layer(states)
        logits: Tensor = self.exit(states)
        return logits


def network_for(settings: Settings, inputs: int, outputs: int) -> nn.Module:
    if settings.is_recurrent:
        return Recurrent(inputs, outputs, settings.units, settings.method is OnsetMethod.LSTM)
    return Convolutional(inputs, outputs, settings.units)


@dataclass(frozen=True, eq=False)
class Course:
    """All recordings' cells, end to end. `bounds` are those of the runs."""

    inputs: Singles  # (cells, inputs)
    bells: Singles  # (cells, behaviors)
    starts: Mask  # (cells, behaviors)
    states: Singles  # (cells, labelled behaviors)
    bounds: Ints


def _windows(wanted: Ints, anchors: Ints, bounds: Ints) -> tuple[Ints, Mask]:
    """(windows, time) cells, and which of them lie in the run of each window's anchor."""
    run = np.searchsorted(bounds, anchors, "right")
    cells = np.clip(wanted, bounds[run - 1, None], bounds[run, None] - 1)
    return cells, cells == wanted


def _loss(
    logits: Tensor, course: Course, cells: Ints, counted: Mask, settings: Settings, done: float
) -> Tensor:
    weights = tensor(counted)[:, None]
    bells, starts, states = (
        tensor(own[cells]).transpose(1, 2) * weights
        for own in (course.bells, course.starts, course.states)
    )
    behaviors = bells.shape[1]
    if settings.chosen_loss is Loss.ENTROPY:
        of_states = entropy(logits[:, behaviors:], states, weights)
        return entropy(logits[:, :behaviors], bells, weights) + _STATE_WEIGHT * of_states
    scores, tolerance = logits[:, :behaviors].sigmoid() * weights, settings.tolerance
    return losses.combined(
        settings.chosen_loss, scores, bells, starts, tolerance / settings.stride, done
    )


def trained(
    course: Course,
    learnt: Mask,
    settings: Settings,
    steps: int,
    seed: int,
    progress: Callable[[int], None],
) -> nn.Module:
    """From the `learnt` cells. Every window is sped up or slowed, and its signals rescaled."""
    rng, offered = np.random.default_rng([settings.seed, seed]), np.flatnonzero(learnt)
    length = min(WINDOW, int(np.diff(course.bounds).max()) + _MARGIN)
    width, outputs = course.inputs.shape[1], course.bells.shape[1] + course.states.shape[1]
    with seeded(int(rng.integers(2**31))):
        network = network_for(settings, width, outputs).to(device())
        peak = _RATE * min(48 / settings.units, 1)
        optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_DECAY, fused=True)
        for step in range(steps):
            progress(step)
            done = step / steps
            optimiser.param_groups[0]["lr"] = peak * min(0.1 + done / _WARM_UP, 1 - done)
            anchors = rng.choice(offered, BATCH)
            pace = np.exp(rng.uniform(-_PACE, _PACE, (BATCH, 1)))
            if settings.chosen_loss is Loss.MATCHING:  # a start must not be skipped or doubled
                pace[:] = 1
            along = np.round(pace * (np.arange(length) - length // 2)).astype(np.int64)
            cells, is_there = _windows(anchors[:, None] + along, anchors, course.bounds)
            gains, shifts = torch.randn(2, BATCH, 1, width).to(device())
            inputs = tensor(course.inputs[cells]) * (1 + _GAIN * gains) + _SHIFT * shifts
            logits = network(inputs * tensor(is_there)[..., None])
            loss = _loss(logits, course, cells, is_there & learnt[cells], settings, done)
            if not torch.isfinite(loss):
                raise InputError("training has diverged.", "Train again with another --seed.")
            optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
            optimiser.step()
    return network.eval()


def scores_of(network: nn.Module, inputs: Singles, bounds: Ints, behaviors: int) -> Singles:
    """(behaviors, cells), from overlapping windows as long as those that it learnt from."""
    core = min(WINDOW - 2 * _MARGIN, int(np.diff(bounds).max()))
    counts = -(-np.diff(bounds) // core)
    run, number = ranges(0 * counts, counts)
    firsts, scores = bounds[run] + core * number, np.empty((len(inputs), behaviors), np.float32)
    for start in range(0, len(firsts), _AT_ONCE):
        anchors = firsts[start : start + _AT_ONCE]
        wanted = anchors[:, None] + np.arange(-_MARGIN, core + _MARGIN)
        cells, is_there = _windows(wanted, anchors, bounds)
        with torch.inference_mode():
            logits = network(tensor(inputs[cells] * is_there[..., None]))[:, :behaviors]
        is_there[:, :_MARGIN] = is_there[:, -_MARGIN:] = False
        scores[cells[is_there]] = logits.sigmoid().transpose(1, 2).cpu().numpy()[is_there]
    return scores.T
