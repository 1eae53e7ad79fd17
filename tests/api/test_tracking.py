"""From frames in memory to kinematics, with the results that the commands write."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wingtrace as wt

VIDEOS = [f"cam{number}.mp4" for number in (1, 2, 3)]


def files_in(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


@pytest.fixture(scope="module")
def frames(filmed):
    return [wt.open_video(filmed / name)[:] for name in VIDEOS]


@pytest.fixture(scope="module")
def tracking(filmed, frames):
    fps = wt.open_video(filmed / VIDEOS[0]).fps
    return wt.track(frames, rig=wt.read_rig(filmed / "rig.toml"), fps=fps)


@pytest.fixture(scope="module")
def pose(tracking):
    return wt.fit_pose(tracking, tracks=[0, 1])


def test_arrays_give_the_tables_that_the_command_writes(tracking, tracked_once):
    stored = wt.read_tracking(tracked_once / "out")
    assert tracking.folder is None
    # A movie's background is learnt from its key frames, and an array's from any.
    for ours, theirs in zip(*(each.tracks.to_array() for each in (tracking, stored)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=0.003)
    assert len(tracking.rejected) == len(stored.rejected)
    assert repr(tracking) == repr(stored) == f"<Tracking: {stored!s}>"


def test_saving_writes_the_commands_own_files(cli, tracked):
    videos = [VIDEOS[0], wt.open_video(VIDEOS[1]), Path(VIDEOS[2])]
    before, tracking = files_in("."), wt.track(videos, rig="rig.toml")
    pose = wt.fit_pose(tracking, tracks=[0])
    beats, flight = wt.measure_wingbeat(tracking, body="bat"), wt.measure_kinematics(pose)
    for result in (tracking, pose, beats, flight):
        assert any(axes.lines for axes in result.plot().axes)
    assert files_in(".") == before
    stored = wt.read_tracking("out")
    pd.testing.assert_frame_equal(tracking.tracks.table, stored.tracks.table)
    pd.testing.assert_frame_equal(tracking.animals, stored.animals, check_dtype=False)
    pose.save("saved")
    cli("pose", "out", "--tracks", 0)
    assert files_in("saved") == files_in("out")
    beats.save("beats.csv")
    assert cli("wingbeat", "out") | {"written": []} == beats.summary() | {"written": []}
    assert Path("beats_frames.csv").read_bytes() == Path("out/wingbeat_frames.csv").read_bytes()
    cli("kinematics", "out")
    written = pd.read_csv("out/kinematics.csv").query("track == 0")
    np.testing.assert_allclose(flight.frames["bank_deg"], written["bank_deg"], rtol=1e-5)


def test_a_folder_that_is_saved_elsewhere_still_finds_its_videos(cli, tracked):
    wt.read_tracking("out").save("deep/copy")
    shutil.rmtree("out")
    assert cli("overlay", "deep/copy", "--stop", 2)["written"] == ["overlay.mp4"]


def test_a_pose_is_streamed_beside_its_tracks_and_never_beside_others(tracking, pose, cli):
    streamed = wt.fit_pose(tracking, tracks=[0, 1], output="new")
    assert "table" not in vars(streamed)  # it is read on first use
    pd.testing.assert_frame_equal(streamed.table, pose.table, check_dtype=False)
    pd.testing.assert_frame_equal(
        wt.read_tracking("new").pose.keypoints.table, pose.keypoints.table
    )
    wt.write_tracks("new/tracks.csv", tracking.tracks.select(tracks=[1, 2]))
    with pytest.raises(wt.InputError, match="other tracks"):
        pose.save("new")
    assert "made from arrays" in cli.error("overlay", "new")


def test_whatever_takes_tracks_takes_them_in_any_form(pose, tmp_path):
    wt.write_tracks(path := tmp_path / "keypoints.parquet", pose.keypoints)
    plain = pose.keypoints.table.astype({"keypoint": str}).sample(frac=1, random_state=0)
    forms = pose.keypoints, plain, path, str(path)
    rates = [wt.measure_wingbeat(form).table["frequency_hz"] for form in (pose, *forms)]
    speeds = [wt.measure_kinematics(form).frames["speed_m_s"] for form in forms]
    assert rates[0].notna().any()
    np.testing.assert_allclose(rates, [rates[0]] * 5, rtol=1e-4)
    np.testing.assert_allclose(speeds, [speeds[0]] * 4)


def test_tables_in_memory_are_tracked_like_their_files(tracking):
    pixels = tracking.rig.project(tracking.tracks.positions)
    frames = tracking.tracks.frames
    tables = [pd.DataFrame({"frame": frames, "x": x, "y": y}) for x, y in pixels.swapaxes(1, 2)]
    width, height = tracking.rig.cameras[0].lens.size
    tables = [t[t["x"].between(0, width - 1) & t["y"].between(0, height - 1)] for t in tables]
    again = wt.track(tables, rig=tracking.rig)
    assert len(again.animals) == len(tracking.animals)
    middles = [np.median(each.tracks.positions, axis=0) for each in (again, tracking)]
    np.testing.assert_allclose(*middles, atol=0.01)


def test_a_lone_cameras_tilt_sets_which_way_is_up(frames):
    lone = wt.track(frames[0], fps=131.5)
    tables = [wt.fit_pose(lone, tracks=[0], method="mrf", tilt=tilt).table for tilt in (25, -80)]
    assert not np.allclose(*(table[["qx", "qy", "qz", "qw"]].abs() for table in tables), atol=0.1)


@pytest.mark.filterwarnings("ignore::wingtrace.DataWarning")
def test_each_result_has_its_own_warnings_also_in_threads(pose):
    untimed = pose.keypoints.table.drop(columns="time")
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(wt.measure_wingbeat, [untimed, pose.keypoints] * 4))
    assert [len(result.warnings) for result in results] == [1, 0] * 4
    assert "Give `fps`" in results[0].warnings[0]
    assert repr(results[0]).endswith("; 1 warning>")


def test_a_result_is_not_saved_over_its_input(pose, tmp_path):
    wt.write_tracks(path := tmp_path / "mine.csv", pose.keypoints)
    with pytest.raises(wt.InputError, match="also an input"):
        wt.measure_wingbeat(path).save(path)


def test_results_can_be_pickled_and_still_saved(tracking, pose, tmp_path):
    copy = pickle.loads(pickle.dumps(pose))
    pd.testing.assert_frame_equal(copy.table, pose.table)
    copy.tracking.save(tmp_path)
    assert len(wt.read_tracking(tmp_path).tracks) == len(tracking.tracks)


def test_no_track_does_not_stand_for_all(tracking):
    with pytest.raises(wt.InputError, match=r"`tracks` is \[\]"):
        wt.fit_pose(tracking, tracks=[])


def test_a_detectors_columns_are_read_by_name():
    class Fixed:
        def detect(self, frames):
            return (pd.DataFrame({"y": [40.0], "x": [10.0 + i]}) for i, _ in enumerate(frames))

    tracks = wt.track(np.zeros((8, 64, 64), np.uint8), detector=Fixed(), fps=30).tracks
    assert tracks.positions.tolist() == [[10 + i, 40] for i in range(8)]
