"""What a release stored still opens, and gives what it gave."""

import json
import shutil
import tomllib
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.released.releases import key_paths
from wingtrace import plausible_rigs, read_rig, run_command, write_rig

pytestmark = [
    pytest.mark.usefixtures("copy"),
    pytest.mark.filterwarnings("ignore::wingtrace.DataWarning"),
]


def assert_holds(found, expected, atol, **wider):
    """Columns may be added. A tolerance in `wider` is that of the column of its name."""
    found, expected = (
        own.reset_index(drop=True) if isinstance(own, pd.DataFrame) else pd.read_csv(own)
        for own in (found, expected)
    )
    assert len(found) == len(expected) > 0
    for name, column in expected.items():
        pd.testing.assert_series_equal(
            found[name], column, check_dtype=False, rtol=0, atol=wider.get(name, atol)
        )


@pytest.mark.parametrize(
    ("command", "model", "source", "expected"),
    [
        ("behavior", "behavior", "day", "bouts"),
        ("onsets", "onsets", "day", "onsets"),
        ("clips", "clips", "clips", "clips"),
        ("landmarks", "mixture", "moth", "mixture"),
        ("landmarks", "heatmap", "moth", "heatmap"),
    ],
)
def test_a_model_predicts_what_it_did(command, model, source, expected):
    run_command(f"{command} predict", f"models/{model}", source, output="found.csv")
    # Scores are written to four places, and pixels to three.
    assert_holds("found.csv", f"expected/{expected}.csv", 2.5e-4, x=0.01, y=0.01)


def test_the_model_of_clips_is_as_unsure_of_other_footage_as_it_was(release):
    """The scores in expected/ are at their ceiling, where a lost weight would not show."""
    if release.name != "9bc776c":
        pytest.skip("these scores are those of 9bc776c")
    found = run_command("clips predict", "models/clips", "day/cam1.mp4", "day/cam2.mp4")["clips"]
    assert [own["behavior"] for own in found] == ["glide", "glide"]
    assert [own["score"] for own in found] == pytest.approx([0.764, 0.752], abs=1.5e-3)


def test_triangulation_gives_the_same_points_and_uncertainty():
    run_command("triangulate", "day/wand_xypts.csv", rig="day/rig.toml", output="found.csv")
    assert_holds("found.csv", "expected/points.csv", 1e-7, error_px=1e-5)


def test_tracks_pass_through_convert():
    run_command("convert", "day/tracks.csv", "found.csv", to="tracks")
    assert_holds("found.csv", "expected/tracks.csv", 1e-12)


def assert_within(stored, again, place=""):
    if isinstance(stored, dict):
        for key, own in stored.items():
            assert_within(own, again[key], f"{place}.{key}")
    elif isinstance(stored, list):
        for own, other in zip(stored, again, strict=True):
            assert_within(own, other, place)
    elif isinstance(stored, float):
        assert again == pytest.approx(stored, rel=1e-9, abs=1e-12, nan_ok=True), place
    else:
        assert again == stored, place


def test_the_rig_opens_whole_and_survives_being_written():
    stored, rig = tomllib.loads(Path("day/rig.toml").read_text()), read_rig("day/rig.toml")
    write_rig("again.toml", rig)
    del stored["metadata"]["written_by"]
    assert_within(stored, tomllib.loads(Path("again.toml").read_text()))
    for own in (rig, read_rig("again.toml")):
        assert list(own.names) == list(stored["metadata"]["covariance"])
        for number, camera in enumerate(own.cameras):
            table = stored[f"cam_{number}"]
            assert list(camera.lens.size) == table["size"]
            assert_allclose(camera.lens.matrix, table["matrix"])
            assert_allclose(camera.lens.distortion[:5], table["distortions"])
            assert_allclose(camera.rotation, cv2.Rodrigues(np.array(table["rotation"]))[0], 0, 1e-9)
            assert_allclose(camera.translation, table["translation"])
            covariance = stored["metadata"]["covariance"][camera.name]
            assert_allclose(camera.doubt, list(covariance.values()))
        assert np.ptp([other.positions for other in plausible_rigs(own, 5)], axis=0).min() > 0


def test_a_rig_keeps_its_timing_and_its_lenses_of_dltdv():
    """The released rig has neither, so they are added as 9bc776c wrote them."""
    added = """
        [metadata.timing.cam2]
        offset = 1.5
        rate = 1.001
        readout = [0.0, 0.25]

        [metadata.dltdv_lenses.cam2]
        focal_px = [750.0, 751.0]
        center_px = [319.5, 255.5]
        distortion = [-0.08, 0.01, 0.0, 0.0, 0.0]
    """
    Path("timed.toml").write_text(Path("day/rig.toml").read_text() + added)
    rig = read_rig("timed.toml")
    assert rig.is_timed
    assert tuple(rig.cameras[1].dltdv_lens.focal_px) == (750, 751)
    write_rig("again.toml", rig)
    assert_within(tomllib.loads(added), tomllib.loads(Path("again.toml").read_text()))


