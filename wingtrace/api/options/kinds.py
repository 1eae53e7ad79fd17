"""The kinds of value that an option can hold, and how each is read from text or from Python."""

import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from fractions import Fraction
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ForwardRef, Generic, TypeVar

import msgspec

from wingtrace.core.choices import BUILT_IN_BODIES
from wingtrace.core.errors import listing

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    import wingtrace as wt
else:

    class _Lazy(str):
        def __getattr__(self, name):
            return getattr(import_module(self), name)

    np, pd, wt = map(_Lazy, ("numpy", "pandas", "wingtrace"))  # for `typing.get_type_hints`

Given = TypeVar("Given")
Value = TypeVar("Value")
Enum = TypeVar("Enum", bound=StrEnum)
PathLike = str | os.PathLike[str]
Size = tuple[int, int]

_MOST_NUMBERED = 1000  # cameras that a lone number can stand for
_LARGEST = 1e15  # beyond it a float no longer holds every whole number


class Parsed(Generic[Given, Value]):
    """Tells a type checker that an option is given as one type, and read as another."""

    if TYPE_CHECKING:

        def __get__(self, options: object, owner: object = None) -> Value: ...

        def __set__(self, options: object, value: Given) -> None: ...


@dataclass(frozen=True)
class Kind:
    """`parse` gives a value in its one form, or raises ValueError; `wanted` then says what to give.

    It takes its own results unchanged. A list `repeats` its flag for each item, or has commas.
    """

    wanted: str
    parse: Callable[[Any], Any]
    metavar: str = ""
    is_file: bool = False
    repeats: bool = False
    is_list: bool = False
    choices: Sequence[str] = ()


def type_hint(annotation: Any) -> Any:
    """An option's annotation in a form that can be resolved from any module."""
    text = getattr(annotation, "__forward_arg__", annotation)
    return ForwardRef(text, module=__name__) if isinstance(text, str) else annotation


def _plain(value: Any) -> Any:
    """Python's own numbers and lists in place of numpy's and pandas's."""
    return value.tolist() if hasattr(value, "tolist") else value


def _parse_number(form: Any, value: Any) -> Any:
    value = _plain(value)
    number = float(value) if isinstance(value, str | Fraction) else value
    number = msgspec.convert(number, form, strict=False)
    if not math.isfinite(number) or abs(number) >= _LARGEST:
        raise ValueError
    return number


def number(form: type[int] | type[float], **bounds: Any) -> Kind:
    """A finite number within the bounds gt, ge, lt and le."""
    words = {"gt": "above {}", "ge": "of {} or more", "lt": "under {}", "le": "up to {}"}
    limits = " and ".join(words[name].format(f"{limit:,}") for name, limit in bounds.items())
    limits = re.sub(r"of (\S+) or more and up to", r"from \1 to", limits)
    wanted = f"a {'whole ' * (form is int)}number {re.sub('above 0(?![.])', 'above zero', limits)}"
    parse = partial(_parse_number, Annotated[form, msgspec.Meta(**bounds)])
    return Kind(wanted.strip(), parse, "N")


def choice(choices: Iterable[str]) -> Kind:
    """One of these words, or of an enum's, in any case."""
    words = list(choices)

    def parse(value: Any) -> str:
        return words[words.index(str(value).strip().casefold())]

    return Kind(f"one of {listing(words, 30)}", parse, "|".join(words), choices=words)


def items_of(value: Any, commas: bool = True) -> list[Any]:
    """The items of a list, of a text with commas, or of one value."""
    if isinstance(value, str) and commas:
        return [word.strip() for word in value.split(",") if word.strip()]
    if isinstance(value, dict):  # whose keys alone would be read
        raise ValueError
    value = _plain(value)
    is_many = hasattr(value, "__iter__") and not isinstance(value, str | bytes)
    return list(value) if is_many else [value]


def several(kind: Kind, wanted: str = "") -> Kind:
    """A list of a kind. Files are repeated on the command line, and the rest have commas."""

    def parse(value: Any) -> list[Any]:
        return list(map(kind.parse, items_of(value, commas=not kind.is_file)))

    if kind.is_file:
        return replace(kind, parse=parse, repeats=True, is_list=True)
    wanted = wanted or f"{kind.wanted}, or several with commas between"
    return replace(kind, wanted=wanted, parse=parse, metavar="A,B,...", is_list=True)


def _parse_switch(value: Any) -> bool:
    return msgspec.convert(_plain(value), bool, strict=isinstance(value, str))


