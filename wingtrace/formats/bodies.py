"""A body described in TOML."""

import difflib
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.body.model import Body
from wingtrace.core.arrays import Floats
from wingtrace.core.choices import BUILT_IN_BODIES
from wingtrace.core.errors import InputError, blaming
from wingtrace.formats.text.decoding import read_toml

FORMAT_VERSION = 1
_KEYS = {
    "": ("format_version", "name", "wingspan_m", "wingbeat_hz", "trunk", "wing", "stroke"),
    "trunk": ("head", "tail", "parts"),
    "wing": ("shoulder", "wrist", "thickness", "outline"),
    "stroke": ("shoulder_deg", "wrist_deg", "fold", "sweep_deg", "twist_deg"),
}
_SEE = "docs/bodies.md describes the file."


def body_path(name: str | Path) -> Path:
    if str(name).casefold() in BUILT_IN_BODIES:
        return Path(str(files("wingtrace.body") / f"{str(name).casefold()}.toml"))
    if not Path(name).exists():
        raise InputError(f"there is no body '{name}'.", "Give bat, bird or a body file.")
    return Path(name)


def _require(holds: Any, key: str, cause: str) -> None:
    if not np.all(holds):
        raise InputError(cause, _SEE, place=key)


def _flattened(document: dict[str, Any]) -> dict[str, Any]:
    values = {}
    for section, known in _KEYS.items():
        table = document.get(section) if section else document
        if not isinstance(table, dict):
            raise InputError(f"the table [{section}] is missing.", _SEE)
        for key, value in table.items():
            if key not in known:
                close = difflib.get_close_matches(key.casefold(), known, 1)
                raise InputError(f"'{key}' is unknown.", f"Is it '{close[0]}'?" if close else _SEE)
            values[f"{section}.{key}".lstrip(".")] = value
    return values


def _numbers(values: dict[str, Any], key: str, *shape: int) -> Floats:
    """-1 in `shape` is any length."""
    _require(key in values, key, "it is missing.")
    try:
        numbers = np.array(values[key], dtype=np.float64)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    fits = numbers.ndim == len(shape) and all(
        n in (-1, m) for n, m in zip(shape, numbers.shape, strict=True)
    )
    count = "" if not shape or shape[-1] < 0 else f"{shape[-1]} "
    wanted = ("a number", f"a list of {count}numbers", f"rows of {count}numbers")[len(shape)]
    _require(fits and numbers.size and np.isfinite(numbers).all(), key, f"it must be {wanted}.")
    return numbers


def _stroke(values: dict[str, Any]) -> Floats:
    count = len(_numbers(values, "stroke.shoulder_deg", -1))
    _require(4 <= count <= 24, "stroke.shoulder_deg", "a beat needs 4 to 24 key configurations.")
    values = {f"stroke.{key}": [0] * count for key in _KEYS["stroke"][2:]} | values
    stroke = np.column_stack([_numbers(values, f"stroke.{key}", count) for key in _KEYS["stroke"]])
    _require((stroke[:, 2] >= 0) & (stroke[:, 2] <= 1), "stroke.fold", "it runs from 0 to 1.")
    _require(np.ptp(stroke[:, 0]) > 5, "stroke.shoulder_deg", "the wings must beat, in degrees.")
    return stroke * [np.pi / 180, np.pi / 180, 1, np.pi / 180, np.pi / 180]


def read_body(name: str | Path) -> Body:
    """A built-in body, or one from a file."""
    path = body_path(name)
    with blaming(path):
        values = _flattened(read_toml(path))
        is_known = (
            _numbers({"format_version": FORMAT_VERSION} | values, "format_version")
            <= FORMAT_VERSION
        )
        _require(is_known, "format_version", "this needs a newer wingtrace.")
        keys = (
            "wingspan_m",
            "wingbeat_hz",
            "trunk.head",
            "trunk.tail",
            "wing.wrist",
            "wing.thickness",
        )
        span, rate, head, tail, wrist, thickness = (float(_numbers(values, key)) for key in keys)
        parts, outline = (
            _numbers(values, "trunk.parts", -1, 5),
            _numbers(values, "wing.outline", -1, 4),
        )
        shoulder, ys = _numbers(values, "wing.shoulder", 3), outline[:, 0]
        _require(0 < span < 5, "wingspan_m", "it must be the span in metres.")
        _require(rate > 0, "wingbeat_hz", "it must be above 0.")
        _require(-2 < tail < head < 2, "trunk.head", "it must lie ahead of the tail, in wingspans.")
        _require(
            (parts[:, 1:] > 0) & (parts[:, 1:] <= 1),
            "trunk.parts",
            "sizes and shades lie in 0 to 1.",
        )
        is_ordered = np.all(np.diff(ys) > 0) and (ys[0], ys[-1]) == (shoulder[1], 0.5)
        _require(is_ordered, "wing.outline", "y must rise from the shoulder's to 0.5, the tip.")
        _require(outline[:, 1] > outline[:, 2], "wing.outline", "the leading edge must be ahead.")
        _require(
            (outline[:, 3] > 0) & (outline[:, 3] <= 1), "wing.outline", "shades lie in 0 to 1."
        )
        _require(ys[0] < wrist < 0.5, "wing.wrist", "it must lie between the shoulder's y and 0.5.")
        _require(0 < thickness < 0.1, "wing.thickness", "it must lie between 0 and 0.1 wingspans.")
        title = str(values.get("name", path.stem))
        return Body(
            title,
            span,
            rate,
            head,
            tail,
            parts,
            shoulder,
            wrist,
            thickness,
            outline,
            _stroke(values),
        )
