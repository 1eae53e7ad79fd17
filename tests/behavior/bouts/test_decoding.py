from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.methods.base import Task, TrainingSequence, log_softmax
from wingtrace.behavior.bouts.methods.segments import best_segmentation, max_marginals
from wingtrace.behavior.bouts.methods.structured import bout_losses, duration_costs
from wingtrace.behavior.bouts.postprocess import decode_hmm, tune_decoder
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.core.choices import PostProcessing, TuningGoal

SEEDS = st.integers(0, 10**6)


def cuttings(cells, longest, classes, start=0):
    if start == cells:
        yield []
    for length, kind in product(range(1, min(longest, cells - start) + 1), range(classes)):
        yield from (
            [(start, length, kind), *rest]
            for rest in cuttings(cells, longest, classes, start + length)
        )


def per_cell(bouts):
    return np.array([kind for _, length, kind in bouts for _ in range(length)])


@given(SEEDS, st.integers(1, 5))
def test_dynamic_programming_matches_brute_force(seed, cells):
    rng = np.random.default_rng(seed)
    gains, transitions = rng.normal(size=(cells, 3, 3)), rng.normal(size=(3, 3))

    def score(bouts):
        steps = sum(transitions[one[2], other[2]] for one, other in pairwise(bouts))
        return steps + sum(gains[start, length - 1, kind] for start, length, kind in bouts)

    totals = np.full((cells, 3), -np.inf)
    for bouts in cuttings(cells, 3, 3):
        np.maximum.at(totals, (np.arange(cells), per_cell(bouts)), score(bouts))
    assert score(best_segmentation(gains, transitions).tolist()) == pytest.approx(totals.max())
    np.testing.assert_allclose(max_marginals(gains, transitions), totals)


def test_the_bout_loss_is_the_papers():
    true = [(0, 2, 0), (2, 3, 1), (5, 1, 0)]
    losses = bout_losses(per_cell(true), 2)
    for bouts in cuttings(6, 4, 2):
        is_wrong = per_cell(bouts) != per_cell(true)
        wanted = sum(is_wrong[start : start + length].mean() for start, length, _ in true + bouts)
        assert sum(
            losses[start, length - 1, kind] for start, length, kind in bouts
        ) == pytest.approx(wanted)


def test_usual_durations_are_free_and_others_cost_ever_more():
    costs = duration_costs(np.array([[0, 4, 0], [0, 6, 0]] * 10), 1)[:, 0]
    assert (costs[3:6] == 0).all()
    assert costs[0] > costs[1] > costs[2] > 0
    assert (np.diff(costs[5:], 2) > 0).all()


@given(SEEDS)
def test_viterbi_matches_brute_force_in_each_run(seed):
    rng = np.random.default_rng(seed)
    scores, first, steps = (
        rng.normal(size=(6, 3)).astype(np.float32),
        rng.normal(size=3),
        rng.normal(size=(3, 3)),
    )

    def best(own):
        def total(path):
            return (
                first[path[0]]
                + own[np.arange(len(own)), path].sum()
                + sum(steps[pair] for pair in pairwise(path))
            )

        return max(product(range(3), repeat=len(own)), key=total)

    found = decode_hmm(scores, np.array([0, 5, 6]), first, steps)
    assert tuple(found) == best(scores[:5]) + best(scores[5:])


@pytest.mark.parametrize("post", [PostProcessing.HMM, PostProcessing.BOX])
def test_smoothing_and_shifts_mend_noisy_biased_scores(rng, post):
    true = np.tile(np.repeat([0, 2, 1, 2], 25), 12)
    scores = log_softmax(1.5 * np.eye(3)[true] + 1.1 * rng.normal(size=(1200, 3)) - [1.5, 0, 0])
    rows = Rows(np.zeros(1200, np.int64), np.arange(1200))
    decoder = tune_decoder(
        [TrainingSequence(Signals(rows, {}), true)],
        [scores],
        Task(3, True, 25),
        post,
        TuningGoal.BOTH,
    )
    assert (scores.argmax(axis=1) == true).mean() < 0.7
    assert (decoder.classes(scores, rows) == true).mean() > 0.9
    assert decoder.shifts[0] > max(decoder.shifts[1:])
