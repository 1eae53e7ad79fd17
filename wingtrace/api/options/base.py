"""How an option is declared and checked, and the options that several commands share."""

import inspect
import re
import reprlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, Self, Union, dataclass_transform, get_args, get_origin

from wingtrace.api.options import kinds
from wingtrace.api.options.kinds import (
    CameraNames,
    Files,
    Kind,
    Numbers,
    OptionalChoice,
    OptionalRig,
    Sizes,
    WholeNumbers,
)
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError
from wingtrace.core.units import Unit

REQUIRED: Any = inspect.Parameter.empty
_UNITS = {"M": "metres", "SECONDS": "seconds", "FRAMES": "frames", "PX": "pixels", "DEG": "degrees"}


@dataclass(frozen=True)
class Option:
    """What was passed to `option`, and the name, type and kind that its class adds."""

    help: str
    python: str
    default: Any
    kw_only: bool
    argument: str
    metavar: str
    flag: str
    only: str
    writes: bool
    command_default: Any
    bounds: Mapping[str, float]
    name: str = ""
    annotation: Any = None
    kind: Kind = kinds.ANYTHING

    @property
    def key(self) -> str:
        """Its name in project.toml and in `run_command`."""
        return (self.flag.partition("/")[0] or self.name).replace("-", "_")

    @property
    def flags(self) -> list[str]:
        """The flag, and for a switch that can be turned off its opposite."""
        flag, opposite = self.key.replace("_", "-"), self.flag.partition("/")[2]
        if self.kind is kinds.SWITCH and self.default is not False:
            return [f"--{flag}", f"--{opposite or f'no-{flag}'}"]
        return [f"--{flag}"]

    def parse(self, value: Any) -> Any:
        """The value in its one form. None and an empty text stand for the default."""
        if isinstance(value, str) and not value and not self.writes:
            value = None
        if value is None and (value := self.default) is None:
            return [] if self.kind.is_list else None
        try:
            return self.kind.parse(None if value is REQUIRED else value)
        except (ValueError, TypeError, OverflowError):
            shown = "missing" if value is REQUIRED else reprlib.repr(value)
            is_number = isinstance(value, str) and re.fullmatch(r"[-+.0-9]+|nan|inf", value)
            cause = f"`{self.name}` is {value if is_number else shown}."
            unit = f", in {_UNITS[self.metavar]}" if self.metavar in _UNITS else ""
            raise InputError(cause, f"Give {self.kind.wanted}{unit}.") from None

    def paths_in(self, value: Any) -> list[Any]:
        """The items of a value that are paths, as they were given; a built-in body is none."""
        items = value if isinstance(value, list) else [value]
        if not self.kind.is_file:
            return []
        return [item for item in items if isinstance(self.parse(item), Path | list)]

    def declared_as(self, name: str, annotation: Any) -> "Option":
        kind = None
        if get_origin(annotation) is Annotated:
            annotation, kind = get_args(annotation)
        given, value = (
            get_args(annotation) if get_origin(annotation) is kinds.Parsed else [annotation] * 2
        )
        if get_origin(value) in (Union, UnionType):
            value = next(member for member in get_args(value) if member is not NoneType)
        if value in (int, float):
            kind = kind or kinds.number(value, **self.bounds)
        elif isinstance(value, type) and issubclass(value, StrEnum):
            kind = kind or kinds.choice(value)
        kind = kind or {bool: kinds.SWITCH, str: kinds.TEXT}.get(value, kinds.ANYTHING)
        return replace(self, name=name, annotation=given, kind=kind)


def option(
    help: str,
    *,
    python: str = "",
    default: Any = REQUIRED,
    kw_only: bool = True,
    argument: str = "",
    metavar: str = "",
    flag: str = "",
    only: str = "",
    writes: bool = False,
    command_default: Any = None,
    **bounds: float,
) -> Any:
    """Declare an option in a subclass of `Options`. Its annotation gives its kind.

    Args:
        help: What it means, with its unit. Other options are named in backticks.
        python: What the docstring adds: the objects that it takes, with their shapes.
        default: Without one it is required.
        kw_only: False lets a Python caller give it by position.
        argument: Its name in the usage line, if the command line takes it without a flag.
        metavar: What the flag's value is called, if its kind's word does not suit. Errors
            name the unit of M, SECONDS, FRAMES, PX and DEG.
        flag: The flag without dashes, if it differs from the name; "on/off" for a switch.
        only: "python" if it has no flag and no key; "command" if it is no keyword argument.
        writes: It names a result's file. `Result.save` gets those other than `output`.
        command_default: The command line's default, if that differs; it may be REQUIRED.
        bounds: gt, ge, lt or le, for a number.
    """
    details = argument, metavar, flag, only, writes, command_default
    return Option(help, python, default, kw_only, *details, bounds)


def output(help: str, default: str | None = None, metavar: str = "FILE") -> Any:
    """Declare `output`. Only the command line has a `default`: Python writes nothing unasked."""
    python = "Nothing is written without it."
    details = {"metavar": metavar, "writes": True, "command_default": default}
    return option(help, python=python, default=None, **details)  # type: ignore[arg-type]


