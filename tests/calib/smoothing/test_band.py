import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import random_rig, seeds
from wingtrace.calib.smoothing.band import Band, bending_force
from wingtrace.calib.smoothing.fit import weigh_views
from wingtrace.calib.triangulation.normal import normal_equations
from wingtrace.simulate.wands import scatter


@given(seeds, st.integers(1, 40), st.floats(-3, 6))
def test_the_band_equals_dense_algebra(seed, rows, log_stiffness):
    rng = np.random.default_rng(seed)
    jacobians, force = rng.normal(size=(rows, 5, 3)), rng.normal(size=(rows, 3))
    information = jacobians.transpose(0, 2, 1) @ jacobians
    stiffness = 10**log_stiffness * rng.uniform(1, 2, rows) * (rng.random(rows) < 0.9)
    stiffness[-3:] = 0
    band, differences = (
        Band(information, stiffness, np.zeros(rows)),
        np.diff(np.eye(rows), 3, axis=0),
    )
    bending = np.kron(differences.T @ (stiffness[:-3, None] * differences), np.eye(3))
    inverse = np.linalg.inv(bending + scipy.linalg.block_diag(*information))
    own_blocks = inverse.reshape(rows, 3, rows, 3)[range(rows), :, range(rows)]
    np.testing.assert_allclose(band.solve(force).ravel(), inverse @ force.ravel(), atol=1e-5)
    np.testing.assert_allclose(band.covariances(), own_blocks, atol=1e-5)
    np.testing.assert_allclose(
        bending_force(force, stiffness).ravel(), -bending @ force.ravel(), atol=1e-6
    )


def test_views_are_weighed_by_the_cauchy_loss_unless_certain(rng):
    rig, points = random_rig(rng), scatter(rng, 20, 1.0)
    pixels = rig.project(points) + rng.normal(0, 4, (3, 20, 2))
    trust, certain = rng.random((3, 20)), rng.random((3, 20)) < 0.3
    weights, *equations = weigh_views(rig.packed, points, pixels, trust, certain, np.full(20, 3.0))
    cauchy = 1 / (1 + (rig.residuals_px(points, pixels) / 3) ** 2)
    np.testing.assert_allclose(weights, trust * np.where(certain, 1, cauchy))
    for found, expected in zip(
        equations, normal_equations(rig.packed, points, pixels, weights), strict=True
    ):
        np.testing.assert_allclose(found, expected)
