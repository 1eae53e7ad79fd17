import cv2
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from wingtrace.formats.regions import Region, Use, crosses_itself, in_polygon, is_watched

SQUARE = np.array([[0.0, 0], [4, 0], [4, 4], [0, 4]])


@given(st.lists(st.tuples(st.integers(-3, 14), st.integers(-3, 11)), min_size=3, max_size=9))
def test_a_polygon_covers_the_pixels_that_opencv_finds_in_it_or_on_its_edge(corners):
    contour = np.array(corners, np.int32)
    expected = [
        [cv2.pointPolygonTest(contour, (x, y), False) >= 0 for x in range(12)] for y in range(9)
    ]
    for turned in (contour, contour[::-1]):
        found = in_polygon(1.0 * turned, np.arange(12.0), np.arange(9.0)[:, None])
        assert found.tolist() == expected


def test_only_corners_out_of_order_cross():
    assert crosses_itself(SQUARE[[0, 1, 3, 2]])
    assert not crosses_itself(SQUARE[[0, 1, 2, 3, 0]])
    assert not crosses_itself(np.array([[0.0, 0], [4, 0], [1, 1], [0, 4]]))


def test_what_is_ignored_is_taken_from_all_that_is_kept():
    regions = [
        Region("hole", Use.IGNORE, SQUARE / 2, z_range=(0, 1)),
        Region("near", Use.KEEP, SQUARE, z_range=(0, 5)),
        Region("far", Use.KEEP, SQUARE + 10, z_range=(0, 5)),
        Region("counted", Use.COUNT, SQUARE * 9, z_range=(0, 9)),
    ]
    points = np.array([[1.0, 1, 0.5], [1, 1, 2], [11, 11, 2], [7, 7, 2], [1, 1, 6]])
    assert is_watched(regions, *points.T).tolist() == [False, True, True, False, False]
    assert is_watched(regions[:1], *points.T).tolist() == [False, True, True, True, True]
