import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import arc_session, random_rig, seeds
from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.adjust import adjust
from wingtrace.calib.bundle.targets import Observations
from wingtrace.simulate.rigs import observe
from wingtrace.simulate.wands import scatter


@given(seeds, st.booleans())
def test_derivatives_match_finite_differences(seed, fisheye):
    rng = np.random.default_rng(seed)
    cameras, points = random_rig(rng, 2, fisheye).packed, scatter(rng, 8, 1.5)
    view, pivot, tiny = np.arange(8) % 2, np.array([5.0, 7.0]), 1e-6

    def pixels(step=0.0, shift=0.0):
        moved = parameters.apply_step(cameras, np.zeros((2, parameters.COUNT)) + step, pivot)
        return parameters.linearize(moved, pivot, view, points + shift, False)[0]

    _, by_camera, by_point = parameters.linearize(cameras, pivot, view, points, True)
    for analytic, name in ((by_camera, "step"), (by_point, "shift")):
        steps = tiny * np.eye(analytic.shape[2])
        numeric = [
            (pixels(**{name: step}) - pixels(**{name: -step})) / (2 * tiny) for step in steps
        ]
        np.testing.assert_allclose(analytic, np.stack(numeric, axis=2), atol=1e-4, rtol=1e-5)


def test_the_predicted_uncertainty_of_the_focal_lengths_matches_sampling(rng):
    session = arc_session(rng, rows=50)
    lenses = [camera.lens for camera in session.rig.cameras]
    free, found = parameters.free_but_first_pose(lenses, ["focal"]), []
    for _ in range(60):
        pixels = observe(rng, session.rig, session.ends, 0.5)
        observed = Observations(pixels, np.full((3, 50), 0.5), np.full(50, 0.6), 1e-5)
        fit = adjust(session.rig, session.ends, observed, free, lenses)
        found.append([np.log(camera.lens.focal_px[0]) for camera in fit.rig.cameras])
    is_focal = np.nonzero(free)[1] == parameters.FOCAL
    predicted = np.sqrt(np.diag(fit.covariance()))[is_focal]
    assert np.std(found, axis=0) == pytest.approx(predicted, rel=0.3)
