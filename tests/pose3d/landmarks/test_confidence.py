from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from tests.darts import dart_points, darts
from wingtrace.pose3d.landmarks.confidence import Odds, ShapePrior, split_held_out
from wingtrace.pose3d.landmarks.scores import (
    measure_errors_px,
    summarize_errors,
    tabulate_reliability,
)


def test_overconfident_scores_become_probabilities(rng):
    scores = rng.normal(2, 4, (4000, 1))
    right = rng.random(scores.shape) < expit(0.5 * scores - 1)
    positions = np.where(right[..., None], 0.0, 50.0) * np.ones(2)
    odds = Odds().refit(scores, positions, np.zeros((4000, 2)), near_px=5)
    assert (odds.slope, odds.shift) == pytest.approx((0.5, -1), abs=0.1)


def test_animals_of_one_image_are_held_out_together():
    labelled = darts(0, 48)
    labelled = replace(labelled, names=[f"img{row // 2:02}" for row in range(48)])
    fitted, held = split_held_out(labelled)
    assert len(held) == 6
    assert sorted([*fitted, *held]) == list(range(48))
    assert not {labelled.names[row] for row in held} & {labelled.names[row] for row in fitted}


@pytest.mark.parametrize("turn_deg", [15, 180])
def test_the_other_landmarks_settle_a_close_call_but_not_a_clear_one(rng, turn_deg):
    labels = dart_points(rng, 80, turn_deg=turn_deg)
    labels[rng.random((80, 4)) < 0.1] = np.nan
    shapes = ShapePrior.fit(labels, 2.0, turns_freely=turn_deg == 180)
    true = dart_points(rng, 2, turn_deg=turn_deg) + 500  # far from where any label was
    positions = np.stack([true, true + 100], axis=2)
    chances = np.tile([0.999, 1e-9], (2, 4, 1))
    positions[:, 2] = np.stack([true[:, 3], true[:, 2]], axis=1)
    chances[0, 2] = 0.6, 0.3
    placed, shared = shapes.rerank(positions, chances)
    np.testing.assert_array_equal(placed[0, :, 0], true[0])
    assert shared[0, 2] == pytest.approx([0.9, 0], abs=0.02)
    np.testing.assert_array_equal(placed[1], positions[1])


def test_figures_of_known_errors():
    errors = np.array([[3.0, np.nan], [4.0, 8.0]])
    assert summarize_errors(errors, 4.0) == pytest.approx(
        {
            "labels": 3,
            "mean_px": 5,
            "sd_px": (14 / 3) ** 0.5,
            "median_px": 4,
            "mse": 89 / 3,
            "pck": 2 / 3,
        }
    )
    low, high = tabulate_reliability(errors, np.array([[0.95, 0.1], [0.2, 0.4]]), 4.0)
    assert (low["labels"], low["stated"], low["right"]) == pytest.approx((2, 0.3, 0.5))
    assert (high["from"], high["right"]) == (0.9, 1.0)


def test_of_several_animals_in_an_image_the_nearest_is_scored():
    labelled = replace(darts(0, 3), names=["a", "a", "b"])
    errors = measure_errors_px(labelled, labelled.points[[1, 1, 2]] + [3, 4])
    assert np.isnan(errors[0]).all()
    assert errors[1:] == pytest.approx(5)
