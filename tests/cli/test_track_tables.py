from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wingtrace
from tests.footage import seen_truth, small_scene
from wingtrace.core.tracks import Label
from wingtrace.simulate.scoring import score
from wingtrace.simulate.wands import BAT_KEYPOINTS

FILES = ["cam1.csv", "cam2.csv", "cam3.csv"]


@pytest.fixture
def tables(cli, rng):
    rig, flock = small_scene()
    wingtrace.write_rig("rig.toml", rig)
    views = [seen_truth(rig, flock, camera).table.drop(columns="keypoint") for camera in range(3)]
    return [
        view.assign(x=rng.normal(view["x"], 0.3), y=rng.normal(view["y"], 0.3)) for view in views
    ]


def track(cli, tables, *options, **saving):
    for table, name in zip(tables, FILES, strict=False):
        table.to_csv(name, index=False, **saving)
    summary = cli("track", *FILES[: len(tables)], *(options or ("--rig", "rig.toml")), "-o", "out")
    return wingtrace.read_tracks("out/tracks.csv"), summary


def idf1(tracks):
    return score(tracks, small_scene()[1].truth(small_scene()[0]), 0.05).idf1


def test_shuffling_each_view_changes_nothing(cli, tables, rng):  # pitfall 17
    plain, _ = track(cli, tables)
    shuffled = [
        t.assign(track=rng.permutation(99)[t["track"]]).sample(frac=1, random_state=1)
        for t in tables
    ]
    assert idf1(plain) > 0.98
    pd.testing.assert_frame_equal(track(cli, shuffled)[0].table, plain.table, check_exact=True)


@pytest.mark.parametrize(
    "names",
    [
        {"track": "ID", "x": "col", "y": "row"},
        {"track": "particle", "frame": "Frame number"},
        {"track": "unknown", "x": "centroid-1", "y": "centroid-0"},
    ],
    ids=str,
)
def test_other_trackers_names_are_understood(cli, tables, names):
    assert (
        idf1(track(cli, [t.rename(columns=names) for t in tables], sep=";", decimal=",")[0]) > 0.97
    )


def test_one_table_may_hold_every_camera(cli, tables):
    joined = pd.concat(
        [table.assign(camera_id=f"K{c + 1}") for c, table in enumerate(tables)][::-1]
    )
    assert idf1(track(cli, [joined.drop(columns="track")])[0]) > 0.97


def test_ids_that_repeat_within_a_frame_are_not_believed(cli, tables):
    tracks, summary = track(cli, [table.assign(track=0) for table in tables])
    assert "linked anew" in summary["warnings"][0]
    assert idf1(tracks) > 0.97


def test_a_swap_in_one_view_is_mended(cli, tables):
    first, second = tables[0].query("frame == 60")["track"][:2]
    late = tables[0]["frame"] >= 60
    tables[0].loc[late, "track"] = tables[0]["track"][late].replace({first: second, second: first})
    assert idf1(track(cli, tables)[0]) > 0.98


@pytest.mark.parametrize("origin", ["top-left", "bottom-left"])
def test_dlt_coefficients_serve_as_the_rig(cli, tables, origin):
    cli("convert", "rig.toml", "old_dltCoefs.csv", "--to-origin", origin)
    assert (
        idf1(
            track(
                cli, tables, "--rig", "old_dltCoefs.csv", "--origin", origin, "--size", "400x320"
            )[0]
        )
        > 0.97
    )


def test_hours_without_a_detection_are_skipped(cli, tables):
    tracks, _ = track(
        cli,
        [pd.concat([t, t.assign(frame=t["frame"] + 10**8, track=t["track"] + 99)]) for t in tables],
    )
    early, late = (rows for _, rows in tracks.table.groupby(tracks.frames > 999))
    assert len(late) == pytest.approx(len(early), rel=0.02)
    assert late["track"].min() == early["track"].max() + 1


def test_deeplabcut_animals_are_matched_with_all_their_keypoints(cli, tables, rng):
    rig, flock = small_scene()
    points = flock.keypoints()
    for name, pixels, seen in zip(FILES, rig.project(points), flock.in_view(rig), strict=True):
        slots = rng.permutation(flock.tracks.max() + 1)
        labels = [
            Label(k, slot, individual=f"ind{slot}")
            for slot in range(len(slots))
            for k in BAT_KEYPOINTS
        ]
        pixels, series = (
            rng.normal(pixels[seen], 0.3),
            6 * slots[flock.tracks[seen], None] + np.arange(6),
        )
        wrong = rng.random(series.shape) < 0.1
        pixels[wrong] = rng.random((wrong.sum(), 2)) * 300
        rows = series.ravel(), np.repeat(flock.frames[seen], 6), pixels.reshape(-1, 2)
        wingtrace.write_tracks(
            "view.csv",
            wingtrace.Tracks.from_entries(
                labels, *rows, 120, {"confidence": np.where(wrong, 0.02, 0.95).ravel()}
            ),
        )
        cli("convert", "view.csv", name, "--to", "dlc")
    cli("track", *FILES, "--rig", "rig.toml", "-o", "out")
    tracks, visible = wingtrace.read_tracks("out/tracks.csv"), flock.in_view(rig).sum(axis=0) >= 2
    for index, keypoint in enumerate(BAT_KEYPOINTS):
        found = wingtrace.Tracks(tracks.table[tracks.table["keypoint"] == keypoint])
        assert score(found, flock.truth(rig).moved_to(points[visible, index]), 0.05).idf1 > 0.93


def test_a_bad_cell_is_placed(cli, tables):
    Path("cam1.csv").write_text("frame,x,y\n0,1,2\n1,one,3\n")
    assert "line 3, column 2" in cli.error("track", "cam1.csv")
