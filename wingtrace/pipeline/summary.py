"""The season's table and report: a row for each recording."""

from collections.abc import Sequence
from html import escape
from typing import Any
from urllib.parse import quote

from wingtrace.formats.text.files import header_text
from wingtrace.pipeline.project import Project
from wingtrace.pipeline.recording import Outcome
from wingtrace.pipeline.records import seen_from
from wingtrace.render import page
from wingtrace.render.colours import KEPT

Row = dict[str, Any]
# Each stage's columns, and what its summary calls them.
_FIGURES = {
    "calibrate": {"wand_error_percent": "held_out_error_percent"},
    "sync": {"offsets": "offsets"},
    "track": {
        own: own
        for own in ("frames", "fps", "tracks", "most_at_once", "median_track_frames", "error_px")
    },
    "landmarks": {"frames": "frames", "points": "points"},
    "pose": {"posed": "posed", "pose_quality": "median_quality", "wingspan_m": "median_wingspan_m"},
    "wingbeat": {"with_wingbeat": "measured", "wingbeat_hz": "median_frequency_hz"},
}
_LINKS = {"report.html": "report", "overlay.mp4": "overlay", "rig.html": "rig"}
CHARTED = {
    "tracks": "Tracks",
    "wingbeat_hz": "Median wingbeat, Hz",
    "error_px": "Median error, px",
}


def doubts_of(outcome: Outcome) -> list[str]:
    return [
        f"{stage}: {own}" for stage, record in outcome.records.items() for own in record["warnings"]
    ]


def row_of(outcome: Outcome) -> Row:
    doubts, summaries = (
        doubts_of(outcome),
        {stage: own["summary"] for stage, own in outcome.records.items()},
    )
    row: Row = {
        "recording": outcome.name,
        "status": "failed" if outcome.failure else "ok",
        "warnings": len(doubts),
    }
    for stage, summary in summaries.items():
        row |= {
            column: summary[key]
            for column, key in _FIGURES.get(stage, {}).items()
            if key in summary
        }
    medians = summaries.get("kinematics", {}).get("medians", {})
    row |= {name: value for name, value in medians.items() if name != "frequency_hz"}
    for stage, keys in (("behavior", ("bouts", "seconds")), ("onsets", ("onsets",))):
        for own in summaries.get(stage, {}).get("behaviors", []):
            row |= {f"{own['name']}_{key}": own[key] for key in keys}
    return row | {
        "error": ": ".join(outcome.failure).replace("\n", " ") if outcome.failure else None
    }


def _cells(rows: Sequence[Row], digits: int) -> list[list[str]]:
    def shown(value: Any) -> str:
        if isinstance(value, float):
            return f"{float(f'{value:.{digits}g}'):.12g}"
        return "" if value is None else str(value)

    names = [*dict.fromkeys(name for row in rows for name in row if name != "error"), "error"]
    return [names, *([shown(row.get(name)) for name in names] for row in rows)]


def table_text(rows: Sequence[Row]) -> str:
    return header_text(_cells(rows, 6))


def _bars(rows: Sequence[Row], name: str) -> str:
    most, width = max(row.get(name) or 0 for row in rows), min(950 / len(rows), 60)
    bars = (
        f'<rect x="{45 + width * index:.1f}" y="{100 - size:.1f}" width="{0.85 * width:.1f}" '
        f'height="{size:.1f}" fill="{KEPT}">'
        f"<title>{escape(row['recording'])}: {row[name]:.4g}</title></rect>"
        for index, row in enumerate(rows)
        if (size := 90 * (row.get(name) or 0) / most)
    )
    scale = '<path d="M42,10V100H995" fill="none" stroke="#999"/>'
    scale += f'<text x="38" y="16" text-anchor="end">{most:.3g}</text>'
    return f'<svg viewBox="0 0 1000 105" font-size="12">{scale}{"".join(bars)}</svg>'


def _details(project: Project, outcome: Outcome) -> str:
    links = (
        f'<a href="{quote(seen_from(project.output, outcome.folder / name))}">{title}</a>'
        for name, title in _LINKS.items()
        if (outcome.folder / name).exists()
    )
    doubts = "".join(f"<li>{escape(own)}</li>" for own in doubts_of(outcome))
    return (
        f"<p><b>{escape(outcome.name)}</b> {' '.join(links)}</p>"
        + f'<ul class="doubts">{doubts}</ul>' * bool(doubts)
    )


def report(project: Project, outcomes: Sequence[Outcome]) -> str:
    rows = list(map(row_of, outcomes))
    doubts = [
        f"Recording {row['recording']} failed in {row['error']}" for row in rows if row["error"]
    ]
    if doubted := sum(bool(row["warnings"]) for row in rows):
        doubts.append(f"{doubted} of the recordings have warnings, which are listed below.")
    header, *cells = (own[:-1] for own in _cells(rows, 4))
    table = (
        f'<div class="wide">{page.table([own.replace("_", " ") for own in header], cells)}</div>'
    )
    charts = [
        page.section(title, "A bar for each recording.", _bars(rows, name))
        for name, title in CHARTED.items()
        if len(rows) > 1 and any(row.get(name) for row in rows)
    ]
    each = page.section("Recordings", "", *(_details(project, own) for own in outcomes))
    finished = sum(not own.failure for own in outcomes)
    return page.page(
        "Season", f"{finished} of {len(rows)} recordings are finished", doubts, table, *charts, each
    )
