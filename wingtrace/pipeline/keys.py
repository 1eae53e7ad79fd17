"""The keys of project.toml, and what each may hold."""

import math
import re
from collections.abc import Callable, Mapping
from enum import StrEnum
from typing import Any

from wingtrace.core import choices
from wingtrace.core.errors import InputError
from wingtrace.core.names import known_as

Settings = dict[str, Any]
Check = Callable[[Any], Any]  # gives the value in its one form, or raises _WrongError
CLEAREST = "clearest"


class _WrongError(Exception):
    """Says what the value should be."""


def _that(holds: Callable[[Any], object], wanted: str, form: Check = lambda own: own) -> Check:
    def check(value: Any) -> Any:
        if not holds(value):
            raise _WrongError(wanted)
        return form(value)

    return check


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e15 and math.isfinite(value)


def _among(options: type[StrEnum]) -> Check:
    return lambda value: known_as(str(value), map(str, options), "choice", "")


def _several(check: Check, commas: bool = True) -> Check:
    """A list; or one alone, or with `commas` a text as the command line takes it."""

    def each(value: Any) -> list[Any]:
        parts = value.split(",") if commas and isinstance(value, str) else value
        return [check(own) for own in (parts if isinstance(parts, list) else [parts])]

    return each


def _pair(value: Any) -> list[int]:
    text = "x".join(map(str, value)) if isinstance(value, list) else str(value)
    if not (found := re.fullmatch(r" *([1-9][0-9]{0,8}) *[xX\u00d7*] *([1-9][0-9]{0,8}) *", text)):
        raise _WrongError('two whole numbers, as in "1280x1024"')
    return [int(found[1]), int(found[2])]


def _sizes(value: Any) -> list[list[int]]:
    is_one = isinstance(value, list) and bool(value) and type(value[0]) is int
    sizes: list[list[int]] = _several(_pair)([value] if is_one else value)
    return sizes


_text = _that(
    lambda own: isinstance(own, str) and own.strip() and own.isprintable(),
    "a text in quotes",
    str.strip,
)
_flag = _that(lambda own: isinstance(own, bool), "true or false")
_number = _that(_is_number, "a number, without quotes", float)
_positive = _that(
    lambda own: _is_number(own) and own > 0, "a number above 0, without quotes", float
)
_count = _that(
    lambda own: _is_number(own) and own >= 0 and own % 1 == 0, "a whole number, 0 or more", int
)
_turn = _that(lambda own: _is_number(own) and own % 90 == 0, "0, 90, 180 or 270", int)
_bone = _that(
    lambda own: isinstance(own, str) and own.count(":") == 1,
    'two keypoints, as in "head:tail"',
    lambda own: [name.strip() for name in own.split(":")],
)
_followed = _that(
    lambda own: own == CLEAREST or (type(own) is int and own >= 0),
    f'a track\'s number, or "{CLEAREST}"',
)


def _path(value: Any) -> str:
    """Windows's separators work everywhere."""
    if isinstance(value, str) and not value.isprintable():
        raise _WrongError("a path with / between its folders")
    return str(_text(value)).replace("\\", "/")


_paths = _several(_path, commas=False)
_OPTICS = {
    "cameras": _several(_text),
    "size": _sizes,
    "profile": _paths,
    "origin": _among(choices.Origin),
}
_CLOCKS = {"fps": _positive, "offsets": _several(_number)}
TABLES: dict[str, dict[str, Check]] = {
    "calibrate": {
        **{"wand": _paths, "length": _positive, "background": _paths, "ends": _among(choices.Ends)},
        **dict.fromkeys(("axes", "plumb", "plane", "throw"), _path),
        **{"board": _paths, "square": _positive, "marker": _positive, "dictionary": _text},
        **{"charuco": _pair, "checker": _pair, "fisheye": _flag, "lens_terms": _several(_text)},
        **_OPTICS,
        **_CLOCKS,
    },
    "sync": {"by": _among(choices.Cue), "minutes": _positive},
    "track": {
        "animals": _among(choices.Shade),
        "top_view": _flag,
        "max_gap": _count,
        "split": _count,
        **{"start": _count, "stop": _count, "sensitivity": _positive},
        **{"regions": _paths, "background": _paths},
    },
    "landmarks": {"model": _path, "smooth": _flag, "min_confidence": _number},
    "pose": {
        "body": _path,
        "method": _among(choices.PoseMethod),
        "wingspan": _positive,
        "view_angle": _positive,
    },
    "wingbeat": {"method": _among(choices.BeatMethod), "body": _path},
    "kinematics": {"smooth": _number, "min_confidence": _number}
    | dict.fromkeys(("center", "head", "tail", "left_tip", "right_tip"), _text),
    "behavior": {"model": _path, "scores": _flag},
    "onsets": {"model": _path, "scores": _flag, "threshold": _positive},
    "overlay": dict.fromkeys(("start", "stop", "trail", "height"), _count)
    | {"follow": _followed, "bones": _several(_bone), "play_fps": _positive, "shaded": _flag},
}
STAGES = list(TABLES)  # in the order in which they run
FILES = (
    "wand",
    "background",
    "regions",
    "axes",
    "plumb",
    "plane",
    "throw",
    "board",
    "profile",
    "rig",
    "videos",
    "model",
    "body",
)
_SHARED: dict[str, Check] = {
    "rig": _path,
    "stages": _several(lambda own: known_as(str(own), STAGES, "stage", "")),
    "rotate": _several(_turn),
    **_CLOCKS,
    **_OPTICS,
}
OF_PROJECT: dict[str, Check] = _SHARED | {
    "output": _path,
    "format_version": _count,
    "recording": lambda own: own,
}
OF_RECORDING = _SHARED | {
    "name": lambda own: _text(own if type(own) in (bool, list, dict) else str(own)),
    "videos": _paths,
    "folder": _path,
}


def checked(
    table: Any, keys: Mapping[str, Check], place: str, has_stages: bool = False
) -> Settings:
    """With `has_stages`, it may also hold a table for each of those."""
    if not isinstance(table, dict):
        raise InputError(
            "this is no table.", "Write its name in [brackets], with its keys below.", place=place
        )
    settings: Settings = {}
    for given, value in table.items():
        homes = [f"[{name}]" for name, own in TABLES.items() if given in own]
        homes = (
            ["the top of the file"] * (given in OF_PROJECT)
            + ["[[recording]]"] * (given in OF_RECORDING)
            + homes
        )
        if given not in keys and homes and not (has_stages and given in TABLES):
            raise InputError(
                f"'{given}' does not belong here.", f"Move it to {' or '.join(homes)}.", place=place
            )
        key = known_as(given, [*keys, *TABLES] if has_stages else keys, "key", place)
        here = f"{place}, {key}" if place else key
        if key in settings:
            raise InputError("this is given twice.", "Keep one.", place=here)
        try:
            settings[key] = keys[key](value) if key in keys else checked(value, TABLES[key], here)
        except _WrongError as wanted:
            raise InputError(f"it is {value!r}.", f"Give {wanted}.", place=here) from None
        except InputError as error:
            error.place = error.place or here
            raise
    return settings
