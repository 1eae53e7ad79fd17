import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from tests.scenes import random_lens, random_rig, seeds
from wingtrace import InputError, Lens
from wingtrace.simulate.wands import scatter


@given(seeds, st.booleans())
def test_projection_is_opencvs(seed, fisheye):
    rng = np.random.default_rng(seed)
    camera, points = random_rig(rng, 2, fisheye).cameras[0], scatter(rng, 50, 1.5)
    project = cv2.fisheye.projectPoints if fisheye else cv2.projectPoints
    turn, lens = cv2.Rodrigues(camera.rotation)[0], camera.lens
    expected = project(
        points[None], turn, camera.translation, lens.matrix, np.array(lens.distortion)
    )
    np.testing.assert_allclose(camera.project(points), expected[0].reshape(-1, 2), atol=1e-7)


@given(seeds, st.booleans())
def test_undistortion_inverts_distortion_over_the_whole_image(seed, fisheye):
    lens = random_lens(np.random.default_rng(seed), fisheye)
    pixels = lens.grid()
    np.testing.assert_allclose(
        lens.pixels_from_rays(lens.rays_from_pixels(pixels)), pixels, atol=1e-6
    )


@given(seeds)
def test_moving_the_world_and_the_rig_together_changes_no_pixel(seed):
    rng = np.random.default_rng(seed)
    rig, points = random_rig(rng), scatter(rng, 20, 1.0)
    turn, origin = Rotation.from_rotvec(rng.normal(size=3)).as_matrix(), rng.normal(size=3)
    moved = rig.reframed(turn, origin, 2.5).project(2.5 * (points - origin) @ turn.T)
    np.testing.assert_allclose(moved, rig.project(points), atol=1e-7)


def test_a_pixel_beyond_the_fold_of_a_barrel_lens_has_no_ray():
    lens = Lens((1280, 1024), (600.0, 600.0), (640.0, 512.0), (-0.4,))
    near, corner = lens.rays_from_pixels(np.array([[700.0, 512.0], [0.0, 0.0]]))
    assert np.isfinite(near).all()
    assert np.isnan(corner).all()


def test_a_point_behind_the_camera_has_no_pixel(rng):
    camera = random_rig(rng).cameras[0]
    assert np.isnan(camera.project(2 * camera.position)).all()


@pytest.mark.parametrize(
    ("focal", "terms"), [(0.0, ()), (np.nan, ()), (900.0, (0, 0, 0, 0, 0, 0.1))]
)
def test_an_impossible_lens_is_refused(focal, terms):
    with pytest.raises(InputError):
        Lens((640, 480), (focal, focal), (320.0, 240.0), terms)
