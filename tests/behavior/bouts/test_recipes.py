import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wingtrace.behavior.bouts.features.recipes import (
    BOUT_KINDS,
    KINDS,
    WEAK_KINDS,
    Feature,
    FeatureSet,
)
from wingtrace.behavior.bouts.features.signals import (
    Intervals,
    IntervalStatistics,
    Signals,
    differentiate,
)
from wingtrace.behavior.bouts.timeline import Rows

PLAINLY = {
    "mean": np.nanmean,
    "deviation": np.nanstd,
    "variance": np.nanvar,
    "sum": lambda part: np.nanmean(part) * len(part),
    "min": np.nanmin,
    "max": np.nanmax,
    "below 1": lambda part: np.mean(part[np.isfinite(part)] < 1000.5),
}


def runs(*lengths):
    return Rows(
        np.repeat(np.arange(len(lengths)), lengths), np.concatenate(list(map(np.arange, lengths)))
    )


@given(
    st.integers(0, 10**6), st.lists(st.integers(1, 300), min_size=1, max_size=3), st.floats(0, 0.9)
)
def test_statistics_of_any_stretch_match_numpy_and_stay_within_its_run(seed, lengths, missing):
    rng, rows = np.random.default_rng(seed), runs(*lengths)
    values = np.where(
        rng.random(len(rows)) < missing, np.nan, rng.normal(1000, 1, len(rows))
    ).astype(np.float32)
    stretches = Intervals.on(rows, rng.integers(0, len(rows), 15), rng.integers(1, 200, 15))
    summary = IntervalStatistics(values, edges=[999, 1000.5])
    lows = np.maximum(stretches.starts - stretches.lengths, stretches.firsts)
    highs = np.minimum(stretches.starts + stretches.lengths, stretches.afters)
    for operation, plainly in PLAINLY.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wanted = [
                plainly(values[a:b].astype(np.float64)) for a, b in zip(lows, highs, strict=True)
            ]
        np.testing.assert_allclose(summary.over(stretches, operation, -1, 1), wanted, 1e-5, 1e-5)


def test_derivatives_never_reach_into_another_track():
    values = np.array([0, 1, 4, 9, 100, 50, 50], np.float32)
    np.testing.assert_array_equal(
        differentiate(values, runs(4, 1, 2).bounds), [1, 2, 4, 5, np.nan, 0, 0]
    )
    np.testing.assert_array_equal(differentiate(values[:4], runs(4).bounds, reach=9), [3] * 4)


@pytest.mark.parametrize(
    ("kind", "wanted"),
    [
        ("mean", 25.5),
        ("max of part 1/3", 23),
        ("min of part 2/2", 26),
        ("harmonic of 3", -21.5 + 25.5 - 29.5),
        ("step at the start", 3),
        ("step at the end", 3),
        ("change", 11),
        ("mean less overall mean", 25.5 - 39.5),
        ("share in bin 3", 10 / 12),
        ("sum [+0-]", -32),
        ("max [+-]", -6),
        ("harmonic [+]", -36),
        ("mean -1 along", 13.5),
    ],
)
def test_features_of_a_ramp_as_a_bout_and_as_a_window(kind, wanted):
    signals = Signals(runs(80), {"ramp": np.arange(80, dtype=np.float32)})
    bout, window = (
        FeatureSet.fit([Feature("ramp", 0, kind, length)], [signals]) for length in (0, 12)
    )
    assert bout.matrix(signals, np.array([20]), np.array([12])).item() == pytest.approx(wanted)
    assert window.matrix(signals, np.array([26])).item() == pytest.approx(wanted)


def test_the_papers_numbers_of_features():
    assert len(WEAK_KINDS) * 19 == 2850
    assert sum(name.startswith("share") for name in BOUT_KINDS) == 8


def test_features_do_not_depend_on_which_rows_are_asked_for_together(rng):
    signals = Signals(runs(150, 7, 200), {"noise": rng.normal(size=357).astype(np.float32)})
    feature_set = FeatureSet.fit(
        [Feature("noise", o, kind, 9) for o in (0, 2) for kind in KINDS], [signals]
    )
    whole = feature_set.matrix(signals, np.arange(357))
    for start, stop in ((0, 3), (90, 100), (148, 160), (356, 357)):
        np.testing.assert_allclose(
            feature_set.matrix(signals, np.arange(start, stop)), whole[start:stop], atol=1e-4
        )
