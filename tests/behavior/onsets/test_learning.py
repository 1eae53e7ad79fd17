import numpy as np
import pytest
import torch

from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.behavior.onsets.detector import OnsetDetector, rise_scores
from wingtrace.behavior.onsets.ensemble import Cells
from wingtrace.behavior.onsets.matching import OnsetComparison, score_onsets
from wingtrace.behavior.onsets.networks import build_network
from wingtrace.behavior.onsets.task import LabelScheme, OnsetSettings
from wingtrace.core.bouts import Bouts
from wingtrace.core.choices import Loss, OnsetMethod


def leaps(seed, tracks=24, length=61):
    """Short tracks, in each of which a signal steps up once, and another at some other time."""
    rng = np.random.default_rng(seed)
    owners, frames = np.divmod(np.arange(tracks * length), length)
    when = rng.integers(10, length - 10, (2, tracks))
    values = (frames >= when[:, owners]) + rng.normal(0, 0.1, (2, len(frames)))
    signals = Signals(Rows(owners, frames), dict(zip("ab", values.astype(np.float32), strict=True)))
    bouts = Bouts.of(["leap"] * tracks, when[0], when[0] + 1, np.arange(tracks))
    return signals, LabelScheme.of([bouts], ["leap"]).examples(bouts, signals.rows, 3)


@pytest.mark.parametrize(
    ("method", "loss"),
    [
        (OnsetMethod.LSTM, Loss.MSE),
        (OnsetMethod.LSTM, Loss.MATCHING),
        (OnsetMethod.FORWARD_LSTM, Loss.WASSERSTEIN),
        (OnsetMethod.TREES, None),
    ],
)
def test_each_method_finds_the_frame_and_is_stored_whole(method, loss):
    (signals, examples), (unseen, true) = leaps(0), leaps(1)
    sizes = (16, 150) if loss else (None, None)
    detector, _ = OnsetDetector.fit([signals], [examples], OnsetSettings(method, loss, 3, *sizes))
    scores = detector.scores(unseen)
    comparison = OnsetComparison.of_scores(
        "", unseen.rows, true.starts, true.scored, scores, detector.thresholds, 3
    )
    (figures,) = score_onsets([comparison], ["leap"], 3)["behaviors"]
    assert figures["f1"] > 0.85
    assert abs(figures["mean_offset"]) < 1.2
    assert np.array_equal(OnsetDetector.from_state(detector.state()).scores(unseen), scores)


@pytest.mark.parametrize("method", [OnsetMethod.FORWARD_LSTM, OnsetMethod.LSTM])
def test_only_the_forward_lstm_is_blind_to_the_future(method):
    network, inputs = (
        build_network(OnsetSettings(method, hidden=8), 3, 1).eval(),
        torch.ones(2, 12, 3),
    )
    inputs[1, 8:] = -5
    one, other = network(inputs)[:, 0, :8]
    assert torch.allclose(one, other, atol=1e-6) == (method is OnsetMethod.FORWARD_LSTM)


def test_cells_keep_a_peak_in_its_frame_and_runs_apart():
    rows = Rows(np.repeat([0, 1], [31, 5]), np.append(np.arange(31), np.arange(5)))
    cells = Cells.split(rows, 3)
    for frame in (12, 13, 14):
        bell = np.exp(-0.5 * ((np.arange(36) - frame) / 5) ** 2) * (rows.tracks == 0)
        spread = cells.to_rows(cells.means(bell[None].astype(np.float32)))[0]
        assert spread.argmax() == frame
        assert not spread[31:].any()


def test_a_rise_peaks_at_the_first_frame_that_is_on_but_not_at_a_tracks_first():
    rows = Rows(np.repeat([0, 1], 20), np.tile(np.arange(20), 2))
    scores = rise_scores(1.0 * (np.arange(40) >= 8)[None], rows, 4)[0]
    assert (scores.argmax(), scores.max(), scores[20:].max()) == (8, 1, 0)


def test_a_bout_under_way_has_no_start_but_one_that_follows_its_like_has():
    bouts = Bouts.of(["run", "run", "unscored", "run"], [0, 10, 20, 30], [10, 20, 30, 40])
    rows = Rows(np.zeros(50, np.int64), np.arange(50))
    examples = LabelScheme.of([bouts], ["run"]).examples(bouts, rows, 5)
    assert np.flatnonzero(examples.starts[0]).tolist() == [10]
