"""The season's table and report: a row for each recording."""

from collections.abc import Sequence
from dataclasses import replace
from html import escape
from typing import Any
from urllib.parse import quote

from wingtrace.core.verdicts import Verdict
from wingtrace.formats.records import relative_path
from wingtrace.formats.text.files import format_csv
from wingtrace.pipeline.project import Project
from wingtrace.pipeline.recording import Outcome
from wingtrace.pipeline.stages import STAGES
from wingtrace.render import page
from wingtrace.render.colours import KEPT_COLOUR
from wingtrace.render.verdict import replace_verdict

Row = dict[str, Any]
_LINKS = {"report.html": "report", "overlay.mp4": "overlay", "rig.html": "rig"}
_TEXTS = ("warning_text", "error")  # the last columns, which the page has at its top
CHARTED = {
    "tracks": "Tracks",
    "wingbeat_hz": "Median wingbeat, Hz",
    "error_px": "Median error, px",
}


def summarize_recording(outcome: Outcome) -> Row:
    row: Row = {
        "recording": outcome.name,
        "status": "failed" if outcome.failure else "ok",
        "warnings": len(outcome.warnings),
        "repairs": sum(len(verdict.repairs) for verdict in outcome.verdicts),
    }
    for stage, record in outcome.records.items():
        row |= STAGES[stage].columns(record["summary"])
    row["warning_text"] = " | ".join(outcome.warnings).replace("\n", " ") or None
    row["error"] = ": ".join(outcome.failure).replace("\n", " ") if outcome.failure else None
    return row


def list_verdicts(outcomes: Sequence[Outcome]) -> list[Verdict]:
    return [replace(v, stage=f"{each.name}, {v.stage}") for each in outcomes for v in each.verdicts]


def _format_cells(rows: Sequence[Row], digits: int) -> list[list[str]]:
    def format_cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{float(f'{value:.{digits}g}'):.12g}"
        return "" if value is None else str(value)

    names = [*dict.fromkeys(name for row in rows for name in row if name not in _TEXTS), *_TEXTS]
    return [names, *([format_cell(row.get(name)) for name in names] for row in rows)]


def format_summary(rows: Sequence[Row]) -> str:
    return format_csv(_format_cells(rows, 6))


def _draw_bars(rows: Sequence[Row], name: str) -> str:
    most, width = max(row.get(name) or 0 for row in rows), min(950 / len(rows), 60)
    bars = (
        f'<rect x="{45 + width * index:.1f}" y="{100 - size:.1f}" width="{0.85 * width:.1f}" '
        f'height="{size:.1f}" fill="{KEPT_COLOUR}">'
        f"<title>{escape(row['recording'])}: {row[name]:.4g}</title></rect>"
        for index, row in enumerate(rows)
        if (size := 90 * (row.get(name) or 0) / most)
    )
    scale = '<path d="M42,10V100H995" fill="none" stroke="#999"/>'
    scale += f'<text x="38" y="16" text-anchor="end">{most:.3g}</text>'
    return f'<svg viewBox="0 0 1000 105" font-size="12">{scale}{"".join(bars)}</svg>'


def _render_details(project: Project, outcome: Outcome) -> str:
    links = (
        f'<a href="{quote(relative_path(project.output, outcome.folder / name))}">{title}</a>'
        for name, title in _LINKS.items()
        if (outcome.folder / name).exists()
    )
    return f"<p><b>{escape(outcome.name)}</b> {' '.join(links)}</p>"


def render_report(project: Project, outcomes: Sequence[Outcome]) -> str:
    rows = list(map(summarize_recording, outcomes))
    warnings = [
        f"Recording {row['recording']} failed in {row['error']}" for row in rows if row["error"]
    ]
    header, *cells = (line[: -len(_TEXTS)] for line in _format_cells(rows, 4))
    titles = [name.replace("_", " ") for name in header]
    table = f'<div class="wide">{page.table(titles, cells)}</div>'
    charts = [
        page.section(title, "A bar for each recording.", _draw_bars(rows, name))
        for name, title in CHARTED.items()
        if len(rows) > 1 and any(row.get(name) for row in rows)
    ]
    each = page.section(
        "Recordings", "", *(_render_details(project, outcome) for outcome in outcomes)
    )
    finished = sum(not outcome.failure for outcome in outcomes)
    subtitle = f"{finished} of {len(rows)} recordings are finished"
    html = page.page("Season", subtitle, [], table, *charts, each)
    return replace_verdict(html, [Verdict("", warnings), *list_verdicts(outcomes)])
