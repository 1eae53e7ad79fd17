"""The networks that score starts, the losses of Kwak et al. (2020), and training.

Networks map (sequences, time, inputs) to (sequences, outputs, time) logits. Losses take scores from
0 to 1, are summed over behaviours and time, and averaged over the sequences.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as entropy

from wingtrace.behavior.onsets.matching import find_peaks, match_starts
from wingtrace.behavior.onsets.task import OnsetSettings
from wingtrace.core.arrays import Ints, Mask, Singles, expand_ranges
from wingtrace.core.choices import Loss, OnsetMethod
from wingtrace.core.errors import InputError
from wingtrace.core.tensors import device, seed_torch, to_floats, to_tensor

_INITIAL_LOGIT = -4.0  # of every output, since nearly no frame is a start
_DILATIONS = (1, 2, 4, 8, 16, 32, 1)  # together they reach 64 cells either way
_DROPOUT = 0.2  # of the channels
WINDOW, BATCH = 192, 10  # cells, and windows in a step
_MARGIN_CELLS = 48  # at each end of a window, that give context but are not scored
_INFERENCE_BATCH = 64  # windows
_LEARNING_RATE, _WEIGHT_DECAY = 0.01, 0.1  # of AdamW
_WARM_UP = 0.05  # of the steps
_STATE_WEIGHT = 0.3  # of the loss on which behaviour is under way, beside that on starts
_PACE, _GAIN, _SHIFT = 0.2, 0.1, 0.3  # augmentation of the log speed, and of the scaled signals
_HIT_REWARD, _FALSE_COST, _MISS_COST = 4.0, 1.0, 2.0  # in the matching loss
_PEAK_THRESHOLD = 0.3  # the score from which it counts a peak
_EPSILON = 1e-3  # gives a sequence without starts a distribution
_SHARE_DECAYS = 80  # of the per-frame loss: the paper has one every five of its 400 epochs


class Recurrent(nn.Module):
    """Kwak et al.'s: a dense layer, ReLU, batch normalisation, two LSTM layers and a dense one."""

    def __init__(self, inputs: int, outputs: int, hidden: int, bidirectional: bool) -> None:
        super().__init__()
        self.entry, self.norm = nn.Linear(inputs, hidden), nn.BatchNorm1d(hidden)
        self.lstm = nn.LSTM(hidden, hidden, 2, batch_first=True, bidirectional=bidirectional)
        self.exit = nn.Linear(hidden * (1 + bidirectional), outputs)
        nn.init.constant_(self.exit.bias, _INITIAL_LOGIT)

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
            nn.Dropout1d(_DROPOUT), nn.Conv1d(inputs, hidden, 1), nn.BatchNorm1d(hidden), nn.ReLU()
        )
        self.layers = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(hidden, hidden, 3, padding=step, dilation=step, bias=False),
                nn.BatchNorm1d(hidden),
                nn.ReLU(),
                nn.Dropout1d(_DROPOUT),
            )
            for step in _DILATIONS
        )
        self.exit = nn.Conv1d(hidden, outputs, 1)
        nn.init.constant_(self.exit.get_parameter("bias"), _INITIAL_LOGIT)

    def forward(self, inputs: Tensor) -> Tensor:
        states = self.entry(inputs.transpose(1, 2).contiguous())
        for layer in self.layers:
            states = states + layer(states)
        logits: Tensor = self.exit(states)
        return logits


def build_network(settings: OnsetSettings, inputs: int, outputs: int) -> nn.Module:
    if settings.is_recurrent:
        return Recurrent(inputs, outputs, settings.units, settings.method is OnsetMethod.LSTM)
    return Convolutional(inputs, outputs, settings.units)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """All recordings' cells, end to end. `bounds` are those of the runs."""

    inputs: Singles  # (cells, inputs)
    bells: Singles  # (cells, behaviors): a Gaussian around each start
    starts: Mask  # (cells, behaviors)
    states: Singles  # (cells, labelled behaviors)
    bounds: Ints


def _windows(wanted: Ints, anchors: Ints, bounds: Ints) -> tuple[Ints, Mask]:
    """Return (windows, time) cells, and which of them lie in the run of each window's anchor."""
    run = np.searchsorted(bounds, anchors, "right")
    cells = np.clip(wanted, bounds[run - 1, None], bounds[run, None] - 1)
    return cells, cells == wanted


def _loss(
    logits: Tensor,
    data: TrainingSet,
    cells: Ints,
    counted: Mask,
    settings: OnsetSettings,
    done: float,
) -> Tensor:
    weights = to_tensor(counted)[:, None]
    bells, starts, states = (
        to_tensor(labels[cells]).transpose(1, 2) * weights
        for labels in (data.bells, data.starts, data.states)
    )
    behaviors = bells.shape[1]
    if settings.chosen_loss is Loss.ENTROPY:
        of_states = entropy(logits[:, behaviors:], states, weights)
        return entropy(logits[:, :behaviors], bells, weights) + _STATE_WEIGHT * of_states
    scores = logits[:, :behaviors].sigmoid() * weights
    tolerance = settings.tolerance / settings.stride
    return combined_loss(settings.chosen_loss, scores, bells, starts, tolerance, done)


