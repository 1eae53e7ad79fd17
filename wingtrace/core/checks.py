"""The one way to judge a result: a value beside what is acceptable, and a warning if it is not."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, SupportsFloat

from wingtrace.core.errors import current_findings, warn


@dataclass(frozen=True)
class Check:
    """One measure of a result. A `value` of NaN could not be measured, and raises no doubt."""

    name: str  # what was measured, such as "turn since calibration"
    value: float
    least: float | None = None
    most: float | None = None
    unit: str = ""  # with "%", the numbers are shares from 0 to 1
    of: str = ""  # a camera or a track, if it is about one
    warning: str = ""  # the cause and the remedy; empty if it passed
    repaired: bool = False  # whether the result has been put right

    @property
    def passed(self) -> bool:
        is_low = self.least is not None and self.value < self.least
        return not (is_low or (self.most is not None and self.value > self.most))

    def as_row(self) -> dict[str, Any]:
        return {**vars(self), "passed": self.passed}


def check(
    name: str,
    value: SupportsFloat,
    warning: str | Callable[[], str],
    *,
    least: float | None = None,
    most: float | None = None,
    unit: str = "",
    of: str = "",
    repaired: bool = False,
) -> Check:
    """Judge a value. A `warning` that is a function is called only if the value is unacceptable."""
    measure = name, float(value), least, most, unit, of
    if (judged := Check(*measure)).passed:
        return judged
    return Check(*measure, warning if isinstance(warning, str) else warning(), repaired)


def extract_warnings(findings: Iterable[Check | str]) -> list[str]:
    """The sentences of the checks that failed, and those that came without a value."""
    texts = (finding if isinstance(finding, str) else finding.warning for finding in findings)
    return list(dict.fromkeys(filter(None, texts)))


def record_checks(findings: Iterable[Check | str]) -> list[str]:
    """Add checks to the result that is being made, and return the warnings without giving them.

    A check takes the place of an earlier one of the same thing.
    """
    findings = list(findings)
    if (collected := current_findings()) is not None:
        collected.checks |= {(f.name, f.of): f for f in findings if isinstance(f, Check)}
    return extract_warnings(findings)


def report(findings: Iterable[Check | str]) -> list[str]:
    """Add checks and warnings to the result that is being made, and return the warnings."""
    for warning in (warnings := record_checks(findings)):
        warn(warning, stacklevel=3)
    return warnings
