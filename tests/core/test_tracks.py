import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import wingtrace as wt

GRIDS = st.tuples(
    st.integers(2, 8), st.integers(1, 3), st.integers(1, 3), st.integers(2, 3)
).flatmap(
    lambda shape: st.tuples(
        arrays(np.float64, shape, elements=st.floats(-1e3, 1e3)), arrays(bool, shape[:3])
    )
)


def with_gaps(grid):
    positions, is_unseen = grid
    is_unseen[[0, -1], :, 0] = False  # so that every track, and the rate, can be known
    return np.where(is_unseen[..., None], np.nan, positions)


def table(**more):
    rows = {"frame": [0, 1, 2, 0], "keypoint": ["tip"] * 3 + ["head"], "x": [1, 2, 3, 4], "y": 0}
    return pd.DataFrame(rows | more)


def test_a_plain_dataframe_becomes_tracks_and_is_left_as_it_was():
    mine = table(Confidence=0.5).set_index("frame")
    before, tracks = mine.copy(), wt.Tracks(mine)
    assert (tracks.keypoints, tracks.length, tracks.axes) == (["tip", "head"], 3, ["x", "y"])
    assert tracks.table["confidence"].tolist() == [0.5] * 4
    assert repr(tracks) == "<Tracks in 2D: 4 points, 1 tracks, 3 frames, keypoints tip and head>"
    pd.testing.assert_frame_equal(mine, before)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (table().drop(columns="frame"), "no column frame"),
        (table()[["x", "y"]].iloc[[0, 2]], "no column frame"),
        (table().drop(columns="y"), "no column y"),
        (table(keypoint="tip"), "row 3: an earlier row has the same frame"),
        (table(frame=[0, 0.5, 1, 0]), "row 1: the frame is not a whole number"),
        (table(x=[1, 2, "3,5", 4]), "row 2: the x is no number"),
        (table(x=[1, np.inf, 3, 4]), "row 1: the x is no number"),
        (table(x=[1, np.nan, 3, 4]), "row 1: a coordinate is missing"),
        (np.zeros((3, 2)), "from_array"),
    ],
)
def test_a_table_that_cannot_be_tracks_is_refused_by_its_row(given, message):
    with pytest.raises(wt.InputError, match=message):
        wt.Tracks(given)


@given(GRIDS)
def test_arrays_and_movements_layout_come_back_the_same(grid):
    positions = with_gaps(grid)
    confidence = np.where(np.isnan(positions[..., 0]), np.nan, 0.25)
    tracks = wt.Tracks.from_array(positions, confidence=confidence, fps=131.5)
    dataset = tracks.to_xarray()
    assert dataset["position"].dims == ("time", "space", "keypoint", "individual")
    older = dataset.rename(keypoint="keypoints", individual="individuals")
    for again in (tracks, wt.Tracks.from_xarray(dataset), wt.Tracks.from_xarray(older)):
        np.testing.assert_array_equal(again.to_array(), positions)
        np.testing.assert_array_equal(again.to_array("confidence"), confidence)
        assert again.fps == 131.5


def test_a_dataset_keeps_its_frames_tracks_and_names():
    numbered = wt.Tracks(table(frame=[7, 8, 9, 7], track=[3, 3, 3, 12])).timed(50)
    named = wt.Tracks(table(track=["ada", "ada", "ada", "bob"]))
    again = wt.Tracks.from_xarray(numbered.to_xarray()).table
    assert sorted(zip(again["frame"], again["track"], strict=True)) == [
        (7, 3),
        (7, 12),
        (8, 3),
        (9, 3),
    ]
    assert wt.Tracks.from_xarray(named.to_xarray()).individuals == {0: "ada", 1: "bob"}


def test_selecting_and_renaming():
    tracks = wt.Tracks(table(confidence=[0.9, 0.1, np.nan, 0.9]))
    assert tracks.select(min_confidence=0.5).table["x"].tolist() == [1, 3, 4]
    assert tracks.select(keypoints="tip", start=1, stop=2).table["x"].tolist() == [2]
    assert tracks.select(keypoints=["head", "tip"]).to_array()[0, 0, :, 0].tolist() == [4, 1]
    assert tracks.rename({"tip": "head", "head": "tip"}).keypoints == ["head", "tip"]
    with pytest.raises(wt.InputError, match=r"no keypoint tail\.\nChoose among tip and head"):
        tracks.select(keypoints="tail")
    with pytest.raises(wt.InputError, match="no track 4"):
        tracks.select(tracks=4)
    with pytest.raises(wt.InputError, match="one name"):
        tracks.rename({"tip": "head"})


