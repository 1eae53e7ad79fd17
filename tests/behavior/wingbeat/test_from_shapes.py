import cv2
import numpy as np
import pytest

from wingtrace.behavior.wingbeat.from_images import shape_contexts, shape_distance, wing_ratio


def polygon(*corners, scale=1):
    return cv2.fillPoly(np.zeros((130, 130), np.uint8), [scale * np.array(corners) + 3], 1) > 0


def test_shape_contexts_know_a_shape_when_turned_and_scaled():
    hook = (0, 0), (40, 0), (40, 8), (8, 8), (8, 25), (0, 25)
    shape, other = (
        shape_contexts(polygon(*hook)),
        shape_contexts(polygon((0, 0), (30, 5), (12, 30))),
    )
    assert shape_distance(shape, shape) == 0
    assert shape_distance(
        shape, shape_contexts(np.rot90(polygon(*hook, scale=3)))
    ) < 0.6 * shape_distance(shape, other)


def test_each_unmatched_point_costs_a_dummy():
    shape = shape_contexts(polygon((0, 0), (30, 5), (12, 30)))
    assert shape_distance(shape, shape[:30]) == pytest.approx(0.5 * 10 / 40)


def test_the_ratio_is_area_times_reach_above_over_below():
    pixels = np.array([[0.0, -6], [0, -3], [1, -3], [0, 2], [1, 1]])
    assert wing_ratio(pixels, np.zeros(2), np.array([0.0, -1])) == 3 * 6 / (2 * 2)
