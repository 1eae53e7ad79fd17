from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import distance, random_rig, seeds, without_distortion
from wingtrace import InputError, Rig
from wingtrace.calib import dlt
from wingtrace.simulate.rigs import arc_rig
from wingtrace.simulate.wands import scatter


def rebuilt(matrices):
    coefficients = np.array([dlt.coefficients_from_matrix("c", matrix) for matrix in matrices])
    forward = dlt.orient_forward(dlt.matrices_from_coefficients(coefficients))
    return Rig(tuple(dlt.camera_from_matrix(f"c{i}", m, None) for i, m in enumerate(forward)))


@given(seeds, st.booleans(), st.floats(-30, 30))
def test_coefficients_give_back_the_camera_wherever_the_origin_is(seed, mirrored, origin_y):
    rng = np.random.default_rng(seed)
    origin, mirror = np.array([0.3, origin_y, 0.2]), np.array([-1.0 if mirrored else 1.0, 1, 1])
    rig, points = without_distortion(random_rig(rng)), scatter(rng, 30, 1.0)
    moved = rig.reframed(np.eye(3), origin)
    found = rebuilt([camera.image_from_world * [*mirror, 1] for camera in moved.cameras])
    assert found.mirrored == mirrored
    np.testing.assert_allclose(
        found.project((points - origin) * mirror), rig.project(points), atol=1e-5
    )
    np.testing.assert_allclose([np.linalg.det(camera.rotation) for camera in found.cameras], 1)


def test_points_correct_the_facing_of_parallel_cameras_with_the_origin_behind_them(rng):
    rig = without_distortion(arc_rig(rng, 2, arc_deg=8)).reframed(
        np.eye(3), np.array([0, -12.0, 0])
    )
    points = scatter(rng, 20, 1.0, [0, 12, 0])
    guessed = rebuilt([camera.image_from_world for camera in rig.cameras])
    assert np.isnan(guessed.project(points)).all()
    mended = dlt.orient_to_points(guessed, rig.project(points))
    np.testing.assert_allclose(mended.project(points), rig.project(points), atol=1e-6)


def test_an_origin_at_a_camera_cannot_be_written_as_coefficients(rng):
    camera = random_rig(rng).cameras[0]
    with pytest.raises(InputError, match="own plane"):
        dlt.coefficients_from_matrix(
            "cam1", camera.reframed(np.eye(3), camera.position).image_from_world
        )


def test_a_lens_model_about_another_centre_is_folded_into_the_camera(rng):
    camera, points = without_distortion(arc_rig(rng)).cameras[0], scatter(rng, 200, 1.5)
    center = tuple(np.add(camera.lens.center_px, (3, -2)))
    model = replace(camera.lens.scaled_focal(1.01), center_px=center, distortion=(-0.2, 0.05))
    raw = model.pixels_from_rays(
        replace(model, distortion=()).rays_from_pixels(camera.project(points))
    )
    folded, misfit_px = dlt.absorb_undistortion(camera, model)
    assert distance(folded.project(points), raw).max() < 0.2
    assert misfit_px < 0.2
