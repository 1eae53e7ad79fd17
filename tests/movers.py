"""Toy videos of a bright blob that stays, bounces or swells."""

import numpy as np

SIZE = 48


def blob(x, y, radius=4.0, size=SIZE):
    rows, columns = np.mgrid[:size, :size]
    inside = 1 / (1 + np.exp(2 * (np.hypot(columns - x, rows - y) - radius).clip(-9, 9)))
    return 30 + 180 * inside


def acted(rng, action, frames=30, size=SIZE):
    """(frames, size, size) bytes."""
    x, y = size / 2 + rng.uniform(-3, 3, 2)
    waves = np.sin(rng.uniform(0.6, 0.8) * np.arange(frames) + rng.uniform(0, 6))
    moves = {"sleep": (0, 0, 0), "sway": (5, 0, 0), "bounce": (0, 5, 0), "swell": (0, 0, 2.5)}
    pictures = [blob(*np.array([x, y, 5]) + wave * np.array(moves[action]), size) for wave in waves]
    return (pictures + rng.normal(0, 1, (frames, size, size))).astype(np.uint8)
