"""Derivatives from a polynomial that is fitted around each frame.

This is a tapered Savitzky-Golay filter. scipy's takes neither weights nor missing frames.

Stretches of rows that belong together. Rows are always sorted by track, then frame.

Points that a detector was sure of, but that cannot be right.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wingtrace.core.arrays import Floats, Ints, Mask, is_seen, length_of
from wingtrace.core.jit import kernel

LEAST_REACH = 3  # samples either side: a quintic needs seven to leave a residual
_TERMS = 6

_SPIKE = 6.0  # times the usual distance from the line between a point's neighbours


def run_bounds(tracks: Ints, frames: Ints, longest_step: float = np.inf) -> Ints:
    """Run i is rows `[bounds[i], bounds[i + 1])`: one track, with no longer step in frames."""
    breaks = np.flatnonzero((np.diff(tracks) != 0) | (np.diff(frames) > longest_step)) + 1
    return np.unique(np.concatenate([[0], breaks, [len(frames)]]))


def usual_step(tracks: Ints, frames: Ints) -> int:
    """1, unless only every so many frames were digitised."""
    steps = np.diff(frames)[np.diff(tracks) == 0]
    return int(np.quantile(steps, 0.25, method="lower")) if len(steps) else 1


def running_median(values: Floats, bounds: Ints, reach: int) -> Floats:
    """Among each row's nearest rows of the same run; at its ends the window slides inward."""
    counts = np.diff(bounds)
    first, last = np.repeat(bounds[:-1], counts), np.repeat(bounds[1:] - 1, counts)
    starts = np.maximum(np.minimum(np.arange(len(values)) - reach, last - 2 * reach), first)
    sizes = np.minimum(last - first + 1, 2 * reach + 1)
    windows = np.stack([values[starts + k % sizes] for k in range(2 * reach + 1)], axis=-1)
    windows.partition(reach, axis=-1)
    return windows[..., reach]


def track_quantile(values: Floats, tracks: Ints, share: float) -> Floats:
    """For each row, the quantile of its track's known values."""
    quantiles: Floats = pd.Series(values).groupby(tracks).quantile(share).loc[tracks].to_numpy()
    return quantiles


@dataclass(frozen=True, eq=False)
class Smoothed:
    """Rates are per frame. Rows without a value are NaN throughout."""

    values: Floats
    first: Floats
    second: Floats
    first_error: Floats  # the standard error of the length of `first`
    near_end: Mask  # the window is one-sided or cut short
    near_gap: Mask  # the window lacks frames


@kernel
def _orthogonal_basis(places: Floats, terms: int, weighted: Floats, recurrence: Floats) -> None:
    """Polynomials that are orthogonal under the taper, by their three-term recurrence.

    Fills `weighted` with taper times polynomial, and `recurrence` with shift, scale and norm.
    """
    count = len(places)
    before, now = np.zeros(count), np.ones(count)
    for k in range(terms):
        norm = moment = 0.0
        for j in range(count):
            weighted[j, k] = (1 - places[j] * places[j]) ** 2 * now[j]
            norm += weighted[j, k] * now[j]
            moment += weighted[j, k] * now[j] * places[j]
        shift, scale = moment / norm, norm / recurrence[k - 1, 2] if k else 0.0
        recurrence[k, 0], recurrence[k, 1], recurrence[k, 2] = shift, scale, norm
        for j in range(count):
            before[j], now[j] = now[j], (places[j] - shift) * now[j] - scale * before[j]


