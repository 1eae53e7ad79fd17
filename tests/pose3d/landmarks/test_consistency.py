from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wingtrace.core.landmarks import CANDIDATES, Peaks
from wingtrace.pose3d.landmarks.consistency import cheapest_path, choose_consistent_peaks
from wingtrace.simulate.moth.scene import hovering_moth
from wingtrace.simulate.rigs import camera_looking_at

PARTNERS = np.array([0, 1, 3, 2])


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_the_path_is_the_cheapest_of_all(seed, frames):
    rng = np.random.default_rng(seed)
    points, costs = rng.normal(size=(frames, 3, 3)), rng.exponential(size=(frames, 3))
    points[:, 2] = np.nan
    costs[rng.random(frames) < 0.3, 0] = np.inf

    def cost(path):
        bends = (np.diff(points[np.arange(frames), path], 2, axis=0) ** 2).sum(axis=1)
        bending = np.nan_to_num(3 * np.log1p(bends / (4 * 1.5**2)), nan=2.0)
        return costs[np.arange(frames), path].sum() + bending.sum()

    least = min(cost(list(path)) for path in product(range(3), repeat=frames))
    assert cost(cheapest_path(points, costs, 1.5)) == pytest.approx(least)


@pytest.fixture(params=[2, 3], ids=["two cameras", "three cameras"])
def seen(request, rng):
    """A rig, the true pixels, and peaks whose first choices are all right."""
    scene = hovering_moth(3, 80)
    third = camera_looking_at(
        "cam3", scene.rig.cameras[0].lens, np.array([-0.1, -0.3, 0.2]), np.zeros(3)
    )
    rig = type(scene.rig)((*scene.rig.cameras, third)[: request.param])
    true = rig.project(scene.points)
    positions = rng.uniform(0, 600, (*true.shape[:3], CANDIDATES, 2))
    positions[..., 0, :] = true + rng.normal(0, 1, true.shape)
    return rig, true, positions, np.tile([0.9, 0.05, 0.02, 0.0], (*true.shape[:3], 1))


def chosen(rig, positions, confidence):
    return choose_consistent_peaks(rig, list(map(Peaks, positions, confidence)), PARTNERS)


def test_right_peaks_are_left_alone(seen):
    rig, _, positions, confidence = seen
    choice = chosen(rig, positions, confidence)
    assert (choice.picks == 0).all()
    assert choice.noise_px == pytest.approx(1, abs=0.2)


def test_a_second_peak_wins_if_the_other_cameras_agree_with_it(seen):
    rig, true, positions, confidence = seen
    positions[0, 10::7, 1] = positions[0, 10::7, 1, [1, 0, 2, 3]].swapaxes(0, 1)
    choice = chosen(rig, positions, confidence)
    assert np.abs(choice.pixels - true).max() < 5
    assert choice.is_second_choice.sum() == 10


@pytest.mark.parametrize(
    ("cameras", "frames"), [(slice(1), 30), (slice(None), 4)], ids=["one view", "all views"]
)
def test_left_and_right_are_put_back(seen, cameras, frames):
    rig, true, positions, confidence = seen
    positions[cameras, 20 : 20 + frames] = positions[cameras, 20 : 20 + frames][:, :, PARTNERS]
    choice = chosen(rig, positions, confidence)
    assert np.abs(choice.pixels - true).max() < 5
    assert choice.is_swapped.sum() == 2 * frames * len(true[cameras])


def test_a_false_peak_that_all_cameras_share_loses_to_the_smooth_path(seen):
    rig, true, positions, confidence = seen
    positions[:, 40, 2, 1] = positions[:, 40, 2, 0]
    positions[:, 40, 2, 0] = rig.project(np.array([0.03, -0.03, -0.05]))
    assert np.abs(chosen(rig, positions, confidence).pixels - true).max() < 5


def test_a_landmark_that_one_camera_alone_sees_is_not_placed(seen):
    rig, _, positions, confidence = seen
    confidence[1:, 30:35, 0] = 0.001
    missing = np.isnan(chosen(rig, positions, confidence).pixels[..., 0])
    assert missing[:, 30:35, 0].all()
    assert missing.sum() == 5 * len(rig)


def test_a_hidden_tip_does_not_settle_on_the_other_wing(seen):
    rig, _, positions, confidence = seen
    confidence[:, 20:60, 2] = 0.001
    choice = chosen(rig, positions, confidence)
    assert np.isnan(choice.pixels[:, 20:60, 2]).all()
    assert (choice.picks[:, :, 3] == 0).all()
