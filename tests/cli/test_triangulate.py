from pathlib import Path

import matplotlib.image
import numpy as np
import pandas as pd
import pytest

from tests.scenes import as_grid, distance, said, save_deeplabcut, save_xypts, without_distortion
from wingtrace import read_tracks, write_rig
from wingtrace.simulate.rigs import arc_rig
from wingtrace.simulate.wands import BAT_KEYPOINTS, flapping_bat

TRUTH = flapping_bat(60, 400)
XYPTS = ("triangulate", "xypts.csv", "--rig", "rig.toml")


@pytest.fixture
def pixels(cli, rng):
    rig = without_distortion(arc_rig(rng))
    write_rig("rig.toml", rig)
    save_xypts("xypts.csv", rig.project(TRUTH))
    return rig.project(TRUTH)


def per_camera(pixels, **options):
    return [
        save_deeplabcut(f"bat_cam{n}DLC.csv", view, BAT_KEYPOINTS, **options)
        for n, view in enumerate(pixels, 1)
    ]


def assert_true_flight(path="tracks.csv"):
    np.testing.assert_allclose(as_grid(read_tracks(path)), TRUTH, atol=1e-6)


@pytest.mark.parametrize("method", ["robust", "linear", "dltdv"])
def test_xypts_to_tracks_with_the_contracts_columns(cli, pixels, method):
    assert cli(*XYPTS, "--method", method, "--fps", 400)["points"] == 360
    table = pd.read_csv("tracks.csv")
    assert list(table) == [
        *("frame", "track", "keypoint", "x", "y", "z", "time", "views", "error_px"),
        *("sigma_x", "sigma_y", "sigma_z"),
    ]
    assert table.iloc[-1][["frame", "track", "keypoint", "time", "views"]].tolist() == [
        59,
        0,
        "pt6",
        59 / 400,
        3,
    ]
    assert_true_flight()


def test_views_of_unequal_length_are_joined_on_frame_and_both_counts_shown(
    cli, pixels
):  # pitfall 13
    files = per_camera([pixels[0], pixels[1], pixels[2, :50]])
    lines = files[0].read_text().splitlines()
    files[0].write_text("\n".join(lines[:3] + lines[13:]))
    summary = cli("triangulate", *reversed(files), "--rig", "rig.toml", "-o", "tracks.parquet")
    assert said(summary["warnings"], "cam3 has 50, cam2 has 60")
    assert_true_flight("tracks.parquet")


def test_cameras_names_the_files_of_a_subset(cli, pixels):
    first, _, last = (
        path.rename(f"{name}.csv") for path, name in zip(per_camera(pixels), "abc", strict=True)
    )
    cli("triangulate", last, first, "--rig", "rig.toml", "--cameras", "cam3,cam1")
    assert_true_flight()


def test_moving_and_fixed_crops_are_undone(cli, pixels):
    corners = pixels[:, :, 0].round() - 100
    corners[2] = (30, 40)
    for number, rows in enumerate([corners[0], corners[1], corners[2, :1]], 1):
        np.savetxt(f"crop_cam{number}.csv", rows, delimiter=",")
    command = ["triangulate", *per_camera(pixels - corners[:, :, None]), "--rig", "rig.toml"]
    cli(*command, *(word for n in (3, 1, 2) for word in ("--crop", f"crop_cam{n}.csv")))
    assert_true_flight()


def test_a_wrong_origin_is_explained_and_the_option_mends_it(cli, pixels):  # pitfall 22
    save_xypts("xypts.csv", pixels * [1, -1] + [0, 1023])
    assert said(cli(*XYPTS)["warnings"], "different pixel origins")
    assert cli(*XYPTS, "--origin", "bottom-left")["warnings"] == []
    assert_true_flight()


@pytest.mark.parametrize("is_xypts", [False, True])
def test_top_left_points_with_bottom_left_coefficients(cli, pixels, is_xypts):  # pitfall 22
    cli("convert", "rig.toml", "dltCoefs.csv", "--origin", "bottom-left")
    points = ["xypts.csv", "--rig-origin"] if is_xypts else [*per_camera(pixels), "--origin"]
    command = ["triangulate", *points, "bottom-left", "--rig", "dltCoefs.csv"]
    assert said(cli(*command)["warnings"], "Give --size")
    assert cli(*command, "--size", "1280x1024")["warnings"] == []
    assert_true_flight()


@pytest.mark.parametrize("options", [(), ("--smooth", "--plot", "empty.png")])
def test_no_surviving_point_gives_an_empty_table_and_the_reason(cli, pixels, options):  # pitfall 16
    summary = cli(
        "triangulate", *per_camera(pixels, likelihood=0.01), "--rig", "rig.toml", *options
    )
    assert said(summary["warnings"], "with a confidence of 0.1 or more")
    assert (summary["points"], summary["error_px"], len(read_tracks("tracks.csv"))) == (0, None, 0)


def test_smooth_bridges_frames_that_no_file_lists_holds_bones_and_draws(cli, pixels, rng):
    noisy = pixels + rng.normal(0, 0.5, pixels.shape)
    noisy[:, 20:23] = np.nan
    options = ("--smooth", "--bones", "left_wrist:left_tip", "--plot", "paths.png")
    assert cli("triangulate", *per_camera(noisy), "--rig", "rig.toml", *options)["bridged"] == 18
    found = as_grid(read_tracks("tracks.csv"))
    assert distance(found, TRUTH).max() < 0.01
    assert distance(found[:, 2], found[:, 3]).std() < 1e-4
    assert np.mean(np.ptp(matplotlib.image.imread("paths.png")[..., :3], axis=2) > 0.2) > 0.001


def test_a_thousand_short_tracks_keep_their_numbers_and_frames(cli, pixels, rng):
    track, step = np.divmod(np.arange(8000), 8)
    for number, view in enumerate(pixels, 1):
        x, y = (view[step + track % 50, 0] + rng.normal(0, 0.5, (8000, 2))).T
        table = pd.DataFrame({"frame": 10**6 * track + step, "track": 3 * track, "x": x, "y": y})
        table.sample(frac=1, random_state=number).to_csv(f"cam{number}.csv", index=False)
    cli("triangulate", "cam1.csv", "cam2.csv", "cam3.csv", "--rig", "rig.toml", "--smooth")
    found = read_tracks("tracks.csv")
    np.testing.assert_array_equal(
        found.table[["frame", "track"]].T, [10**6 * track + step, 3 * track]
    )
    assert distance(found.positions, TRUTH[step + track % 50, 0]).mean() < 0.003


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("-o", "xypts.csv"), "also an input"),
        (("--plot", "plot.xyz"), ".png"),
        (("--bones", "pt1:pt2"), "Add --smooth"),
        (("--smooth", "--bones", "pt1:nose"), "no keypoint nose"),
        (("--cameras", "cam1,cam2,side"), "no camera side"),
        (("--fps", "0"), "above zero"),
        (("--crop", "xypts.csv"), "1 crops for 3 views"),
        (("--rig", "xypts.csv"), "11 rows, not 60"),
        (("xypts.csv",), "holds several cameras"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(cli, pixels, arguments, words):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert words in cli.error(*XYPTS, *arguments)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
