import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.behavior.onsets.matching import (
    OnsetComparison,
    average_precision,
    best_threshold,
    find_peaks,
    matching_error,
    score_onsets,
)

places = st.sets(st.integers(0, 60), max_size=9).map(lambda own: np.array(sorted(own), np.int64))


@given(places, places, st.integers(1, 12))
def test_the_matching_error_is_the_least_over_all_matchings(true, found, tolerance):
    apart = np.abs(true[:, None] - found)
    costs = np.full((len(true) + len(found),) * 2, float(tolerance))
    costs[: len(true), : len(found)] = np.where(apart <= tolerance, apart, 1e6)
    costs[len(true) :, len(found) :] = 0
    assert matching_error(true, found, tolerance) == costs[linear_sum_assignment(costs)].sum()


def test_suppression_keeps_the_higher_peak_and_what_only_a_suppressed_one_was_near():
    scores = np.zeros(30)
    scores[[3, 7, 11, 20, 21, 27]] = 0.9, 0.8, 0.7, 0.6, 0.6, 0.2
    assert find_peaks(scores, np.arange(30), 0.3, 5).tolist() == [3, 11, 20]


def test_peaks_of_two_tracks_do_not_suppress_each_other():
    scores = np.array([0.1, 0.8, 0.9, 0.1])
    assert find_peaks(scores, np.array([0, 1, 500, 501]), 0.3, 5).tolist() == [1, 2]


def test_average_precision_counts_a_label_once_and_a_miss_as_zero():
    true, found = np.array([10, 50, 90]), np.array([9, 12, 30, 52])
    scores = np.array([0.9, 0.8, 0.7, 0.6])
    assert average_precision(true, found, scores, 3) == pytest.approx((1 + 2 / 4) / 3)


def test_the_threshold_falls_between_the_hits_and_the_rest():
    found, scores = np.array([10, 30, 50, 70]), np.array([0.9, 0.2, 0.6, 0.1])
    assert best_threshold(np.array([10, 50]), found, scores, 3) == pytest.approx(0.4)
    assert best_threshold(np.array([20]), found, scores, 3) is None


def test_figures_of_a_small_case():
    rows, (true, found) = Rows(np.zeros(100, np.int64), np.arange(100)), np.zeros((2, 1, 100), bool)
    true[0, [10, 40, 70, 95]] = found[0, [12, 39, 46, 96]] = True
    comparison = OnsetComparison("", rows, true, found, 0.5 * found, np.arange(100) < 90)
    (own,) = score_onsets([comparison], ["leap"], 5)["behaviors"]
    assert (own["precision"], own["recall"]) == pytest.approx((2 / 3, 2 / 3))
    assert (own["matching_error"], own["mean_offset"]) == (2 + 1 + 5 + 5, 0.5)
    assert (np.flatnonzero(own["offsets"]["hits"]) - 15).tolist() == [-1, 2]
    assert (np.flatnonzero(own["offsets"]["false"]) - 15).tolist() == [6]
    assert [step["recall"] for step in own["by_tolerance"][:3]] == pytest.approx([0, 1 / 3, 2 / 3])
