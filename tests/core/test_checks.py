import math

import pytest

from wingtrace.core.checks import check, report
from wingtrace.core.errors import DataWarning, collecting_warnings


@pytest.mark.parametrize(
    ("value", "passed"), [(0.5, False), (1, True), (2, True), (2.1, False), (math.nan, True)]
)
def test_only_a_value_outside_its_limits_has_a_warning(value, passed):
    judged = check("speed", value, "it is odd.", least=1, most=2, repaired=True)
    assert (judged.passed, judged.repaired) == (passed, not passed)
    assert judged.warning == ("" if passed else "it is odd.")


def test_the_words_of_a_check_that_passes_are_never_made():
    assert check("speed", 1, lambda: str(1 / 0), most=2).passed


def test_checks_that_pass_are_collected_beside_the_warnings():
    findings = [
        check("turn", px, f"{of} turned.", most=1, of=of) for of, px in [("a", 0), ("b", 3)]
    ]
    with collecting_warnings() as collected:
        report([*findings, "it is dark."])
    assert collected == ["b turned.", "it is dark."]
    assert list(collected.checks.values()) == findings


def test_a_failed_check_warns_when_nothing_collects():
    with pytest.warns(DataWarning, match="turned"):
        report([check("turn", 3, "it turned.", most=1)])
