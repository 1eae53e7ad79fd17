import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from tests.scenes import random_rig, said
from wingtrace import write_rig
from wingtrace.formats import results
from wingtrace.simulate.flocks import simulate_emergence

NAMES = ["head", "tail", "left_wrist", "left_tip", "right_wrist", "right_tip"]
FLOCK = simulate_emergence(np.random.default_rng(5), 2, 130)
KEYS = pd.DataFrame({"frame": FLOCK.frames, "track": FLOCK.tracks})
ANGLES = Rotation.from_matrix(FLOCK.world_from_body).as_euler("ZYX", degrees=True) * [1, -1, 1]
POSED = FLOCK.tracks == np.bincount(FLOCK.tracks).argmax()
POOR = POSED & (FLOCK.frames >= 50) & (FLOCK.frames < 70)


def centers():
    return KEYS.assign(**dict(zip("xyz", FLOCK.positions.T, strict=True)))


def keypoints(names=NAMES):
    table = KEYS.loc[KEYS.index.repeat(6)].assign(keypoint=names * len(KEYS))
    return table.assign(**dict(zip("xyz", FLOCK.keypoints().reshape(-1, 3).T, strict=True)))


def save(table, path="in.csv"):
    table.to_csv(path, index=False)
    return path


def poses():
    quaternions = Rotation.from_matrix(FLOCK.world_from_body).as_quat()
    return centers().assign(**dict(zip(["qx", "qy", "qz", "qw"], quaternions.T, strict=True)))


@pytest.fixture
def folder(cli):
    (folder := Path("dusk")).mkdir()
    text = results.format_recording(results.Recording((), 130, FLOCK.fps, True))
    (folder / results.RECORDING).write_text(text)
    save(centers(), folder / "tracks.csv")
    save(poses().assign(quality=0.8 - POOR / 2, poor_fit=POOR * 1)[POSED], folder / "pose.csv")
    save(keypoints()[POSED.repeat(6)], folder / "keypoints.csv")
    return folder


def test_a_folder_gives_paths_for_all_and_attitude_for_good_poses(cli, folder):
    summary = cli("kinematics", folder)
    frames, beats = (pd.read_csv(folder / f"kinematics{end}.csv") for end in ("", "_beats"))
    assert list(frames)[:3] == list(beats)[:3] == ["frame", "track", "time"]
    pd.testing.assert_frame_equal(frames[["frame", "track"]], KEYS)
    assert frames.speed_m_s.between(4, 10.5).all()
    expected = np.where((POSED & ~POOR)[:, None], ANGLES, np.nan)
    assert_allclose(frames[["yaw_deg", "pitch_deg", "bank_deg"]], expected, atol=1e-3)
    assert (frames.poor_fit == 1).tolist() == POOR.tolist()
    assert said(summary["warnings"], "20 frames have a poor fit")
    stops = beats.time + beats.duration_s
    assert len(beats) >= 5
    assert ((stops * FLOCK.fps < 50) | (beats.frame >= 70)).all()
    cycles = [
        np.interp(time * FLOCK.fps, FLOCK.frames[POSED], FLOCK.cycles[POSED])
        for time in (beats.time, stops)
    ]
    assert_allclose(cycles[1] - cycles[0], 1, atol=0.01)
    assert beats.span_ratio.between(0.6, 0.95).all()
    assert_allclose(beats.quality, 0.8)


def test_the_same_bytes_again_and_the_same_numbers_in_parquet(cli, folder):
    cli("kinematics", folder, "-o", "a.csv")
    cli("kinematics", folder, "-o", "b.csv", "--beats", "b.parquet")
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()
    assert_allclose(pd.read_parquet("b.parquet"), pd.read_csv("a_beats.csv"), rtol=1e-6)


def test_a_bare_pose_file(cli):
    summary = cli("kinematics", save(poses(), "pose.csv"), "--fps", FLOCK.fps)
    assert_allclose(pd.read_csv("kinematics.csv").bank_deg, ANGLES[:, 2], atol=1e-3)
    assert said(summary["warnings"], "no keypoints.csv")
    save(keypoints(), "keypoints.csv")
    assert cli("kinematics", "pose.csv", "--fps", FLOCK.fps)["beats"] > 10


def test_keypoints_are_named_by_options_and_unsure_ones_are_left_out(cli):
    table = keypoints(list("abcdef")).assign(confidence=0.9)
    unsure = (table.keypoint == "a") & table.frame.between(40, 60)
    table.loc[unsure, ["z", "confidence"]] = 0.1
    assert "--center" in cli.error("kinematics", save(table), "--fps", 131.5)
    names = ["--head", "a", "--tail", "b", "--left-tip", "d", "--right-tip", "f"]
    printed = cli.raw("kinematics", "in.csv", "--fps", 131.5, *names).stdout
    assert "head = a, tail = b, left_tip = d, right_tip = f" in printed
    expected = np.where((KEYS.frame.between(40, 60).to_numpy())[:, None], np.nan, ANGLES[:, 1:])
    assert_allclose(pd.read_csv("kinematics.csv")[["pitch_deg", "bank_deg"]], expected, atol=1.5)


