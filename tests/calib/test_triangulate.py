import numpy as np
import pytest

from tests.scenes import distance, said
from wingtrace import InputError, Rig, triangulate
from wingtrace.simulate.rigs import arc_rig, observe
from wingtrace.simulate.wands import scatter


@pytest.fixture
def scene(rng):
    rig, points = arc_rig(rng, 4, arc_deg=120), scatter(rng, 400, 1.2)
    return rig, points, observe(rng, rig, points, missing=0.15)


def test_sound_views_raise_no_warning(scene):
    assert triangulate(scene[0], scene[2]).warnings == ()


def test_a_camera_that_always_disagrees_is_named_and_kept_out_of_pairs_too(scene):
    rig, points, pixels = scene
    pixels[2] += (35, 20)
    result = triangulate(rig, pixels)
    assert said(result.warnings, "cam3 disagrees with the other cameras in")
    assert not result.used[2].any()
    assert np.nanmax(distance(result.points, points)) < 0.02
    assert said(triangulate(rig, pixels, "linear").warnings, "cam3 disagrees")


def test_a_flipped_y_is_explained(scene):  # pitfall 22
    rig, _, pixels = scene
    pixels[..., 1] = 1023 - pixels[..., 1]
    assert said(triangulate(rig, pixels).warnings, "0.5 px remain after flipping y")


def test_cameras_in_the_wrong_order_are_explained(scene):
    rig, _, pixels = scene
    assert said(triangulate(rig, pixels[[1, 2, 0, 3]]).warnings, "views to be cam2,cam3,cam1,cam4")


def test_another_recordings_rig_is_not_trusted(scene, rng):
    assert said(triangulate(arc_rig(rng, 4, arc_deg=60), scene[2]).warnings, "cannot be trusted")


@pytest.mark.parametrize("smooth", [False, True])
def test_when_no_point_survives_all_stay_nan_and_the_reason_is_given(scene, smooth):  # pitfall 16
    rig, _, pixels = scene
    pixels[2:] = np.nan
    result = triangulate(rig, pixels, min_views=3, max_error_px=5, smooth=smooth)
    assert result.points.shape == (400, 3)
    assert np.isnan(result.points).all()
    assert said(result.warnings, "fewer than 3 views see them and agree within 5 px")


@pytest.mark.parametrize("shape", [(4, 0, 2), (4, 9, 0, 2), (4, 9, 3, 2)])
@pytest.mark.parametrize(
    "options", [{"method": "linear"}, {"method": "dltdv"}, {}, {"smooth": True}]
)
def test_nothing_seen_gives_nothing_and_says_so(scene, shape, options):  # pitfall 16
    result = triangulate(scene[0], np.full(shape, np.nan), **options)
    assert result.points.shape == (*shape[1:-1], 3)
    assert np.isnan(result.points).all()
    assert said(result.warnings, "no point is seen by two cameras")


def test_one_point_needs_no_extra_axis(scene):
    rig, points, _ = scene
    np.testing.assert_allclose(triangulate(rig, rig.project(points[0]).tolist()).points, points[0])


def test_two_views_far_apart_give_no_point(scene):
    rig, points, _ = scene
    pair, pixels = rig.subset([0, 1]), rig.project(points)[:2]
    pixels[0, 7, 1] += 80
    result = triangulate(pair, pixels)
    assert np.flatnonzero(np.isnan(result.error_px)).tolist() == [7]
    assert (result.summary()["left_out"], result.warnings) == (1, ())
    pixels[0, :40, 1] += np.linspace(80, 200, 40)
    assert said(triangulate(pair, pixels).warnings, "40 points are left out because their views")


def test_unlikely_detections_are_ignored(scene):
    rig, _, pixels = scene
    confidence = np.ones((4, 400))
    confidence[0] = 0.3
    assert triangulate(rig, pixels, confidence=confidence).used[0].any()
    assert not triangulate(rig, pixels, "linear", confidence=confidence).used[0].any()
    assert not triangulate(rig, pixels, confidence=confidence, min_confidence=0.4).used[0].any()


def test_the_callers_pixels_are_left_alone(scene):
    rig, _, pixels = scene
    pixels[2] += 50
    before = pixels.copy()
    triangulate(rig, pixels, smooth=True)
    np.testing.assert_array_equal(pixels, before)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "svd"},
        {"min_views": 1},
        {"max_error_px": -1},
        {"confidence": [1]},
        {"bones": [(0, 1)]},
    ],
)
def test_bad_options_are_refused(scene, options):
    with pytest.raises(InputError):
        triangulate(scene[0], scene[2], **options)


def test_pixels_of_another_number_of_cameras_are_refused(scene):
    with pytest.raises(InputError, match="the rig has 3 cameras"):
        triangulate(Rig(scene[0].cameras[:3]), scene[2])
