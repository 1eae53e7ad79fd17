"""A released project.toml still opens, and `run` does not redo what it has done."""

import json
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import wingtrace
from wingtrace.cli.app import app

pytestmark = pytest.mark.filterwarnings("ignore::wingtrace.DataWarning")

# Every key of 9bc776c, with every choice and each form that its value could take.
OPTICS = {
    "cameras": [["a", "b"], "a,b"],
    "size": ["640x512", [640, 512], ["640x512", "320x256"]],
    "profile": ["lenses.txt", ["a.txt", "b.txt"]],
    "origin": ["top-left", "bottom-left", "argus", "opencv"],
    "fps": [131.5, 100],
    "offsets": [[0, 1.5]],
}
SHARED = OPTICS | {
    "rig": ["rig.toml"],
    "stages": [["track"], "track,pose"],
    "rotate": [90, [0, 180]],
}
TABLES = {
    "calibrate": OPTICS
    | {key: ["a.csv", ["a.csv", "b.csv"]] for key in ("wand", "background", "board")}
    | {key: ["a.csv"] for key in ("axes", "plumb", "plane", "throw")}
    | {key: [0.5] for key in ("length", "square", "marker")}
    | {key: ["7x5", [7, 5]] for key in ("charuco", "checker")}
    | {"ends": ["bright", "colored", "dark"], "dictionary": ["4X4_50"], "fisheye": [True]}
    | {"lens_terms": [["focal", "k1"], "focal,k1"]},
    "sync": {"by": ["sound", "flash"], "minutes": [2]},
    "track": {
        "animals": ["bright", "dark", "both"],
        "top_view": [True],
        "max_gap": [0, 5],
        "split": [0, 1000],
    },
    "landmarks": {"model": ["model"], "smooth": [True], "min_confidence": [0.2]},
    "pose": {
        "body": ["bat", "bird", "body.toml"],
        "method": ["refine", "mrf", "baseline"],
        "wingspan": [0.3],
        "view_angle": [40],
    },
    "wingbeat": {"method": ["patches", "shapes", "keypoints"], "body": ["bat"]},
    "kinematics": {"smooth": [0, 0.1], "min_confidence": [0.2]}
    | {key: ["nose"] for key in ("center", "head", "tail", "left_tip", "right_tip")},
    "behavior": {"model": ["model"], "scores": [True]},
    "onsets": {"model": ["model"], "scores": [True], "threshold": [0.5]},
    "overlay": {key: [100] for key in ("start", "stop", "trail", "height", "play_fps")}
    | {"follow": ["clearest", 3], "bones": [["head:tail"], "a:b,b:c"], "shaded": [True]},
}
AT_THE_TOP = SHARED | {"output": ["results"], "format_version": [1]}
OF_RECORDING = SHARED | {"name": ["dusk", 2026], "videos": ["absent.mp4"], "folder": ["own"]}
# Other spellings that were understood.
TABLES |= {"behaviour": TABLES["behavior"], "calibration": {"lens-terms": ["focal"]}}


def run(project):
    return CliRunner().invoke(app, ["run", str(project), "--workers", "1", "--json"])


def lines_of(table):
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())


def opens(top=None, recording=None, name=None, table=None):
    """Its files are absent, so a project that is accepted fails at its first stage."""
    text = lines_of(top or {}) + "[[recording]]\n"
    text += lines_of({"name": "dusk", "videos": ["absent.mp4"]} | (recording or {}))
    Path("project.toml").write_text(text + (f"[{name}]\n{lines_of(table)}" if name else ""))
    result = run("project.toml")
    if not result.stdout:
        return result.stderr or repr(result.exception)
    (error,) = json.loads(result.stdout)["errors"]
    return "no such file" in error or error


def variants(keys):
    """As few tables as hold every value."""
    for turn in range(max(map(len, keys.values()))):
        yield {key: values[turn % len(values)] for key, values in keys.items()}


@pytest.fixture
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("_empty_folder")
def test_every_key_of_a_project_and_of_a_recording_is_accepted():
    for own in variants(AT_THE_TOP):
        assert opens(top=own) is True
    for own in variants(OF_RECORDING):
        assert opens(recording=own) is True
    assert "nonsense" in opens(top={"nonsense": 1})


@pytest.mark.usefixtures("_empty_folder")
@pytest.mark.parametrize("stage", TABLES)
def test_every_key_of_a_stage_is_accepted(stage):
    tables = list(variants(TABLES[stage]))
    if stage.startswith("calibrat"):  # which takes a wand or a board
        tables = [
            {key: own for key, own in ({kept: "a.csv"} | table).items() if key != other}
            for table in tables
            for kept, other in (("wand", "board"), ("board", "wand"))
        ]
    for table in tables:
        assert opens(name=stage, table=table) is True
    assert opens(name=f"recording.{stage}", table=tables[0]) is True
    assert "nonsense" in opens(name=stage, table=tables[0] | {"nonsense": 1})


@pytest.fixture
def day(copy):
    """As if nothing were missing, and no other version had written it: either redoes a stage.

    The release holds no reports, pictures or overlay.
    """
    for path in Path("day/provenance").glob("*.json"):
        record = json.loads(path.read_text())
        outputs = {n: own for n, own in record["outputs"].items() if Path("day", n).exists()}
        path.write_text(
            json.dumps(record | {"outputs": outputs, "wingtrace": wingtrace.__version__})
        )
    return copy / "day"


def outcome_of(day):
    summary = wingtrace.run_command("run", day / "project.toml", workers=1)
    assert summary["errors"] == []
    return summary["recordings"][0]


def test_finished_stages_are_kept_and_summed_up_from_their_records(day, release):
    (day / "summary.csv").unlink()
    outcome = outcome_of(day)
    assert outcome["done"] == []
    assert set(outcome["kept"]) == {path.stem for path in day.glob("provenance/*.json")}
    stored = pd.read_csv(release / "day" / "summary.csv")
    pd.testing.assert_frame_equal(pd.read_csv(day / "summary.csv")[list(stored)], stored)


def test_a_changed_setting_redoes_its_stage_alone(day, release):
    project = day / "project.toml"
    project.write_text(project.read_text().replace("start = 0", "start = 157"))
    assert outcome_of(day)["done"] == ["overlay"]
    assert (day / "overlay.mp4").is_file()
    for path in (release / "day").rglob("*.csv"):
        if path.name != "summary.csv":
            assert (day / path.relative_to(release / "day")).read_bytes() == path.read_bytes()


def test_a_missing_result_is_made_again(day):
    (day / "wingbeat.csv").unlink()
    assert outcome_of(day)["done"] == ["wingbeat"]
    assert (day / "wingbeat.csv").is_file()
