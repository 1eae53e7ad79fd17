"""Comparing found tracks and poses with the simulated truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from wingtrace.body.model import KEYPOINTS
from wingtrace.calib.camera import Camera
from wingtrace.core.arrays import Ints, finite_median, norm
from wingtrace.core.bouts import UNSCORED, Bouts
from wingtrace.core.tracks import Tracks
from wingtrace.simulate.flocks import Flock

_REACH_M, _REACH_PX = (
    0.1,
    8.0,
)  # a pose this near a true bat, about a third of its span, is that bat


@dataclass(frozen=True, eq=False)
class Score:
    """How well tracks agree with the truth. `rows` and `true_rows` are the rows that agree.

    IDF1 (Ristani and others, 2016) pairs each track with one animal for the whole recording, and is
    the F1 of the rows in which those are close.
    """

    idf1: float
    median_error: float
    rows: Ints
    true_rows: Ints


def score(found: Tracks, truth: Tracks, reach: float) -> Score:
    """Score tracks of one keypoint. Rows count as close within `reach`."""
    trees = [KDTree(np.column_stack([t.positions, 2 * reach * t.frames])) for t in (found, truth)]
    close = trees[0].sparse_distance_matrix(trees[1], reach, output_type="ndarray")
    ours, theirs = (
        np.unique(tracks.table["track"].to_numpy()[close[side]], return_inverse=True)[1]
        for tracks, side in ((found, "i"), (truth, "j"))
    )
    shared = np.zeros((ours.max(initial=0) + 1, theirs.max(initial=0) + 1))
    np.add.at(shared, (ours, theirs), 1)
    is_paired = np.zeros(shared.shape, dtype=bool)
    is_paired[linear_sum_assignment(shared, maximize=True)] = True
    right = close[is_paired[ours, theirs]]
    idf1 = 2 * len(right) / max(len(found) + len(truth), 1)
    return Score(idf1, finite_median(right["v"]), right["i"], right["j"])


def pose_errors(
    flock: Flock, pose: pd.DataFrame, keypoints: Tracks, lone: Camera | None = None
) -> pd.DataFrame:
    """Return the rows of `pose` that belong to a true bat, with its `true_row` and errors.

    `rotation_deg` is the full angle. `tip_share` is the mean error of the two wing tips, taken from
    the body's centre, in wingspans; for a `lone` camera, within its image.
    """
    centers, points, turns = flock.positions, flock.keypoints(), flock.world_from_body
    spans = flock.span_m
    if lone:
        spans = spans * lone.lens.focal_px[0] / ((centers - lone.position) @ lone.rotation[2])
        centers, points, turns = lone.project(centers), lone.project(points), lone.rotation @ turns
    axes, rows = keypoints.axes, np.flatnonzero(np.isfinite(centers[:, 0]))
    truth = pd.DataFrame(centers[rows], columns=axes)
    truth["frame"], truth["track"] = flock.frames[rows], flock.tracks[rows]
    reach = _REACH_PX if lone else _REACH_M
    paired = score(Tracks(pose[["frame", "track", *axes]]), Tracks(truth), reach)
    found, true = pose.iloc[paired.rows], rows[paired.true_rows]
    quaternions = found[["qx", "qy", "qz", "qw"]].to_numpy(copy=True)
    apart = Rotation.from_matrix(turns[true]).inv() * Rotation.from_quat(quaternions)
    misses = []
    for tip in ("left_tip", "right_tip"):
        table = keypoints.table[keypoints.table["keypoint"] == tip]
        tips = found[["frame", "track"]].merge(table, how="left")[axes].to_numpy()
        true_wing = points[true, KEYPOINTS.index(tip)] - centers[true]
        misses.append(norm(tips - found[axes].to_numpy() - true_wing) / spans[true])
    return found.assign(
        true_row=true, rotation_deg=np.degrees(apart.magnitude()), tip_share=np.mean(misses, axis=0)
    )


def transfer_bouts(bouts: Bouts, truth: Tracks, found: Tracks, reach: float = 0.15) -> Bouts:
    """Give each track of `found`, in each frame, the behaviour of the nearest animal of `truth`.

    So the labels stay right where a track breaks or changes animal. A track is UNSCORED where no
    animal is within `reach`. Both tracks have one keypoint, and `bouts` exclude each other.
    """
    names = [*bouts.behaviors, UNSCORED]
    true_tracks = truth.table["track"].to_numpy()
    true_codes = np.full(len(truth) + 1, len(names) - 1)  # a search that fails gives the last
    for behavior, start, stop, track in bouts.table[["behavior", "start", "stop", "track"]].values:
        rows = (true_tracks == track) & (truth.frames >= start) & (truth.frames < stop)
        true_codes[:-1][rows] = names.index(behavior)
    theirs, ours = (np.column_stack([t.positions, 2 * reach * t.frames]) for t in (truth, found))
    nearest = KDTree(theirs).query(ours, distance_upper_bound=reach)[1]
    table = pd.DataFrame(
        {"track": found.table["track"], "frame": found.frames, "code": true_codes[nearest]}
    ).sort_values(["track", "frame"])
    begins = (table.diff() != [0, 1, 0]).any(axis=1)
    runs = table.groupby(begins.cumsum())
    first, last = runs.first(), runs.last()
    return Bouts.of(
        [names[code] for code in first["code"]],
        first["frame"],
        last["frame"] + 1,
        first["track"],
        behaviors=bouts.behaviors,
        frame_count=bouts.frame_count,
        fps=bouts.fps,
    )
