"""Tables with a row for each frame or step of time: DeepEthogram's, Solomon Coder's, a script's.

A column of labels holds either 0 or 1 for one behaviour, or the names of behaviours.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.bouts import UNSCORED, Bouts
from wingtrace.core.errors import InputError, warn
from wingtrace.formats.bouts import common
from wingtrace.formats.bouts.common import Request
from wingtrace.formats.text.table import MISSING, Table, is_numeric, normalize_name

_TIME = ("time", "time_s", "time_sec", "time_seconds", "seconds", "timestamp", "t", "time_ms")
_COUNTER = ("", "unnamed_0", "index")
_SLOWEST_FPS = 5  # a list of events at whole seconds fits a rate too
_NOT_LABELS = (*common.FRAME, *_TIME, *_COUNTER, *common.TRACK, *common.RECORDING)
_REMARKS = re.compile("(note|comment|remark)s?|score|confidence|probability|rater|annotator")
_SUBJECT = ("individual", "subject", "animal")
_NO_BEHAVIOR = "background"  # DeepEthogram's first column
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_SHAPES = "docs/bouts.md lists the files that can be read; the simplest has behavior,start,stop."
_Run = tuple[str, int, int]


@dataclass(frozen=True)
class _Timeline:
    """The table's `rows` in order of time, and the frames `[start, stop)` of each."""

    rows: Ints
    start: Ints
    stop: Ints
    fps: float | None = None


def _count_steps(times: Floats) -> Floats:
    """Count how many of the usual steps lie between each row and the next."""
    gaps = np.diff(times)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    steps: Floats = np.maximum(np.ceil(gaps / usual - 0.5 - 1e-6), 1)
    return steps


def _infer_rate(times: Floats, steps: Floats) -> float | None:
    """Find the simplest rate that gives these rising times, to the digits they are written in."""
    rough = float(steps.sum() / (times[-1] - times[0]))
    rates = [round(rough), round(rough * 1.001) / 1.001, *(round(rough, n) for n in (1, 2, 3))]
    digits = next((n for n in range(6) if np.allclose(times, times.round(n), 0, 1e-9)), 6)
    for slack in (1e-9, 0.51 * 10.0**-digits):
        for rate in filter(None, rates):
            ticks = np.round(times * rate)
            if (np.diff(ticks) == steps).all() and np.abs(times - ticks / rate).max() <= slack:
                return float(rate)
    return None


def _sort_rows(table: Table, rows: Ints, values: Floats, what: str) -> tuple[Ints, Floats]:
    rows = rows[np.argsort(values[rows], kind="stable")]
    values = values[rows]
    if (wrong := ~((values >= 0) & (values < common.MAX_FRAMES))).any():
        value = values[wrong.argmax()]
        cause = f"the {what} is {'missing' if np.isnan(value) else format(value, '.12g')}."
        remedy = "Give one in every row, counted from 0 at the beginning of the video."
        raise table.error(cause, remedy, int(rows[wrong.argmax()]))
    if (again := np.diff(values) == 0).any():
        cause = f"{what} {values[again.argmax()]:.12g} is listed twice."
        remedy = "Give it one row, or add a column 'track' if there are several animals."
        raise table.error(cause, remedy, int(rows[again.argmax() + 1]))
    return rows, values


def _timeline_from_frames(table: Table, rows: Ints, frames: Floats) -> _Timeline:
    rows, frames = _sort_rows(table, rows, frames, "frame")
    if (wrong := frames % 1 != 0).any():
        cause = f"{frames[wrong.argmax()]:g} is not a whole frame."
        remedy = "If these are seconds, call the column 'time'."
        raise table.error(cause, remedy, int(rows[wrong.argmax()]))
    return _Timeline(rows, frames.astype(np.int64), frames.astype(np.int64) + 1)


