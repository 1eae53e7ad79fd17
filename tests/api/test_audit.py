"""A recording checked against itself: each fault is named, and repaired unless that is off."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import wingtrace as wt
from wingtrace.api.lineage import read_rig_verdict
from wingtrace.simulate.faults import Take, nudge, resample, slide, zoom
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.rigs import arc_rig, observe
from wingtrace.simulate.scoring import score

pytestmark = pytest.mark.filterwarnings("ignore::wingtrace.DataWarning")
CLOCK = 10 + np.arange(240.0)
LATER = np.arange(240) >= 130


@cache
def scene(cameras, seed=3):
    rng = np.random.default_rng(seed)
    rig = arc_rig(rng, cameras, range_m=9, arc_deg=70, size=(640, 512))
    return rig, simulate_emergence(rng, 8, 270, spread_deg=80)


def track(cameras, spoil=lambda camera: {}, **options):
    """Track a scene whose last camera is spoilt, and score that against the truth."""
    (rig, flock), rng = scene(cameras), np.random.default_rng(0)
    takes = [Take(camera, CLOCK) for camera in rig.cameras]
    takes[-1] = replace(takes[-1], **spoil(rig.cameras[-1]))
    tracking = wt.track([take.detect(rng, flock) for take in takes], rig=rig, **options)
    return tracking, score(tracking.tracks, resample(flock, CLOCK).truth(rig), 0.3)


track_soundly = cache(track)


def failed(result):
    checks = result.checks[~result.checks["passed"]]
    return list(zip(checks["name"], checks["of"], strict=True))


@pytest.mark.parametrize("cameras", [2, 3])
def test_a_sound_recording_passes_every_check_and_keeps_its_rig(cameras):
    tracking, _ = track_soundly(cameras)
    assert tracking.warnings == []
    assert {"turn since calibration", "offset in time"} <= set(tracking.checks["name"])
    unmeasured = tracking.checks[tracking.checks["value"].isna()]
    assert ("turn toward the other camera" in set(unmeasured["name"])) == (cameras == 2)
    np.testing.assert_array_equal(tracking.rig.packed, scene(cameras)[0].packed)


@pytest.mark.parametrize(
    ("cameras", "spoil", "name", "words"),
    [
        (3, lambda c: {"camera": nudge(c, 3, 0)}, "turn since calibration", "turned by 3."),
        (3, lambda c: {"camera": zoom(c, 1.03)}, "lens since calibration", "refocused"),
        (3, lambda c: {"camera": slide(c, [0.2, 0, 0.2])}, "shift since calibration", "moved"),
        (2, lambda c: {"instants": CLOCK - 2}, "offset in time", "2 frames later"),
        (4, lambda c: {"instants": CLOCK + 20}, "offset in time", "20 frames earlier"),
        (3, lambda c: {"instants": CLOCK - 0.5}, "offset in time", "frames later"),
        (3, lambda c: {"instants": CLOCK * 1.01}, "clock drift", "too slow"),
        (2, lambda c: {"instants": CLOCK + LATER}, "skipped frames", "before its frame 130"),
        (2, lambda c: {"instants": CLOCK - LATER}, "gained frames", "1 frame at its frame 1"),
        (3, lambda c: {"instants": CLOCK - LATER}, "gained frames", "1 frame at its frame 1"),
        (3, lambda c: {"knock": (130, nudge(c, 0, 6))}, "knock while filming", "at frame 130"),
    ],
)
def test_a_fault_is_named_and_repaired(cameras, spoil, name, words):  # pitfall 18
    (tracking, found), sound = track(cameras, spoil), track_soundly(cameras)[1]
    assert failed(tracking) == [(name, f"cam{cameras}")]
    assert words in tracking.warnings[0]
    assert found.median_error < 1.2 * sound.median_error
    assert found.idf1 > 0.97


def test_without_repair_the_fault_is_named_and_left():
    tracking, found = track(3, lambda camera: {"camera": nudge(camera, 6, 0)}, repair=False)
    assert failed(tracking) == [("turn since calibration", "cam3")]
    assert "cannot be trusted" in tracking.warnings[0]
    assert not tracking.checks["repaired"].any()
    assert found.median_error > 3 * track_soundly(3)[1].median_error


def test_two_cameras_claim_no_repair_of_a_turn_since_either_may_have_turned():
    tracking, _ = track(2, lambda camera: {"camera": nudge(camera, 0, 6)})
    assert [name for name, _ in failed(tracking)] == ["turn since calibration"]
    assert "distances may be off" in tracking.warnings[0]
    assert not tracking.checks["repaired"].any()


def test_unrelated_views_get_no_lag_and_no_blame_on_a_camera(rng):
    rig = scene(2)[0]
    tables = [Take(c, CLOCK).detect(rng, scene(2, seed)[1]) for seed, c in enumerate(rig.cameras)]
    tracking = wt.track(tables, rig=rig)
    assert failed(tracking) == [("matches against chance", "")]
    assert [camera["offset"] for camera in tracking.summary()["cameras"]] == [0, 0]


def test_triangulate_repairs_tables_and_only_checks_an_array(rng):
    rig, flock = scene(3)
    turned = replace(rig, cameras=(*rig.cameras[:2], nudge(rig.cameras[2], 2, 2)))
    pixels = observe(rng, turned, flock.positions, 0.3)
    rows = pd.DataFrame({"frame": flock.frames, "track": flock.tracks, "keypoint": "center"})
    tables = [rows.assign(x=x, y=y).dropna() for x, y in pixels.transpose(0, 2, 1)]
    repaired, plain = wt.triangulate(rig, tables), wt.triangulate(rig, pixels)
    assert failed(repaired) == failed(plain) == [("turn since calibration", "cam3")]
    assert score(repaired.tracks, flock.truth(rig), 0.3).median_error < 0.01
    assert np.nanmedian(np.linalg.norm(plain.points - flock.positions, axis=1)) > 0.015


def test_the_bumped_case_names_cam3_and_leaves_the_users_rig(cases, tmp_path):
    folder = cases / "bumped-6px"
    rig = tmp_path / "rig.toml"
    rig.write_bytes(before := (folder / "rig.toml").read_bytes())
    tracking = wt.track(sorted(folder.glob("cam?.mp4")), tmp_path / "out", rig=rig, fps=131.5)
    assert failed(tracking) == [("turn since calibration", "cam3")]
    columns = ["x", "y", "z", "frame"]
    truth = KDTree(pd.read_csv(folder / "truth.csv")[columns])
    assert np.median(truth.query(tracking.tracks.table[columns])[0]) < 0.01
    assert rig.read_bytes() == before
    refined = wt.refine_rig(rig, tracking)
    assert refined.summary()["moved"] == ["cam3"]
    assert read_rig_verdict(refined.rig).warnings == []