def _parse_text(value: Any) -> str:
    """A name may be a number, as those of cameras often are."""
    if type(value := _plain(value)) is int:
        return str(value)
    if not isinstance(value, str) or re.search(r"[\x00-\x1f\x7f]", value):
        raise ValueError
    return value.strip()


def _parse_path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError
    return Path(value)


def _parse_pair(value: Any) -> Size:
    text = value if isinstance(value, str) else "x".join(map(str, items_of(value)))
    side = r" *([1-9][0-9]{0,8})(?:\.0)? *"
    if not (found := re.fullmatch(f"{side}[xX\u00d7*,]{side}", text)):
        raise ValueError
    return int(found[1]), int(found[2])


def _parse_sizes(value: Any) -> list[Size]:
    items = items_of(value)
    is_one = bool(items) and isinstance(_plain(items[0]), int | float)
    return list(map(_parse_pair, [items] if is_one else items))


def _parse_tracks(value: Any) -> list[int]:
    if not (numbers := _WHOLE.parse(value)):
        raise ValueError
    return list(numbers)


def _parse_cameras(value: Any) -> list[str]:
    if re.fullmatch("[0-9]+", str(value)) and int(value) <= _MOST_NUMBERED:
        return [f"cam{camera}" for camera in range(1, int(value) + 1)]
    return list(map(_parse_text, items_of(value)))


def _parse_bones(value: Any) -> list[tuple[Any, Any]]:
    bones = []
    for item in items_of(value):
        for bone in items_of(item) if isinstance(item, str) else [item]:
            ends = map(str.strip, bone.split(":")) if isinstance(bone, str) else items_of(bone)
            first, second = map(_plain, ends)
            if first == second or not all(isinstance(end, str | int) for end in (first, second)):
                raise ValueError
            bones.append((first, second))
    return bones


def _parse_body(value: Any) -> str | Path:
    is_built_in = isinstance(value, str) and value.casefold() in BUILT_IN_BODIES
    return value if is_built_in else _parse_path(value)


def _is_a(value: Any, classes: Sequence[str]) -> bool:
    return any(base.__name__ in classes for base in type(value).__mro__)


def file_or(wanted: str, *classes: str) -> Kind:
    """A path, or an object of one of these classes. They are named, and so need no import."""
    return Kind(wanted, lambda v: v if _is_a(v, classes) else _parse_path(v), "FILE", is_file=True)


def files_or(wanted: str, *classes: str) -> Kind:
    """A list of what `file_or` takes, or one alone."""
    one = file_or(wanted, *classes)

    def parse(value: Any) -> list[Any]:
        is_one = _is_a(value, (*classes, "DataFrame"))  # whose items would be its columns' names
        return list(map(one.parse, [value] if is_one else items_of(value, False)))

    return replace(one, parse=parse, repeats=True, is_list=True)


def _parse_rig(value: Any) -> Any:
    if not _is_a(value, ["Calibration"]):
        return value if _is_a(value, ["Rig"]) else _parse_path(value)
    if value.rig.metadata.get("fit", {}).get("lenses_only") and len(value.rig) > 1:
        raise ValueError
    return value.rig


def _parse_videos(value: Any, kind: Kind | None = None) -> list[Any]:
    # Three axes are one grey video, and four one in colour if the last is short enough for that.
    if _is_a(value, ["ndarray"]) and value.ndim > 3 and (value.ndim > 4 or value.shape[-1] > 4):
        value = list(value)
    return list((kind or _VIDEOS).parse(value))


ANYTHING = Kind("", lambda value: value)
SWITCH = Kind("true or false", _parse_switch)
TEXT = Kind("a text", _parse_text, "NAME")
FILE = Kind("a path", _parse_path, "FILE", is_file=True)
_NUMBERS = replace(several(number(float), "numbers, with commas between"), metavar="N,N,...")
_WHOLE = replace(several(number(int), "whole numbers, with commas between"), metavar="N,N,...")
_PAIR = Kind("two whole numbers, as in 8x11", _parse_pair, "8x11")
_SIZES = Kind("width and height in pixels, as in 1280x1024", _parse_sizes, "WxH", is_list=True)
_CAMERAS = Kind("names, or how many there are", _parse_cameras, "A,B,...", is_list=True)
_BONES = Kind(
    "pairs of two keypoints, each as in head:tail",
    _parse_bones,
    "A:B,...",
    repeats=True,
    is_list=True,
)
_BODY = Kind("a body's name or file", _parse_body, "|".join([*BUILT_IN_BODIES, "FILE"]), True)
_RIG = Kind(
    "a Rig, or its file, or a calibration that placed the cameras", _parse_rig, "FILE", True
)
_TABLES = "Tracks", "DataFrame"
_RESULTS = *_TABLES, "Result"
_SOURCE = "a result with tracks, Tracks, a DataFrame, or a path"
_VIDEOS = files_or(
    "paths, videos of `open_video`, arrays (frames, height, width) or tables",
    *("Video", "ndarray", *_TABLES),
)

