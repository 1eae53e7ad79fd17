"""A signal from keypoints of any names, in the image or in space."""

import numpy as np

from wingtrace.behavior.wingbeat.signals import Signal
from wingtrace.core.arrays import Floats, Ints, is_seen


def keypoint_signal(frames: Ints, points: Floats) -> Signal:
    """The places of (rows, keypoints, axes) points about their middle, or a lone one's speed."""
    points = points[:, is_seen(points).mean(axis=0) >= 0.3 * is_seen(points).mean(axis=0).max()]
    up = np.array([0, 0, 1.0]) if points.shape[2] == 3 else np.array([0, -1.0])
    grid = Signal.of(frames, points.reshape(len(frames), -1), np.zeros(len(frames)))
    points, rows = grid.values.reshape(len(grid.lift), *points.shape[1:]), np.arange(len(grid.lift))
    if points.shape[1] == 1:
        velocity = np.diff(points[:, 0], axis=0, append=np.nan)
        # A body gains upward speed through the downstroke, so it sinks fastest at the top.
        return Signal(grid.first, velocity, -velocity @ up)
    # A missing keypoint must not move the middle: it keeps its place beside the most seen one.
    offsets = points - points[:, [is_seen(points).sum(axis=0).argmax()]]
    filled = np.zeros_like(offsets)
    for keypoint, known in enumerate(is_seen(offsets).T):
        for axis in range(points.shape[2] * known.any()):
            filled[:, keypoint, axis] = np.interp(rows, rows[known], offsets[known, keypoint, axis])
    around = offsets - filled.mean(axis=1, keepdims=True)
    # Wings are what moves most from frame to frame.
    heights, motion = around @ up, np.nansum(np.diff(around, axis=0) ** 2, axis=(0, 2))
    lift = np.nan_to_num(heights) @ (motion - motion.mean()) + np.where(
        is_seen(offsets).any(axis=1), 0, np.nan
    )
    return Signal(grid.first, around.reshape(len(rows), -1), lift)