def test_pose_is_fitted_to_the_stored_silhouettes(release):
    for name in ("pose.csv", "keypoints.csv"):
        Path("day", name).unlink()
    run_command("pose", "day", tracks=3)
    stored = pd.read_csv(release / "day" / "keypoints.csv").query("track == 3")
    assert_holds("day/keypoints.csv", stored, 2e-3, confidence=0.02)
    assert set(pd.read_csv(release / "day" / "pose.csv")) <= set(pd.read_csv("day/pose.csv"))


def test_wingbeat_is_measured_as_it_was(release):
    for path in (paths := [Path("day/wingbeat.csv"), Path("day/wingbeat_frames.csv")]):
        path.unlink()
    run_command("wingbeat", "day")
    for path in paths:
        assert_holds(path, release / path, 2e-3)


def test_kinematics_reads_the_tracks_the_pose_and_the_frame_rate():
    summary = run_command("kinematics", "day", output="found.csv")
    found, pose = pd.read_csv("found.csv"), pd.read_csv("day/pose.csv")
    both = found.merge(pose, on=["frame", "track"], suffixes=("", "_stored"))
    assert len(both) == len(found) == len(pose)
    assert_allclose(both.time, both.time_stored, atol=1e-5)
    assert np.median(np.abs(both[["x_m", "y_m", "z_m"]].values - both[[*"xyz"]].values)) < 0.01
    assert summary["orientation_from"] == "pose"
    assert list(both.yaw_deg.isna()) == list(both.poor_fit_stored == 1)
    stored_hz = pd.read_csv("day/summary.csv").wingbeat_hz[0]
    assert summary["medians"]["frequency_hz"] == pytest.approx(stored_hz, rel=0.02)


def test_overlay_draws_the_stored_bodies_on_the_footage():
    def frames_of(name, body):
        run_command("overlay", "day", start=60, stop=63, height=192, body=body, output=name)
        video = cv2.VideoCapture(name)
        frames = [video.read()[1] for _ in range(int(video.get(cv2.CAP_PROP_FRAME_COUNT)))]
        video.release()
        return np.array(frames, int)

    painted, bare = frames_of("painted.mp4", True), frames_of("bare.mp4", False)
    assert len(painted) == len(bare) == 3
    assert (np.abs(painted - bare) > 40).sum() > 100


@pytest.mark.parametrize("name", ["tracks.csv", "pose.csv", "keypoints.csv"])
def test_mend_applies_the_stored_mends(name):
    run_command("mend", "day", labels="day/labels", output="mended")
    stored = pd.read_csv(f"day/{name}")
    numbers = stored.track.astype(float)
    for own in pd.read_csv("day/labels/mends.csv").itertuples():
        numbers[(stored.track == own.track) & stored.frame.between(own.start, own.stop - 1)] = (
            own.becomes
        )
    expected = stored.assign(track=numbers).dropna(subset="track")
    order = [own for own in ("frame", "track", "keypoint") if own in stored]
    assert_holds(
        pd.read_csv(f"mended/{name}").sort_values(order), expected.sort_values(order), 1e-9
    )


def test_gltf_has_the_cameras_a_path_and_a_moving_body():
    run_command("convert", "day", "day.gltf", tracks=3)
    scene = json.loads(Path("day.gltf").read_text())
    names = [node["name"] for node in scene["nodes"]]
    assert {*read_rig("day/rig.toml").names, "track3 center path", "track3 body"} <= set(names)
    moved = {names[own["target"]["node"]] for own in scene["animations"][0]["channels"]}
    assert "track3 body" in moved


def test_track_writes_its_folder_under_the_names_that_it_had():
    videos = sorted(Path("day").glob("cam*.mp4"))
    run_command("track", *videos, rig="day/rig.toml", stop=30, output="new")
    now, then = (json.loads(Path(own, "recording.json").read_text()) for own in ("new", "day"))
    assert key_paths(then) <= key_paths(now)
    assert set(pd.read_csv("day/tracks.csv")) <= set(pd.read_csv("new/tracks.csv"))
    view = f"views/{videos[0].stem}.parquet"
    assert set(pd.read_parquet(f"day/{view}")) <= set(pd.read_parquet(f"new/{view}"))


@pytest.mark.parametrize("has_records", [True, False], ids=["of a project", "of commands"])
def test_tracking_anew_moves_the_released_results_and_labels_aside(release, has_records):
    if not has_records:
        shutil.rmtree("day/provenance")
    Path("day/report.html").write_text('<body><ul class="doubts"><li>It is dark.</li></ul></body>')
    warnings = run_command("kinematics", "day")["warnings"]
    assert ("track: it is dark." in warnings) != has_records
    views = [shutil.copy(path, ".") for path in sorted(Path("day/views").glob("*.parquet"))]
    summary = run_command("track", *views, rig="day/rig.toml", stop=30, output="day")
    assert any("wingbeat.csv" in text for text in summary["warnings"])
    for name in ("pose.csv", "wingbeat.csv", "labels/mends.csv"):
        assert not Path("day", name).exists()
        assert Path("day/outdated/1", name).read_bytes() == (release / "day" / name).read_bytes()