@kernel
def _project(
    values: Floats, terms: int, weighted: Floats, recurrence: Floats, fitted: Floats, power: Floats
) -> float:
    """Fills the coefficients and each term's sum of squares; returns the residual's."""
    residual = 0.0
    for k in range(terms):
        power[k] = 0.0
    for axis in range(values.shape[1]):
        # Spelt out, so that the sums stay in registers: this loop is nearly all of the cost.
        c0 = c1 = c2 = c3 = c4 = c5 = 0.0
        for j in range(len(values)):
            value = values[j, axis] - values[0, axis]
            c0 += weighted[j, 0] * value
            c1 += weighted[j, 1] * value
            c2 += weighted[j, 2] * value
            c3 += weighted[j, 3] * value
            c4 += weighted[j, 4] * value
            c5 += weighted[j, 5] * value
            residual += weighted[j, 0] * value * value
        sums = (c0, c1, c2, c3, c4, c5)
        for k in range(terms):
            fitted[k, axis] = sums[k] / recurrence[k, 2]
            power[k] += sums[k] * fitted[k, axis]
            residual -= sums[k] * fitted[k, axis]
        fitted[0, axis] += values[0, axis]
    return max(residual, 0.0)


@kernel
def _fit_runs(
    frames: Ints, values: Floats, bounds: Ints, reach: int, step: int, out: Floats, notes: Floats
) -> None:
    """`out` is (3, rows, axes) and starts at 0; `notes` are the last three fields of Smoothed."""
    most = min(2 * reach + 1, len(frames))
    places, weighted = np.zeros(most), np.zeros((most, _TERMS))
    recurrence, power = np.zeros((_TERMS, 3)), np.zeros(_TERMS)
    fitted = np.zeros((_TERMS, values.shape[1]))
    holds_full_basis, residual = False, 0.0
    for run in range(len(bounds) - 1):
        start, stop = bounds[run], bounds[run + 1]
        half = min(float(reach), (frames[stop - 1] - frames[start]) / 2)
        width, low, high, last_middle = half + step, start, start, -np.inf
        for row in range(start, stop):
            middle = min(max(float(frames[row]), frames[start] + half), frames[stop - 1] - half)
            while frames[low] < middle - half:
                low += 1
            while high < stop and frames[high] <= middle + half:
                high += 1
            count = high - low
            terms = min(_TERMS, max(count - 1, min(count, 3)))
            if middle != last_middle:
                is_full = count == 2 * reach + 1
                if not (is_full and holds_full_basis):
                    for j in range(count):
                        places[j] = (frames[low + j] - middle) / width
                    _orthogonal_basis(places[:count], terms, weighted, recurrence)
                residual = _project(values[low:high], terms, weighted, recurrence, fitted, power)
                holds_full_basis, last_middle = is_full, middle
            place = (frames[row] - middle) / width
            # Off centre the high terms magnify noise and bobbing, so there they count only as far
            # as they stand out from the residual. On a clean path they all do.
            caution = min(1.0, 3 * abs(place) + 3 * (1 - half / reach))
            trusted = 2 if 2 * half < reach else 3 if half < reach else 4
            p, dp, ddp, q, dq, ddq, spread = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
            for k in range(terms):
                share = 1.0
                if k >= trusted and residual > 0:
                    share -= caution * (1 - (power[k] / (power[k] + residual)) ** 2)
                for axis in range(values.shape[1]):
                    out[0, row, axis] += share * fitted[k, axis] * p
                    out[1, row, axis] += share * fitted[k, axis] * dp / width
                    out[2, row, axis] += share * fitted[k, axis] * ddp / (width * width)
                spread += (share * dp) ** 2 / recurrence[k, 2]
                lever, scale = place - recurrence[k, 0], recurrence[k, 1]
                ddp, ddq = lever * ddp + 2 * dp - scale * ddq, ddp
                dp, dq = lever * dp + p - scale * dq, dp
                p, q = lever * p - scale * q, p
            for axis in range(values.shape[1]):
                if terms < 2:
                    out[1, row, axis] = np.nan
                if terms < 3 or 2 * half < reach:
                    out[2, row, axis] = np.nan
            notes[0, row] = np.sqrt(spread * residual / max(count - terms, 1)) / width
            notes[1, row] = place != 0 or half < reach
            notes[2, row] = count < (2 * half) // step + 1


def reach_of(window: float, step: int) -> int:
    """Frames either side of the middle of a window, in whole steps."""
    return max(round(window / 2 / step), LEAST_REACH) * step


