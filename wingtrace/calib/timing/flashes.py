"""The offset between two videos that show the same flashes."""

import numpy as np

from wingtrace.calib.timing.sound import Match
from wingtrace.core.arrays import Floats, Singles

_CLEAR, _LEAST_JUMP = 10.0, 0.02  # times the usual change; of the range of brightness
_MOST_FLASHES = 200


def _rises(brightness: Floats, least: float) -> Floats:
    """The frames, with their fractions, at which it jumps up."""
    jumps = np.diff(brightness, prepend=brightness[0])
    paired = np.maximum(jumps, 0) + np.append(np.maximum(jumps[1:], 0), 0)
    usual = float(np.quantile(np.abs(jumps), 0.7))
    is_high = paired > max(_CLEAR * usual, 0.4 * paired.max(), least)
    firsts = np.flatnonzero(is_high & ~np.roll(is_high, 1))
    rises = np.maximum(np.append(jumps, [0, 0])[firsts[:, None] + np.arange(3)], 0)
    # A light that comes on during an exposure raises that frame by a part of the whole.
    frames: Floats = firsts + rises @ np.arange(3) / rises.sum(axis=1) - 0.5
    sudden: Floats = frames[rises.max(axis=1, initial=0) > 0.45 * rises.sum(axis=1)]
    return sudden


def flashes_in(blocks: Singles) -> Floats:
    """From the (frames, blocks) brightness: of the whole picture, or else of a lamp within it."""
    if len(blocks) < 5:
        return np.zeros(0)
    least = _LEAST_JUMP * max(float(np.ptp(blocks)), 50.0)
    if len(found := _rises(blocks.mean(axis=1, dtype=np.float64), least)):
        return found
    # An animal that passes brightens one block after another; a lamp, the same few each time.
    jumps = np.diff(blocks, axis=0).max(axis=0)
    lamp = int(jumps.argmax())
    found = _rises(blocks[:, lamp].astype(np.float64), 3 * least)
    if not len(found):
        return found
    at = np.clip(np.round(found[:, None]).astype(np.int64) + np.arange(-2, 2), 0, len(blocks) - 2)
    elsewhen = np.delete(np.diff(blocks, axis=0), at.ravel(), axis=0).max(initial=0)
    return found if jumps[lamp] > 1.5 * elsewhen else np.zeros(0)


def match_flashes(one: Floats, other: Floats, frame_s: float) -> Match:
    """From their times in seconds, which may be off by the longer `frame_s`."""
    if not 0 < min(len(one), len(other)) <= max(len(one), len(other)) <= _MOST_FLASHES:
        return Match(0.0, 0.0)
    apart = np.sort((other[:, None] - one).ravel())
    first, after = (np.searchsorted(apart, apart + side * 1.1 * frame_s) for side in (-1, 1))
    votes = after - first
    best = int(votes.argmax())
    offset_s = float(apart[first[best] : after[best]].mean())
    rival = votes[np.abs(apart - offset_s) > 2.5 * frame_s].max(initial=0)
    if rival == votes[best] or 2 * votes[best] <= min(len(one), len(other)):
        return Match(
            offset_s,
            0.25 * float(rival < votes[best]),
            is_ambiguous=votes[best] > 1 or len(apart) < 5,
        )
    # One flash in each is a match that nothing confirms.
    return Match(offset_s, float(1 - 0.4 ** (votes[best] - rival)))
