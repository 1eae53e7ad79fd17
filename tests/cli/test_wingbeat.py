from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest

import wingtrace
from tests.footage import small_scene
from wingtrace.core.tracks import Label
from wingtrace.formats.results import read_view_table, split_view
from wingtrace.simulate.scoring import score
from wingtrace.simulate.wands import BAT_KEYPOINTS, flapping_bat


def with_truth():
    """The rows of out/tracks.csv with their true phase, and the true rate of each long track."""
    (rig, flock), tracks = small_scene(), wingtrace.read_tracks("out/tracks.csv")
    paired, cycles = (
        score(tracks, flock.truth(rig), 0.1),
        flock.cycles[flock.in_view(rig).sum(axis=0) >= 2],
    )
    rows = tracks.table.iloc[paired.rows].assign(cycles=cycles[paired.true_rows])
    own = rows.groupby("track")
    return rows, (flock.fps * own["cycles"].agg(np.ptp) / own["frame"].agg(np.ptp))[
        own.size() >= 45
    ]


def errors_hz():
    true = with_truth()[1]
    assert len(true) >= 4
    return (
        pd.read_csv("out/wingbeat.csv").set_index("track")["frequency_hz"][true.index] - true
    ).abs()


def test_patches_give_frequency_and_phase(cli, tracked):
    summary = cli("wingbeat", "out", "--plot", "beat.svg")
    table, frames = (
        pd.read_csv("out/wingbeat.csv"),
        pd.read_csv("out/wingbeat_frames.csv").merge(with_truth()[0][["frame", "track", "cycles"]]),
    )
    assert (summary["method"], summary["warnings"]) == ("patches", [])
    assert list(table)[:3] == ["track", "frequency_hz", "confidence"]
    assert len(table) == pd.read_csv("out/tracks.csv")["track"].nunique()
    assert table["frequency_hz"].isna().tolist() == (table["status"] != "ok").tolist()
    assert errors_hz().max(skipna=False) < 0.15
    assert np.cos(2 * np.pi * (frames["phase"] - frames["cycles"])).mean() > 0.8
    assert "<h2>Wingbeat</h2>" in Path("out/report.html").read_text()
    assert "<svg" in Path("beat.svg").read_text()
    manual = (Path(__file__).parents[2] / "docs" / "wingbeat.md").read_text("utf-8")
    assert [
        name for name in (*table, *frames.drop(columns="cycles")) if f"`{name}`" not in manual
    ] == []


def test_the_papers_method_takes_prototypes_from_the_body_or_from_images(cli, tracked):
    cli("wingbeat", "out", "--method", "shapes")
    assert errors_hz().mean() < 0.4
    assert errors_hz().notna().mean() > 0.7
    rows, patches = split_view(read_view_table(Path("out/views/cam2.parquet")))
    true = (
        rows.reset_index()
        .merge(with_truth()[0], left_on=["frame", "animal"], right_on=["frame", "track"])
        .query("not touching")
    )
    for name, phase in (("up", 0.05), ("down", 0.55), ("neutral", 0.3)):
        nearest = true["index"].iloc[np.abs(true["cycles"] % 1 - phase).argmin()]
        cv2.imwrite(f"{name}.png", 255 - np.pad(patches.grey(nearest), 3))
    options = [
        word for name in ("up", "down", "neutral") for word in ("--prototype", f"{name}.png")
    ]
    assert cli("wingbeat", "out", *options)["method"] == "shapes"
    assert errors_hz().mean() < 0.4
    assert "three images" in cli.error("wingbeat", "out", *options[:2])


def test_deeplabcuts_keypoints_need_a_frame_rate_for_hertz(cli, rng):
    points = 300 * flapping_bat(300, 400, 27.0)[..., [0, 2]] + 400
    wrong = rng.random(points.shape[:2]) < 0.1
    points[wrong] = rng.random((wrong.sum(), 2)) * 800
    labels, rated = list(map(Label, BAT_KEYPOINTS)), {"confidence": np.where(wrong, 0.1, 0.9)}
    wingtrace.write_tracks("own.csv", wingtrace.Tracks.from_grid(labels, points, None, rated))
    cli("convert", "own.csv", "dlc.csv", "--to", "dlc")
    assert "--fps" in cli("wingbeat", "dlc.csv")["warnings"][0]
    (row,) = pd.read_csv("wingbeat.csv").itertuples()
    assert np.isnan(row.frequency_hz)
    assert row.period_frames == pytest.approx(400 / 27, rel=0.005)
    assert cli("wingbeat", "dlc.csv", "--fps", 400)["median_frequency_hz"] == pytest.approx(
        27, rel=0.005
    )
    assert "needs pictures" in cli.error("wingbeat", "dlc.csv", "--method", "patches")
    assert "also an input" in cli.error("wingbeat", "dlc.csv", "-o", "dlc.csv")


def test_no_tracks_give_empty_tables_and_a_warning(cli):
    Path("none.csv").write_text("frame,track,keypoint,x,y\n")
    assert (
        "there are no tracks" in cli("wingbeat", "none.csv", "--plot", "none.png")["warnings"][-1]
    )
    assert len(pd.read_csv("wingbeat.csv")) == len(pd.read_csv("wingbeat_frames.csv")) == 0


def test_choosing_a_track_to_plot_keeps_every_row(cli):
    points = np.hstack([flapping_bat(200, 200, hertz) for hertz in (9.0, 14.0)])
    labels = [Label(name, track) for track in (0, 1) for name in BAT_KEYPOINTS]
    wingtrace.write_tracks("two.csv", wingtrace.Tracks.from_grid(labels, points))
    cli("wingbeat", "two.csv", "--fps", 200, "--plot", "one.svg", "--plot-tracks", 1)
    assert pd.read_csv("wingbeat.csv")["frequency_hz"].tolist() == pytest.approx([9, 14], abs=0.1)
    assert [f"Track {n}:" in Path("one.svg").read_text() for n in (0, 1)] == [False, True]
    assert "no track 7" in cli.error("wingbeat", "two.csv", "--plot-tracks", 7)


def test_a_time_column_with_a_jump_is_pointed_out(cli):
    frames = np.arange(200)
    points = np.sin(frames)[:, None, None] * np.array([[0.0, 0], [1, 5]])
    table = wingtrace.Tracks.from_grid([Label("body"), Label("tip")], points).table
    table.assign(time=(table.frame + 30 * (table.frame > 99)) / 100).to_csv("t.csv", index=False)
    assert "does not advance evenly" in cli("wingbeat", "t.csv")["warnings"][0]
