"""Each kernel against the obvious numpy or scipy version."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from tests.scenes import distance, random_rig, rms_distance, seeds, without_distortion
from wingtrace import triangulate
from wingtrace.simulate.rigs import arc_rig, observe
from wingtrace.simulate.wands import scatter


@given(seeds, st.integers(2, 7), st.booleans(), st.sampled_from(["linear", "robust"]))
def test_exact_pixels_give_exact_points_wherever_two_views_see(seed, cameras, fisheye, method):
    rng = np.random.default_rng(seed)
    rig, points = random_rig(rng, cameras, fisheye), scatter(rng, 300, 1.0)
    pixels = observe(rng, rig, points, noise_px=0.0, missing=0.3)
    result, views = triangulate(rig, pixels, method), np.isfinite(pixels[..., 0]).sum(axis=0)
    np.testing.assert_allclose(
        result.points, np.where(views[:, None] >= 2, points, np.nan), atol=1e-7
    )
    np.testing.assert_array_equal(result.views, np.where(views >= 2, views, 0))


def test_linear_is_least_squares_weighted_by_depth(rng):
    rig = random_rig(rng, 4)
    pixels = rig.project(scatter(rng, 5, 0.5)) + rng.normal(0, 2, (4, 5, 2))
    poses = np.array([np.column_stack([c.rotation, c.translation]) for c in rig.cameras])
    result = triangulate(rig, pixels, "linear")
    for index, found in enumerate(result.points):
        rays = np.array(
            [c.lens.rays_from_pixels(p[index]) for c, p in zip(rig.cameras, pixels, strict=True)]
        )
        rows, weights = poses[:, :2] - rays[..., None] * poses[:, 2:], np.ones(4)
        for _ in range(2):
            system = (rows * weights[:, None, None]).reshape(-1, 4)
            point = np.linalg.lstsq(system[:, :3], -system[:, 3])[0]
            weights = [c.lens.focal_px[0] for c in rig.cameras] / (poses[:, 2] @ [*point, 1])
        np.testing.assert_allclose(found, point, atol=1e-9)
        assert result.error_px[index] == pytest.approx(
            rms_distance(rig.project(point), pixels[:, index])
        )


def test_robust_has_the_least_reprojection_error_weighted_by_confidence(rng):
    rig, points = random_rig(rng, 4), scatter(rng, 5, 0.5)
    pixels, confidence = (
        rig.project(points) + rng.normal(0, 1, (4, 5, 2)),
        rng.uniform(0.2, 1, (4, 5)),
    )
    for index, found in enumerate(triangulate(rig, pixels, confidence=confidence).points):

        def misses(point, index=index):
            return ((rig.project(point) - pixels[:, index]) * confidence[:, index, None]).ravel()

        np.testing.assert_allclose(
            found, least_squares(misses, points[index], xtol=1e-12).x, atol=1e-6
        )


def test_dltdv_is_plain_least_squares_on_the_coefficients(rng):
    rig = without_distortion(random_rig(rng, 3))
    pixels = rig.project(scatter(rng, 1, 0.5)) + rng.normal(0, 3, (3, 1, 2))
    matrices = np.array([c.image_from_world / c.image_from_world[2, 3] for c in rig.cameras])
    system = (matrices[:, :2] - pixels[:, 0, :, None] * matrices[:, 2:]).reshape(-1, 4)
    point, result = (
        np.linalg.lstsq(system[:, :3], -system[:, 3])[0],
        triangulate(rig, pixels, "dltdv"),
    )
    np.testing.assert_allclose(result.points[0], point, atol=1e-10)
    squares = np.sum((rig.project(point) - pixels[:, 0]) ** 2)
    assert result.error_px[0] == pytest.approx(np.sqrt(squares / 3))


@pytest.mark.parametrize(("cameras", "wrong"), [(3, 1), (5, 2), (12, 4)])
def test_robust_drops_the_views_that_disagree(rng, cameras, wrong):
    rig, points = arc_rig(rng, cameras, arc_deg=150), scatter(rng, 600, 1.0)
    pixels, spoilt = observe(rng, rig, points), np.zeros((cameras, 600), dtype=bool)
    spoilt[:wrong, :100] = True
    spoilt = rng.permuted(spoilt, axis=0)
    pixels[spoilt] += rng.choice([-1, 1], (spoilt.sum(), 2)) * rng.uniform(
        30, 200, (spoilt.sum(), 2)
    )
    result = triangulate(rig, pixels)
    assert np.mean(result.used[:, :100] == ~spoilt[:, :100]) > 0.98
    assert np.quantile(distance(result.points, points)[:100], 0.95) < 0.012


@pytest.mark.parametrize("method", ["linear", "robust", "dltdv"])
def test_360_000_points_in_one_call_equal_the_same_points_alone(rng, method):  # pitfall 19
    rig = arc_rig(rng, 4)
    pixels = observe(rng, rig, scatter(rng, 1200, 1.0).reshape(100, 12, 3), missing=0.1)
    result = triangulate(rig, np.tile(pixels, (1, 300, 1, 1)), method, max_error_px=5)
    alone = triangulate(rig, pixels, method, max_error_px=5).points
    np.testing.assert_allclose(result.points, np.tile(alone, (300, 1, 1)), atol=1e-11)
