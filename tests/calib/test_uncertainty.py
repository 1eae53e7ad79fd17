from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

import wingtrace
from tests.behavior.kinematics.flights import helix
from tests.scenes import arc_session, distance, random_rig
from wingtrace.calib.bundle import parameters
from wingtrace.calib.refine import fit_paths
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.calib.uncertainty import (
    attach_covariance_root,
    error_modes,
    fix_gauge,
    length_sigmas,
    sensitivity,
    variance_inflation,
)
from wingtrace.core.views import Views
from wingtrace.simulate.rigs import arc_rig, circling_motion, observe
from wingtrace.simulate.wands import flapping_bat, scatter
from wingtrace.tracking.centering import add_centering


def unsure_rig(rng):
    spreads = np.tile([*[3e-4] * 3, *[2e-3] * 3, 1e-3, 3e-4, 1, 1, *[1e-3] * 5], 3)
    return attach_covariance_root(random_rig(rng), spreads[:, None] * rng.normal(0, 0.3, (45, 12)))


def test_sensitivity_matches_finite_differences(rng):
    rig, points = random_rig(rng), scatter(rng, 5, 1.0)
    step = np.pad(1e-6 * rng.normal(size=(3, 15)), [(0, 0), (0, 4)])
    packed = parameters.apply_step(rig.packed, step, np.zeros(3))
    moved = replace(rig, cameras=tuple(map(parameters.unpack_camera, rig.cameras, packed)))
    change = wingtrace.triangulate(moved, rig.project(points)).points - points
    assert sensitivity(rig, points, np.ones((3, 5))) @ step[:, :15].ravel() == pytest.approx(
        change, rel=0.01, abs=1e-8
    )


def test_sigmas_of_points_and_lengths_match_sampling(rng):
    rig, ends = unsure_rig(rng), scatter(rng, 400, 1.0).reshape(-1, 2, 3)
    found = wingtrace.triangulate(rig, observe(rng, rig, ends, 0.4), sigma=True)
    draws = np.array(
        [
            wingtrace.triangulate(own, observe(rng, rig, ends, 0.4), max_error_px=99).points
            for own in wingtrace.plausible_rigs(rig, 150)
        ]
    )
    assert np.nanmedian(found.sigma / draws.std(axis=0), axis=(0, 1)) == pytest.approx(
        [1] * 3, abs=0.12
    )
    lengths = distance(draws[:, :, 0], draws[:, :, 1]).std(axis=0)
    predicted = np.hypot(*length_sigmas(rig, found.points, found.used, 0.4))
    assert np.nanmedian(predicted / lengths) == pytest.approx(1, abs=0.1)


def test_the_covariance_follows_a_turned_camera_and_a_new_world(rng):
    rig, points, seen = unsure_rig(rng), scatter(rng, 5, 1.0), np.ones((3, 5))
    modes = error_modes(rig, points, seen)
    turned = replace(rig, cameras=tuple(c.turned(n) for n, c in enumerate(rig.cameras, 1)))
    assert error_modes(turned, points, seen) == pytest.approx(modes, abs=1e-9)
    turn = Rotation.random(rng=rng).as_matrix()
    reframed = error_modes(rig.reframed(turn, np.ones(3), 2.0), 2 * (points - 1) @ turn.T, seen)
    assert reframed == pytest.approx(2 * turn @ modes, abs=1e-9)


def test_in_the_frame_of_its_points_they_neither_shift_nor_turn_together(rng):
    rig, points, seen = unsure_rig(rng), scatter(rng, 50, 1.0), np.ones((3, 50), bool)
    modes = error_modes(fix_gauge(rig, rig.doubt @ rig.doubt.T, points, seen), points, 1.0 * seen)
    assert np.abs(modes).max() > 1e-4
    assert np.abs(modes.mean(axis=0)).max() < 1e-9
    assert np.abs(np.cross(points[..., None], modes, axis=1).mean(axis=0)).max() < 1e-9


def test_a_wands_error_bars_hold_where_pixel_noise_alone_does_not(rng, tmp_path):
    misses = []
    for _ in range(5):
        session = arc_session(rng, rows=25, rig=arc_rig(rng, 2, arc_deg=30))
        wingtrace.write_rig(
            tmp_path / "rig.toml",
            wingtrace.calibrate_wand(session.wand, 0.6, size=(1280, 1024)).rig,
        )
        rig, ends = (
            wingtrace.read_rig(tmp_path / "rig.toml"),
            scatter(rng, 200, 1.5, (0, 6, 0)).reshape(-1, 2, 3),
        )
        found = wingtrace.triangulate(rig, observe(rng, session.rig, ends))
        of_pixels, of_rig = length_sigmas(rig, found.points, found.used, 0.5)
        errors = distance(*found.points.swapaxes(0, 1)) - distance(*ends.swapaxes(0, 1))
        misses.append(np.abs(errors / [np.hypot(of_pixels, of_rig), of_pixels]))
    both, alone = np.nanquantile(np.hstack(misses), 0.95, axis=1)
    assert 1.4 < both < 2.4 < alone


