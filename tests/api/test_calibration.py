"""Calibrating, synchronising and triangulating from objects in memory."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import wingtrace as wt
from tests.boards import pictures, waved
from tests.scenes import arc_session, distance, said
from wingtrace.calib.board.detection import Pattern
from wingtrace.simulate.rigs import arc_rig, circling_motion, observe
from wingtrace.simulate.wands import BAT_KEYPOINTS, flapping_bat, scatter

AXES = np.array([[0, 0, 0], [1.0, 0, 0], [0, 1, 0], [0, 0, 1]])
pytestmark = pytest.mark.usefixtures("cli")  # for its empty working folder


def as_tables(pixels, keypoints=None, fps=None):
    return [wt.Tracks.from_array(view, keypoints, fps=fps) for view in pixels]


def as_one_table(pixels, names=("cam1", "cam2", "cam3"), **more):
    views = zip(as_tables(pixels, **more), names, strict=True)
    return pd.concat(view.table.assign(camera=name) for view, name in views)


def saved_files(result, path):
    """Also checks what every result offers."""
    assert not list(Path().iterdir())
    assert isinstance(result.plot(), Figure)
    assert repr(result).startswith(f"<{type(result).__name__}: ")
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    return [file.name for file in result.save(path)]


def test_a_wand_as_an_array_or_as_tables_gives_one_rig(rng):
    session = arc_session(rng, rows=50, noise_px=0.2)
    axes = session.rig.project(AXES)
    result = wt.calibrate_wand(session.wand, 0.6, size=(1280, 1024), axes=axes)
    assert distance(result.rig.positions, session.rig.positions).max() < 0.1
    assert list(result.cameras["name"]) == ["cam1", "cam2", "cam3"]
    tables = wt.calibrate_wand(
        as_tables(session.wand), 0.6, size=(1280, 1024), axes=as_one_table(axes)
    )
    np.testing.assert_allclose(tables.rig.positions, result.rig.positions)
    assert distance(wt.triangulate(result, axes).points, AXES).max() < 0.01
    assert saved_files(result, "rig.toml") == ["rig.toml", "rig.html"]
    with pytest.raises(wt.InputError, match="written as TOML"):
        result.save("rig.csv")


def test_known_points_warn_for_tables_but_not_for_arrays(rng):
    rig, world = arc_rig(rng, k1=0.0), scatter(rng, 9, 1.2)
    result = wt.calibrate_dlt(rig.project(world), world)
    assert isinstance(result.warnings, tuple)
    assert said(result.warnings, "rests on 9 points")
    with pytest.warns(wt.DataWarning, match="rests on 9 points"):
        tables = wt.calibrate_dlt(
            as_one_table(rig.project(world)), pd.DataFrame(world, columns=list("xyz"))
        )
    assert tables.warnings == result.warnings
    assert distance(tables.rig.positions, rig.positions).max() < 1e-3
    assert saved_files(result, "rig.toml") == ["rig.toml"]


@pytest.mark.filterwarnings("ignore::wingtrace.DataWarning")
def test_a_board_in_arrays_gives_lenses_and_then_a_rig(rng):
    rig = arc_rig(rng, 2, range_m=1.7, arc_deg=30, k1=0, size=(480, 360), view_deg=55)
    pattern, poses = Pattern((3, 4), 0.16, 0.12, "4X4_1000"), waved(rng, 8, 0.15)
    videos = [np.array(list(pictures(camera, pattern, poses))) for camera in rig.cameras]
    lenses = wt.calibrate_board(videos, 0.16, charuco=(4, 5), lenses_only=True)
    with pytest.raises(wt.InputError, match="placed the cameras"):
        wt.triangulate(lenses, np.zeros((2, 2)))
    result = wt.calibrate_board(videos, 0.16, charuco="4x5", lenses=lenses, lens_terms=[])
    assert result.rig.cameras[0].lens == lenses.rig.cameras[0].lens
    assert distance(*result.rig.positions) == pytest.approx(distance(*rig.positions), rel=0.02)
    assert saved_files(result, "rig.toml") == ["rig.toml", "rig.html"]


@pytest.mark.filterwarnings("ignore::wingtrace.DataWarning")
def test_a_sound_rig_is_left_alone_by_a_tracking_in_memory(rng):
    rig = arc_rig(rng, view_deg=60)
    flight = circling_motion(rng, 3, 1.5, 8.0)(np.arange(60)[:, None] / 60 + np.zeros(3))
    tracking = wt.track(as_tables(observe(rng, rig, flight[:, :, None], 0.3)), rig=rig)
    result = wt.refine_rig(rig, tracking, solve_timing=False)
    assert not result.cameras["moved"].any()
    assert distance(result.rig.positions, rig.positions).max() < 0.01
    assert saved_files(result, "refined.toml") == ["refined.toml", "refined.html"]


def test_flashes_in_arrays_give_the_offsets():
    film = np.full((90, 24, 32), 50, np.uint8)
    film[[20, 21, 37, 38, 66, 67]] = 200
    result = wt.sync_videos([film[7:], film], fps=30)
    assert result.offsets == pytest.approx([0, 7])
    assert saved_files(result, "sync.csv") == ["sync.csv"]


def test_tables_are_triangulated_with_named_bones_and_go_on_to_a_wingbeat(rng):
    rig, truth = arc_rig(rng), flapping_bat(200, 400)
    pixels, bone = observe(rng, rig, truth, 0.3), ("left_wrist", "left_tip")
    first, second, third = as_tables(pixels, BAT_KEYPOINTS, fps=400)
    result = wt.triangulate(rig, [first, second.table, third], smooth=True, bones=[bone])
    assert distance(result.tracks.to_array()[:, 0], truth).max() < 0.01
    np.testing.assert_array_equal(result.points, result.tracks.positions)
    bones = [list(map(BAT_KEYPOINTS.index, bone))]
    array = wt.triangulate(rig, pixels, smooth=True, bones=bones, fps=400)
    np.testing.assert_allclose(array.tracks.to_array(), result.tracks.to_array(), atol=1e-6)
    beats = [wt.measure_wingbeat(source).table["frequency_hz"][0] for source in (result, array)]
    assert beats[0] == pytest.approx(beats[1], rel=0.01)
    flight = wt.measure_kinematics(result)  # this bat turns without banking, and z is up
    assert (len(flight.frames), flight.warnings) == (200, [])
    assert "1200 points of 1 track" in repr(array)
    assert saved_files(result, "tracks.csv") == ["tracks.csv"]


def test_tables_in_memory_are_joined_by_their_cameras_names(rng):
    rig, truth = arc_rig(rng), flapping_bat(20, 400)
    table = as_one_table(rig.project(truth)[::-1], rig.names[::-1])
    for source in (table, [table[table["camera"] == name] for name in ("cam3", "cam1")]):
        found = wt.triangulate(rig, source).tracks.to_array()[:, 0]
        np.testing.assert_allclose(found, truth, atol=1e-6)


def test_two_columns_for_each_camera_are_still_an_array(rng):
    rig, points = arc_rig(rng), scatter(rng, 5, 1.0)
    points[2] = np.nan
    result = wt.triangulate(rig, list(map(pd.DataFrame, rig.project(points))))
    np.testing.assert_allclose(result.points, points, atol=1e-6)
    assert result.warnings == ()


@pytest.mark.parametrize(
    ("pixels", "options", "words"),
    [
        (None, {}, "`pixels` is missing"),
        ([], {}, "no points"),
        ([[1, 2], [3]], {}, "Give an array of numbers"),
        (np.zeros((3, 5, 2, 2)), {"smooth": True, "bones": [("a", "b")]}, "only tables have names"),
        (np.zeros((3, 2)), {"offsets": [0, 1, 2]}, "`offsets` is for tables"),
        (np.zeros((3, 2)), {"confidence": "high"}, "`confidence` is no array"),
    ],
)
def test_bad_points_are_refused_in_words(rng, pixels, options, words):
    with pytest.raises(wt.InputError, match=words):
        wt.triangulate(arc_rig(rng), pixels, **options)


def test_named_columns_are_read_by_name_in_any_case_and_order(rng):
    rig, world = arc_rig(rng, 3), scatter(rng, 30, 1.0)
    pixels = rig.project(world)
    table = pd.DataFrame(world, columns=list("XYZ"))[list("ZXY")]
    found = wt.calibrate_dlt(pixels, table, size=(1280, 1024), names=[1, 2, 3], seed=rng).rig
    np.testing.assert_allclose(found.positions, rig.positions, atol=0.01)
    views = [pd.DataFrame(view, columns=["x", "y"])[["y", "x"]] for view in pixels]
    np.testing.assert_allclose(wt.triangulate(rig, views).points, world, atol=1e-6)
    with pytest.raises(wt.InputError, match="`origin` is for files"):
        wt.triangulate(rig, pixels, origin="bottom-left")
    with pytest.raises(wt.InputError, match="`origin` is for files"):
        wt.calibrate_dlt(pixels, world, size=(1280, 1024), origin="bottom-left")
