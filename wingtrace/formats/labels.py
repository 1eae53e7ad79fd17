"""The folder of labels that `wingtrace view` keeps: a plain table for each kind."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from wingtrace.body.model import POSTURE_COLUMNS
from wingtrace.core.errors import InputError, listing
from wingtrace.formats.bouts.columns import TOTAL, plain
from wingtrace.formats.mends import DELETED, Mends, Piece
from wingtrace.formats.text.decoding import read_text
from wingtrace.formats.text.worded import read_table_with
from wingtrace.formats.text.writing import header_text

FORMAT_VERSION = 1
FOLDER, FACTS = "labels", "labels.json"
Row = dict[str, Any]
# A line that starts with '# ' would be read as a comment.
_NAME = re.compile(r"(?!# |\s)[^\x00-\x1f\x7f]{1,200}(?<!\s)")


@dataclass(frozen=True)
class Kind:
    """No two rows have the same `key`. Only the `optional` columns may be empty."""

    name: str
    columns: Mapping[str, type]
    key: Sequence[str]
    optional: Sequence[str] = ()

    def path_in(self, folder: Path) -> Path:
        return folder / f"{self.name}.csv"

    def key_of(self, row: Row) -> tuple[Any, ...]:
        return tuple(row[name] for name in self.key)

    def checked(self, row: Row) -> Row:
        """With each value of its column's type. A user's own columns stay, as text."""
        values = {name: self._value(name, row.get(name)) for name in self.columns}
        if "stop" in values and values["stop"] <= values["start"]:
            raise InputError("this stops before it starts.", "Give the frame after its last.")
        if (values.get("x") is None) != (values.get("y") is None):
            raise InputError("a coordinate is missing.", "Fill in both, or none.")
        return values | {name: str(own) for name, own in row.items() if name not in values}

    def _value(self, name: str, value: Any) -> Any:
        if value is None or value == "" or value != value:
            if name in self.optional:
                return None
            raise InputError(f"the {name} is missing.", "Fill it in.")
        if (kind := self.columns[name]) is str:
            if isinstance(value, str) and _NAME.fullmatch(value):
                return value
            remedy = "Give a name of one line that does not start with '# '."
            raise InputError(f"the {name} is {value!r}.", remedy)
        is_number = isinstance(value, int | float) and abs(value) < 2**40 and math.isfinite(value)
        if not is_number or (kind is int and (value < 0 or value % 1)):
            remedy = "Give a whole number, 0 or more." if kind is int else "Give a number."
            raise InputError(f"the {name} is {value!r}.", remedy)
        return kind(value)


def _clicks(name: str) -> Kind:
    columns = {"frame": int, "keypoint": str, "x": float, "y": float, "camera": str}
    return Kind(name, columns | {"occluded": int}, ("camera", "keypoint", "frame"), ("x", "y"))


POINTS, WAND = _clicks("points"), _clicks("wand")
BOUTS = Kind(
    "bouts",
    {"behavior": str, "start": int, "stop": int, "track": int},
    ("start", "stop", "track", "behavior"),
    ["track"],
)
STARTS = Kind(
    "starts",
    {"behavior": str, "frame": int, "track": int},
    ("frame", "track", "behavior"),
    ["track"],
)
POSE_COLUMNS = ("x", "y", "z", "qx", "qy", "qz", "qw", *POSTURE_COLUMNS, "wingspan_m", "span_px")
POSE = Kind(
    "pose",
    {"frame": int, "track": int} | dict.fromkeys(POSE_COLUMNS, float),
    ("frame", "track"),
    ("z", "wingspan_m", "span_px"),
)
MENDS = Kind(
    "mends",
    {"track": int, "start": int, "stop": int, "becomes": int},
    ("track", "start"),
    ["becomes"],
)
NAMES = Kind("names", {"kind": str, "number": int, "name": str}, ("kind", "number"))
KINDS = {kind.name: kind for kind in (POINTS, WAND, BOUTS, STARTS, POSE, MENDS, NAMES)}


def _ends_in_total(kind: Kind, rows: Sequence[Row]) -> bool:
    """A behaviour may be called 'Total' too, so the frames must add up as well."""
    frames = [name for name in ("frame", "start", "stop") if name in kind.columns]
    return (
        bool(frames)
        and len(rows) > 2
        and any(str(own).casefold() in TOTAL for own in rows[-1].values())
        and all(rows[-1][name] == sum(row[name] for row in rows[:-1]) for name in frames)
    )


def read_rows(kind: Kind, folder: Path) -> list[Row]:
    if not (path := kind.path_in(folder)).exists():
        return []
    table = read_table_with(path, kind.key[0])
    names = [plain(name) if plain(name) in kind.columns else name for name in table.header]
    if missing := [name for name in kind.columns if names.count(name) != 1]:
        remedy = f"Its header must name each of {listing(kind.columns, 30)} once."
        raise table.error(f"there is not one column {listing(missing)}.", remedy)
    numeric = [i for i, name in enumerate(names) if kind.columns.get(name, str) is not str]
    columns = {name: table.texts(i).to_pylist() for i, name in enumerate(names) if name}
    columns |= zip((names[i] for i in numeric), table.numbers(numeric).T.tolist(), strict=True)
    rows: dict[tuple[Any, ...], Row] = {}
    for index, values in enumerate(zip(*columns.values(), strict=True)):
        try:
            row = kind.checked(dict(zip(columns, values, strict=True)))
        except InputError as error:
            raise table.error(error.cause, error.remedy, index) from None
        if rows.setdefault(kind.key_of(row), row) is not row:
            cause = f"an earlier row has the same {listing(kind.key)}."
            raise table.error(cause, "Keep one of them.", index)
    if _ends_in_total(kind, found := list(rows.values())):
        raise table.error("this row is a total, not a label.", "Delete it.", len(table) - 1)
    return found


def rows_text(kind: Kind, rows: Sequence[Row]) -> str:
    names = list(dict.fromkeys([*kind.columns, *(name for row in rows for name in row)]))
    cells = ([("" if row.get(name) is None else str(row[name])) for name in names] for row in rows)
    return header_text([names, *cells])


def mends_in(rows: Iterable[Row]) -> Mends:
    return Mends(
        [
            Piece(
                r["start"], r["stop"], r["track"], DELETED if r["becomes"] is None else r["becomes"]
            )
            for r in rows
        ]
    )


def rows_of(mends: Mends) -> list[Row]:
    return [
        asdict(own) | ({"becomes": None} if own.becomes == DELETED else {}) for own in mends.pieces
    ]


def facts_text(facts: Mapping[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **facts}, indent=2) + "\n"


def read_facts(folder: Path) -> dict[str, Any]:
    """Which videos and tracks the labels belong to; nothing if there are none yet."""
    if not (path := folder / FACTS).exists():
        return {}
    try:
        facts = dict(json.loads(read_text(path)[0]))
        is_newer = facts.pop("format_version") > FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        remedy = "Delete it, if you are sure that the labels are this recording's."
        raise InputError(f"this file is damaged ({error}).", remedy, path) from error
    if is_newer:
        raise InputError("a newer wingtrace wrote these labels.", "Update wingtrace.", path)
    return facts