def _timeline_from_times(table: Table, rows: Ints, times: Floats, request: Request) -> _Timeline:
    rows, times = _sort_rows(table, rows, times, "time")
    steps = _count_steps(times) if len(times) > 1 else np.ones(0)
    rate = _infer_rate(times, steps) if len(steps) else None
    if (rate or 0) < _SLOWEST_FPS and (steps > 1).sum() > 0.2 * len(steps):
        raise table.error(
            "the times are not evenly spaced, so it is unclear how long each row lasts.",
            "Give a row for each frame, or a table of behavior, start_s and stop_s.",
            int(rows[(steps > 1).argmax() + 1]),
        )
    fps = request.rate_for_seconds(rate)
    if times[-1] * fps > common.MAX_FRAMES:
        remedy = "Count seconds from the beginning of the video, and check `fps`."
        raise table.error(f"the time is {times[-1]:.12g}.", remedy, int(rows[-1]))
    if rate:
        times = np.round(times * rate) / rate  # undoes the file's rounding
    step = (times[-1] - times[0]) / steps.sum() if len(steps) else 1 / fps
    ends = times + step
    ends[:-1][steps == 1] = times[1:][steps == 1]
    return _Timeline(rows, common.nearest_frames(times, fps), common.nearest_frames(ends, fps), fps)


def _rate_beside_frames(line: _Timeline, times: Floats, request: Request) -> float | None:
    times, steps = times[line.rows], np.diff(line.start).astype(np.float64)
    if len(times) < 2 or not (np.diff(times) > 0).all():
        return None
    rate = _infer_rate(times, steps)
    # A few rounded times fit several rates; the one asked for may be among them.
    if rate and request.fps and not common.is_same_rate(rate, request.fps):
        drift = abs(steps.sum() - (times[-1] - times[0]) * request.fps)
        if drift < 0.05:
            return request.fps
    return request.rate_for_frames(rate)


def _build_timelines(table: Table, groups: list[Ints], request: Request) -> list[_Timeline]:
    """Time each group of rows: by the frame column, else the time, else the rows' order."""
    frame, time = table.find(common.FRAME), table.find(_TIME)
    times = None if time is None else table.column(time)
    if times is not None and time == table.find(["time_ms"]):
        times = times / 1000
    frames = None if frame is None else table.column(frame)
    is_counted = normalize_name(table.header[0]) in _COUNTER and len(groups) == 1
    if frames is None and times is None and is_counted:
        counter = table.column(0)
        if (counter % 1 > 0).any():
            times = counter
        elif np.array_equal(counter, np.arange(len(table)) + 1):
            warn(f"{table.path}: the rows are numbered from 1; the first is taken as frame 0.")
        else:
            frames = counter
    elif frames is not None and np.fmin.reduce(frames) == 1:
        warn(
            f"{table.path} begins at frame 1, which is taken as the video's second frame. If it "
            "counts from 1, subtract 1 or delete the column."
        )
    if frames is None and times is not None:
        return [_timeline_from_times(table, rows, times, request) for rows in groups]
    if frames is None:
        return [_Timeline(rows, np.arange(len(rows)), np.arange(len(rows)) + 1) for rows in groups]
    lines = [_timeline_from_frames(table, rows, frames) for rows in groups]
    fps = None if times is None else _rate_beside_frames(lines[0], times, request)
    return [_Timeline(line.rows, line.start, line.stop, fps) for line in lines]


@dataclass(frozen=True)
class LabelColumn:
    """One column of labels. `codes` has each row's index into `names`, or -1."""

    names: list[str]
    codes: Ints


def _factorize(table: Table, column: int) -> tuple[list[str], Ints]:
    encoded = pc.dictionary_encode(table.texts(column))
    return encoded.dictionary.to_pylist(), np.asarray(encoded.indices).astype(np.int64)


def _is_number(cell: str) -> bool:
    return is_numeric(cell) and cell.casefold() not in MISSING


