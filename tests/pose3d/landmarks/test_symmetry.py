import numpy as np
import pytest

from tests.darts import LANDMARKS, dart_points
from wingtrace.core.names import find_mirror_partners
from wingtrace.pose3d.landmarks.networks.crops import can_mirror, turn_range_deg


@pytest.mark.parametrize(
    ("names", "partners"),
    [
        (["snout", "leftear", "rightear"], [0, 2, 1]),
        (["Right wing", "head", "Left wing"], [2, 1, 0]),
        (["wing_L", "wing_R", "tail"], [1, 0, 2]),
        (["LWT", "RWT", "wingL", "wingR"], [1, 0, 3, 2]),
        (["paw_LF", "paw_LH", "paw_RF", "paw_RH"], [2, 3, 0, 1]),
        (["pt1", "pt2", "left_eye", "leg"], [0, 1, 2, 3]),
    ],
)
def test_twins_are_known_by_name(names, partners):
    assert find_mirror_partners(names).tolist() == partners


def test_images_are_turned_as_far_as_the_animal_turns(rng):
    assert turn_range_deg(dart_points(rng, 80, turn_deg=3)) == 15
    assert 25 < turn_range_deg(dart_points(rng, 80, turn_deg=35)) < 45
    assert turn_range_deg(dart_points(rng, 80, turn_deg=100)) == 180
    assert turn_range_deg(dart_points(rng, 80)[:, :1]) == 15


def test_mirroring_needs_the_twins_names_and_an_animal_that_faces_both_ways(rng):
    points, partners = dart_points(rng, 80), find_mirror_partners(LANDMARKS)
    points[rng.random((80, 4)) < 0.1] = np.nan
    assert can_mirror(points, partners, turns_freely=False)
    assert not can_mirror(points, np.arange(4), turns_freely=False)
    assert not can_mirror(points, np.arange(4), turns_freely=True)
    facing_right = points[..., ::-1] * [-1, 1]
    assert not can_mirror(facing_right, partners, turns_freely=False)
    assert can_mirror(facing_right, partners, turns_freely=True)