@given(GRIDS, st.integers(0, 3))
def test_only_short_gaps_are_bridged_and_by_straight_lines(grid, max_gap):
    positions = with_gaps(grid)
    found = wt.Tracks.from_array(positions, fps=10).interpolate(max_gap)
    columns = pd.DataFrame(positions.reshape(len(positions), -1))
    gaps = columns.apply(lambda c: c.isna().groupby(c.notna().cumsum()).transform("sum"))
    lines = columns.interpolate(limit_area="inside").where(columns.notna() | (gaps <= max_gap))
    np.testing.assert_allclose(found.to_array().reshape(lines.shape), lines, atol=1e-9)
    np.testing.assert_allclose(found.table["time"], found.frames / 10)


def test_the_filter_halves_its_cutoff_and_neither_delays_nor_bends_a_flight():
    time = np.arange(1000) / 500
    waves = np.sin(2 * np.pi * time[:, None] * [3, 20, 90])
    flight = time[:, None] * [8, -3, 1]
    both = wt.Tracks.from_array(np.stack([waves, flight], axis=1), fps=500).lowpass(20).to_array()
    np.testing.assert_allclose(both[200:-200, 0, 0], waves[200:-200] * [1, 0.5, 0], atol=1e-3)
    np.testing.assert_allclose(both[:, 0, 1], flight, atol=1e-9)


def test_the_filter_stays_on_each_side_of_a_gap_and_says_what_is_too_short():
    steps = np.repeat([[0.0, 0], [np.nan, np.nan], [5, 5]], [60, 1, 4], axis=0)
    with pytest.warns(wt.DataWarning, match="4 of 64 points"):
        smooth = wt.Tracks.from_array(steps).lowpass(10, fps=100)
    np.testing.assert_allclose(smooth.to_array()[:, 0, 0], steps, atol=1e-12)
    with pytest.raises(wt.InputError, match="Give `fps`"):
        smooth.lowpass(10)
    with pytest.raises(wt.InputError, match="between 0 and 50"):
        smooth.lowpass(60, fps=100)


def test_a_file_for_each_camera_is_read_as_one(tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in ("left", "right")]
    for shift, path in enumerate(paths):
        wt.write_tracks(path, table(y=shift))
    views = wt.read_tracks(paths)
    assert views.cameras == ["left", "right"]
    assert [view.table["y"].tolist() for view in views.per_camera()] == [[0] * 4, [1] * 4]
    with pytest.raises(wt.InputError, match="named twice"):
        wt.read_tracks([paths[0], paths[0]])


def steady_flight():
    return wt.Tracks.from_array(np.arange(100.0)[:, None] * [1, 2], fps=100)


def test_a_table_that_was_edited_is_checked_again():
    tracks = steady_flight()
    tracks.table.loc[50, ["x", "y"]] = np.nan
    for edited in (tracks, wt.Tracks(tracks.table)):
        mended = edited.interpolate().lowpass(10)
        np.testing.assert_allclose(mended.to_array(), steady_flight().to_array(), atol=1e-9)
    with pytest.raises(wt.InputError, match="an earlier row has the same"):
        wt.Tracks(pd.concat([tracks.table, tracks.table]))


def test_times_in_milliseconds_are_pointed_out():
    table = steady_flight().table
    with pytest.warns(wt.DataWarning, match="only 0.1 frames a second"):
        assert wt.Tracks(table.assign(time=1000 * table["time"])).fps == 0.1


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("select", "start", 0.5),
        ("select", "min_confidence", 50),
        ("interpolate", "max_gap", 0.1),
        ("interpolate", "max_gap", -1),
        ("interpolate", "max_gap", "3"),
        ("lowpass", "cutoff_hz", "20"),
    ],
)
def test_a_value_in_the_wrong_unit_is_refused(method, name, value):
    with pytest.raises(wt.InputError, match=f"`{name}` is"):
        getattr(steady_flight(), method)(**{name: value})
