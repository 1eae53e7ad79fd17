import numpy as np
import pytest

from tests.scenes import as_grid, distance, said
from wingtrace import read_tracks


def calibrate(cli, folder, length, *options):
    wand, background = (folder / "derived" / f"{name}_xypts.csv" for name in ("wand", "background"))
    return cli("calibrate", "wand", wand, "--length", length, "--background", background, *options)


def test_the_cave_wand_beats_easywand_with_nothing_excluded_beforehand(cli, data):
    cave = data / "wand-cave-thermal"
    throw = ("--throw", cave / "derived/axis_xypts.csv", "--fps", 25, "--origin", "bottom-left")
    summary = calibrate(
        cli, cave, 0.66, "--profile", cave / "round3_cameraprofiles_profile.txt", *throw
    )
    assert summary["wand_score_percent"] <= 0.94
    assert summary["wand_pairs_kept"] >= 78
    assert summary["held_out_error_percent"] <= 1.05
    assert summary["gravity_m_s2"] == pytest.approx(9.81, rel=0.03)
    # The score must hold for the written rig and the raw clicks, not only inside the fit.
    cli(
        "triangulate",
        cave / "derived/wand_xypts.csv",
        "--rig",
        "rig.toml",
        "--origin",
        "bottom-left",
    )
    ends = as_grid(read_tracks("tracks.csv"))
    errors = np.sort(np.abs(distance(ends[:, 0], ends[:, 1]) / 0.66 - 1))[:78]
    assert np.sqrt(np.mean(errors**2)) <= 0.0094
    blind = calibrate(cli, cave, 0.66, "--size", "640x512")
    assert blind["wand_score_percent"] <= 1.5 * summary["wand_score_percent"]


@pytest.mark.parametrize(("day", "score", "held_out"), [(1, 0.55, 0.47), (2, 0.24, 0.38)])
def test_the_wind_tunnel(cli, data, day, score, held_out):
    folder = data / "wand-windtunnel" / f"april{day}"
    summary = calibrate(cli, folder, 0.2896, "--profile", folder / "derived/fitted_profile.txt")
    assert summary["wand_score_percent"] <= score
    assert summary["held_out_error_percent"] <= held_out
    blind = calibrate(cli, folder, 0.2896, "--size", "2560x1600")
    assert blind["wand_score_percent"] <= 1.5 * summary["wand_score_percent"]


def test_files_without_headers_and_a_profile_of_seven_columns(cli, data):
    folder = data / "wand-bluhm-3cam"
    command = (
        "calibrate",
        "wand",
        folder / "wandpts.csv",
        "--length",
        1,
        "--background",
        folder / "bkgdPts.csv",
    )
    summary = cli(*command, "--profile", folder / "RGBsetup_profile.txt")
    assert summary["wand_pairs_kept"] == 50
    assert (
        cli(*command, "--size", "2336x1728")["wand_score_percent"]
        <= 1.5 * summary["wand_score_percent"]
    )


def test_an_easywand_file_supplies_everything_and_its_origin_is_questioned(cli, data):
    summary = cli("calibrate", "wand", *data.glob("wand-cave-thermal/*easyWandData.mat"))
    assert summary["wand_score_percent"] <= 0.94
    assert summary["alignment"] == "thrown object"
    assert said(summary["warnings"], "--origin bottom-left")


@pytest.mark.parametrize("pattern", ["*easyWandData.mat", "*dltCoefs.csv"])
def test_easywands_own_result_keeps_its_score_through_rig_toml(cli, data, pattern):  # pitfall 7
    cave, origin = data / "wand-cave-thermal", ("--origin", "bottom-left")
    cli("convert", *cave.glob(pattern), "rig.toml", *origin)
    cli(
        "triangulate",
        cave / "derived/wand_xypts.csv",
        "--rig",
        "rig.toml",
        "--method",
        "dltdv",
        *origin,
    )
    ends = as_grid(read_tracks("tracks.csv"))
    excluded = np.loadtxt(cave / "derived/wand_excluded.csv", delimiter=",", skiprows=1).any(axis=1)
    lengths = distance(ends[:, 0], ends[:, 1])[~excluded]
    assert 100 * np.nanstd(lengths, ddof=1) / np.nanmean(lengths) == pytest.approx(0.95, abs=0.005)
