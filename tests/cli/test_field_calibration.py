from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from tests.boards import pictures, waved
from tests.footage import small_film, small_scene
from tests.scenes import as_grid, distance, said, save_deeplabcut
from wingtrace import read_rig, read_tracks, triangulate, write_rig
from wingtrace.calib.board.detection import Pattern
from wingtrace.calib.timing.clock import Timing
from wingtrace.simulate.rigs import (
    arc_rig,
    circling_motion,
    desynchronize,
    observe_moving,
    positions_at_exposure,
)
from wingtrace.simulate.scoring import score
from wingtrace.simulate.wands import WandScene
from wingtrace.video.writer import write_video

TABLES = ("cam1.csv", "cam2.csv", "cam3.csv")


def filmed_flight(rng, rig, animals=4, frames=150):
    """Writes tables without identities, and returns the (frames, animals, 3) truth."""
    flight = circling_motion(rng, animals, 1.5, 8.0)
    count = round(frames * max(camera.timing.rate for camera in rig.cameras))
    for name, camera, own in zip(
        TABLES,
        rig.cameras,
        observe_moving(rng, rig, positions_at_exposure(rig, flight, animals, count, 60), 0.3),
        strict=True,
    ):
        own = own[: round(frames * camera.timing.rate)]
        pd.DataFrame(
            own.reshape(-1, 2), np.arange(len(own)).repeat(animals), ["x", "y"]
        ).dropna().to_csv(name, index_label="frame")
    return flight(np.arange(frames)[:, None] / 60 + np.zeros(animals))


def errors_m(folder, true):
    tracks = read_tracks(f"{folder}/tracks.csv")
    rows = tracks.frames < len(true)
    return distance(tracks.positions[rows, None], true[tracks.frames[rows]]).min(axis=1)


def test_refining_finds_the_timing_that_tracking_then_uses(cli, rng):
    write_rig("rig.toml", plain := arc_rig(rng, view_deg=60))
    rig = desynchronize(rng, plain, 0.9)
    true = filmed_flight(rng, rig)
    cli("track", *TABLES, "--rig", "rig.toml", "-o", "whole")
    summary = cli("calibrate", "refine", "whole", "--rig", "rig.toml", "-o", "timed.toml")
    assert (summary["moved"], summary["timing_terms"]) == ([], ["offset", "readout"])
    for found, camera in zip(summary["cameras"], rig.cameras, strict=True):
        assert found["offset"] == pytest.approx(camera.timing.offset, abs=0.02)
        assert found["readout"] == pytest.approx(0.9, rel=0.1)
    assert cli("track", *TABLES, "--rig", "timed.toml", "-o", "timed")["warnings"] == []
    errors = errors_m("timed", true)
    assert len(errors) > 0.9 * true[..., 0].size
    assert np.median(errors) < np.median(errors_m("whole", true)) / 5
    assert "Timing" in Path("timed.html").read_text()


def test_cameras_of_different_rates_are_tracked_and_triangulated(cli, rng):
    write_rig("rig.toml", plain := arc_rig(rng, view_deg=60))
    rig = plain.timed([Timing(), Timing(3.4, 2.0), Timing(-1.25, 50 / 60)])
    true, clocks = (
        filmed_flight(rng, rig, 2, 400),
        ("--offsets", "0,3.4,-1.25", "--rates", "60,120,50"),
    )
    summary = cli("track", *TABLES, "--rig", "rig.toml", *clocks)
    assert (summary["tracks"], summary["fps"]) == (2, 60)
    assert np.quantile(errors_m("tracked", true), 0.95) < 0.01
    assert (pd.read_parquet("tracked/views/cam2.parquet").animal >= 0).mean() > 0.97

    flight = circling_motion(rng, 1, 1.5, 8.0)
    for name, own in zip(
        TABLES,
        observe_moving(rng, rig, positions_at_exposure(rig, flight, 1, 100, 60), 0.3),
        strict=True,
    ):
        save_deeplabcut(name, own, ["bat"])
    cli("triangulate", *TABLES, "--rig", "rig.toml", *clocks)
    found = read_tracks("tracks.csv")
    misses = as_grid(found)[found.frames, 0] - flight(found.frames[:, None] / 60)[:, 0]
    assert len(found) > 95
    assert 0.6 < (misses / found.table[["sigma_x", "sigma_y", "sigma_z"]]).to_numpy().std() < 1.5