def _holds_names(table: Table, column: int) -> bool:
    """A stray word among numbers is a slip, not a behaviour."""
    distinct = _factorize(table, column)[0]
    cells = [cell for cell in distinct if cell.casefold() not in _TRUTHS]
    has_truths = len(cells) < len(distinct)
    has_words = any(not is_numeric(cell) for cell in cells)
    if has_words and not {"0", "1", "0.0", "1.0"} & set(cells):
        return True
    return not has_truths and not any(map(_is_number, cells))


def ensure_header(table: Table) -> Table:
    """A table of names may come without a header, and its first row must not be lost as one."""
    header = table.header
    if any(normalize_name(name) in (*_NOT_LABELS, *common.BEHAVIOR) for name in header):
        return table
    if header == ["0"] and _holds_names(table, 0):  # pandas' name for a lone column
        return table
    if table.width == 2 and _is_number(header[0]) and not _is_number(header[1]):
        names = ["", "behavior"]
    elif table.width == 1 and not _is_number(header[0]) and header[0] in _factorize(table, 0)[0]:
        names = ["behavior"]
    elif any(map(_is_number, header)) or (table.width == 1 and _holds_names(table, 0)):
        raise table.error(
            f"the first row, '{','.join(header)[:60]}', is not clearly a header.",
            "Put 'behavior' above a column of names, or a behaviour's name above each 0/1 column. "
            + _SHAPES,
        )
    else:
        return table
    cells = pa.concat_arrays([pa.array(header, pa.large_string()), table.cells])
    lines = np.r_[len(table.heading), table.lines]
    return replace(table, heading=[names], cells=cells, lines=lines)


def _find_label_columns(table: Table) -> list[int]:
    titles = map(normalize_name, table.header)
    found = [
        column
        for column, title in enumerate(titles)
        if title not in (*_NOT_LABELS, *_SUBJECT) and not _REMARKS.fullmatch(title)
    ]
    subject = table.find(_SUBJECT)
    is_of_several = subject is not None and len(_factorize(table, subject)[0]) > 1
    if is_of_several and table.find(common.TRACK) is None:
        cause = "these rows are of several animals."
        raise table.error(cause, "Add a column 'track' with the number of each one's track.")
    if not found or not len(table):
        raise table.error("there are no labels in this table.", _SHAPES)
    if twice := [n for n, count in Counter(table.header[i] for i in found).items() if count > 1]:
        raise table.error(f"two columns are called '{twice[0]}'.", "Rename or delete one.")
    return found


def _read_name_columns(table: Table, named: Sequence[int], request: Request) -> list[LabelColumn]:
    """Solomon Coder has a column for each category, and two categories may share a name."""
    found = {table.header[column]: _factorize(table, column) for column in named}
    found = {title: found[title] for title in request.channels(found)}
    counts = Counter(cell for cells, _ in found.values() for cell in cells)
    return [
        LabelColumn([f"{title}: {c}" if c and counts[c] > 1 else c for c in cells], codes)
        for title, (cells, codes) in found.items()
    ]


