"""The folder of labels that `wingtrace view` keeps: a plain table for each kind.

One kind is the mends: a person's corrections, kept apart from the tracks that they apply to.
"""

import hashlib
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.body.model import POSTURE_COLUMNS
from wingtrace.core.arrays import Ints
from wingtrace.core.errors import InputError, listing
from wingtrace.core.tracks import Tracks
from wingtrace.formats.bouts.common import TOTAL
from wingtrace.formats.text.files import format_csv, read_text
from wingtrace.formats.text.table import normalize_name
from wingtrace.formats.text.worded import read_table_with

DELETED = -2  # -1 is a detection of no animal, or a label of every animal
_MAX_OVERLAP_FRAMES = 10  # two tracks that share more are probably two animals
FORMAT_VERSION = 1
FOLDER, FACTS = "labels", "labels.json"
Row = dict[str, Any]
# A line that starts with '# ' would be read as a comment.
_NAME = re.compile(r"(?!# |\s)[^\x00-\x1f\x7f]{1,200}(?<!\s)")


@dataclass(frozen=True, order=True)
class Piece:
    """The frames [start, stop) of the original `track` belong to the track `becomes`."""

    start: int
    stop: int
    track: int
    becomes: int


def fingerprint_tracks(tracks: Ints, frames: Ints) -> str:
    """Fingerprint tracks, so that it shows when their numbers may mean other animals."""
    if not len(tracks) or tracks.min() == tracks.max():
        return "one animal"
    return hashlib.sha256(np.sort(frames * 1_000_003 + tracks).data).hexdigest()


