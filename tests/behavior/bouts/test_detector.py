import json

import numpy as np
import pytest

from tests.routines import BEHAVIORS, FPS, KEYPOINTS, as_tracks, routine
from wingtrace.behavior.bouts.agreement import BoutComparison, score_bouts
from wingtrace.behavior.bouts.detector import BoutDetector, BoutSettings, split_folds
from wingtrace.behavior.bouts.features.keypoints import gather_keypoints
from wingtrace.behavior.bouts.features.motion import SignalExtractor
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.methods import adaboost
from wingtrace.behavior.bouts.methods.base import TrainingSequence
from wingtrace.behavior.bouts.methods.svm import fit_svm_with_mining
from wingtrace.behavior.bouts.timeline import MASKED, label_rows
from wingtrace.core.choices import BoutMethod, PostProcessing
from wingtrace.core.state import ModelState


@pytest.fixture(scope="module")
def recordings():
    points, bouts = zip(routine(0), routine(1), strict=True)
    animals = [gather_keypoints(as_tracks(own), KEYPOINTS, FPS) for own in points]
    senses, few = (
        SignalExtractor.of(animals[:1], KEYPOINTS, False),
        ("speed", "speed of nose", "acceleration"),
    )
    signals = [
        Signals(own.rows, {name: senses.signals(own).values[name] for name in few})
        for own in animals
    ]
    return signals, [
        label_rows(b, BEHAVIORS, s.rows, True) for b, s in zip(bouts, signals, strict=True)
    ]


@pytest.mark.parametrize(
    ("method", "post"),
    [
        (BoutMethod.TREES, [PostProcessing.CONTEXT, PostProcessing.BOX]),
        (BoutMethod.FRAME_SVM, None),
        (BoutMethod.WINDOW_SVM, None),
        (BoutMethod.STRUCTURED_SVM, None),
        (BoutMethod.SEMI_STRUCTURED_SVM, None),
        (BoutMethod.ADABOOST, [PostProcessing.CONTEXT]),
    ],
)
def test_every_method_learns_and_is_the_same_once_stored(recordings, method, post, monkeypatch):
    monkeypatch.setattr(adaboost, "_TREES", 25)
    (train, test), (labels, true) = recordings
    detector = BoutDetector.fit([train], [labels], FPS, BoutSettings(method, post))[0]
    state, found = detector.state(), detector.find(test)
    figures = score_bouts(
        [BoutComparison("", test.rows, true.on, found.marks, true.scored)], BEHAVIORS
    )
    assert min(figures["frame_f1"], figures["bout_f1"]) > 0.8
    again = BoutDetector.from_state(
        ModelState(json.loads(json.dumps(state.settings)), state.arrays)
    ).find(test)
    np.testing.assert_array_equal(again.chances, found.chances)
    np.testing.assert_array_equal(again.marks, found.marks)
    assert sum(detector.importance()[0].values()) == pytest.approx(1)


def test_mining_finds_the_rare_negatives_that_the_first_sample_lacks(rng):
    matrix = rng.normal(0, 0.2, (20_000, 2)).astype(np.float32)
    is_positive = np.arange(20_000) < 300
    matrix[:300, 0] += 3
    matrix[[1001, 5003, 9007, 13_001, 17_002]] += 3
    weights = fit_svm_with_mining(matrix, is_positive, seed=0)
    assert ((matrix @ weights[:-1] + weights[-1] > 0) == is_positive).all()


def test_folds_are_whole_recordings_unless_a_class_would_go_unlearnt(recordings):
    signals, usual = recordings[0][0], np.arange(900) % 2
    sequences = [TrainingSequence(signals, usual)] * 3
    assert [[rows.mean() for rows in held] for held in split_folds(sequences)] == np.eye(3).tolist()
    sequences[0] = TrainingSequence(signals, np.where(np.arange(900) < 300, 2, MASKED))
    held = np.array([fold[0] for fold in split_folds(sequences)])
    assert (held.sum(axis=0) == 1).all()
    assert held[:, :300].sum(axis=1) == pytest.approx(100, abs=1)
