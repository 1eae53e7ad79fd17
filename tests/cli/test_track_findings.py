"""What `track` tells beside the tracks: the animals, what it left out, and when to doubt it."""

import shutil
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest
import tifffile

import wingtrace
from tests.footage import small_film, small_scene
from wingtrace import read_tracking
from wingtrace.api import mend
from wingtrace.api.track import parts
from wingtrace.api.track.checks import _check_shares, check_recording, find_hindrances
from wingtrace.api.track.opening import Job
from wingtrace.api.track.output import Batch, Findings, Tally
from wingtrace.api.track.run import track_job
from wingtrace.core.checks import extract_warnings
from wingtrace.core.errors import collecting_warnings
from wingtrace.formats import results
from wingtrace.formats.labels import DELETED, Mends, Piece
from wingtrace.simulate.thermal import film
from wingtrace.simulate.weather import Weather
from wingtrace.tracking.feeds import Conditions
from wingtrace.tracking.linking import linker


def write_spots(name, *spots, frames=60):
    """Each spot is its contrast, and a function from the frame to its x and y."""
    stack = np.random.default_rng(1).normal(100, 1.5, (frames, 96, 128))
    y, x = np.indices(stack.shape[1:])
    for frame, image in enumerate(stack):
        for contrast, place in spots:
            at_x, at_y = place(frame)
            image += contrast * np.exp(-((x - at_x) ** 2 + (y - at_y) ** 2) / 8)
    tifffile.imwrite(name, stack.round().astype(np.uint8))


def crossing(y):
    return lambda frame: (10 + 1.5 * frame, y)


def said(warnings, *words):
    return any(all(word in warning for word in words) for warning in warnings)


def assert_matches_tracks(folder):
    animals, tracks = read_tracking(folder).animals, pd.read_csv(Path(folder, "tracks.csv"))
    paths = tracks.groupby("track")
    steps = np.sqrt((paths[["x", "y", "z"]].diff() ** 2).sum(axis=1))
    assert animals.track.tolist() == list(paths.groups)
    assert animals.start.tolist() == paths.frame.min().tolist()
    assert animals.stop.tolist() == (paths.frame.max() + 1).tolist()
    assert animals.travel.to_numpy() == pytest.approx(steps.groupby(tracks.track).sum(), abs=1e-4)
    return animals


@pytest.fixture
def strict_scoring(monkeypatch):
    """Rejects tracks that go less than 60 px to the right, however the judge is tuned."""

    def weigh_tracks(found, keep_resting=False):
        x = pd.Series(found.centers[:, 0])[found.tracks >= 0]
        groups = x.groupby(found.tracks[found.tracks >= 0])
        is_far = groups.last() - groups.first() >= 60
        return pd.DataFrame({"evidence": np.where(is_far, 50.0, 2.5), "reason": "faint"})

    monkeypatch.setattr(linker, "weigh_tracks", weigh_tracks)


def test_each_camera_in_2d_has_rows_of_its_own(cli):
    write_spots("a.tif", (60, crossing(30)), (-40, crossing(70)))
    write_spots("b.tif", (-40, crossing(50)))
    summary = cli("track", "a.tif", "b.tif", "--fps", 20, "-o", "out")
    animals = read_tracking("out").animals.sort_values(["camera", "shade"])
    assert [camera["animals"] for camera in summary["cameras"]] == ["both", "dark"]
    assert animals.camera.tolist() == ["cam1", "cam1", "cam2"]
    assert animals.shade.tolist() == ["bright", "dark", "dark"]
    assert animals.speed.to_numpy() == pytest.approx(30, rel=0.05)
    assert animals.contrast.to_numpy() == pytest.approx([60, 40, 40], rel=0.25)
    assert animals.score.between(0.5, 1).all()
    assert summary["warnings"] == []
    assert "no scenery to measure against; taken to be still" in Path("out/report.html").read_text()


@pytest.mark.parametrize("is_old", [False, True])
def test_the_animals_follow_a_mend_even_of_a_folder_without_them(cli, tracked, monkeypatch, is_old):
    before = assert_matches_tracks("out")
    if is_old:
        Path("out/animals.csv").unlink()
        Path("out/rejected.csv").unlink()
        for path in Path("out/views").glob("*.parquet"):
            view = results.read_view_table(path).drop_columns(["size_px", "sign", "score"])
            with results.writing_view(path) as writer:
                writer.add_table(view)
        assert assert_matches_tracks("out").score.isna().all()
    middle = int(before.start[0] + before.stop[0]) // 2
    mends = Mends([Piece(0, middle, 0, 0), Piece(middle, 120, 0, 50), Piece(0, 120, 1, DELETED)])
    monkeypatch.setattr(mend, "_read_mends", lambda *_: mends)
    cli("mend", "out")
    after = assert_matches_tracks("out/mended").set_index("track")
    assert (1 in after.index, after.start[50], after.contrast.notna().all()) == (False, middle, 1)
    assert after.score.isna().all() == is_old != Path("out/mended/rejected.csv").exists()


