import numpy as np
import pytest

from tests.scenes import distance, rms_distance, said
from wingtrace import InputError, calibrate_dlt
from wingtrace.simulate.rigs import arc_rig, observe
from wingtrace.simulate.wands import scatter


@pytest.mark.parametrize("count", [6, 8, 30])
def test_exact_clicks_give_the_exact_cameras(rng, count):
    rig, world = arc_rig(rng, k1=0.0), scatter(rng, count, 1.0)
    found = calibrate_dlt(rig.project(world), world).rig
    np.testing.assert_allclose(found.positions, rig.positions, atol=1e-5)


def test_a_survey_far_from_its_origin_is_as_good(rng):
    rig, world, far = arc_rig(rng, k1=0.0), scatter(rng, 30, 1.5), np.array([4e5, 5e6, 300])
    pixels = observe(rng, rig, world)
    near, surveyed = (calibrate_dlt(pixels, world + shift).rig.positions for shift in (0, far))
    np.testing.assert_allclose(surveyed - far, near, atol=1e-3)


def test_distortion_is_fitted_and_wrong_clicks_are_named(rng):
    rig, world = arc_rig(rng, k1=-0.25), scatter(rng, 80, 1.8)
    pixels = observe(rng, rig, world, noise_px=0.3)
    wrong = np.flatnonzero(np.isfinite(pixels[1, :, 0]))[[3, 20]]
    pixels[1, wrong] += 60
    result, probes = calibrate_dlt(pixels, world, size=(1280, 1024)), scatter(rng, 200, 1.4)
    assert rms_distance(result.rig.project(probes), rig.project(probes)) < 0.25
    assert said(result.warnings, f"cam2 disagrees on point {wrong[0] + 1} and {wrong[1] + 1}")


def test_a_profile_is_used_as_the_first_guess(rng):
    rig, world = arc_rig(rng, k1=-0.3), scatter(rng, 8, 1.5)
    lenses = [camera.lens for camera in rig.cameras]
    found = calibrate_dlt(rig.project(world) + rng.normal(0, 0.3, (3, 8, 2)), world, lenses).rig
    assert distance(found.positions, rig.positions).max() < 0.15


def test_a_left_handed_object_gives_a_mirrored_rig_and_says_so(rng):
    rig, world = arc_rig(rng, k1=0.0), scatter(rng, 20, 1.0)
    result = calibrate_dlt(observe(rng, rig, world), world * [1, -1, 1])
    assert result.rig.mirrored
    assert said(result.warnings, "left and right wings swap")
    assert np.nanmax(result.residuals_px) < 2


@pytest.mark.parametrize(
    ("count", "reach", "shuffled", "words"),
    [(5, 1.0, False, "sees 5"), (20, [1, 1, 0], False, "one plane"), (20, 1.0, True, "same order")],
)
def test_points_that_cannot_fix_a_camera_are_refused(rng, count, reach, shuffled, words):
    world = scatter(rng, count, reach)
    pixels = observe(rng, arc_rig(rng), world)
    with pytest.raises(InputError, match=words):
        calibrate_dlt(pixels, rng.permutation(world) if shuffled else world)
