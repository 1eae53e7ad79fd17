import re
import runpy
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import cv2
import pytest

import wingtrace
from tests.walkthroughs import follow, missing_files

ROOT = Path(__file__).parents[2]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "wingtrace", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert "typer" in imported
    assert not imported & {"numba", "pandas", "cv2", "torch", "numpy"}


def test_the_install_holds_one_opencv_and_it_has_aruco():  # pitfall 20
    installed = {dist.name for dist in metadata.distributions() if dist.name.startswith("opencv")}
    assert installed == {"opencv-contrib-python-headless"}
    assert cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50).markerSize == 4


def test_the_demo_recovers_the_flights_and_repeats_byte_for_byte(cli, demo):
    folder, summary = demo
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    assert summary["idf1"] > 0.97
    assert summary["median_error_m"] < 0.01
    assert summary["calibration"]["gravity_m_s2"] == pytest.approx(9.81, rel=0.01)
    assert summary["warnings"] == []
    assert summary["pose"]["median_quality"] > 0.8
    assert summary["wingbeat"]["median_frequency_hz"] == pytest.approx(10, abs=1)
    assert re.findall("<h2>(Pose|Wingbeat)<", Path("demo/report.html").read_text()) == [
        "Pose",
        "Wingbeat",
    ]
    before = {path: path.read_bytes() for path in Path("demo").rglob("*.*")}
    for command in summary["commands"]:
        assert cli.raw(*command.split()[1:]).exit_code == 0
    assert {path: path.read_bytes() for path in Path("demo").rglob("*.*")} == before


def test_the_walk_through_for_bats(cli, demo):
    done = follow(cli, "field-bats.md", lambda name: shutil.copytree(demo[0] / "demo", name))
    assert done["wingbeat"]["median_frequency_hz"] == pytest.approx(10, abs=1)
    assert done["run"]["recordings"][0]["done"] == []
    assert missing_files("field-bats.md") == []


def test_the_demo_leaves_a_users_own_rig_alone(cli):
    Path("rig.toml").write_text("mine")
    assert "folder of its own" in cli.error("demo", ".")
    assert Path("rig.toml").read_text() == "mine"


@pytest.mark.filterwarnings("ignore::wingtrace.DataWarning")
@pytest.mark.parametrize("example", sorted(path.name for path in ROOT.glob("examples/*.py")))
def test_an_example_runs_with_public_names_and_writes_nothing(demo, monkeypatch, capsys, example):
    text = (ROOT / "examples" / example).read_text("utf-8")
    assert re.findall(r"(?m)^.*(?:import|from) wingtrace.*", text) == ["import wingtrace as wt"]
    assert set(re.findall(r"\bwt\.(\w+)", text)) <= set(wingtrace.__all__)
    assert not re.search(r"\._", text)
    assert f"examples/{example}" in (ROOT / "docs" / "api.md").read_text("utf-8")
    monkeypatch.chdir(demo[0])
    before = {path: path.stat().st_mtime_ns for path in Path().rglob("*")}
    names = runpy.run_path(str(ROOT / "examples" / example), run_name="__main__")
    assert {path: path.stat().st_mtime_ns for path in Path().rglob("*")} == before
    assert names["figure"].axes
    printed = capsys.readouterr().out
    assert re.search("[0-9]", printed)
    assert "nan" not in printed.casefold()
    if example == "wingbeat_from_arrays.py":
        assert names["beats"].table["frequency_hz"].item() == pytest.approx(9, abs=0.02)