def smooth(tracks: Ints, frames: Ints, values: Floats, window: float) -> Smoothed:
    """Fit (rows, axes) `values` over `window` frames.

    A gap of over an eighth of the window ends a run, and no fit reaches across it. A run shorter
    than half the window has no second derivative.
    """
    seen = is_seen(values)
    tracks, frames = tracks[seen], frames[seen]
    step = usual_step(tracks, frames)
    reach = reach_of(window, step)
    bounds = run_bounds(tracks, frames, step + reach // 4)
    out, notes = np.zeros((3, len(frames), values.shape[1])), np.zeros((3, len(frames)))
    _fit_runs(frames, np.ascontiguousarray(values[seen]), bounds, reach, step, out, notes)
    all_out, all_notes = np.full((3, *values.shape), np.nan), np.full((3, len(values)), np.nan)
    all_out[:, seen], all_notes[:, seen] = out, notes
    error, near_end, near_gap = all_notes
    return Smoothed(all_out[0], all_out[1], all_out[2], error, near_end == 1, near_gap != 0)


def blanked(values: Floats, wrong: Mask) -> Floats:
    return np.where(wrong[:, None], np.nan, values)


def spikes(tracks: Ints, frames: Ints, points: Floats) -> Mask:
    """Points at a sudden jump: a spike with its neighbours, or both sides of a step."""
    wrong, rows = np.zeros(len(points), bool), np.flatnonzero(is_seen(points))
    inner = np.flatnonzero(tracks[rows[:-2]] == tracks[rows[2:]])
    before, here, after = rows[inner], rows[inner + 1], rows[inner + 2]
    if not len(here):
        return wrong
    lead, lag = frames[here] - frames[before], frames[after] - frames[here]
    arriving = (points[here] - points[before]) / lead[:, None]
    leaving = (points[after] - points[here]) / lag[:, None]
    # As an acceleration, so that a bend which is hidden in a gap does not count as a jump.
    kink = length_of(leaving - arriving) / (lead + lag)
    bounds = run_bounds(tracks[here], frames[here])
    counts = np.diff(bounds)
    # The mean keeps the threshold above zero for an animal that mostly sits still.
    usual = np.maximum(
        running_median(kink, bounds, 5),
        np.repeat(np.add.reduceat(kink, bounds[:-1]) / counts, counts) / 2,
    )
    pace = running_median(length_of(arriving), bounds, 3)
    # Anything may have happened in a long gap.
    is_close = lead + lag <= 6 * usual_step(tracks[rows], frames[rows])
    wrong[here] = is_close & (kink > _SPIKE * usual + pace / 2 / (lead + lag))
    # A track's first and last points have no kink of their own, and share their neighbour's.
    wrong[before[bounds[:-1]]] = wrong[here[bounds[:-1]]]
    wrong[after[bounds[1:] - 1]] = wrong[here[bounds[1:] - 1]]
    return wrong


def flips(tracks: Ints, frames: Ints, vectors: Floats) -> Mask:
    """Vectors over 60 degrees from those around them, as when left and right are mistaken."""
    wrong, seen = np.zeros(len(vectors), bool), length_of(vectors) > 0
    known = vectors[seen]
    usual = running_median(known, run_bounds(tracks[seen], frames[seen], 10), 5)
    wrong[seen] = np.sum(known * usual, axis=1) < 0.5 * length_of(known) * length_of(usual)
    return wrong


def stretched(tracks: Ints, vectors: Floats) -> Mask:
    """Where a rigid part is under half or over twice its usual length."""
    lengths = length_of(vectors)
    usual = track_quantile(lengths, tracks, 0.5)
    return (lengths <= usual / 2) | (lengths > 2 * usual)


def out_of_reach(tracks: Ints, vectors: Floats) -> Mask:
    """Where a wing is much longer than when it is spread."""
    lengths = length_of(vectors)
    return lengths > 1.5 * track_quantile(lengths, tracks, 0.8)
