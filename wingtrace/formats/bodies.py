"""Body models, described in TOML."""

import difflib
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.body.model import Body
from wingtrace.core.arrays import Floats
from wingtrace.core.choices import BUILT_IN_BODIES
from wingtrace.core.errors import InputError, blaming
from wingtrace.formats.text.files import read_toml

FORMAT_VERSION = 1
_KEYS = {
    "": ("format_version", "name", "wingspan_m", "wingbeat_hz", "trunk", "wing", "stroke"),
    "trunk": ("head", "tail", "parts"),
    "wing": ("shoulder", "wrist", "thickness", "outline"),
    "stroke": ("shoulder_deg", "wrist_deg", "fold", "sweep_deg", "twist_deg"),
}
_SEE = "docs/bodies.md describes the file."


def find_body_file(name: str | Path) -> Path:
    if str(name).casefold() in BUILT_IN_BODIES:
        return Path(str(files("wingtrace.body") / f"{str(name).casefold()}.toml"))
    if not Path(name).exists():
        raise InputError(f"there is no body '{name}'.", "Give bat, bird or a body file.")
    return Path(name)


def _require(holds: Any, key: str, cause: str) -> None:
    if not np.all(holds):
        raise InputError(cause, _SEE, place=key)


def _flatten(document: dict[str, Any]) -> dict[str, Any]:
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


def _get_array(values: dict[str, Any], key: str, *shape: int) -> Floats:
    """Return the value of `key` as an array of `shape`, in which -1 is any length."""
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


def _parse_stroke(values: dict[str, Any]) -> Floats:
    count = len(_get_array(values, "stroke.shoulder_deg", -1))
    _require(4 <= count <= 24, "stroke.shoulder_deg", "a beat needs 4 to 24 key configurations.")
    values = {f"stroke.{key}": [0] * count for key in _KEYS["stroke"][2:]} | values
    stroke = np.column_stack(
        [_get_array(values, f"stroke.{key}", count) for key in _KEYS["stroke"]]
    )
    _require((stroke[:, 2] >= 0) & (stroke[:, 2] <= 1), "stroke.fold", "it runs from 0 to 1.")
    _require(np.ptp(stroke[:, 0]) > 5, "stroke.shoulder_deg", "the wings must beat, in degrees.")
    return stroke * [np.pi / 180, np.pi / 180, 1, np.pi / 180, np.pi / 180]


def _check_body(body: Body) -> None:
    sizes, (ys, leading, trailing, shades) = body.parts[:, 1:], body.outline.T
    _require(0 < body.wingspan_m < 5, "wingspan_m", "it must be the span in metres.")
    _require(body.wingbeat_hz > 0, "wingbeat_hz", "it must be above 0.")
    is_ahead = -2 < body.tail < body.head < 2
    _require(is_ahead, "trunk.head", "it must lie ahead of the tail, in wingspans.")
    _require((sizes > 0) & (sizes <= 1), "trunk.parts", "sizes and shades lie in 0 to 1.")
    is_ordered = np.all(np.diff(ys) > 0) and (ys[0], ys[-1]) == (body.shoulder[1], 0.5)
    _require(is_ordered, "wing.outline", "y must rise from the shoulder's to 0.5, the tip.")
    _require(leading > trailing, "wing.outline", "the leading edge must be ahead.")
    _require((shades > 0) & (shades <= 1), "wing.outline", "shades lie in 0 to 1.")
    is_on_wing = ys[0] < body.wrist < 0.5
    _require(is_on_wing, "wing.wrist", "it must lie between the shoulder's y and 0.5.")
    _require(0 < body.thickness < 0.1, "wing.thickness", "it must lie between 0 and 0.1 wingspans.")


def read_body(name: str | Path) -> Body:
    """Read a built-in body, or one from a file."""
    path = find_body_file(name)
    with blaming(path):
        values = {"format_version": FORMAT_VERSION} | _flatten(read_toml(path))
        version = _get_array(values, "format_version")
        _require(version <= FORMAT_VERSION, "format_version", "this needs a newer wingtrace.")
        body = Body(
            name=str(values.get("name", path.stem)),
            wingspan_m=float(_get_array(values, "wingspan_m")),
            wingbeat_hz=float(_get_array(values, "wingbeat_hz")),
            head=float(_get_array(values, "trunk.head")),
            tail=float(_get_array(values, "trunk.tail")),
            parts=_get_array(values, "trunk.parts", -1, 5),
            shoulder=_get_array(values, "wing.shoulder", 3),
            wrist=float(_get_array(values, "wing.wrist")),
            thickness=float(_get_array(values, "wing.thickness")),
            outline=_get_array(values, "wing.outline", -1, 4),
            stroke=_parse_stroke(values),
        )
        _check_body(body)
    return body
