"""Our own table, with a row for each bout."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from wingtrace.core.arrays import Ints
from wingtrace.core.bouts import Bouts
from wingtrace.core.errors import warn
from wingtrace.formats.bouts import columns
from wingtrace.formats.bouts.request import Request
from wingtrace.formats.bouts.spans import Span, from_frames, from_seconds
from wingtrace.formats.text.table import Table

_IN_FRAMES = ("", "_frame", "_frames")
_IN_SECONDS = ("_s", "_sec", "_seconds", "_time", "_time_s")
_STARTS = [f"start{unit}" for unit in _IN_FRAMES + _IN_SECONDS]
STOPS = [f"{word}{unit}" for unit in _IN_FRAMES + _IN_SECONDS for word in ("stop", "end")]


def is_header(cells: Sequence[str]) -> bool:
    """A 0/1 table may have a behaviour called 'stop', so one such name is not enough."""
    names = set(map(columns.plain, cells))
    return sum(not names.isdisjoint(kind) for kind in (columns.BEHAVIOR, _STARTS, STOPS)) > 1


def _required(table: Table, names: Sequence[str]) -> int:
    if (column := columns.find(table, names)) is None:
        raise table.error(
            f"this table has no column '{names[0]}'.",
            "A table of bouts needs behavior, start and stop.",
        )
    return column


def named_rows(table: Table, request: Request) -> tuple[Table, list[str]]:
    """Those of one recording, and the behaviour of each."""
    table = table.without_blank_rows()
    if (recording := columns.find(table, columns.RECORDING)) is not None:
        chosen = request.one_observation(columns.words(table, recording))
        table = columns.rows_with(table, recording, chosen)
    names = columns.words(table, _required(table, columns.BEHAVIOR))
    if names and names[-1].casefold() in columns.TOTAL and names.count(names[-1]) == 1:
        raise table.error("this row is a total, not a bout.", "Delete it.", len(table) - 1)
    return table, names


def bouts_of(table: Table, names: list[str], start: Ints, stop: Ints, fps: float | None) -> Bouts:
    more: dict[str, Any] = {}
    if (score := columns.find(table, ["score"])) is not None:
        more["score"] = columns.numbers(table, score)
    if any(subjects := columns.words(table, columns.find(table, ["individual", "subject"]))):
        more["individual"] = pd.array([name or None for name in subjects], dtype="str")
    return Bouts.of(names, start, stop, columns.tracks(table), fps=fps, **more)


def read_own(table: Table, request: Request) -> Bouts:
    table, names = named_rows(table, request)
    ends = [_required(table, _STARTS), _required(table, STOPS)]
    titles = [columns.plain(table.header[column]) for column in ends]
    in_seconds = {title.endswith(_IN_SECONDS) for title in titles}
    if len(in_seconds) > 1:
        cause = f"'{titles[0]}' and '{titles[1]}' are in different units."
        raise table.error(cause, "Call them start and stop, or start_s and stop_s for seconds.")
    spans = map(Span, names, *table.numbers(ends).T.tolist(), columns.places(table))
    fps = request.rate_for_seconds(None) if in_seconds.pop() else None
    start, stop = from_seconds(spans, fps) if fps else from_frames(spans)
    if not fps and titles[1].startswith("end"):
        warn(
            f"{table.path}: '{titles[1]}' is taken as the first frame after a bout. If so, call "
            "the column 'stop'; if it is the bout's last frame, also add 1."
        )
    return bouts_of(table, names, start, stop, fps)