@dataclass(frozen=True)
class Mends:
    """A person's joins, splits and deletions. A track with a piece here has all its frames here."""

    pieces: Sequence[Piece] = ()

    def numbers(self, tracks: Ints, frames: Ints) -> Ints:
        """Return each row's mended track, or DELETED. Frames between pieces go with the first."""
        numbers = tracks.copy()
        rows = np.flatnonzero(np.isin(tracks, [piece.track for piece in self.pieces]))
        row_tracks, row_frames, started = tracks[rows], frames[rows], set()
        for piece in sorted(self.pieces):
            is_reached = (row_frames >= piece.start) | (piece.track not in started)
            numbers[rows[(row_tracks == piece.track) & is_reached]] = piece.becomes
            started.add(piece.track)
        return numbers

    def spans(self, track: int, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """Yield the track, start and stop of what remains of these frames of an original track."""
        pieces = [piece for piece in self.pieces if piece.track == track]
        for piece in pieces or [Piece(start, stop, track, track)]:
            first, after = max(start, piece.start), min(stop, piece.stop)
            if first < after and piece.becomes != DELETED:
                yield piece.becomes, first, after


@dataclass(frozen=True)
class Mender:
    """Makes mends. `frames_of` lists an original track's frames; `count` is above every track."""

    mends: Mends
    frames_of: Callable[[int], Ints]
    count: int

    def _find_pieces(self, number: int) -> list[Piece]:
        if pieces := sorted(piece for piece in self.mends.pieces if piece.becomes == number):
            return pieces
        frames = self.frames_of(number)
        if not len(frames) or any(piece.track == number for piece in self.mends.pieces):
            raise InputError(f"there is no track {number}.", "Choose one from the list.")
        return [Piece(int(frames[0]), int(frames[-1]) + 1, number, number)]

    def _cut(self, number: int, frame: int) -> tuple[list[Piece], list[Piece]]:
        """Return a track's pieces before `frame` and from it on, trimmed to frames it has."""
        sides: tuple[list[Piece], list[Piece]] = ([], [])
        for piece in self._find_pieces(number):
            frames = self.frames_of(piece.track)
            frames = frames[(frames >= piece.start) & (frames < piece.stop)]
            parts = np.split(frames, [frames.searchsorted(frame)])
            for side, part in zip(sides, parts, strict=True):
                if len(part):
                    side.append(replace(piece, start=int(part[0]), stop=int(part[-1]) + 1))
        return sides

    def _replace(self, numbers: Sequence[int], *parts: tuple[Sequence[Piece], int]) -> Mends:
        kept = [piece for piece in self.mends.pieces if piece.becomes not in numbers]
        new = [replace(piece, becomes=number) for pieces, number in parts for piece in pieces]
        return Mends(sorted(kept + new))

    def deleted(self, number: int) -> Mends:
        return self._replace([number], (self._find_pieces(number), DELETED))

    def split(self, number: int, frame: int) -> tuple[Mends, int]:
        """Return the mends, and the new number that the track has from `frame` on."""
        before, after = self._cut(number, frame)
        if not before or not after:
            raise InputError(
                f"track {number} does not go on both before and from frame {frame}.",
                "Go to the first frame that belongs to the other animal.",
            )
        new = max([self.count, *(piece.becomes + 1 for piece in self.mends.pieces)])
        return self._replace([number], (before, number), (after, new)), new

    def joined(self, one: int, other: int) -> tuple[Mends, int]:
        """Return the mends, and the earlier track's number. That track wins where both overlap."""
        if one == other:
            raise InputError("a track cannot be joined to itself.", "Choose a second one.")
        first, second = sorted((one, other), key=lambda number: self._find_pieces(number)[0])
        kept, later = self._find_pieces(first), self._find_pieces(second)
        shared = sum(
            max(min(a.stop, b.stop) - max(a.start, b.start), 0) for a in kept for b in later
        )
        dropped, later = self._cut(second, kept[-1].stop) if shared else ([], later)
        if sum(piece.stop - piece.start for piece in dropped) > _MAX_OVERLAP_FRAMES or not later:
            raise InputError(
                f"tracks {first} and {second} are both there in {shared} frames.",
                "If they are one animal, first split one and delete what they share.",
            )
        return self._replace([one, other], ([*kept, *later], first), (dropped, DELETED)), first


@dataclass(frozen=True)
class Kind:
    """One table of labels. No two rows have the same `key`; only `optional` cells may be empty."""

    name: str
    columns: Mapping[str, type]
    key: Sequence[str]
    optional: Sequence[str] = ()

    def path_in(self, folder: Path) -> Path:
        return folder / f"{self.name}.csv"

    def key_of(self, row: Row) -> tuple[Any, ...]:
        return tuple(row[name] for name in self.key)

    def checked(self, row: Row) -> Row:
        """Convert each value to its column's type. A user's own columns stay, as text."""
        values = {name: self._check_value(name, row.get(name)) for name in self.columns}
        if "stop" in values and values["stop"] <= values["start"]:
            raise InputError("this stops before it starts.", "Give the frame after its last.")
        if (values.get("x") is None) != (values.get("y") is None):
            raise InputError("a coordinate is missing.", "Fill in both, or none.")
        return values | {name: str(cell) for name, cell in row.items() if name not in values}

    def _check_value(self, name: str, value: Any) -> Any:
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


def _click_kind(name: str) -> Kind:
    columns = {"frame": int, "keypoint": str, "x": float, "y": float, "camera": str}
    return Kind(name, columns | {"occluded": int}, ("camera", "keypoint", "frame"), ("x", "y"))


def _behavior_kind(name: str, *frames: str) -> Kind:
    columns = {"behavior": str} | dict.fromkeys([*frames, "track"], int)
    return Kind(name, columns, (*frames, "track", "behavior"), ["track"])


POINTS, WAND = _click_kind("points"), _click_kind("wand")
BOUTS, STARTS = _behavior_kind("bouts", "start", "stop"), _behavior_kind("starts", "frame")
POSE_COLUMNS = ("x", "y", "z", "qx", "qy", "qz", "qw", *POSTURE_COLUMNS, "wingspan_m", "span_px")
POSE = Kind(
    "pose",
    {"frame": int, "track": int} | dict.fromkeys(POSE_COLUMNS, float),
    ("frame", "track"),
    ("z", "wingspan_m", "span_px"),
)
MENDS = Kind(
    "mends",
    dict.fromkeys(("track", "start", "stop", "becomes"), int),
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
        and any(str(cell).casefold() in TOTAL for cell in rows[-1].values())
        and all(rows[-1][name] == sum(row[name] for row in rows[:-1]) for name in frames)
    )


def read_rows(kind: Kind, folder: Path) -> list[Row]:
    if not (path := kind.path_in(folder)).exists():
        return []
    table = read_table_with(path, kind.key[0])
    names = [normalize_name(n) if normalize_name(n) in kind.columns else n for n in table.header]
    if missing := [name for name in kind.columns if names.count(name) != 1]:
        remedy = f"Its header must name each of {listing(kind.columns, 30)} once."
        raise table.error(f"there is not one column {listing(missing)}.", remedy)
    numeric = [i for i, name in enumerate(names) if kind.columns.get(name, str) is not str]
    columns = {name: table.words(i) for i, name in enumerate(names) if name}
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


def format_rows(kind: Kind, rows: Sequence[Row]) -> str:
    names = list(dict.fromkeys([*kind.columns, *(name for row in rows for name in row)]))
    cells = ([("" if row.get(name) is None else str(row[name])) for name in names] for row in rows)
    return format_csv([names, *cells])


def mends_from_rows(rows: Iterable[Row]) -> Mends:
    def as_piece(row: Row) -> Piece:
        becomes = DELETED if row["becomes"] is None else row["becomes"]
        return Piece(row["start"], row["stop"], row["track"], becomes)

    return Mends(list(map(as_piece, rows)))


def rows_from_mends(mends: Mends) -> list[Row]:
    return [asdict(p) | ({"becomes": None} if p.becomes == DELETED else {}) for p in mends.pieces]


def format_facts(facts: Mapping[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **facts}, indent=2) + "\n"


def read_facts(folder: Path) -> dict[str, Any]:
    """Read which videos and tracks the labels belong to; nothing if there are none yet."""
    if not (path := folder / FACTS).exists():
        return {}
    remedy = "Delete it, if you are sure that the labels are this recording's."
    try:
        facts = dict(json.loads(read_text(path)[0]))
        is_newer = facts.pop("format_version") > FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"this file is damaged ({error}).", remedy, path) from error
    if is_newer:
        raise InputError("a newer wingtrace wrote these labels.", "Update wingtrace.", path)
    return facts


def find_tied_files(folder: Path) -> list[Path]:
    """Find the files of labels that name tracks by their numbers."""
    return [
        kind.path_in(folder)
        for kind in KINDS.values()
        if any(row.get("track") is not None for row in read_rows(kind, folder))
    ]


def belong_to(folder: Path, tracks: Tracks) -> bool:
    """Whether a folder's labels were made for these tracks, as far as it says."""
    if not (known := read_facts(folder).get("tracks")):
        return True
    keys = [name for name in ("track", "frame", "camera") if name in tracks.table]
    forms = tracks.table, tracks.table.drop_duplicates(keys)  # the viewer counts animals, not rows
    return any(
        known == fingerprint_tracks(rows["track"].to_numpy(), rows["frame"].to_numpy())
        for rows in forms
    )
