"""Each option is declared once, and reaches Python and the command line alike."""

import inspect
import re
import typing
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command

import wingtrace as wt
from wingtrace.api.commands import COMMANDS, spell_for
from wingtrace.api.options.tracking import TrackOptions
from wingtrace.cli.app import app


def test_a_command_and_its_function_take_the_same_options():
    flags = {parameter.name for parameter in get_command(app).commands["track"].params}
    keywords = set(inspect.signature(wt.track).parameters)
    assert (flags - keywords, keywords - flags) == (
        {"as_json", "preview"},
        {"detector", "progress"},
    )
    assert typing.get_type_hints(wt.track)["return"] is wt.Tracking


@pytest.mark.parametrize(
    ("name", "forms", "value"),
    [
        ("size", ["640x512", (640, 512), [[640, 512]], np.array([640, 512])], [(640, 512)]),
        ("offsets", ["0, 1.5", (0, 1.5), np.array([0, 1.5])], [0.0, 1.5]),
        ("cameras", [2, "2", "cam1,cam2", ("cam1", "cam2")], ["cam1", "cam2"]),
        ("cameras", [[1, 2], "1, 2"], ["1", "2"]),
        ("rotate", [90, "90", [np.int64(90)]], [90]),
        ("max_gap", ["5", 5.0, np.int32(5)], 5),
        ("fps", [Fraction(263, 2), "131.5"], 131.5),
        ("animals", ["Dark", " dark"], "dark"),
        ("top_view", [True, np.True_], True),
    ],
)
def test_an_option_is_read_from_text_and_from_python(name, forms, value):
    for form in [*forms, value]:
        assert getattr(TrackOptions("a.mp4", **{name: form}), name) == value


@pytest.mark.parametrize(
    ("name", "value", "remedy"),
    [
        ("fps", "fast", "a number above zero"),
        ("fps", float("inf"), "a number above zero"),
        ("fps", True, "a number above zero"),
        ("max_gap", 2.5, "a whole number of 0 or more, in frames"),
        ("size", "640", "width and height"),
        ("offsets", "0;1", "numbers, with commas"),
        ("rig", 3, "a Rig, or its file"),
    ],
)
def test_the_library_names_the_argument_and_the_command_line_the_flag(cli, name, value, remedy):
    with pytest.raises(wt.InputError, match=f"(?s)^`{name}` is .*Give {remedy}"):
        wt.track("a.mp4", **{name: value})
    if name != "rig":
        flag = "--" + name.replace("_", "-")
        assert re.match(
            f"(?s)error: {flag} is .*{remedy}", cli.error("track", "a.mp4", flag, value)
        )


def test_a_message_is_respelled_with_its_values_and_leaves_commands_alone():
    message = '`method="shapes"`, `top_view=True`, `offsets=[0, 1]`; run `pose` with `detector`'
    expected = "--method shapes, --top-view, --offsets 0,1; run `pose` with `detector`"
    assert spell_for("wingbeat", message) == expected
    assert spell_for("track", "`top_view=True`", as_keys=True) == "`top_view = true`"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_a_help_that_names_no_argument(cli, name):
    printed = cli.raw(*name.split(), "--help").stdout
    assert "--json" in printed
    assert not set(re.findall(r"`(\w+)[`=]", printed)) & set(COMMANDS[name].options.fields)


def test_a_misspelt_keyword_is_named_with_the_right_one():
    with pytest.raises(TypeError, match=r"measure_kinematics.*'fsp'. Did you mean 'fps'"):
        wt.measure_kinematics("a.csv", fsp=30)
    with pytest.raises(TypeError, match="Did you mean 'length_m'"):
        wt.calibrate_wand("a.csv", length=1)


def test_run_command_reads_values_as_their_texts(cli, recording):
    values = {"cameras": [1], "fps": 131.5, "rig": "", "stop": [12]}
    with warnings.catch_warnings(action="ignore"):
        summary = wt.run_command("track", "cam1.mp4", output="", **values)
    assert [camera["name"] for camera in summary["cameras"]] == ["cam1"]
    assert Path("tracks.csv").is_file()
