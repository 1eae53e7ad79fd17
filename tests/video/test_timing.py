import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wingtrace.video.timing import clock_from_names, clock_from_times

drops = st.sets(st.integers(1, 398), max_size=6)


def rounded(ticks, fps, resolution, start=0.0):
    return np.round((np.asarray(ticks) / fps + start) / resolution) * resolution


@settings(max_examples=150)
@given(
    fps=st.sampled_from([29.97, 79.987, 131.5, 240, 300, 400, 500, 640, 800, 1000]),
    resolution=st.sampled_from([1e-3, 1 / 90000]),
    start=st.floats(0, 1),
    dropped=drops,
)
def test_rounding_neither_hides_nor_makes_gaps(fps, resolution, start, dropped):  # pitfall 12
    ticks = [tick for tick in range(400) if tick not in dropped]
    clock = clock_from_times(rounded(ticks, fps, resolution, start + 1e-7), resolution, fps)
    assert (clock.ticks.tolist(), clock.fps, bool(clock.problem)) == (ticks, fps, bool(dropped))


@given(fps=st.floats(20, 3000), stated=st.sampled_from([None, 25, 1000]))
def test_a_wrong_stated_rate_makes_no_gaps(fps, stated):
    clock = clock_from_times(rounded(range(9000), fps, 1e-3), 1e-3, stated)
    if not 999 < fps < 1000:  # so few long steps cannot be told from drops at 1000 fps
        assert (clock.problem, clock.fps) == ("", pytest.approx(fps, rel=1e-3))


@given(dropped=drops, seed=st.integers(0, 99))
def test_gaps_are_found_among_jittering_stamps(dropped, seed):
    ticks = np.array([tick for tick in range(400) if tick not in dropped])
    jitter = np.random.default_rng(seed).uniform(-0.12, 0.12, len(ticks))
    clock = clock_from_times((ticks + jitter) / 60, 1e-6, 60)
    assert (clock.ticks.tolist(), clock.fps) == (ticks.tolist(), 60)


def test_late_stamps_that_catch_up_are_no_gap():
    times = np.arange(200.0)
    times[50:53] = 52.5, 52.6, 52.7
    clock = clock_from_times(times / 30, 1e-6, 30)
    assert (clock.ticks.tolist(), clock.problem) == (list(range(200)), "")


def test_a_long_pause_is_measured():
    ticks = [*range(100), *range(5000, 5100)]
    assert clock_from_times(rounded(ticks, 131.5, 1e-3), 1e-3, 131.5).ticks.tolist() == ticks


@pytest.mark.parametrize(
    "steps", [[1] * 150 + [2] * 50, [1] * 100 + [1.25] * 100, np.linspace(1, 3, 200)]
)
def test_a_changing_rate_is_not_taken_for_drops(steps):
    clock = clock_from_times(np.cumsum(steps) / 60, 1e-6, 60)
    assert clock.ticks.tolist() == list(range(200))
    assert "variable frame rate" in clock.problem


@pytest.mark.parametrize(
    ("names", "ticks"),
    [
        ("a0 a10 a20 a30", [0, 1, 2, 3]),
        ("a0 a10 a20 a40 a50", [0, 1, 2, 4, 5]),
        ("a3 a4 a90 a131 a700", [0, 1, 2, 3, 4]),
        ("c1_8_x2 c1_9_x2 c1_10_x2 c1_13_x2", [0, 1, 2, 5]),
        ("f1_t100 f2_t133 f3_t167 f5_t233", [0, 1, 2, 4]),
        ("c1_1 c1_2 c2_1 c2_2", [0, 1, 2, 3]),
        ("left right 7", [0, 1, 2]),
        ("1 50", [0, 1]),
        ("only", [0]),
    ],
)
def test_gaps_in_file_names(names, ticks):
    assert clock_from_names(names.split()).ticks.tolist() == ticks
