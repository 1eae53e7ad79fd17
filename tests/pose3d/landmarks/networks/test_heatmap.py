from itertools import count

import numpy as np
import pytest
import torch

from tests.darts import SHAPE, dart_image, darts
from wingtrace.core.arrays import norm
from wingtrace.core.landmarks import Peaks
from wingtrace.pose3d.landmarks.methods import Training
from wingtrace.pose3d.landmarks.networks.heatmap import HeatmapFinder, find_peaks, heatmap_loss

SIZE = (160, 128)


def bell(x, y, chance):
    rows, columns = np.mgrid[:20, :30]
    return chance * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 2) / (2 * np.pi)


def test_peaks_are_read_between_cells_with_their_probabilities():
    shares = bell(20.3, 6.6, 0.5) + bell(5.5, 12.2, 0.2) + 1e-12
    scores = torch.tensor(np.log(shares / 0.3), dtype=torch.float32)[None, None]
    places, chances = find_peaks(scores, 3)
    assert places[0, 0, :2] == pytest.approx(np.array([[20.3, 6.6], [5.5, 12.2]]), abs=0.02)
    assert chances[0, 0] == pytest.approx([0.5, 0.2, 0], abs=0.005)


def test_the_loss_wants_a_peak_at_the_label_and_none_without_one():
    peaked = torch.tensor(np.log(bell(20, 6, 100) + 1e-9), dtype=torch.float32)[None, None]

    def loss(scores, *cell):
        return heatmap_loss(scores, torch.tensor([[cell]])).item()

    assert loss(peaked, 20.0, 6.0) < loss(peaked, 20.5, 6.0) < loss(peaked - 30, 20.0, 6.0)
    for nowhere in ((np.nan, np.nan), (40.0, 6.0)):
        assert loss(peaked - 30, *nowhere) < 1e-6 < 1 < loss(peaked, *nowhere)


@pytest.fixture(scope="module")
def finder():
    labelled = darts(0, 40, SIZE)
    labelled.points[::5, 2] = np.nan
    return HeatmapFinder.trained(labelled, Training(minutes=1, steps=300))


def found(finder, images):
    return Peaks.joined(list(finder.find(images)))


def test_landmarks_are_learnt_to_under_a_pixel(finder):
    test = darts(1, 12, SIZE)
    peaks = found(finder, test.images)
    assert norm(peaks.best - test.points).mean() < 1
    assert peaks.confidence[..., 0].mean() > 0.8
    assert finder.held_out_px < 1.5
    again = found(HeatmapFinder.from_state(finder.state()), test.images)
    np.testing.assert_array_equal(again.positions, peaks.positions)


def test_a_small_animal_is_found_anywhere_in_a_large_frame_and_missed_when_gone(finder, rng):
    places = np.array([[60, 70], [66, 80], [1200, 330], [np.nan, np.nan], [640, 30]])
    points = SHAPE + places[:, None]
    peaks = found(finder, [dart_image(rng, own, (1300, 400)) for own in points])
    assert np.nanmax(norm(peaks.best - points)) < 2.5
    assert peaks.confidence[3].max() < 0.1


@pytest.mark.parametrize("stop", [1, 6, 9], ids=["spotter", "marker", "after the check"])
def test_a_stopped_run_goes_on_to_the_very_same_weights(stop):
    labelled, saved, calls = darts(0, 10, SIZE), [], count()
    whole = HeatmapFinder.trained(labelled, Training(1, steps=10)).state()
    stopping = Training(1, 10, should_stop=lambda: next(calls) >= stop, checkpoint=saved.append)
    HeatmapFinder.trained(labelled, stopping)
    assert saved[-1].settings["descent"]["step"] == stop
    resumed = HeatmapFinder.trained(labelled, Training(1, 10, resume=saved[-1])).state()
    assert resumed.settings == whole.settings
    for name, array in whole.arrays.items():
        np.testing.assert_array_equal(resumed.arrays[name], array, name)