@dataclass_transform(kw_only_default=True, field_specifiers=(option,))
class _Declared:
    fields: ClassVar[dict[str, Option]] = {}

    def __init_subclass__(cls) -> None:
        """The positional options come first, and a class's own before those that it inherits."""
        fields = {
            name: declared.declared_as(name, annotation)
            for name, annotation in inspect.get_annotations(cls).items()
            if isinstance(declared := vars(cls).get(name), Option)
        }
        for base in cls.__bases__:
            fields |= {n: f for n, f in getattr(base, "fields", {}).items() if n not in fields}
        order = sorted(fields.values(), key=lambda f: (f.kw_only, f.writes, f.name == "progress"))
        cls.fields = {field.name: field for field in order}

    def __init__(self, *arguments: Any, **values: Any) -> None:
        values |= dict(zip(self.fields, arguments, strict=False))
        if unknown := values.keys() - self.fields.keys():
            raise TypeError(f"there is no option {unknown.pop()}")
        vars(self).update({name: f.parse(values.get(name)) for name, f in self.fields.items()})


def _ignore(step: str) -> None:
    pass


class Options(_Declared):
    """The checked options of one command. Its docstring is the command's help."""

    progress: Callable[[str], None] = option(
        "Called with a few words as each step begins.", default=_ignore, only="python"
    )

    @classmethod
    def keyed_fields(cls) -> dict[str, Option]:
        """Its options by their keys in project.toml."""
        return {field.key: field for field in cls.fields.values() if not field.only}

    def is_given(self, name: str) -> bool:
        """Whether an option differs from its default."""
        value, usual = getattr(self, name), self.fields[name].parse(None)
        return type(value) is not type(usual) or bool(value != usual)

    def replace(self, **changes: Any) -> Self:
        return type(self)(**vars(self) | changes)

    def files(self, written: bool) -> Iterator[Path]:
        """The paths that it names to be read, or to be written."""
        for name, field in self.fields.items():
            if field.kind.is_file and field.writes == written:
                values = value if isinstance(value := getattr(self, name), list) else [value]
                yield from (value for value in values if isinstance(value, Path))

    def default_output(self) -> Path | None:
        """Where the command line writes, for a command whose `output` depends on its input."""
        return None

    def as_call(self, function: str) -> tuple[str, dict[str, Any]]:
        """The function to call, and its keywords. Options of the command alone act here."""
        return function, {
            n: getattr(self, n) for n, f in self.fields.items() if f.only != "command"
        }


FPS = option("Frames per second, if the input lacks it or is wrong.", default=None, gt=0)
SEED = option("The seed of the random choices.", default=0, ge=0, lt=2**31)
ORIGIN = option(
    "Where the files count pixels from: top-left (DLTdv 8, the default), bottom-left (DLTdv 5-7), "
    "argus, or opencv (top left, from 0).",
    default=None,
    metavar="ORIGIN",
)
SIZE = option("Image width and height in pixels; one for all cameras, or one each.", default=None)
PROFILE = option("The lenses: a camera profile, or each camera's Tforms.mat.", default=None)
CAMERAS = option("The cameras' names, in the order of the files or columns.", default=None)
OFFSETS = option(
    "The frame of each camera that shows the common frame 0; it may have a fraction.", default=None
)
RATES = option("Each camera's frames per second, if they differ.", default=None)
UNIT = option(
    "What the rig's or the 3D points' lengths are in, if they do not say. Default: m.", default=None
)
RIG = option(
    "The calibration: rig.toml, dltCoefs.csv or easyWandData.mat.",
    default=None,
    python="Or a `Rig`.",
)


class Filming(Options):
    """What a recording's videos do not say of themselves."""

    rig: OptionalRig = RIG
    unit: OptionalChoice[Unit] = UNIT
    fps: float | None = FPS
    offsets: Numbers = OFFSETS
    rates: Numbers = RATES
    rotate: WholeNumbers = option(
        "Turn the videos clockwise by 90, 180 or 270 degrees, and their cameras with them; one "
        "for all, or one each.",
        default=0,
        metavar="DEG[,DEG...]",
    )
    cameras: CameraNames = CAMERAS
    origin: OptionalChoice[Origin] = ORIGIN
    size: Sizes = SIZE
    profile: Files = PROFILE


def respell(message: str, fields: Mapping[str, Option], as_keys: bool = False) -> str:
    """Turn the arguments that a message names, as `max_gap` or `method="mrf"`, into flags.

    With `as_keys` they become the keys of project.toml instead.
    """

    def respelled(found: re.Match[str]) -> str:
        field, value = fields.get(found[1]), found[2]
        if not field or field.only == "python":
            return found[0]
        if as_keys:
            value = {"True": "true", "False": "false"}.get(value, value)
            return f"`{field.key} = {value}`" if value else f"`{field.key}`"
        if field.argument:
            return field.argument.strip(".[]")
        if value in (None, "True", "False"):
            return field.flags[-1 if value == "False" else 0]
        return field.flags[0] + " " + re.sub(r'[\[\] "]', "", value)

    return re.sub(r"`(\w+)(?:=([^`]+))?`", respelled, message)
