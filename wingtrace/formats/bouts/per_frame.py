"""Tables with a row for each frame or step of time: DeepEthogram's, Solomon Coder's, a script's."""

import numpy as np
import pyarrow.compute as pc

from wingtrace.core.arrays import Ints
from wingtrace.core.bouts import UNSCORED, Bouts
from wingtrace.core.errors import warn
from wingtrace.formats.bouts import columns
from wingtrace.formats.bouts.label_columns import Marks, read_marks, with_header
from wingtrace.formats.bouts.request import Request
from wingtrace.formats.bouts.timeline import COUNTER, FRAME, TIME, Timeline, timelines
from wingtrace.formats.text.table import Table

_Run = tuple[str, int, int]


def _without_spacers(table: Table) -> Table:
    """Where rows count the frames, an empty one is a frame, and one too many shifts the rest."""
    if any(columns.plain(name) in (*FRAME, *TIME, *COUNTER) for name in table.header):
        return table.without_blank_rows()
    blank = table.blank_rows
    is_lone = table.width == 1 and not (blank[1:] & blank[:-1]).any()
    if not blank.any() or not pc.any(pc.equal(table.cells, "0")).as_py():
        if is_lone and blank[:-1].any():
            warn(f"{table.path}: the empty line {table.lines[blank.argmax()]} counts as a frame.")
        return table
    if (inside := blank[: np.flatnonzero(~blank)[-1]]).any():
        raise table.error(
            "this row is empty while others say 0, so it may be a frame or just a spacer.",
            "Delete the row, or fill it: 0 for no behaviour, -1 for a frame that was not scored.",
            int(inside.argmax()),
        )
    return table.without_blank_rows()


def _runs(marks: Marks, line: Timeline) -> list[_Run]:
    shown = line.stop > line.start  # rows finer than the frames fall between them
    codes, start, stop = marks.codes[line.rows[shown]], line.start[shown], line.stop[shown]
    if not len(codes):
        return []
    cuts = np.flatnonzero((np.diff(codes) != 0) | (start[1:] != stop[:-1])) + 1
    first, last = np.r_[0, cuts], np.r_[cuts, len(codes)] - 1
    found = zip(codes[first].tolist(), start[first].tolist(), stop[last].tolist(), strict=True)
    return [(marks.names[code], *ends) for code, *ends in found if code >= 0 and marks.names[code]]


def _unscored(scored: Ints, line: Timeline, frame_count: int) -> list[_Run]:
    """Whatever the `scored` rows of the timeline leave of the recording."""
    start, stop = np.r_[0, line.stop[scored]], np.r_[line.start[scored], frame_count]
    is_gap = stop > start
    return [(UNSCORED, int(a), int(b)) for a, b in zip(start[is_gap], stop[is_gap], strict=True)]


def read_per_frame(table: Table, request: Request) -> Bouts:
    table = _without_spacers(with_header(table))
    if (recording := columns.find(table, columns.RECORDING)) is not None:
        chosen = request.one_observation(columns.words(table, recording))
        table = columns.rows_with(table, recording, chosen)
    all_marks, is_unscored = read_marks(table, request)
    of_row = columns.tracks(table)
    order = np.argsort(of_row, kind="stable")
    tracks, firsts = np.unique(of_row[order], return_index=True)
    lines = timelines(table, np.split(order, firsts[1:]), request)
    frame_count = max(int(line.stop[-1]) for line in lines)
    runs: list[_Run] = []
    owners: list[int] = []
    for track, line in zip(tracks, lines, strict=True):
        runs += [run for marks in all_marks for run in _runs(marks, line)]
        runs += _unscored(np.flatnonzero(~is_unscored[line.rows]), line, frame_count)
        owners += [track] * (len(runs) - len(owners))
    return Bouts.of(
        [run[0] for run in runs],
        [run[1] for run in runs],
        [run[2] for run in runs],
        owners,
        behaviors=[name for marks in all_marks for name in marks.names if name],
        frame_count=frame_count,
        fps=lines[0].fps,
    )