def test_the_frame_rate_is_never_guessed(cli):
    assert "--fps" in cli.error("kinematics", save(centers()))
    timed = centers().assign(time=(FLOCK.frames / 131.5).round(3))
    assert cli("kinematics", save(timed))["fps"] == pytest.approx(131.5, rel=1e-3)
    assert said(cli("kinematics", "in.csv", "--fps", 30)["warnings"], "the input says 131")
    uneven = timed.assign(time=timed.time + (timed.frame > 60))
    assert "evenly" in cli.error("kinematics", save(uneven))
    assert cli("kinematics", "in.csv", "--fps", 30)["fps"] == 30


def test_millimetres_and_a_mirrored_world_are_noticed(cli):
    table = keypoints()
    table[["x", "y", "z"]] *= [1000, -1000, 1000]
    assert said(cli("kinematics", save(table), "--fps", 131.5)["warnings"], "give --unit mm")
    summary = cli("kinematics", "in.csv", "--fps", 131.5, "--scale", 0.001)
    assert 5 < summary["medians"]["speed_m_s"] < 9
    assert said(summary["warnings"], "left and right are swapped")


def test_a_rig_that_is_not_aligned_is_warned_of(cli, folder, rng):
    for alignment, is_warned in (("none: z is only roughly up", True), ("thrown object", False)):
        rig = replace(random_rig(rng), metadata={"fit": {"alignment": alignment}})
        write_rig(folder / results.RIG, rig)
        assert said(cli("kinematics", folder)["warnings"], "not aligned to gravity") == is_warned


def test_interpolated_centers_are_flagged(cli):
    cli("kinematics", save(centers().assign(views=3 * ~POOR)), "--fps", 131.5)
    flagged = pd.read_csv("kinematics.csv").near_gap == 1
    assert flagged[POOR].all()
    assert not flagged[~POSED].any()


def test_a_pose_from_one_camera_stays_in_pixels(cli):
    summary = cli("kinematics", save(poses().assign(z=np.nan), "pose.csv"), "--fps", 131.5)
    table = pd.read_csv("kinematics.csv")
    assert said(summary["warnings"], "in pixels")
    assert not [name for name in table if re.search("_m(_|$)|pitch|bank|climb", name)]
    assert_allclose(table.yaw_deg, ANGLES[:, 0], atol=1e-3)


def test_every_column_is_defined_and_cameras_are_kept_apart(cli, folder):
    flat = centers().drop(columns="z")[POSED].assign(individual="Ada")
    both = pd.concat([flat.assign(camera="a"), flat.assign(camera="b", x=2 * flat.x, y=2 * flat.y)])
    written = cli("kinematics", save(both), "--fps", 100)["written"]
    table = pd.read_csv(written[0])
    speeds = table.pivot(index="frame", columns="camera", values="speed_px_s")
    assert_allclose(speeds.b, 2 * speeds.a, rtol=1e-5)
    assert table.nearest_track.isna().all()
    manual = (Path(__file__).parents[2] / "docs" / "kinematics.md").read_text("utf-8")
    defined = set(re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\|[^|]*", manual))))
    for path in written + cli("kinematics", folder)["written"]:
        assert set(pd.read_csv(path)) <= defined


def test_no_animals_give_empty_tables(cli, folder):
    for name in ("tracks.csv", "pose.csv", "keypoints.csv"):
        save(pd.read_csv(folder / name)[:0], folder / name)
    summary = cli("kinematics", folder)
    assert said(summary["warnings"], "no animals")
    assert [len(pd.read_csv(path)) for path in summary["written"]] == [0, 0]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["-o", "dusk/pose.csv"], "also an input"),
        (["--beats", "dusk/kinematics.csv"], "both tables"),
        (["-o", "out.xlsx"], ".csv or .parquet"),
        (["--fps", "0"], "above zero"),
        (["--smooth", "-1"], "seconds"),
        (["--left-tip", "wing"], "no keypoint 'wing'"),
        (["--shoulders", "one"], "a comma"),
    ],
)
def test_bad_options_write_nothing(cli, folder, words, complaint):
    before = set(Path().rglob("*"))
    assert complaint in cli.error("kinematics", folder, *words)
    assert set(Path().rglob("*")) == before
