"""How varied a hovering moth's labels are, so that simulated and real ones can be compared."""

import numpy as np
from scipy.signal import find_peaks
from scipy.spatial import KDTree

from wingtrace.core.arrays import Floats, Mask, norm


def _memory_frames(signal: Floats) -> float:
    """The first lag at which the autocorrelation of (frames, ...) values is below 1/e."""
    centered = signal - signal.mean(axis=0)
    products = [
        np.sum(centered[lag:] * centered[: len(signal) - lag]) for lag in range(len(signal))
    ]
    return float(np.argmax(np.array(products) < products[0] / np.e))


def _strokes(heights: Floats) -> tuple[Floats, Floats]:
    """The moments of the strokes' tops, between frames, and the length of each whole stroke."""
    tops = find_peaks(heights, prominence=0.5 * heights.std())[0]
    before, top, after = heights[tops - 1], heights[tops], heights[tops + 1]
    moments = tops + 0.5 * (before - after) / (before - 2 * top + after)
    return moments, (top - np.minimum.reduceat(heights, tops))[:-1]


def measure_variety(pixels: Floats, hidden: Mask | None = None) -> dict[str, float]:
    """Statistics of (frames, 4, 2) labels of many wingbeats, seen from behind, with none missing.

    The order is head, abdomen tip, left and right wing tip. The body's angles are as they appear:
    roll is the slope between the wing tips, and yaw and pitch show as the abdomen's offset from
    the head, across and down. A memory is the lag at which a signal's autocorrelation is 1/e.
    """
    head, abdomen, left, right = pixels.swapaxes(0, 1)
    body, across = abdomen - head, right - left
    signals = {
        ("head", "px"): head,
        ("roll", "deg"): np.degrees(np.arctan2(across[:, 1], across[:, 0])),
        ("pitch", "px"): body[:, 1],
        ("yaw", "px"): body[:, 0],
    }
    found = {}
    for (name, unit), signal in signals.items():
        found[f"{name}_sd_{unit}"] = np.sqrt(signal.var(axis=0).sum())
        found[f"{name}_memory_frames"] = _memory_frames(signal)
    strokes = [_strokes(head[:, 1] - tip[:, 1]) for tip in (left, right)]
    for (name, unit), values in {
        ("span", "px"): norm(across),
        ("body", "px"): norm(body),
        ("stroke", "px"): np.concatenate([lengths for _, lengths in strokes]),
        ("period", "frames"): np.concatenate([np.diff(moments) for moments, _ in strokes]),
    }.items():
        found[f"{name}_{unit}"], found[f"{name}_sd_{unit}"] = values.mean(), values.std()
    found["asymmetry_sd_px"] = np.std(norm(left - head) - norm(right - head))
    first, second = np.array_split(pixels.reshape(len(pixels), -1), 2)
    # As the root mean square over the four landmarks.
    found["nearest_earlier_pose_px"] = KDTree(first).query(second)[0].mean() / 2
    if hidden is not None:
        found["head_hidden_share"] = hidden[:, 0].mean()
        found["tips_hidden_share"] = hidden[:, 2:].mean()
    return {name: float(value) for name, value in found.items()}
