"""Pose from simulated H.264 videos, of bats with another outline, stroke and number of links."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table
from flocks import record
from scipy.spatial.transform import Rotation

import wingtrace
import wingtrace as wt
from wingtrace.core.choices import PoseMethod
from wingtrace.pose3d.templates.flight import level_orientations
from wingtrace.simulate.scoring import pose_errors

SEEDS, BATS, FRAMES, SPANS_PX = (0, 1), 12, 200, (30, 45)
ROWS = {
    "`refine` (the default)": (PoseMethod.REFINE, 3),
    "`mrf`": (PoseMethod.MRF, 3),
    "`baseline`": (PoseMethod.BASELINE, 3),
    "`refine`, one camera": (PoseMethod.REFINE, 1),
}


def level_flight_deg(flock, rows):
    paths = pd.DataFrame(flock.positions).groupby(flock.tracks)
    courses = (paths.shift(-3) - paths.shift(3)).to_numpy()[rows]
    known = np.isfinite(courses[:, 0])
    level = level_orientations(courses[known], np.array([0.0, 0.0, 1.0]))
    return np.degrees(
        Rotation.from_matrix(level.swapaxes(1, 2) @ flock.world_from_body[rows][known]).magnitude()
    )


def trial(seed, folder):
    """For each row of the table, the errors in the frames that count, and how many those are."""
    rig, flock, videos = record(folder, seed, BATS, FRAMES, spread_deg=90)
    spans_px = (
        flock.span_m
        * rig.cameras[1].lens.focal_px[0]
        / np.linalg.norm(flock.positions - rig.positions[1], axis=1)
    )
    counts = np.flatnonzero(
        flock.in_view(rig).all(axis=0) & (spans_px >= SPANS_PX[0]) & (spans_px <= SPANS_PX[1])
    )
    wt.track(videos, folder / "3", rig=folder / "rig.toml")
    wt.track(videos[1:2], folder / "1")
    found = {}
    for name, (method, cameras) in ROWS.items():
        wt.fit_pose(out := folder / str(cameras), method=method, output=out)
        pose, keypoints = (
            pd.read_csv(out / "pose.csv"),
            wingtrace.read_tracks(out / "keypoints.csv"),
        )
        errors = pose_errors(flock, pose, keypoints, rig.cameras[1] if cameras == 1 else None)
        found[name] = errors[errors["true_row"].isin(counts)]
    return found, len(counts), level_flight_deg(flock, counts)


def rows():
    with tempfile.TemporaryDirectory() as scratch:
        found, counts, level = zip(
            *(trial(seed, Path(scratch) / str(seed)) for seed in SEEDS), strict=True
        )
    for name in ROWS:
        errors = pd.concat(one[name] for one in found)
        yield (
            name,
            f"{len(errors) / sum(counts):.1%} of {sum(counts)}",
            f"{errors['poor_fit'].mean():.1%}",
            f"{errors['rotation_deg'].mean():.1f}",
            f"{errors['rotation_deg'].median():.1f}",
            f"{errors['tip_share'].mean():.1%}",
        )
    level = np.concatenate(level)
    yield (
        "level flight along the true path",
        "",
        "",
        f"{level.mean():.1f}",
        f"{np.median(level):.1f}",
        "",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    print_table(
        (
            "Method",
            "Frames posed",
            "Flagged",
            "Mean rotation error, degrees",
            "Median",
            "Wing tips, of the span",
        ),
        rows(),
    )
