import numpy as np
import pytest

from tests.scenes import distance, rms_distance
from wingtrace import triangulate
from wingtrace.simulate.rigs import arc_rig, observe
from wingtrace.simulate.wands import flapping_bat

HEAD, WRIST, TIP = 0, 2, 3


def filmed(rng, truth, cameras=3, **faults):
    rig = arc_rig(rng, cameras)
    return rig, observe(rng, rig, truth, **{"noise_px": 1.0, **faults})


@pytest.mark.parametrize(("fps", "most_error"), [(25, 0.95), (60, 0.85), (130, 0.65), (800, 0.35)])
def test_noise_falls_and_the_wingbeat_keeps_its_amplitude(rng, fps, most_error):
    truth = flapping_bat(600, fps)
    rig, pixels = filmed(rng, truth)
    raw, smooth = (triangulate(rig, pixels, smooth=smooth).points for smooth in (False, True))
    stroke, true_stroke = (points[:, TIP, 2] - truth[:, HEAD, 2] for points in (smooth, truth))
    assert stroke @ true_stroke / (true_stroke @ true_stroke) == pytest.approx(1, abs=0.02)
    assert rms_distance(smooth, truth) < most_error * rms_distance(raw, truth)


def test_a_slow_keypoint_is_smoothed_harder_than_a_fast_one_beside_it(rng):
    truth = flapping_bat(600, 100)[:, [HEAD, TIP]]
    truth[:, 0] = np.outer(np.linspace(-1, 1, 600), [1, 0.5, 0.2])
    errors = distance(triangulate(*filmed(rng, truth), smooth=True).points, truth).mean(axis=0)
    assert errors[0] < errors[1] / 3
    assert errors[1] < 0.008


@pytest.mark.parametrize("cameras", [2, 3])
def test_bursts_of_flapping_between_glides_are_kept(rng, cameras):
    time = np.arange(900)
    flapping = time % 300 < 45
    truth = np.column_stack(
        [0.002 * time - 1, 0 * time, 0.08 * np.sin(2 * np.pi * time / 9) * flapping]
    )
    found = triangulate(*filmed(rng, truth, cameras, noise_px=0.5), smooth=True).points
    assert found[flapping, 2].std() == pytest.approx(truth[flapping, 2].std(), rel=0.05)


def test_a_steady_calibration_error_does_not_flatten_the_wingbeat(rng):
    truth = flapping_bat(600, 100)
    rig, pixels = filmed(rng, truth, noise_px=0.3)
    pixels[0, ..., 1] += 8
    found = triangulate(rig, pixels, smooth=True, max_error_px=30).points
    stroke, true_stroke = (points[:, TIP, 2] - points[:, HEAD, 2] for points in (found, truth))
    assert (stroke - true_stroke).std() < 0.002


def test_short_gaps_are_bridged_and_long_ones_and_the_ends_stay_empty(rng):
    truth = flapping_bat(500, 400)
    rig, pixels = filmed(rng, truth)
    pixels[:, :10] = pixels[:, 100:108] = pixels[:, 200:240] = np.nan
    result = triangulate(rig, pixels, smooth=True)
    assert distance(result.points, truth)[100:108].max() < 0.02
    assert not result.views[100:108].any()
    assert np.flatnonzero(np.isnan(result.points).any(axis=(1, 2))).tolist() == [
        *range(10),
        *range(200, 240),
    ]
    assert np.isnan(triangulate(rig, pixels, smooth=True, max_gap=7).points[100:108]).all()


def test_one_view_places_frames_better_than_none(rng):
    truth = flapping_bat(300, 400)[:, TIP]
    rig, pixels = filmed(rng, truth)
    pixels[1:, 100:115] = np.nan
    with_one = triangulate(rig, pixels, smooth=True)
    pixels[0, 100:115] = np.nan
    with_none = triangulate(rig, pixels, smooth=True)
    assert (with_one.views[100:115] == 1).all()
    one_px, none_px = (
        rms_distance(*rig.cameras[0].project(np.array([result.points, truth]))[:, 100:115])
        for result in (with_one, with_none)
    )
    assert one_px < min(none_px / 2, 1.0)


def test_time_exposes_wrong_clicks_that_two_views_cannot(rng):
    truth = flapping_bat(600, 400)
    rig, pixels = filmed(rng, truth, 2, outliers=0.05)
    raw, smooth = (triangulate(rig, pixels, smooth=smooth).points for smooth in (False, True))
    assert np.nanmax(distance(raw, truth)) > 0.2
    assert np.nanmax(distance(smooth, truth)) < 0.03


def test_bones_keep_their_length_and_lower_the_error(rng):
    truth = flapping_bat(400, 130)
    rig, pixels = filmed(rng, truth)
    free, held = (
        triangulate(rig, pixels, smooth=True, bones=b).points for b in ([], [(WRIST, TIP)])
    )
    lengths = distance(held[:, WRIST], held[:, TIP])
    assert lengths.std() < 0.0002
    assert lengths.mean() == pytest.approx(0.08, abs=0.001)
    assert rms_distance(held[:, TIP], truth[:, TIP]) < rms_distance(free[:, TIP], truth[:, TIP])


def test_each_animal_keeps_its_own_bone_length(rng):
    truth = flapping_bat(200, 400)[:, None] * np.array([0.6, 1.0])[:, None, None]
    held = triangulate(*filmed(rng, truth), smooth=True, bones=[(WRIST, TIP)]).points
    lengths = distance(held[:, :, WRIST], held[:, :, TIP]).mean(axis=0)
    assert lengths == pytest.approx([0.048, 0.08], abs=0.002)


@pytest.mark.parametrize("frames", [1, 2, 3, 4, 30])
def test_exact_and_very_short_paths_come_back_as_they_are(rng, frames):
    truth = flapping_bat(frames, 200)
    found = triangulate(*filmed(rng, truth, noise_px=0.0), smooth=True).points
    np.testing.assert_allclose(found, truth, atol=1e-4)
