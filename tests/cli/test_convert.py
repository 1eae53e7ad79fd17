from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.scenes import random_rig, said, save_xypts
from wingtrace import read_rig, read_tracks, write_rig


@pytest.fixture
def original(cli, rng):
    pixels = rng.uniform(5, 400, (2, 6, 12, 2))
    pixels[rng.random((2, 6, 12)) < 0.3] = pixels[:, :, 4] = np.nan
    return pd.read_csv(save_xypts("in_xypts.csv", pixels))


@pytest.mark.parametrize("between", ["a.csv", "a.parquet", "a_xypts.tsv", "a_xypts.csv"])
def test_xypts_survive_a_trip_through_another_format(cli, original, between):
    cli("convert", "in_xypts.csv", between)
    cli("convert", between, "out.csv", "--to", "xypts", "--cameras", 2)
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), original)


def test_xypts_survive_a_trip_through_a_deeplabcut_file_for_each_camera(cli, original):
    files = cli("convert", "in_xypts.csv", "bat.csv", "--to", "deeplabcut")["written"]
    assert files == ["bat_cam1.csv", "bat_cam2.csv"]
    cli("convert", *files, "out_xypts.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out_xypts.csv"), original)


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
def test_argus_files_are_written_flipped_and_recognised_again(cli, original, suffix):
    size = ("--size", "640x480", "--cameras", 2)
    cli("convert", "in_xypts.csv", f"a-xypts.{suffix}", "--to-origin", "argus", *size)
    cli("convert", f"a-xypts.{suffix}", "out_xypts.csv", "--to-origin", "top-left", *size)
    pd.testing.assert_frame_equal(pd.read_csv("out_xypts.csv"), original)
    if suffix == "csv":
        np.testing.assert_allclose(
            pd.read_csv("a-xypts.csv")["pt1_cam_2_y"], 481 - original["pt1_cam2_Y"]
        )


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
def test_named_3d_points_and_their_residuals(cli, suffix):
    Path("in.csv").write_text(
        "frame,keypoint,x,y,z,error_px\n1,left_tip,1,0,3,0.5\n3,head,4,5,6,0.25\n"
    )
    for kind in ("xyzpts", "xyzres"):
        cli("convert", "in.csv", f"a_{kind}.{suffix}")
    pd.testing.assert_frame_equal(
        read_tracks(f"a_xyzres.{suffix}").table, read_tracks("in.csv").table
    )


def test_a_rig_survives_coefficients_and_its_lenses_a_profile(cli, rng):  # pitfall 7
    rig = random_rig(rng)
    write_rig("rig.toml", rig)
    assert said(cli("convert", "rig.toml", "coefs.csv")["warnings"], "coefs_lenses.txt")
    cli("convert", "rig.toml", "profile.txt")
    assert Path("profile.txt").read_text() == Path("coefs_lenses.txt").read_text()
    cli("convert", "coefs.csv", "again.toml", "--cameras", "a,b,c")
    again = read_rig("again.toml")
    np.testing.assert_allclose(again.packed, rig.packed, atol=1e-6)
    assert (again.names, again.cameras[0].lens.size) == (("a", "b", "c"), (1280, 1024))


def test_a_fisheye_rig_is_not_passed_off_as_coefficients(cli, rng):
    write_rig("rig.toml", random_rig(rng, fisheye=True))
    assert "fisheye" in cli.error("convert", "rig.toml", "dltCoefs.csv")


@pytest.mark.parametrize(
    ("output", "words"),
    [
        ("a.xlsx", "Give --to"),
        ("a_xyzpts.csv", "Triangulate them first"),
        ("in_xypts.csv", "also an input"),
    ],
)
def test_impossible_conversions_are_refused(cli, original, output, words):
    assert words in cli.error("convert", "in_xypts.csv", output)