# Plain bool, int, float and str need no alias. The empty lists stand for "not given".
Choice = Parsed[Enum | str, Enum]
OptionalChoice = Parsed[Enum | str | None, Enum | None]
File = Annotated[Parsed[PathLike, Path], FILE]
OptionalFile = Annotated[Parsed[PathLike | None, Path | None], FILE]
Files = Annotated[Parsed[PathLike | Sequence[PathLike] | None, list[Path]], several(FILE)]
Names = Annotated[Parsed[Sequence[str] | None, list[str]], several(TEXT, "names")]
Numbers = Annotated[Parsed[Sequence[float] | None, list[float]], _NUMBERS]
WholeNumbers = Annotated[Parsed[int | Sequence[int] | None, list[int]], _WHOLE]
TrackNumbers = Annotated[  # an empty list must not pass for "all"
    Parsed[int | Sequence[int] | None, list[int] | None],
    Kind("one track's number or more", _parse_tracks, "N,N,..."),
]
Pair = Annotated[Parsed[str | Size | None, Size | None], _PAIR]
Sizes = Annotated[Parsed[str | Size | Sequence[Size] | None, list[Size]], _SIZES]
CameraNames = Annotated[Parsed[int | Sequence[str] | None, list[str]], _CAMERAS]
Bones = Annotated[Parsed[Sequence[str | Sequence[str | int]], list[tuple[Any, Any]]], _BONES]
BodyName = Annotated[Parsed[PathLike, str | Path], _BODY]
_FOOTAGE = files_or(
    "a Tracking, a Pose, a folder or videos", "Tracking", "Pose", "Video", "ndarray"
)
Footage = Annotated[
    Parsed["wt.Result | wt.Video | np.typing.NDArray[Any] | PathLike | Sequence[Any]", list[Any]],
    replace(_FOOTAGE, parse=partial(_parse_videos, kind=_FOOTAGE)),
]
Convertibles = Annotated[
    Parsed["wt.Result | wt.Rig | wt.Tracks | pd.DataFrame | PathLike | Sequence[Any]", list[Any]],
    files_or("a Rig, a result, Tracks, a DataFrame, or paths", "Rig", *_RESULTS),
]
RigInput = Annotated[Parsed["wt.Rig | wt.Calibration | PathLike", "wt.Rig | Path"], _RIG]
OptionalRig = Annotated[
    Parsed["wt.Rig | wt.Calibration | PathLike | None", "wt.Rig | Path | None"], _RIG
]
_BOUTS = "a DataFrame, a Prediction, or a path", "DataFrame", "Prediction"
LabelInput = Annotated[
    Parsed["pd.DataFrame | wt.Prediction | PathLike | None", Any], file_or(*_BOUTS)
]
LabelInputs = Annotated[
    Parsed["pd.DataFrame | wt.Prediction | PathLike | Sequence[Any] | None", list[Any]],
    files_or(*_BOUTS),
]
TrackingInput = Annotated[
    Parsed["wt.Tracking | PathLike", "wt.Tracking | Path"],
    file_or("a Tracking, or its folder", "Tracking"),
]
TracksInput = Annotated[
    Parsed[
        "wt.Result | wt.Tracks | pd.DataFrame | PathLike",
        "wt.Result | wt.Tracks | pd.DataFrame | Path",
    ],
    file_or(_SOURCE, *_RESULTS),
]
TracksInputs = Annotated[
    Parsed[
        "wt.Result | wt.Tracks | pd.DataFrame | PathLike | Sequence[Any] | None",
        "list[wt.Result | wt.Tracks | pd.DataFrame | Path]",
    ],
    files_or(_SOURCE, *_RESULTS),
]
Videos = Annotated[
    Parsed["wt.Video | np.typing.NDArray[Any] | PathLike | Sequence[Any] | None", list[Any]],
    replace(_VIDEOS, parse=_parse_videos, metavar="VIDEO"),
]