def _parse_flag(cell: str) -> float | None:
    """Return 1, 0, NaN where unscored, or None for anything else."""
    word = cell.casefold()
    if word in MISSING or word in _TRUTHS:
        return _TRUTHS.get(word, np.nan)
    try:
        number = float(word.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None
    return {1.0: 1.0, 0.0: 0.0, -1.0: np.nan}.get(number)


def _read_flag_columns(table: Table, flagged: Sequence[int]) -> tuple[list[LabelColumn], Mask]:
    found = {column: _factorize(table, column) for column in flagged}
    # People who type only the ones leave the zeros empty.
    has_zeros = any(_parse_flag(cell) == 0 for cells, _ in found.values() for cell in cells)
    marks, unscored = [], np.zeros(len(table), bool)
    for column, (cells, codes) in found.items():
        name = table.header[column]
        flags = [_parse_flag(cell) if cell or (has_zeros and any(cells)) else 0.0 for cell in cells]
        if None in flags:
            row = int(np.argmax(codes == flags.index(None)))
            raise InputError(
                f"'{name}' is '{cells[codes[row]]}', not 0, 1, or -1 for unscored.",
                "Numbered classes go in one column called 'behavior'. " + _SHAPES,
                table.path,
                f"line {table.lines[row]}, column {column + 1}",
            )
        values = np.array(flags, np.float64)[codes]
        if name.casefold() != _NO_BEHAVIOR:
            unscored |= np.isnan(values)
            marks.append(LabelColumn([name], np.where(values == 1, 0, -1)))
    return marks, unscored


def _has_every_frame(table: Table) -> bool:
    """Whether a column of frames proves that the rows are not bouts."""
    if (column := table.find(common.FRAME)) is None:
        return False
    steps = np.diff(np.unique(table.column(column)))
    return bool((steps == 1).sum() > 0.8 * len(steps))


def read_label_columns(table: Table, request: Request) -> tuple[list[LabelColumn], Mask]:
    """Return the columns of labels, and the rows in which some behaviour was not scored."""
    found = _find_label_columns(table)
    titled = table.find(common.BEHAVIOR)
    named = [column for column in found if column == titled or _holds_names(table, column)]
    if titled is None and len(named) < len(found):
        return _read_flag_columns(table, found)
    if (numeric := [c for c in found if c not in named]) and not _has_every_frame(table):
        raise table.error(
            f"it is unclear what the numbers under '{table.header[numeric[0]]}' are.",
            "If each row is a bout, call the columns behavior, start and stop (start_s and stop_s "
            "for seconds). If each is a frame, delete that column.",
        )
    return _read_name_columns(table, named, request), np.zeros(len(table), bool)


def _drop_spacers(table: Table) -> Table:
    """Where rows count the frames, an empty one is a frame, and one too many shifts the rest."""
    if any(normalize_name(name) in (*common.FRAME, *_TIME, *_COUNTER) for name in table.header):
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


def _find_runs(marks: LabelColumn, line: _Timeline) -> list[_Run]:
    shown = line.stop > line.start  # rows finer than the frames fall between them
    codes, start, stop = marks.codes[line.rows[shown]], line.start[shown], line.stop[shown]
    if not len(codes):
        return []
    cuts = np.flatnonzero((np.diff(codes) != 0) | (start[1:] != stop[:-1])) + 1
    first, last = np.r_[0, cuts], np.r_[cuts, len(codes)] - 1
    found = zip(codes[first].tolist(), start[first].tolist(), stop[last].tolist(), strict=True)
    return [(marks.names[code], *ends) for code, *ends in found if code >= 0 and marks.names[code]]


def _find_unscored(scored: Ints, line: _Timeline, frame_count: int) -> list[_Run]:
    """Find the frames of the recording that the `scored` rows of the timeline do not cover."""
    start, stop = np.r_[0, line.stop[scored]], np.r_[line.start[scored], frame_count]
    is_gap = stop > start
    return [(UNSCORED, int(a), int(b)) for a, b in zip(start[is_gap], stop[is_gap], strict=True)]


def read_per_frame(table: Table, request: Request) -> Bouts:
    table = _drop_spacers(ensure_header(table))
    table = request.select_rows(table, table.find(common.RECORDING))
    all_marks, is_unscored = read_label_columns(table, request)
    of_row = common.read_track_column(table)
    order = np.argsort(of_row, kind="stable")
    tracks, firsts = np.unique(of_row[order], return_index=True)
    lines = _build_timelines(table, np.split(order, firsts[1:]), request)
    frame_count = max(int(line.stop[-1]) for line in lines)
    runs: list[_Run] = []
    owners: list[int] = []
    for track, line in zip(tracks, lines, strict=True):
        runs += [run for marks in all_marks for run in _find_runs(marks, line)]
        runs += _find_unscored(np.flatnonzero(~is_unscored[line.rows]), line, frame_count)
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
