"""A wrong frame rate or unit is told from the flight itself, and named as the cause."""

import re

import numpy as np
import pytest

import wingtrace as wt
from tests.behavior.kinematics.flights import flapper

FPS, SPEED = 131.5, 4.0
BALANCED_DEG = -np.degrees(np.arctan(SPEED**2 / 2 / 9.81))

pytestmark = pytest.mark.filterwarnings("ignore::wingtrace.DataWarning")


def fly(scale=1.0, without=()):
    parts = flapper(np.arange(200) / FPS, bank=BALANCED_DEG, speed=SPEED)
    parts = {role: points for role, points in parts.items() if not role.endswith(without)}
    return wt.Tracks.from_array(scale * np.stack(list(parts.values()), axis=1), list(parts))


def find_rates(result):
    """The rate that each failed check says would fit."""
    failed = result.checks[~result.checks["passed"]]
    rates = (re.search(r"about ([\d.]+) frames a second", text) for text in failed["warning"])
    return {name: rate and float(rate[1]) for name, rate in zip(failed["name"], rates, strict=True)}


def test_a_sound_flight_passes_with_its_true_values():
    checks = wt.measure_kinematics(fly(), fps=FPS, body="bat").checks.set_index("name")
    assert checks["passed"].all()
    values = checks["value"][["wingspan", "wingbeat", "speed", "acceleration in banked turns"]]
    np.testing.assert_allclose(values, [0.28, 10, SPEED, 1], rtol=0.05)


@pytest.mark.parametrize("stated", [30, 500])
def test_the_body_and_the_turns_each_tell_the_true_rate(stated):
    true = pytest.approx(FPS, rel=0.05)
    flight = wt.measure_kinematics(fly(), fps=stated, body="bat")
    assert find_rates(flight) == {"wingbeat": true, "acceleration in banked turns": true}
    assert find_rates(wt.measure_wingbeat(fly(), fps=stated, body="bat")) == {"wingbeat": true}


def test_turns_need_neither_a_body_nor_wings():
    flight = wt.measure_kinematics(fly(without="tip"), fps=30)
    assert find_rates(flight) == {"acceleration in banked turns": pytest.approx(FPS, rel=0.05)}


@pytest.mark.parametrize(("scale", "unit"), [(100, "cm"), (1000, "mm")])
def test_another_unit_is_blamed_on_neither_the_rate_nor_the_vertical(scale, unit):
    (warning,) = wt.measure_kinematics(fly(scale), fps=FPS).warnings
    assert f'give `unit="{unit}"`' in warning
    assert not wt.measure_kinematics(fly(scale), fps=FPS, unit=unit).warnings
