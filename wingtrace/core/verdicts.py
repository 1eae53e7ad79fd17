"""What each stage found: its warnings and its checks."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from typing import Any

from wingtrace.core.checks import Check, extract_warnings
from wingtrace.core.errors import current_findings

Spelling = Callable[[str], str]
_Heading = tuple[Spelling, Sequence["Verdict"], Sequence[str]]
_SHOWN = ContextVar[_Heading]("shown", default=(str, (), ()))


@dataclass(frozen=True)
class Verdict:
    stage: str
    warnings: Sequence[str] = ()
    checks: Sequence[Check] = ()
    is_known: bool = True  # False for a result that has no record

    @property
    def repairs(self) -> list[str]:
        """The warnings about faults that have been put right."""
        told = [check.warning for check in self.checks if check.repaired and check.warning]
        return [text for text in self.warnings if any(each in text for each in told)]

    @property
    def doubts(self) -> list[str]:
        repairs = self.repairs
        return [text for text in self.warnings if text not in repairs]

    def without(self, said: Sequence[str]) -> "Verdict":
        warnings = [text for text in self.warnings if text not in said]
        checks = [check for check in self.checks if check.warning not in said]
        return replace(self, warnings=warnings, checks=checks)

    def spelled(self, spell: Spelling) -> "Verdict":
        checks = [replace(check, warning=spell(check.warning)) for check in self.checks]
        return replace(self, warnings=list(dict.fromkeys(map(spell, self.warnings))), checks=checks)

    def check_rows(self) -> list[dict[str, Any]]:
        return [check.as_row() | {"stage": self.stage} for check in self.checks]


def parse_check(row: Mapping[str, Any]) -> Check:
    """Undo `Check.as_row`, whose NaN has become None in JSON."""
    known = {field.name: row[field.name] for field in fields(Check) if field.name in row}
    known["value"] = math.nan if row["value"] is None else float(row["value"])
    return Check(**known)


def merge_verdicts(verdicts: Iterable[Verdict]) -> list[Verdict]:
    """One for each stage, in the order in which they first come."""
    merged: dict[str, Verdict] = {}
    for verdict in verdicts:
        first = merged.get(verdict.stage, verdict)
        checks = {(check.name, check.of): check for check in (*first.checks, *verdict.checks)}
        warnings = list(dict.fromkeys([*first.warnings, *verdict.warnings]))
        merged[verdict.stage] = replace(verdict, warnings=warnings, checks=list(checks.values()))
    return list(merged.values())


def mark_warnings(verdicts: Iterable[Verdict]) -> list[str]:
    return [f"{verdict.stage}: {text}" for verdict in verdicts for text in verdict.warnings]


def carry_forward(verdicts: Iterable[Verdict], said: Sequence[str] = ()) -> list[Verdict]:
    """The doubts that a later result inherits: all but those repaired, or `said` by itself."""
    return [Verdict(v.stage, v.doubts).without(said) for v in verdicts]


@contextmanager
def heading_reports(
    spell: Spelling, earlier: Sequence[Verdict], warnings: Sequence[str] = ()
) -> Iterator[None]:
    """Have the reports of the block show these `warnings` too, and the `earlier` stages' doubts."""
    token = _SHOWN.set((spell, earlier, warnings))
    try:
        yield
    finally:
        _SHOWN.reset(token)


def gather_verdicts(warnings: Sequence[str]) -> list[Verdict]:
    """What heads a report: these warnings, with what else its result has found."""
    (spell, earlier, own), found = _SHOWN.get(), current_findings()
    checks = [] if found is None else list(found.checks.values())
    texts = [*warnings, *own, *extract_warnings(checks)]
    return [v.spelled(spell) for v in (Verdict("", texts, checks), *carry_forward(earlier, texts))]
