"""Writing bouts as our own table, or as BORIS's aggregated events."""

import csv
import io
import math
from collections import Counter
from pathlib import Path

import pandas as pd
import pyarrow as pa

from wingtrace.core.bouts import EVERY_TRACK, Bouts
from wingtrace.core.errors import require_positive
from wingtrace.formats.bouts.boris import NO_SUBJECT
from wingtrace.formats.bouts.tables import FORMAT_VERSION
from wingtrace.formats.containers import encode_parquet
from wingtrace.formats.text.files import PARQUET_SUFFIXES, encode_table, escape_cell

_BORIS_COLUMNS = (
    "Observation id,Observation date,Description,Observation type,Source,Time offset (s),"
    "Coding duration,Media duration (s),FPS (frame/s),Subject,"
    "Observation duration by subject by observation,Behavior,Behavioral category,Behavior type,"
    "Start (s),Stop (s),Duration (s),Media file name,Image index start,Image index stop,"
    "Image file path start,Image file path stop,Comment start,Comment stop"
)


def encode_bouts(bouts: Bouts, path: Path) -> bytes:
    """Encode bouts as Parquet or TSV if the name of `path` says so, else as CSV."""
    table = bouts.table
    kept = ["behavior", "start", "stop"]
    if (has_track := table["track"] != EVERY_TRACK).any():
        table = table.assign(track=table["track"].astype("Int64").where(has_track))
        kept.append("track")
    kept += [name for name in ("score", "individual") if name in table]
    if path.suffix.casefold() not in PARQUET_SUFFIXES:
        return encode_table(table[kept], path)
    facts = {
        "format_version": FORMAT_VERSION,
        "behaviors": bouts.behaviors,
        "frame_count": None if bouts.frame_count is None else int(bouts.frame_count),
        "fps": None if bouts.fps is None else float(bouts.fps),
    }
    return encode_parquet(pa.Table.from_pandas(table[kept], preserve_index=False), facts)


def _subjects(table: pd.DataFrame) -> list[str]:
    numbers = [NO_SUBJECT if track == EVERY_TRACK else str(track) for track in table["track"]]
    names = table["individual"].fillna("") if "individual" in table else [""] * len(table)
    return [name or number for name, number in zip(names, numbers, strict=True)]


def encode_boris(bouts: Bouts, path: Path, fps: float) -> bytes:
    """Encode bouts as BORIS 9's aggregated events, in TSV or CSV. Every bout is a state."""
    require_positive(fps, "`fps`")
    digits = max(3, math.ceil(math.log10(fps)) + 1)  # milliseconds blur high-speed frames

    def seconds(frames: int) -> str:
        return f"{frames / fps:.{digits}f}"

    table = bouts.table
    starts, stops = bouts.column("start").tolist(), bouts.column("stop").tolist()
    subjects, totals = _subjects(table), Counter[str]()
    for subject, start, stop in zip(subjects, starts, stops, strict=True):
        totals[subject] += stop - start
    scores = table["score"] if "score" in table else [math.nan] * len(table)
    shared = {
        "Observation id": path.stem,
        "Observation type": "Media file",
        "Time offset (s)": "0.0",
        "Coding duration": seconds(max(stops, default=0) - min(starts, default=0)),
        "Media duration (s)": seconds(bouts.frame_count) if bouts.frame_count else "NA",
        "FPS (frame/s)": f"{fps:.3f}" if round(fps, 3) == fps else repr(float(fps)),
        "Behavioral category": "Not defined",
        "Behavior type": "STATE",
        "Image index start": "NA",
        "Image index stop": "NA",
    }
    text = io.StringIO()
    delimiter = "\t" if path.suffix.casefold() == ".tsv" else ","
    writer = csv.DictWriter(text, _BORIS_COLUMNS.split(","), delimiter=delimiter)
    writer.writeheader()
    rows = zip(table["behavior"], starts, stops, subjects, scores, strict=True)
    for behavior, start, stop, subject, score in rows:
        cells = {
            "Subject": subject,
            "Observation duration by subject by observation": seconds(totals[subject]),
            "Behavior": behavior,
            "Start (s)": seconds(start),
            "Stop (s)": seconds(stop),
            "Duration (s)": seconds(stop - start),
            "Comment start": "" if math.isnan(score) else f"score {score:.3g}",
        }
        writer.writerow({name: escape_cell(cell) for name, cell in (shared | cells).items()})
    return text.getvalue().encode()