def test_smoothing_narrows_the_error_bars_truthfully(rng):
    rig, true = arc_rig(rng), flapping_bat(400, 500)
    pixels = observe(rng, rig, true, 1.0, missing=0.1)
    plain, smooth = (
        wingtrace.triangulate(rig, pixels, sigma=True, smooth=s) for s in (False, True)
    )
    assert np.nanmedian(smooth.sigma / plain.sigma) < 0.7
    for found in (plain, smooth):
        assert 1.3 < np.nanquantile(np.abs(found.points - true) / found.sigma, 0.95) < 2.2


def test_errors_that_repeat_count_once(rng):
    noise = rng.normal(size=(2, 3000, 2))
    assert variance_inflation(noise) == 1
    assert variance_inflation(noise.repeat(5, axis=1)) > 4


def flight_pixels(rng, rig, places, slow_px=0.0):
    """With fresh noise, and an error that changes over some 60 frames."""
    pixels = observe(rng, rig, places, 0.1)
    slow = gaussian_filter1d(rng.normal(size=pixels.shape), 20, axis=1)
    return pixels + slow_px * slow / slow.std()


def covered(found, true, sigma):
    return np.mean(np.abs(found - true) < 1.96 * sigma)


@pytest.mark.parametrize("smooth", [False, True])
def test_smoothing_does_not_hide_an_error_that_repeats(rng, smooth):
    rig, true = arc_rig(rng), circling_motion(rng, 1, 1.0, 3.0)(np.arange(1500)[:, None] / 200)
    found = wingtrace.triangulate(rig, flight_pixels(rng, rig, true, 1), sigma=True, smooth=smooth)
    assert covered(found.points, true, found.sigma) > 0.93
    assert np.median(found.sigma) < 3 * np.median((found.points - true).std(axis=0))


def test_a_centre_that_the_wings_pull_to_and_fro_gets_error_bars_of_that_size():
    frames, zeros = np.arange(400), np.zeros(400, np.int64)
    timeline, path = Timeline(zeros, frames, zeros[:1], zeros[:1]), helix(frames / 200)
    pull = np.outer(0.01 * np.sqrt(2) * np.sin(frames / 2), np.ones(3))
    beating, gliding = (
        add_centering(timeline, points, np.full((400, 3), 1e-4), np.full(400, 0.1))
        for points in (path + pull, path)
    )
    assert np.all((beating > 0.01) & (beating < 0.025))
    assert gliding == pytest.approx(0.002, rel=0.01)


def test_refining_a_foreign_rig_keeps_its_points_and_admits_its_doubt(rng):
    true = arc_rig(rng)
    places = circling_motion(rng, 1, 1.5, 3.0)(np.arange(500)[:, None] / 30)
    pixels = flight_pixels(rng, true, places)
    step = np.pad(rng.normal(0, 4e-4, (3, 3)), [(0, 0), (0, 16)])
    step[:, parameters.FOCAL] = 0.01, -0.01, 0.005
    packed = parameters.apply_step(true.packed, step, np.zeros(3))
    rig = replace(true, cameras=tuple(map(parameters.unpack_camera, true.cameras, packed)))
    refined = fit_paths(rig, Views.of_grid(pixels), solve_timing=False)
    before, after = (wingtrace.triangulate(r, pixels, sigma=True) for r in (rig, refined.rig))
    assert refined.rig.metadata["refined"]["fitted"].startswith("poses")
    assert np.nanmedian(after.error_px) < np.nanmedian(before.error_px) / 2
    assert np.abs(np.nanmean(after.points - before.points, axis=0)).max() < 3e-4
    assert covered(after.points, places, after.sigma) > 0.9


def test_a_wands_checks_hold_its_figures_and_its_warnings(rng):
    result = wingtrace.calibrate_wand(arc_session(rng, rows=12).wand, 0.6, size=(1280, 1024))
    checks = result.checks.set_index("name")
    assert tuple(checks.loc["wand positions", ["value", "least", "passed"]]) == (12, 15, False)
    assert checks.loc["angle between rays", "value"] == result.ray_angle_deg
    assert set(checks["warning"]) - {""} == set(result.warnings)
