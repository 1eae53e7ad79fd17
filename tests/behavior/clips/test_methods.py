from functools import cache
from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from tests.movers import SIZE, acted, blob
from wingtrace.behavior.clips import classifier, wavelet
from wingtrace.behavior.clips.classifier import (
    AUTOMATIC,
    ClipClassifier,
    PlattScaling,
    find_still_class,
)
from wingtrace.behavior.clips.clip import Clip, choose_follow_px, survey_clip
from wingtrace.behavior.clips.methods import gradient_histograms, longest_common_subsequence
from wingtrace.behavior.clips.wavelet import summary_image
from wingtrace.core.choices import ClipMethod

ACTIONS = ("sleep", "sway", "bounce", "swell")


@cache
def clips(seed):
    rng = np.random.default_rng(seed)
    volumes = [acted(rng, action) for action in ACTIONS * 3]
    return [Clip.of(own, survey_clip(own, (SIZE, SIZE)), 0, None) for own in volumes]


@pytest.mark.parametrize("method", ClipMethod)
def test_each_method_names_unseen_clips_after_the_first_stage(method):
    known, unseen = (
        [classifier.describe_clip(own, method) for own in clips(seed)] for seed in (0, 1)
    )
    # The wavelet method stretches its image to a square, where a sway and a bounce look alike.
    classes = np.tile([0, 1, 1, 2] if method is ClipMethod.WAVELET else [0, 1, 2, 3], 3)
    fitted = ClipClassifier.fit(known, classes, method, AUTOMATIC, 0)
    found, leads = ClipClassifier.from_state(fitted.state()).classify(unseen)
    assert (found == classes).sum() >= 11
    assert np.isnan(leads).tolist() == (classes == 0).tolist()


def test_no_class_is_still_unless_it_plainly_is():
    classes = np.array([0, 0, 1, 1])
    assert find_still_class(np.array([0.01, 0.02, 0.03, 0.2]), classes) is None
    assert find_still_class(np.array([0.1, 0.2, 0.0, 0.01]), classes) == 1


def test_a_small_animal_is_followed_and_a_large_one_is_not():
    path = np.column_stack([np.linspace(20, 140, 25), np.linspace(100, 60, 25)])
    small, large = (
        survey_clip([blob(*at, radius, 160).astype(np.uint8) for at in path], (160, 160))
        for radius in (6, 20)
    )
    assert small.path == pytest.approx(path, abs=1)
    assert (choose_follow_px([small]), choose_follow_px([large])) == (32, 0)


words = st.lists(st.integers(0, 2), max_size=7)


@given(words, words)
def test_the_longest_common_subsequence_is_that_of_brute_force(one, other):
    common = (
        size
        for size in range(len(one) + 1)
        if set(combinations(one, size)) & set(combinations(other, size))
    )
    assert longest_common_subsequence(np.array(one, int), np.array(other, int)) == max(common)


def test_an_hmm_recovers_its_states_and_sums_over_every_path(rng):
    states = np.arange(60) // 10 % 2
    sequence = np.array([[0.0, 1.0], [1.0, 0.0]])[states] + rng.normal(0, 0.05, (60, 2))
    model = wavelet.fit_hmm(sequence, 2)
    assert np.sort(model.means[:, 0]) == pytest.approx([0, 1], abs=0.03)
    assert np.diag(model.steps) == pytest.approx([0.91, 0.91], abs=0.03)
    short = sequence[8:12] * 0.2 + 0.4
    densities = [multivariate_normal(*own).pdf(short) for own in zip(*model[2:], strict=True)]
    total = sum(
        model.first[path[0]]
        * model.steps[path[:-1], path[1:]].prod()
        * np.prod([densities[state][time] for time, state in enumerate(path)])
        for path in product(range(2), repeat=4)
    )
    assert wavelet.log_likelihood(model, short) == pytest.approx(np.log(total))


def test_the_summary_image_shows_what_flickers_without_the_specks():
    volume = np.zeros((40, 20, 20), np.uint8)
    volume[::3, 2:8, 2:8] = volume[::3, 15, 15] = 200
    volume[:, 10:14, :8] = np.arange(40)[:, None, None]
    assert np.array_equal(np.argwhere(summary_image(volume)), np.argwhere(np.ones((6, 6))) + 2)


def test_gradient_histograms_ignore_shade_and_direction(rng):
    volume = acted(rng, "sway")
    own = gradient_histograms(volume)
    assert np.abs(own - gradient_histograms(255 - volume[:, :, ::-1].copy())).sum() < 0.01
    assert np.abs(own - gradient_histograms(acted(rng, "bounce"))).sum() > 0.3


def test_folds_keep_subjects_whole_and_deal_classes_out():
    classes = np.repeat([0, 1], 4)
    assert classifier.assign_folds(classes, list("abbcabcc"), None).tolist() == [
        0,
        1,
        1,
        2,
        0,
        1,
        2,
        2,
    ]
    assert classifier.assign_folds(classes, [], 2).tolist() == [0, 1] * 4


def test_trust_grows_with_the_lead(rng):
    leads = rng.uniform(0, 8, 400)
    trust = PlattScaling.of(leads, rng.random(400) < 1 / (1 + np.exp(1 - leads)))
    assert trust.chances(np.array([1.0, 4.0])) == pytest.approx([0.5, 0.95], abs=0.08)