def test_a_rejected_track_is_counted_and_can_be_recovered(cli, strict_scoring):
    write_spots("a.tif", (60, crossing(30)))
    write_spots("b.tif", (60, lambda frame: (110 - frame, 50)))
    summary = cli("track", "a.tif", "b.tif", "--offsets", "0,5", "-o", "out")
    rejected = wingtrace.read_tracks("out/rejected.csv").table.query("camera == 'cam2'")
    path = rejected[rejected.track == rejected.track.mode()[0]]
    assert path.frame.tolist() == list(range(55))
    assert path.x.to_numpy() == pytest.approx(105 - path.frame, abs=0.5)
    assert set(zip(path.score, path.reason, strict=True)) == {(0.2, "faint")}
    assert summary["cameras"][1]["rejected_points"] == len(rejected)
    assert summary["cameras"][1]["rejected_as"] == {"faint": rejected.track.nunique()}
    assert said(summary["warnings"], "no animal was found in cam2", "rejected", "--sensitivity")
    assert "Too faint for so short a path" in Path("out/report.html").read_text()
    cli("overlay", "out", "--tracks", "out/rejected.csv", "--stop", 3, "-o", "rejected.mp4")
    assert "also an input" in cli.error("track", "out/rejected.csv", "-o", "out")
    shutil.copy("out/rejected.csv", "saved.csv")
    assert cli("track", "saved.csv", "-o", "out")["points"] >= len(rejected)
    assert len(wingtrace.read_tracks("out/rejected.csv")) == 0
    assert read_tracking("out").animals[["size_px", "shade", "score"]].isna().all(axis=None)


def test_parts_count_what_a_whole_run_does(cli, strict_scoring):
    spots = [(60, lambda frame, y=y: (120 - 0.4 * frame, y)) for y in (20, 80)]
    write_spots("a.tif", *spots, (-60, lambda frame: (4 + 0.5 * frame, 45)), frames=240)
    cv2.imwrite("mask.png", np.uint8(255 * (np.indices((96, 128))[0] < 65)))
    job = Job("a.tif", "whole", regions=[Path("mask.png")])
    with collecting_warnings():
        whole = track_job(job).summary()["cameras"][0]
        done = [
            parts.Part(
                own, folder, track_job(job.replace(stretch=own, output=folder)).summary(), []
            )
            for own, folder in ((range(140), Path("0")), (range(140, 240), Path("1")))
        ]
        joined = parts.join_stretches(job.replace(output="joined"), done)["cameras"][0]
    assert set(joined) == set(whole)
    assert whole["ignored"] > 200
    for key in ("ignored", "rejected_points", "detections"):
        assert joined[key] == pytest.approx(whole[key], rel=0.05), key
    assert pd.read_csv("joined/rejected.csv").track.value_counts().max() > 230
    one, other = (read_tracking(folder).animals for folder in ("whole", "joined"))
    pd.testing.assert_frame_equal(one, other, rtol=0.05)


def test_a_pan_is_pointed_out_in_2d(cli):
    rig, flock = small_scene()
    frames = film(
        np.random.default_rng(0), flock, rig.cameras[0], weather=Weather(ground=0.4, pan_px=0.5)
    )
    tifffile.imwrite("pan.tif", np.array(list(frames)))
    summary = cli("track", "pan.tif", "-o", "out")
    assert 35 < summary["cameras"][0]["drift_px"] < 65
    assert said(summary["warnings"], "cam1 panned", "include the camera's motion")


def test_a_background_of_another_scene_is_pointed_out(cli, rng):
    tifffile.imwrite("a.tif", np.array(small_film()[:30]))
    cv2.imwrite("other.png", rng.integers(0, 255, (320, 400), np.uint8))
    warnings = cli("track", "a.tif", "--background", "other.png", "-o", "out")["warnings"]
    assert said(warnings, "--background of cam1", "frame 0")


CALM = Conditions((400, 300), 100, 0, 0, None, 0.0, 0.0, 1.0, [], np.full((10, 10), 2.0))
BUSY_CORNER = np.pad(np.full((2, 5), 30.0), ((8, 0), (5, 0)), constant_values=2.0)