def train_network(
    data: TrainingSet,
    is_training: Mask,
    settings: OnsetSettings,
    steps: int,
    seed: int,
    progress: Callable[[int], None],
) -> nn.Module:
    """Train on windows of the training cells, each varied in speed, gain and offset."""
    rng = np.random.default_rng([settings.seed, seed])
    offered = np.flatnonzero(is_training)
    length = min(WINDOW, int(np.diff(data.bounds).max()) + _MARGIN_CELLS)
    width, outputs = data.inputs.shape[1], data.bells.shape[1] + data.states.shape[1]
    with seed_torch(int(rng.integers(2**31))):
        network = build_network(settings, width, outputs).to(device())
        peak = _LEARNING_RATE * min(48 / settings.units, 1)
        optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY, fused=True)
        for step in range(steps):
            progress(step)
            done = step / steps
            optimiser.param_groups[0]["lr"] = peak * min(0.1 + done / _WARM_UP, 1 - done)
            anchors = rng.choice(offered, BATCH)
            pace = np.exp(rng.uniform(-_PACE, _PACE, (BATCH, 1)))
            if settings.chosen_loss is Loss.MATCHING:  # a start must not be skipped or doubled
                pace[:] = 1
            along = np.round(pace * (np.arange(length) - length // 2)).astype(np.int64)
            cells, is_there = _windows(anchors[:, None] + along, anchors, data.bounds)
            gains, shifts = torch.randn(2, BATCH, 1, width).to(device())
            inputs = to_tensor(data.inputs[cells]) * (1 + _GAIN * gains) + _SHIFT * shifts
            logits = network(inputs * to_tensor(is_there)[..., None])
            loss = _loss(logits, data, cells, is_there & is_training[cells], settings, done)
            if not torch.isfinite(loss):
                raise InputError("training has diverged.", "Train again with another `seed`.")
            optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
            optimiser.step()
    return network.eval()


def run_network(network: nn.Module, inputs: Singles, bounds: Ints, behaviors: int) -> Singles:
    """Score (behaviors, cells), in overlapping windows as long as those of training."""
    core = min(WINDOW - 2 * _MARGIN_CELLS, int(np.diff(bounds).max()))
    counts = -(-np.diff(bounds) // core)
    run, number = expand_ranges(0 * counts, counts)
    firsts = bounds[run] + core * number
    scores = np.empty((len(inputs), behaviors), np.float32)
    for start in range(0, len(firsts), _INFERENCE_BATCH):
        anchors = firsts[start : start + _INFERENCE_BATCH]
        wanted = anchors[:, None] + np.arange(-_MARGIN_CELLS, core + _MARGIN_CELLS)
        cells, is_there = _windows(wanted, anchors, bounds)
        with torch.inference_mode():
            logits = network(to_tensor(inputs[cells] * is_there[..., None]))[:, :behaviors]
        is_there[:, :_MARGIN_CELLS] = is_there[:, -_MARGIN_CELLS:] = False
        scores[cells[is_there]] = logits.sigmoid().transpose(1, 2).cpu().numpy()[is_there]
    return scores.T


def per_frame_loss(scores: Tensor, bells: Tensor) -> Tensor:
    return (scores - bells).square().sum() / len(scores)


def wasserstein_loss(scores: Tensor, bells: Tensor, epsilon: float = _EPSILON) -> Tensor:
    """Return the squared difference of the cumulative distributions."""
    found, true = ((values + epsilon).cumsum(dim=-1) for values in (scores, bells))
    return (found / found[..., -1:] - true / true[..., -1:]).square().sum() / len(scores)


def matching_loss(
    scores: Tensor, starts: Tensor, tolerance: float, threshold: float = _PEAK_THRESHOLD
) -> Tensor:
    """With the best matching held fixed, reward each matched peak and charge for the rest."""
    sequences, behaviors, length = scores.shape
    places = (np.arange(sequences * behaviors)[:, None] * 2 * length + np.arange(length)).ravel()
    found = find_peaks(to_floats(scores).ravel(), places, threshold, min(tolerance, length))
    true = np.flatnonzero(to_floats(starts))
    one, other = match_starts(places[true], places[found], min(tolerance, length))
    slopes, misses = np.zeros((2, len(places)))
    slopes[found], misses[true] = _FALSE_COST, _MISS_COST
    slopes[found[other]] = -_HIT_REWARD * (tolerance - np.abs(true[one] - found[other]))
    misses[true[one]] = 0
    slope, miss = (scores.new_tensor(costs).reshape(scores.shape) for costs in (slopes, misses))
    weights = 1 / starts.sum(dim=-1, keepdim=True).clamp(min=1)
    return (weights * (slope * scores + miss)).sum() / sequences


def per_frame_share(loss: Loss, done: float) -> float:
    """Return the paper's lambda, when the share `done` of the training is over."""
    if loss is Loss.MATCHING:  # at first there are no peaks to match
        return max(0.99 * 0.9 ** int(done * _SHARE_DECAYS), 0.5)
    return 0.5 if loss is Loss.WASSERSTEIN else 1.0


def combined_loss(
    loss: Loss, scores: Tensor, bells: Tensor, starts: Tensor, tolerance: float, done: float
) -> Tensor:
    share = per_frame_share(loss, done)
    structured = torch.zeros(())
    if loss is Loss.MATCHING:
        structured = matching_loss(scores, starts, tolerance)
    elif loss is Loss.WASSERSTEIN:
        structured = wasserstein_loss(scores, bells)
    return share * per_frame_loss(scores, bells) + (1 - share) * structured