def test_a_video_at_half_the_rate_is_tracked_with_the_others(cli, recording):
    rig, flock = small_scene()
    write_video(Path("cam3.mp4"), small_film(2)[::2], flock.fps / 2, crf=12)
    summary = cli("track", "cam1.mp4", "cam2.mp4", "cam3.mp4", "--rig", "rig.toml", "-o", "out")
    assert said(summary["warnings"], "different frame rates")
    assert score(read_tracks("out/tracks.csv"), flock.truth(rig), 0.1).idf1 > 0.9
    assert summary["cameras"][2]["matched"] > 0.8 * summary["cameras"][2]["detections"]
    assert cli("overlay", "out", "--no-3d", "--start", 100, "-o", "out.mp4")["frames"] == 20
    assert cli("wingbeat", "out")["tracks"]


def test_a_camera_that_was_bumped_is_named_and_mended(cli, rng):
    write_rig("rig.toml", old := arc_rig(rng, view_deg=60))
    turn, camera = Rotation.from_rotvec([0.8, 0.5, 0.3], degrees=True).as_matrix(), old.cameras[1]
    camera = replace(camera, rotation=turn @ camera.rotation, translation=turn @ camera.translation)
    true = filmed_flight(rng, rig := replace(old, cameras=(old.cameras[0], camera, old.cameras[2])))
    cli("track", *TABLES, "--rig", "rig.toml")
    summary = cli("calibrate", "refine", "tracked", "--rig", "rig.toml")
    first, bumped, last = summary["cameras"]
    assert summary["moved"] == ["cam2"]
    assert bumped["turned_deg"] == pytest.approx(0.99, abs=0.03)
    assert bumped["error_px"] < 1.5 * min(first["error_px"], last["error_px"])
    found = triangulate(read_rig("refined.toml"), rig.project(true)).points
    assert distance(found, true).max() < 0.003


def test_a_wand_is_found_among_clutter_in_videos_that_are_out_of_step(cli, rng):
    rig = arc_rig(rng, size=(320, 240), view_deg=45, range_m=5).timed(
        [Timing(), Timing(9.3), Timing(-4.6)]
    )
    scene, videos = WandScene.of(rng, rig, 110, 20, 0.8, True), ["left.mp4", "mid.mp4", "right.mp4"]
    for camera, name in enumerate(videos):
        write_video(Path(name), scene.film(rng, camera), 20, crf=12, preset="ultrafast")
    summary = cli("calibrate", "wand", *videos, "--length", 0.8)
    found = read_rig("rig.toml")
    assert found.names == ("left", "mid", "right")
    assert [camera.timing.offset for camera in found.cameras] == pytest.approx(
        [0, 9.3, -4.6], abs=0.05
    )
    assert summary["wand_pairs_kept"] > 60
    ends = triangulate(found, observe_moving(rng, rig, scene.ends, 0.0), timed=True).points
    assert np.nanmedian(np.abs(distance(ends[:, 0], ends[:, 1]) - 0.8)) < 0.003
    assert "Expected error" in Path("rig.html").read_text()
    assert read_tracks("rig_wand.csv").keypoints == ["end1", "end2"]


def test_a_boards_lenses_serve_as_a_profile_but_not_as_a_rig(cli, rng):
    rig = arc_rig(rng, 2, range_m=1.7, arc_deg=30, k1=0, size=(480, 360), view_deg=55)
    pattern, poses = Pattern((3, 4), 0.16, 0.12, "5X5_50"), waved(rng, 10, 0.15)
    for camera in rig.cameras:
        Path(camera.name).mkdir()
        for frame, image in enumerate(pictures(camera, pattern, poses)):
            cv2.imwrite(f"{camera.name}/{frame}.png", image)
    command = ("calibrate", "board", "cam1", "cam2", "--square", 0.16)
    message = cli.error(*command, "--charuco", "4x5", "--dictionary", "DICT_6X6_50")
    assert all(words in message for words in ("no board", "--charuco 4x5 --dictionary 5X5_1000"))
    command += ("--charuco", "4x5", "--dictionary", "5x5_50")
    cli(*command, "--lenses-only", "-o", "lenses.toml")
    assert "not the cameras' places" in cli.error("track", "cam1", "cam2", "--rig", "lenses.toml")
    cli(*command, "--profile", "lenses.toml", "--lens-terms", "none")
    found = read_rig("rig.toml")
    assert found.cameras[0].lens == read_rig("lenses.toml").cameras[0].lens
    assert distance(*found.positions) == pytest.approx(distance(*rig.positions), rel=0.01)
