"""A toy animal that rests, runs and wiggles, with its true bouts."""

import numpy as np

from wingtrace.core.bouts import EVERY_TRACK, Bouts
from wingtrace.core.tracks import Label, Tracks

KEYPOINTS, FPS = ("nose", "middle", "rump"), 20.0
BEHAVIORS = ("rest", "run", "wiggle")


def routine(seed, frames=900, track=EVERY_TRACK):
    """(frames, 3, 2) points, and bouts that cover every frame. No single frame shows a wiggle."""
    rng = np.random.default_rng(seed)
    stops = np.cumsum(rng.integers(14, 36, frames))
    stops = np.append(stops[stops < frames - 10], frames)
    kinds = np.cumsum(rng.integers(1, 3, len(stops))) % 3
    now = np.repeat(kinds, np.diff(stops, prepend=0))
    heading = np.exp(1j * np.cumsum(rng.normal(0, 0.03, frames)))
    middle = np.cumsum(heading * np.where(now == 1, 2.0, 0.0)) + 300
    bend = np.where(
        now == 2,
        0.35 * np.sin(np.arange(frames)),
        rng.normal(0, 0.2, len(stops)).repeat(np.diff(stops, prepend=0)),
    )
    body = np.column_stack(
        [middle + 10 * heading * np.exp(1j * bend), middle, middle - 10 * heading]
    )
    points = np.stack([body.real, body.imag], axis=-1) + rng.normal(0, 0.2, (frames, 3, 2))
    return points, Bouts.of(
        [BEHAVIORS[kind] for kind in kinds], np.append(0, stops[:-1]), stops, track
    )


def as_tracks(*animals, keypoints=KEYPOINTS):
    labels = [Label(name, track) for track in range(len(animals)) for name in keypoints]
    return Tracks.from_grid(labels, np.concatenate(animals, axis=1))
