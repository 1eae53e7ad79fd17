"""The stages after `track`, for cameras that shook and drifted."""

import contextlib
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wingtrace
from tests.cli.test_pose import VIDEOS, errors
from tests.conftest import Command
from tests.footage import small_scene
from tests.scenes import distance
from tests.viewer.conftest import answering  # noqa: F401
from wingtrace.calib.shifts import Shifts
from wingtrace.formats.results import SHIFT_COLUMNS, calibrated_pixels, read_shifts
from wingtrace.render import drawing
from wingtrace.simulate.thermal import film
from wingtrace.simulate.weather import Weather, image_motion, move_pixels
from wingtrace.video.writer import write_video

VIEWS = [f"out/views/cam{number}.parquet" for number in (1, 2, 3)]


def film_and_track(weather):
    rig, flock = small_scene()
    wingtrace.write_rig("rig.toml", rig)
    for seed, (camera, name) in enumerate(zip(rig.cameras, VIDEOS, strict=True)):
        frames = film(np.random.default_rng(seed), flock, camera, weather=weather)
        write_video(Path(name), frames, flock.fps, crf=12)
    Command()("track", *VIDEOS, "--rig", "rig.toml", "-o", "out")


@pytest.fixture(scope="module")
def shaken_once(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("shaken")):
        film_and_track(weather := Weather(ground=0.4, shake_px=2, drift_px=6))
        # Less than a second of such motion does not tell where a camera rested. The rig gets the
        # rest that `track` chose, so that these tests are of what follows from it.
        (rig, flock), cameras = small_scene(), []
        for camera, view in zip(rig.cameras, map(pd.read_parquet, VIEWS), strict=True):
            motion = image_motion(weather, camera, flock.frame_count)[view["frame"]]
            off = view[["x", "y"]].to_numpy() - move_pixels(motion, calibrated_pixels(view))
            center = tuple(camera.lens.center_px - off.mean(axis=0))
            cameras.append(replace(camera, lens=replace(camera.lens, center_px=center)))
        wingtrace.write_rig("rig.toml", wingtrace.Rig(tuple(cameras)))
        Command()("track", *VIDEOS, "--rig", "rig.toml", "-o", "out")
    return folder


@pytest.fixture
def shaken(cli, shaken_once):
    shutil.copytree(shaken_once, ".", dirs_exist_ok=True)


def most_shifted():
    """The row of the first camera."""
    view = pd.read_parquet(VIEWS[0]).query("animal >= 0 and not touching")
    row = view.loc[np.hypot(view["shift_x"], view["shift_y"]).idxmax()]
    assert np.hypot(row["shift_x"], row["shift_y"]) > 5
    return int(row["frame"]), int(row["animal"]), row[["x", "y"]].to_numpy(float)


def test_shifts_roll_with_two_points_and_are_interpolated_between_frames():
    pixels = np.array([[0.0, 0], [400, 0], [50, 50]])
    shifts = Shifts.fit(np.array([4, 4, 8]), pixels, np.array([[1.0, 0], [1, 4], [3, 0]]))
    found = shifts.at([4, 0, 6, 9], np.array([[0.0, 200], [0, 0], [0, 0], [300, 7]]))
    assert found == pytest.approx(np.array([[-1, 0], [1, 0], [2, 0], [3, 0]]), abs=1e-3)


def test_pose_is_as_good_as_with_still_cameras(cli, shaken):
    quality, found = cli("pose", "out")["median_quality"], errors()
    film_and_track(Weather(ground=0.4))
    still_quality, still = cli("pose", "out")["median_quality"], errors()
    assert quality > still_quality - 0.03
    assert len(found) > 0.9 * len(still)
    assert found["rotation_deg"].median() < 1.25 * still["rotation_deg"].median()
    assert found["tip_share"].median() < 1.25 * still["tip_share"].median()


@pytest.mark.parametrize("method", ["patches", "shapes"])
def test_the_wingbeat_is_found(cli, shaken, method):
    found = cli("wingbeat", "out", "--method", method)
    assert found["median_frequency_hz"] == pytest.approx(10, abs=1)


def test_views_are_tracked_again_and_refine_a_rig_in_calibrated_pixels(cli, shaken):
    assert cli("track", *VIEWS, "--rig", "rig.toml", "-o", "again")["error_px"] < 0.7
    refined = cli("calibrate", "refine", "out", "--rig", "rig.toml", "-o", "refined.toml")
    assert max(camera["error_before_px"] for camera in refined["cameras"]) < 0.7


def test_the_overlay_rings_the_animal_where_the_frame_shows_it(cli, shaken, monkeypatch):
    (frame, _, pixel), rings = most_shifted(), []
    monkeypatch.setattr(drawing, "circle", lambda _, point, *__, **___: rings.append(point))
    look = ("--start", frame, "--stop", frame + 1, "--height", 320, "--no-3d")
    cli("overlay", "out", *look, "-o", "o.mp4")
    assert distance(np.array(rings), pixel).min() < 1
    rings.clear()
    with pytest.warns(wingtrace.DataWarning, match="drifted"):
        in_memory = wingtrace.track(VIDEOS, rig="rig.toml")
    wingtrace.draw_overlay(in_memory, height=320, scene=False).image(frame)
    assert distance(np.array(rings), pixel).min() < 1


def test_the_viewer_draws_and_drags_in_the_frames_pixels(shaken, answering):  # noqa: F811
    (frame, animal, pixel), answers = most_shifted(), answering("out")
    drawn = answers.frame({"frame": frame, "views": ",".join("0" * 9)}).facts["cameras"][0]
    assert distance(drawn["keypoints"][drawn["tracks"].index(animal), 0], pixel) < 1
    asked = {"pose": answers.poses({"frame": frame, "track": animal})["neutral"], "frame": frame}
    assert distance(answers.body(asked)["middles"][0], pixel) < 1
    moved = answers.body(asked | {"camera": 0, "pixel": pixel + 9})
    assert distance(moved["middles"][0], pixel + 9) < 0.1


def test_views_without_shifts_are_those_of_still_cameras(cli, shaken):
    pd.read_parquet(VIEWS[0]).drop(columns=SHIFT_COLUMNS).to_parquet(VIEWS[0])
    Path(VIEWS[1]).unlink()
    moves = [own.at(100, np.zeros(2)).any() for own in read_shifts(Path("out"), 3)]
    assert moves == [False, False, True]
