"""Every public name is in the manual, and its docstring gives every argument."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import wingtrace as wt
from wingtrace.api.commands import COMMANDS

ROOT = Path(__file__).parents[2]


def list_callables(name):
    """The function; or a class's public methods, and itself if users make it."""
    value = getattr(wt, name)
    if not inspect.isclass(value):
        return [value]
    members = [member for key, member in inspect.getmembers(value) if not key.startswith("_")]
    methods = [m for m in members if inspect.isfunction(m) or inspect.ismethod(m)]
    is_returned = issubclass(value, (wt.Result, wt.Video, Warning)) or value is wt.Detector
    return methods if is_returned else [value, *methods]


@pytest.mark.parametrize("name", wt.__all__)
def test_a_public_name_is_in_the_manual_and_explains_every_argument(name):
    assert getattr(wt, name).__name__ == name
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text("utf-8")
    unexplained = []
    for function in list_callables(name):
        text = inspect.getdoc(function) or ""
        arguments = set(inspect.signature(function).parameters) - {"self"}
        missing = arguments - set(re.findall(r"(?m)^ +\**(\w+): +\S", text))
        if missing or not text:
            unexplained.append((function.__qualname__, sorted(missing)))
    assert unexplained == []


def test_no_message_of_the_library_names_a_flag():
    options = (field for command in COMMANDS.values() for field in command.options.fields.values())
    flags = {flag for field in options for flag in field.flags}
    named = []
    for path in (ROOT / "wingtrace").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ("InputError", "warn"):
                words = re.findall(r"--[\w-]+", re.sub(r"`wingtrace [^`]*`", "", ast.unparse(node)))
                named += [(path.name, word) for word in words if word in flags]
    assert named == []
