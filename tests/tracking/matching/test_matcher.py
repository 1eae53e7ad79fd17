from dataclasses import replace

import numpy as np
import pytest

from tests.footage import detected, tracked
from wingtrace.core.checks import extract_warnings
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.rigs import arc_rig, field_rig
from wingtrace.simulate.scoring import score
from wingtrace.tracking.detections import Detections


def scene(rng, cameras=3, bats=15, frames=150, **options):
    rig, flock = field_rig(rng, cameras), simulate_emergence(rng, bats, frames)
    return rig, flock, detected(rng, rig, flock, **options)


@pytest.mark.parametrize("cameras", [2, 3, 5])
def test_a_crowd_keeps_its_identities_across_windows(rng, cameras):
    rig, flock, found = scene(rng, cameras, bats=40, frames=700)
    tracks, matcher = tracked(rig, found)
    verdict = score(tracks, flock.truth(rig), 0.1)
    assert verdict.idf1 > 0.97
    assert verdict.median_error < 0.01
    assert not tracks.table.duplicated(["frame", "track"]).any()
    assert extract_warnings(matcher.check_rig()) == []


def test_cameras_may_face_each_other(rng):
    rig, flock = arc_rig(rng, 4, range_m=8, arc_deg=270), simulate_emergence(rng, 15, 150)
    assert score(tracked(rig, detected(rng, rig, flock))[0], flock.truth(rig), 0.1).idf1 > 0.95


def test_animals_that_share_an_epipolar_plane_for_a_while_make_no_ghosts(rng):
    rig, time = field_rig(rng, 2), np.arange(120) / 120
    baseline = rig.positions[1] - rig.positions[0]
    one = np.outer(time - 0.5, 2.5 * baseline)
    other = (
        0.8 * baseline + 0.6 * one + np.outer(np.maximum(np.abs(time - 0.5) - 0.25, 0), [0, 0, 3])
    )
    points, frames = np.stack([one, other], axis=1).reshape(-1, 3), np.repeat(np.arange(120), 2)
    found = [
        Detections.from_points(frames, rng.normal(pixels, 0.3)) for pixels in rig.project(points)
    ]
    tracks, _ = tracked(rig, found)
    assert tracks.table["track"].value_counts().tolist() == pytest.approx([120, 120], abs=1)
    assert np.linalg.norm(tracks.positions[:, None] - points, axis=-1).min(axis=1).max() < 0.05


def test_animals_that_only_one_camera_sees_make_no_ghosts(rng):
    rig, flock, found = scene(rng, 2)
    strangers = (
        detected(rng, rig, simulate_emergence(rng, 15, 150)),
        detected(rng, rig, simulate_emergence(rng, 15, 150)),
    )
    for camera, (own, other) in enumerate(
        zip(found, (strangers[0][0], strangers[1][1]), strict=True)
    ):
        frames, centers = (
            np.append(own.frames, other.frames),
            np.vstack([own.centers, other.centers]),
        )
        found[camera] = Detections.from_points(
            np.sort(frames), centers[np.argsort(frames, kind="stable")]
        )
    assert score(tracked(rig, found)[0], flock.truth(rig), 0.1).idf1 > 0.97


@pytest.mark.parametrize(("cameras", "blind"), [(3, 70), (2, 30)])
def test_identities_outlast_a_lost_view(rng, cameras, blind):
    rig, flock, found = scene(rng, cameras)
    found[0] = found[0].rows((found[0].frames < 50) | (found[0].frames >= 50 + blind))
    tracks, truth = tracked(rig, found)[0], flock.truth(rig)
    verdict = score(tracks, truth, 0.15)
    spans = (
        truth.table.groupby("track")["frame"]
        .agg(["min", "max"])
        .loc[lambda s: (s["min"] < 40) & (s["max"] > 60 + blind)]
    )
    right = truth.table.iloc[verdict.true_rows].groupby("track")["frame"].agg(["min", "max"])
    assert len(spans) >= 3
    assert (right.loc[spans.index, "min"] < 50).all()
    assert (right.loc[spans.index, "max"] >= 50 + blind).all()


def test_two_cameras_that_lag_together_make_no_twin(rng):  # pitfall 18
    rig, flock, found = scene(rng, 4, bats=6)
    found[2:] = [replace(view, frames=view.frames + 2) for view in found[2:]]
    assert len(tracked(rig, found)[0]) < 1.05 * len(flock.truth(rig))


def test_a_wrong_origin_or_order_is_named(rng):
    rig, _, found = scene(rng)
    flipped = [replace(view, centers=view.centers * [1, -1] + [0, 1023]) for view in found]
    assert "flipping y" in tracked(rig, flipped)[1].misreading
    assert '`cameras="cam3,cam1,cam2"`' in tracked(rig, [found[2], *found[:2]])[1].misreading
