"""The top of every report: each stage's warnings and checks. Later stages rewrite it in place."""

import math
import re
from collections.abc import Iterable, Sequence
from html import escape, unescape

from wingtrace.core.checks import Check
from wingtrace.core.verdicts import Verdict

_KEY = "verdict"
_RELEASED = re.compile(r'<ul class="doubts">.*?</ul>|<p class="clear">.*?</p>', re.DOTALL)
_OF_TRACK = re.compile(r'(?:<ul class="doubts">|<b>track</b><ul>)(.*?)</ul>', re.DOTALL)
_HEADER = ("Stage", "Check", "Of", "Value", "Acceptable", "Outcome")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>\n"

    return f"<table>\n{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def _format_number(value: float, unit: str, digits: int) -> str:
    shown = 100 * value if unit == "%" else value
    return f"{shown:.0f}" if 10**digits <= abs(shown) < 1e9 else f"{shown:.{digits}g}"


def _describe_check(stage: str, check: Check) -> tuple[str, ...]:
    """A value that failed gets the digits that tell it from its limit."""
    unit = check.unit if check.unit in ("", "%") else f" {check.unit}"
    for digits in range(3, 10):
        value, least, most = (
            "" if each is None else _format_number(each, check.unit, digits)
            for each in (check.value, check.least, check.most)
        )
        if check.passed or value not in (least, most):
            break
    limits = f"{least} to {most}" if least and most else f"at least {least}" if least else ""
    limits = limits or (f"at most {most}" if most else "")
    outcome = "passed" if check.passed else "repaired" if check.repaired else "failed"
    if math.isnan(check.value):
        value, outcome = "", "not measured"
    return stage, check.name, check.of, value and value + unit, limits and limits + unit, outcome


def _tabulate(rows: Sequence[Sequence[str]]) -> str:
    used = [c for c, title in enumerate(_HEADER) if title == "Value" or any(r[c] for r in rows)]
    cells = ([row[column] for column in used] for row in rows)
    return f'<div class="wide">{table([_HEADER[column] for column in used], cells)}</div>'


def _capitalize(text: str) -> str:
    """The name of a file or a camera stays as it is."""
    return text if re.match(r"\w*([0-9_/]|\.\w)", text) else text[0].upper() + text[1:]


def _list_warnings(kind: str, title: str, texts: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(_capitalize(text))}</li>" for text in texts)
    if not title:
        return f'<ul class="{kind}">{items}</ul>'
    return f'<div class="{kind}"><b>{escape(title)}</b><ul>{items}</ul></div>'


def render_verdict(verdicts: Sequence[Verdict]) -> str:
    """The doubts, the repairs and the checks that failed, with the other checks folded away."""
    parts = [_list_warnings("doubts", v.stage, v.doubts) for v in verdicts if v.doubts]
    repairs = [
        _list_warnings("repairs", f"{v.stage}: repaired" if v.stage else "Repaired", v.repairs)
        for v in verdicts
        if v.repairs
    ]
    parts += repairs
    judged = [(c.passed, _describe_check(v.stage, c)) for v in verdicts for c in v.checks]
    if failed := [row for passed, row in judged if not passed]:
        parts.append(_tabulate(failed))
    parts = parts or ['<p class="clear">No check raised a doubt.</p>']
    if unknown := ", ".join(verdict.stage for verdict in verdicts if not verdict.is_known):
        note = f"There is no record of the warnings of {unknown}. Run it again to see them here."
        parts.append(f'<p class="note">{escape(note)}</p>')
    if others := [row for passed, row in judged if passed]:
        count = sum(row[-1] == "passed" for row in others)
        title = f"{count} check{'s' * (count != 1)} passed"
        title += f", {len(others) - count} not measured" * (count < len(others))
        parts.append(f"<details><summary>{title}</summary>\n{_tabulate(others)}</details>")
    return _enclose(_KEY, "\n".join(parts))


def _enclose(key: str, part: str) -> str:
    return f"<!-- {key} -->\n{part}\n<!-- /{key} -->\n"


def _find_part(html: str, key: str) -> str:
    """The part with the comments that enclose it; nothing if there is none."""
    start, closing = html.find(f"<!-- {key} -->\n"), f"\n<!-- /{key} -->\n"
    stop = html.find(closing, max(start, 0))
    return html[start : stop + len(closing)] if 0 <= start < stop else ""


def _find_verdict(html: str) -> str:
    return _find_part(html, _KEY) or (found[0] if (found := _RELEASED.search(html)) else "")


def has_verdict(html: str) -> bool:
    return bool(_find_verdict(html))


def replace_verdict(html: str, verdicts: Sequence[Verdict]) -> str:
    return html.replace(_find_verdict(html), render_verdict(verdicts), 1)


def parse_track_warnings(html: str) -> list[str]:
    found = _OF_TRACK.search(_find_verdict(html))
    texts = map(unescape, re.findall("<li>(.+?)</li>", found[1] if found else "", re.DOTALL))
    return [text[0].lower() + text[1:] if text[1:2].islower() else text for text in texts]


def replace_part(html: str, key: str, part: str) -> str:
    """A page with one more part at its end, or with the earlier part of that key replaced."""
    if earlier := _find_part(html, key):
        return html.replace(earlier, _enclose(key, part), 1)
    before, _, after = html.rpartition("</body>")
    return f"{before}{_enclose(key, part)}</body>{after}"


def remove_part(html: str, key: str) -> str:
    return html.replace(_find_part(html, key), "", 1)


def copy_parts(source: str, html: str, keys: Iterable[str]) -> str:
    """Add those of another page's parts that this one lacks, in their order."""
    parts = [_find_part(source, key) for key in keys if not _find_part(html, key)]
    before, end, after = html.rpartition("</body>")
    return html and before + "".join(sorted(parts, key=source.find)) + end + after
