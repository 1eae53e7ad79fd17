"""Bouts from any file of labels, whose format is told from its content."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from wingtrace.core.bouts import Bouts
from wingtrace.core.errors import InputError, blaming, require_positive, warn
from wingtrace.formats.bouts import bento, boris, caltech, tables
from wingtrace.formats.bouts.common import BEHAVIOR, Request
from wingtrace.formats.bouts.per_frame import ensure_header, read_label_columns, read_per_frame
from wingtrace.formats.containers import Container, detect_container
from wingtrace.formats.text.files import read_text, warn_of_encoding
from wingtrace.formats.text.table import Table, is_numeric, normalize_name
from wingtrace.formats.text.worded import parse_worded_table

_HEAD_CHARACTERS = 4000  # characters in which a format announces itself
_COORDINATE = re.compile(r"(?i)(?<![a-z])[xyz](?![a-z])")


def _is_header(cells: Sequence[str]) -> bool:
    return boris.is_header(cells) or tables.is_header(cells)


def _from_table(table: Table, request: Request) -> Bouts:
    if boris.is_header(table.header):
        return boris.read_boris_export(table, request)
    if request.instants and tables.holds_onsets(table):
        return tables.read_onsets(table, request)
    if tables.is_header(table.header):
        return tables.read_bout_table(table, request)
    if boris.lacks_header(table):
        cause = "these seem to be BORIS's aggregated events, without their header."
        raise table.error(cause, "Export them again, and keep the first row.")
    return read_per_frame(table, request)


def _from_parquet(path: Path, request: Request) -> Bouts:
    table, facts = tables.read_parquet_cells(path)
    try:
        return tables.add_facts(_from_table(table, request), facts, request)
    except InputError as error:
        error.place = error.place.replace("line", "row")
        raise


def _from_text(path: Path, request: Request) -> Bouts:
    text, guessed = read_text(path)
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")  # so that like names are equal
    if boris.is_json(text[:_HEAD_CHARACTERS]):
        bouts = boris.read_boris_project(text, request, path)
    elif caltech.is_caltech(text[:_HEAD_CHARACTERS]):
        bouts = caltech.read_caltech(text, request)
    elif bento.is_bento(text[:_HEAD_CHARACTERS]):
        bouts = bento.read_bento(text, request, path)
    else:

        def is_header(cells: Sequence[str]) -> bool:
            return _is_header(cells) or (request.instants and tables.is_onset_header(cells))

        bouts = _from_table(parse_worded_table(path, text, is_header), request)
    subjects = bouts.table["individual"].dropna() if "individual" in bouts.table else []
    if guessed and not "".join([*bouts.behaviors, *subjects]).isascii():
        warn_of_encoding(path)
    return bouts


def _warn_of_spellings(bouts: Bouts, path: Path) -> None:
    seen: dict[str, str] = {}
    for name in bouts.behaviors:
        if (first := seen.setdefault(name.casefold().rstrip("."), name)) != name:
            warn(f"{path} has both '{first}' and '{name}', which count as two behaviours.")


def read_bouts(
    path: str | Path,
    *,
    fps: float | None = None,
    observation: str | None = None,
    channel: str | None = None,
    instants: bool = False,
) -> Bouts:
    """Read labelled bouts in any format that docs/bouts.md lists.

    `fps` is the tracks' frame rate: it turns seconds into frames, and a file that counts frames at
    another rate is refused. `observation` picks one of a file's recordings, and `channel` one of
    its streams, channels, categories or videos. With `instants`, a table of onsets is read too.
    """
    require_positive(fps, "`fps`")
    path, request = Path(path), Request(fps, observation, channel, instants)
    with blaming(path):
        container = detect_container(path)
        if container not in (Container.TABLE, Container.PARQUET):
            cause = "this is not a file of behaviour labels."
            raise InputError(cause, "docs/bouts.md lists the files that can be read.")
        bouts = (_from_parquet if container is Container.PARQUET else _from_text)(path, request)
    _warn_of_spellings(bouts, path)
    for option in request.unused:
        warn(f"{path} has no {option}s to choose from, so `{option}` does not apply to it.")
    return bouts


def bouts_from_dataframe(
    table: pd.DataFrame, fps: float | None, observation: str | None, instants: bool
) -> Bouts:
    """Read a table of labels in memory, with the checks that the same table meets as a file."""
    text = table.to_csv(index=False, sep="\t", lineterminator="\n")
    try:
        cells = parse_worded_table(Path("<DataFrame>"), text, lambda _: True)
        cells = replace(cells, lines=cells.lines - 2)  # count as `iloc` does
        return _from_table(cells, Request(fps, observation, None, instants))
    except InputError as error:
        error.place = error.place.replace("line", "row")
        raise


def _has_labels(table: Table) -> bool:
    if _is_header(table.header) or boris.lacks_header(table):
        return True
    table = ensure_header(table)
    marks, _ = read_label_columns(table, Request())
    is_titled = not set(BEHAVIOR).isdisjoint(map(normalize_name, table.header))
    # Columns of nothing but 0 or NaN are as likely to be offsets or residuals.
    used = (name for column in marks if (column.codes >= 0).any() for name in column.names)
    return is_titled or any(not is_numeric(name.split()[-1]) for name in used if name)


def holds_bouts(path: Path) -> bool:
    """Whether a file holds behaviour labels, rather than points or a rig."""
    try:
        container = detect_container(path)
        if container is Container.PARQUET:
            has_points = _COORDINATE.search(",".join(tables.read_column_names(path)))
            return not has_points and _has_labels(tables.read_parquet_cells(path)[0])
        if container is not Container.TABLE:
            return False
        text = read_text(path)[0]
        head = text[:_HEAD_CHARACTERS]
        if boris.is_json(head):
            return '"behaviors_conf"' in text
        if caltech.is_caltech(head) or bento.is_bento(head):
            return True
        # The top of the file spares a long table of points from being parsed twice.
        top = parse_worded_table(path, "\n".join(text.split("\n", 200)[:200]), _is_header)
        if _is_header(top.header) and not {"x", "y"} <= set(map(normalize_name, top.header)):
            return True
        if _COORDINATE.search(",".join(top.header)) or normalize_name(top.header[0]) == "scorer":
            return False
        return _has_labels(parse_worded_table(path, text, _is_header))
    except InputError:
        return False