def findings_of(in_space=True, contrast=20.0, pace=1.0, rejects=0, score=0.7, **conditions):
    """Of one animal in one camera."""
    frames, tally = np.arange(100), Tally(["left"], in_space)
    rows = pd.DataFrame({"frame": frames, "track": 0, "x": 50 + pace * frames, "y": 60.0})
    view = rows.assign(animal=0, size_px=5.0, contrast=contrast, sign=1.0, score=score)
    rejected = rows.loc[rows.index.repeat(rejects)].assign(reason="still")
    rejected["track"] = np.tile(np.arange(rejects), len(rows))
    tracks = wingtrace.Tracks(rows.assign(keypoint="center", views=1))
    tally.add(Batch(tracks, [results.view_table(dict(view), None)], [rejected]))
    recording = results.Recording((results.Source("left", "", True, offset=5),), 100, 30, in_space)
    cameras = [{"name": "left", "ignored": 0}]
    return Findings(recording, tally, cameras, [replace(CALM, **conditions)], 0)


@pytest.mark.parametrize(
    ("facts", "words", "hindrance"),
    [
        (
            {"least_contrast": BUSY_CORNER},
            "10% of its view, chiefly at x 200 to 399, y 240",
            "blind",
        ),
        ({"least_contrast": BUSY_CORNER, "contrast": 50.0}, None, None),
        ({"least_contrast": np.full((10, 10), 30.0)}, None, None),
        ({"rejects": 40}, "40 tracks were rejected", "clutter"),
        ({"rejects": 5}, None, None),
        ({"rejects": 40, "score": 1.0}, None, None),
        ({"swamped": 9}, "in 9 frames of left too much changed", "swamped"),
        ({"cuts": [45]}, "cannot be trusted from frame 40", "moving"),
        ({"cuts": [45], "drift_px": 3.0, "in_space": False}, None, None),
        ({"drift_px": 9.0}, "turned by 9 px", "moving"),
        ({"drift_px": 3.0}, "3.0 px against its scenery, which has been taken out", "moving"),
        ({"shake_px": 1.0, "measured": 0.4}, "only 40% of the frames", "moving"),
        ({"shake_px": 1.0, "drift_px": 1.0}, None, None),
        ({"measured": 0.0}, None, None),
        ({"pace": 0.0}, "track 0 at (50, 60) in left never moves", None),
    ],
)
def test_each_cause_has_one_warning(facts, words, hindrance):
    findings = findings_of(**facts)
    warnings = extract_warnings(check_recording(Job([]), findings))
    assert [words in warning for warning in warnings] == [True] * bool(words)
    assert [hindrance in own for own in find_hindrances(findings).values()] == [True] * bool(
        hindrance
    )


def test_resting_animals_in_a_table_are_kept_or_counted(cli, cases):
    summary = cli("track", cases / "still-animals/in.csv", "--fps", 30, "-o", "out")
    (camera,) = summary["cameras"]
    assert camera["detections"] == 1640 - camera["unlinked"] > 1600
    (counted,) = (row for row in summary["checks"] if row["name"] == "detections in no track")
    assert counted["value"] == camera["unlinked"]


def test_a_table_of_which_much_is_in_no_track_draws_a_warning(rng):
    frames, lone = np.arange(100), rng.uniform(0, 5000, (30, 2))
    path = pd.DataFrame({"frame": frames, "x": 2.0 * frames, "y": 50.0})
    table = pd.concat([path, pd.DataFrame(lone, columns=["x", "y"]).assign(frame=3 * frames[:30])])
    with pytest.warns(wingtrace.DataWarning, match="30 of the 130 detections"):
        wingtrace.track([table])


def test_shake_that_was_taken_out_is_told_but_raises_no_warning(cli, cases):
    folder = cases / "shake-1px"
    summary = cli("track", *sorted(folder.glob("*.mp4")), "--rig", folder / "rig.toml", "-o", "out")
    assert summary["warnings"] == []
    assert [camera["shake_px"] for camera in summary["cameras"]] == pytest.approx([1] * 3, abs=0.3)
    assert "taken out before the views were matched" in Path("out/report.html").read_text()


def test_a_real_rotor_blinds_a_camera_and_a_stream_of_bats_does_not(cli, data):
    warnings = cli("track", data / "turbine-bats/bat/cam1.mkv", "-o", "out")["warnings"]
    assert said(warnings, "cam1 is blind in", "to 639, y 2")
    assert cli("track", data / "bu-bats-thermal/frames", "-o", "out")["warnings"] == []


@pytest.mark.parametrize("matched", [[10, 10, 10], [90, 90, 5]])
def test_bad_footage_is_named_in_place_of_the_rig(matched):
    cameras = [
        {"name": f"cam{number}", "detections": 100, "matched": count, "outside": 0}
        for number, count in enumerate(matched, 1)
    ]
    (blamed,) = extract_warnings(_check_shares({"cameras": cameras}, {}))
    (excused,) = extract_warnings(_check_shares({"cameras": cameras}, {"cam3": "partly blind"}))
    assert "the rig" in blamed
    assert "cam3 is partly blind" in excused
    assert "rig" not in excused
