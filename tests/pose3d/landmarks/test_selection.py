import numpy as np

from tests.darts import SHAPE, dart_image
from wingtrace.pose3d.landmarks.selection import (
    describe_frames,
    make_thumbnail,
    select_uncertain_frames,
    select_varied_frames,
)

SIZE = (240, 200)


def filmed(rng):
    """100 frames of one pose, 4 each of two others, and 20 without the animal."""
    kinds = np.repeat([0, 1, 0, 2, 3], [60, 4, 40, 4, 20])
    poses = np.array([SHAPE, SHAPE[:, ::-1], -SHAPE, np.nan * SHAPE])[kinds]
    places = rng.uniform(60, 140, (len(kinds), 1, 2))
    return kinds, describe_frames(
        [make_thumbnail(dart_image(rng, points, SIZE)) for points in poses + places]
    )


def test_rare_poses_are_picked_wherever_the_animal_is_and_empty_frames_are_not(rng):
    kinds, looks = filmed(rng)
    assert set(kinds[select_varied_frames(looks, 8, seed=0)]) == {0, 1, 2}


def test_uncertain_frames_are_picked_unless_they_are_empty(rng):
    kinds, looks = filmed(rng)
    uncertainty = np.where(kinds == 3, 1.0, 0.0)
    uncertainty[5:45:3] = 0.6
    picked = select_uncertain_frames(looks, uncertainty, 4, seed=0)
    assert uncertainty[picked].tolist() == [0.6] * 4


def test_identical_frames_still_give_as_many_as_were_asked_for():
    looks = describe_frames([np.zeros((30, 40), np.uint8)] * 20)
    assert len(set(select_varied_frames(looks, 6, seed=0))) == 6
