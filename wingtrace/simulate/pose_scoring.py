"""How well a pose agrees with the flock that was filmed."""

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from wingtrace.calib.camera import Camera
from wingtrace.core.arrays import length_of
from wingtrace.core.body import KEYPOINTS
from wingtrace.core.tracks import Tracks
from wingtrace.simulate.flocks import Flock
from wingtrace.simulate.scoring import score

_REACH_M, _REACH_PX = 0.1, 8.0


def pose_errors(
    flock: Flock, pose: pd.DataFrame, keypoints: Tracks, lone: Camera | None = None
) -> pd.DataFrame:
    """The rows of `pose` that belong to a true bat, with its `true_row` in the flock and errors.

    `rotation_deg` is the full angle. `tip_share` is the mean error of the two wing tips, taken from
    the body's centre, in wingspans; for a `lone` camera, within its image.
    """
    centers, points, turns = flock.positions, flock.keypoints(), flock.world_from_body
    spans = flock.span_m
    if lone:
        spans = spans * lone.lens.focal_px[0] / ((centers - lone.position) @ lone.rotation[2])
        centers, points, turns = lone.project(centers), lone.project(points), lone.rotation @ turns
    axes, rows = keypoints.axes, np.flatnonzero(np.isfinite(centers[:, 0]))
    truth = pd.DataFrame(centers[rows], columns=axes).assign(
        frame=flock.frames[rows], track=flock.tracks[rows]
    )
    paired = score(
        Tracks(pose[["frame", "track", *axes]]), Tracks(truth), _REACH_PX if lone else _REACH_M
    )
    found, true = pose.iloc[paired.rows], rows[paired.true_rows]
    apart = Rotation.from_matrix(turns[true]).inv() * Rotation.from_quat(
        found[["qx", "qy", "qz", "qw"]].to_numpy(copy=True)
    )
    misses = []
    for tip in ("left_tip", "right_tip"):
        own = keypoints.table[keypoints.table["keypoint"] == tip]
        reach = (
            found[["frame", "track"]].merge(own, how="left")[axes].to_numpy()
            - found[axes].to_numpy()
        )
        misses.append(
            length_of(reach - (points[true, KEYPOINTS.index(tip)] - centers[true])) / spans[true]
        )
    return found.assign(
        true_row=true, rotation_deg=np.degrees(apart.magnitude()), tip_share=np.mean(misses, axis=0)
    )
