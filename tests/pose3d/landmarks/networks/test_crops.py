import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wingtrace.pose3d.landmarks.networks.crops import (
    Augmentation,
    Crops,
    Window,
    cut_window,
    window_to_image,
)

SCALES = st.sampled_from([0.25, 0.37, 0.8, 1.0, 1.7])


def spot_at(point):
    y, x = np.mgrid[:150, :201]
    return np.rint(255 * np.exp(-((x - point[0]) ** 2 + (y - point[1]) ** 2) / 40)).astype(np.uint8)


def middle_of(crop):
    return np.array([(axis * crop).sum() for axis in np.indices(crop.shape)[::-1]]) / crop.sum()


@given(SCALES, st.floats(20, 180), st.floats(20, 130), st.floats(-9, 9))
def test_a_place_in_a_crop_maps_back_to_its_place_in_the_image(scale, x, y, shift):
    window, point = Window((112, 96), scale), np.array([x, y])
    found = middle_of(cut_window(spot_at(point), window, point + shift, fill=0))
    assert window_to_image(found[None], window, point[None] + shift)[0] == pytest.approx(
        point, abs=0.1
    )


@given(SCALES, st.integers(0, 1000))
def test_labels_move_with_the_varied_crop(scale, seed):
    points = np.array([[[90.3, 70.6], [np.nan, np.nan]]])
    variation = Augmentation(
        shift=0.1, turn_deg=180, zoom=1.2, stretch=1.1, partners=np.array([1, 0])
    )
    crops = Crops([spot_at(points[0, 0])], points, Window((112, 96), scale), variation, fill=0)
    (crop,), (moved,) = crops.batch(np.random.default_rng(seed), np.arange(1), 1)
    assert np.isnan(moved[:, 0]).sum() == 1
    assert middle_of(crop) == pytest.approx(np.nanmax(moved, axis=0), abs=0.1)


def test_a_window_far_outside_the_image_is_blank():
    for centre in ([-500.0, -500.0], [900.0, 40.0]):
        assert (
            cut_window(spot_at([9, 9]), Window((32, 32), 0.3), np.array(centre), fill=7) == 7
        ).all()
