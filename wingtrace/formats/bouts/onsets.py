"""Our table of onsets: a row for each moment at which a behaviour starts."""

from collections.abc import Sequence

import numpy as np

from wingtrace.core.bouts import Bouts
from wingtrace.formats.bouts import columns, tables
from wingtrace.formats.bouts.per_frame import FRAME
from wingtrace.formats.bouts.spans import Request, Span, from_frames, from_seconds
from wingtrace.formats.text.table import Table

_IN_FRAMES = (*FRAME, "onset", "onset_frame", "start", "start_frame")
_IN_SECONDS = ("time", "time_s", "seconds", "onset_s", "start_s", "start_time")


def is_header(cells: Sequence[str]) -> bool:
    names = set(map(columns.plain, cells))
    has_moments = not names.isdisjoint(_IN_FRAMES + _IN_SECONDS)
    return has_moments and not names.isdisjoint(columns.BEHAVIOR) and names.isdisjoint(tables.STOPS)


def holds_instants(table: Table) -> bool:
    """A table with a row for each frame has the same header, but its rows are evenly spaced."""
    if not is_header(table.header):
        return False
    table = table.without_blank_rows()
    moments = columns.numbers(table, columns.find(table, _IN_FRAMES + _IN_SECONDS) or 0)
    steps = np.diff(np.unique(moments[np.isfinite(moments)]))
    longest = 1 if columns.find(table, _IN_FRAMES) is not None else 0.21
    return len(steps) < 10 or bool(np.median(steps) > longest)


def read_instants(table: Table, request: Request) -> Bouts:
    """As bouts of one frame."""
    table, names = tables.named_rows(table, request)
    moments = columns.numbers(table, columns.find(table, _IN_FRAMES + _IN_SECONDS) or 0).tolist()
    fps = None if columns.find(table, _IN_FRAMES) is not None else request.rate_for_seconds(None)
    stops = [moment + (not fps) for moment in moments]
    spans = map(Span, names, moments, stops, columns.places(table))
    return tables.bouts_of(
        table, names, *(from_seconds(spans, fps) if fps else from_frames(spans)), fps
    )
