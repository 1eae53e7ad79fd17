from pathlib import Path

import numpy as np
import pytest

from tests.scenes import arc_session, distance, rms_distance, said, save_xypts
from wingtrace import read_rig
from wingtrace.simulate.rigs import arc_rig, observe
from wingtrace.simulate.wands import scatter

WAND = ("calibrate", "wand", "wand.csv", "--length", 0.6)
SIZE = ("--size", "1280x1024")
AXES = np.array([[0, 0, 0], [1.0, 0, 0], [0, 1, 0], [0, 0, 1]])


@pytest.fixture
def session(cli, rng):
    session = arc_session(rng, noise_px=0.2, background=20)
    save_xypts("wand.csv", session.wand, header=False)
    return session


@pytest.mark.parametrize("origin", ["top-left", "bottom-left"])
def test_axes_give_the_true_world_in_either_origin(cli, session, origin):
    def as_clicked(pixels):
        return pixels if origin == "top-left" else pixels * [1, -1] + [0, 1023]

    save_xypts("wand.csv", as_clicked(session.wand))
    save_xypts("axes.csv", as_clicked(session.rig.project(AXES)[:, :, None]), header=False)
    save_xypts("more.csv", as_clicked(session.background.reshape(3, 10, 2, 2)))
    summary = cli(
        *WAND, *SIZE, "--axes", "axes.csv", "--background", "more.csv", "--origin", origin
    )
    rig = read_rig("rig.toml")
    assert summary["warnings"] == []
    assert distance(rig.positions, session.rig.positions).max() < 0.05
    assert rms_distance(rig.project(session.ends), session.rig.project(session.ends)) < 0.5


def test_the_report_is_one_file_with_every_part_and_names_stay_text(cli, session):
    session.wand[0, 11] += 40
    save_xypts("wand.csv", session.wand)
    summary = cli(*WAND, *SIZE, "--cameras", "</script>,$b$,c", "-o", "day/one.toml")
    report = Path("day/one.html").read_text("utf-8")
    assert f"{summary['held_out_error_percent']:.2f}%" in report
    assert "<td>wand</td><td>12</td>" in report
    assert (
        report.count("<canvas"),
        report.count('src="data:image/png'),
        report.count("</script>"),
    ) == (1, 3, 1)
    assert "http" not in report.replace("base64,", "\0").split("\0")[0]


def test_a_profile_with_a_wrong_height_is_noticed(cli, session):
    Path("profile.txt").write_text("".join(f"{n} 1400 1280 640 640 512 1\n" for n in (1, 2, 3)))
    summary = cli(*WAND, "--profile", "profile.txt", "--lens-terms", "focal,k1")
    assert said(summary["warnings"], "taken to be 1280x1024")
    assert summary["lens_terms"] == ["focal", "k1"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "Give --profile or --size"),
        (("--size", "1280"), "as in 1280x1024"),
        (("--size", "640x480"), "outside an image of 640x480"),
        ((*SIZE, "--length", "0"), "above zero"),
        ((*SIZE, "--throw", "wand.csv"), "--fps"),
        ((*SIZE, "--throw", "wand.csv", "--fps", "50"), "a thrown object is 1 point"),
        ((*SIZE, "--axes", "wand.csv", "--plane", "wand.csv"), "Give one of them"),
        ((*SIZE, "--background", "absent.csv"), "absent.csv: there is no such file"),
        ((*SIZE, "--lens-terms", "k9"), "no lens term 'k9'"),
        ((*SIZE, "--cameras", "a,b"), "3 cameras, but 2 names"),
        ((*SIZE, "-o", "wand.csv"), "written as TOML"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(cli, session, arguments, words):
    assert words in cli.error(*WAND, *arguments)
    assert [path.name for path in Path().iterdir()] == ["wand.csv"]


def test_calibrate_dlt(cli, rng):
    rig, world = arc_rig(rng, k1=0.0), scatter(rng, 25, 1.2)
    save_xypts("clicks.csv", observe(rng, rig, world[:, None], noise_px=0.1, missing=0.1))
    np.savetxt("world.csv", world, delimiter=";", header="X;Y;Z", comments="")
    summary = cli("calibrate", "dlt", "clicks.csv", "--world", "world.csv")
    assert summary["point_error_m"] < 0.002
    assert rms_distance(read_rig("rig.toml").project(world), rig.project(world)) < 0.15
    np.savetxt("world.csv", world[1:], delimiter=",")
    assert "25 points here, but 24" in cli.error(
        "calibrate", "dlt", "clicks.csv", "--world", "world.csv"
    )
