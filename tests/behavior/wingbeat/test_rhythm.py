import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wingtrace.behavior.wingbeat.from_keypoints import signal_from_keypoints
from wingtrace.behavior.wingbeat.rhythm import Status, measure_rhythm
from wingtrace.behavior.wingbeat.signals import BeatSignal
from wingtrace.simulate.wands import flapping_bat


def beating(rng, cycles, strengths=(1.0, 0.3), noise=0.1, amplitude=1.0):
    """Four channels, each with its own mix of harmonics and its own drift."""
    waves = sum(
        strength * np.cos(2 * np.pi * (order * cycles[:, None] + rng.random(4)))
        for order, strength in enumerate(strengths, 1)
    )
    drift = np.outer(np.linspace(-1, 1, len(cycles)) ** 3, rng.normal(0, 1, 4))
    values = np.reshape(amplitude, (-1, 1)) * waves + drift + rng.normal(0, noise, waves.shape)
    return BeatSignal(0, values, amplitude * np.cos(2 * np.pi * cycles))


@given(st.integers(0, 999), st.floats(3, 90), st.floats(4, 30))
def test_any_period_is_found_with_its_phase(seed, period, beats):
    cycles = np.arange(round(period * beats) + 8) / period + seed / 7
    rhythm = measure_rhythm(beating(np.random.default_rng(seed), cycles, (1.0, 0.3 * (period > 5))))
    assert rhythm.rate * period == pytest.approx(1, rel=0.015)
    assert np.exp(2j * np.pi * (rhythm.cycles - cycles)).mean().real > 0.95


@pytest.mark.parametrize("strengths", [(0.3, 1.0), (0.4, 0.2, 1.0), (0.3, 1.0, 0.2, 0.5), (1.0,)])
def test_a_strong_harmonic_is_not_taken_for_the_beat(rng, strengths):
    for period in (13.2, 17.0, 41.5):
        assert 1 / measure_rhythm(
            beating(rng, np.arange(round(9 * period)) / period, strengths)
        ).rate == pytest.approx(period, rel=0.015)


def test_gaps_and_wild_values_are_passed_over(rng):
    signal = beating(rng, np.arange(200) / 13.3)
    signal.values[rng.random(200) < 0.25] = signal.values[80:115] = np.nan
    signal.values[rng.integers(0, 200, 4), 0] += 8
    rhythm = measure_rhythm(signal)
    assert 1 / rhythm.rate == pytest.approx(13.3, rel=0.01)
    assert np.isnan(rhythm.flapping[90:105]).all()


def test_a_drifting_rate_is_followed(rng):
    rates = np.linspace(1 / 15, 1 / 11, 3000)
    rhythm = measure_rhythm(beating(rng, np.cumsum(rates)))
    assert rhythm.rates[30:-30] == pytest.approx(rates[30:-30], rel=0.03)


def test_a_glide_is_marked_and_does_not_lower_the_rate(rng):
    flaps = np.ones(400, dtype=bool)
    flaps[150:255] = False
    cycles = np.cumsum(flaps) / 14
    rhythm = measure_rhythm(beating(rng, cycles, amplitude=flaps * 1.0))
    assert 1 / rhythm.rate == pytest.approx(14, rel=0.01)
    assert np.mean(rhythm.flapping == flaps) > 0.95
    assert np.exp(2j * np.pi * (rhythm.cycles - cycles))[flaps].mean().real > 0.9


@pytest.mark.parametrize(
    ("frames", "period", "statuses"),
    [
        (5, 13, [Status.SHORT]),
        (22, 13, [Status.SHORT, Status.UNCLEAR]),
        (40, 60, [Status.SHORT, Status.UNCLEAR]),
        (200, 2.15, [Status.FAST]),
    ],
)
def test_too_few_cycles_or_too_few_frames_a_cycle_give_no_number(rng, frames, period, statuses):
    for _ in range(10):
        rhythm = measure_rhythm(beating(rng, np.arange(frames) / period, (1.0,)))
        assert rhythm.status in statuses
        assert np.isnan(rhythm.rate)


@pytest.mark.parametrize("walk", [False, True])
def test_noise_hardly_ever_has_a_beat(rng, walk):
    noises = [rng.normal(size=(rng.integers(20, 400), 6)) for _ in range(100)]
    found = [
        measure_rhythm(BeatSignal(0, np.cumsum(n, axis=0) if walk else n, n[:, 0])).status
        for n in noises
    ]
    assert found.count(Status.OK) <= 2


@pytest.mark.parametrize(
    "view",
    [np.eye(3), [[1, 0, 0], [0, 0, 1]], [[1, 0, 0], [0, 0.97, 0.24]]],
    ids=["space", "side", "steep"],
)
def test_keypoints_of_a_circling_bat_give_its_beat_from_any_side(rng, view):
    points = rng.normal(flapping_bat(400, 250, 11.0), 0.002) @ np.transpose(view)
    points[rng.random(points.shape[:2]) < 0.15] = np.nan
    assert 250 * measure_rhythm(
        signal_from_keypoints(np.arange(400), points)
    ).rate == pytest.approx(11, abs=0.1)
