"""Points that a detector was sure of, but that cannot be right."""

import numpy as np

from wingtrace.behavior.kinematics.runs import (
    run_bounds,
    running_median,
    track_quantile,
    usual_step,
)
from wingtrace.core.arrays import Floats, Ints, Mask, is_seen, length_of

_SPIKE = 6.0  # times the usual distance from the line between a point's neighbours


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
