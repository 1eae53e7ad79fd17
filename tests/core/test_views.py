import numpy as np
import pytest

from wingtrace import DataWarning, Tracks
from wingtrace.core.tracks import Label
from wingtrace.core.views import join_views


def view(labels, frames, x=0.0):
    """Each position is (x + the label's place, frame)."""
    positions = np.dstack(np.meshgrid(x + np.arange(len(labels)), frames)).astype(float)
    return Tracks.from_grid(labels, positions, np.array(frames))


def test_views_are_joined_on_frame_number_and_keypoint_name():
    head, tail = Label("head"), Label("tail")
    grid = join_views([view([head, tail], [0, 1, 2]), view([tail, head], [2, 4])]).grid()
    np.testing.assert_array_equal(grid[:, 2, 0], [[0, 2], [1, 2]])
    assert np.isfinite(grid[..., 0, 0]).tolist() == [[1, 1, 1, 0, 0], [0, 0, 1, 0, 1]]


def test_animals_are_matched_by_name_when_the_views_share_names():
    def named(*names):
        return view([Label("head", track, None, name) for track, name in enumerate(names)], [0])

    joined = join_views([named("a", "b"), named("b", "a")])
    assert [label.individual for label in joined.labels] == ["a", "b"]
    np.testing.assert_array_equal(joined.pixels[..., 0], [[0, 1], [1, 0]])
    np.testing.assert_array_equal(
        join_views([named("a", "b"), named("c", "d")]).pixels[1, :, 0], [0, 1]
    )


def test_a_keypoint_spelt_differently_in_one_view_is_reported():
    with pytest.warns(DataWarning, match="head and Head"):
        join_views([view([Label("head")], [0]), view([Label("Head")], [0])])


def test_only_short_gaps_get_rows_so_a_late_frame_costs_nothing():
    joined = join_views([view([Label("head")], [0, 3, 7, 10**11])] * 2).with_gaps(2)
    assert joined.frames.tolist() == [0, 1, 2, 3, 7, 10**11]
    assert np.isnan(joined.pixels[0, :, 0]).tolist() == [0, 1, 1, 0, 0, 0]
