from dataclasses import replace

import cv2
import numpy as np
import pytest

from tests.footage import small_scene
from wingtrace.simulate.thermal import Sensor, film
from wingtrace.simulate.weather import Weather, image_motion, is_dark, move_pixels

FRAMES = 30
RIG, FLOCK = small_scene(FRAMES)
CAMERA = RIG.cameras[0]
NO_BATS = replace(FLOCK, positions=FLOCK.positions - [0, 100, 0])
CLEAN = Sensor(noise=0, bad_pixels=0)


def filmed(weather, flock=NO_BATS, sensor=CLEAN):
    frames = film(np.random.default_rng(0), flock, CAMERA, sensor, weather)
    return np.array(list(frames), np.float32)


def test_a_film_without_weather_keeps_its_grey_levels():
    sensor = Sensor(shutter_frames=(9,))
    frames = filmed(None, FLOCK, sensor)
    # Recorded values. The tolerance is for rounding, which differs between processors.
    assert frames[::10].std(axis=0).sum(dtype=float) == pytest.approx(418096, abs=5)
    assert np.array_equal(frames, filmed(Weather(), FLOCK, sensor))


@pytest.mark.parametrize("motion", [{"shake_px": 2}, {"drift_px": 6}, {"pan_px": -0.37}])
def test_phase_correlation_measures_the_true_motion(motion):
    weather = Weather(ground=0.7, **motion)
    # Phase correlation would lock on to the fixed pattern, which an empty film shares.
    deep = replace(CLEAN, bits=16)
    empty = filmed(None, sensor=deep)[0]
    still = filmed(Weather(ground=0.7), sensor=deep)[0] - empty
    frames = filmed(weather, sensor=deep) - empty
    truth, taper = image_motion(weather, CAMERA, FRAMES), cv2.createHanningWindow((96, 96), 5)
    for left in (20, 280):
        patch, center = np.s_[130:226, left : left + 96], np.array([left + 47.5, 177.5])
        shifts = [
            cv2.phaseCorrelate(still[patch].copy(), f[patch].copy(), taper)[0] for f in frames
        ]
        expected = move_pixels(truth, center) - center
        assert np.abs(expected).max() > 3
        assert np.abs(shifts - expected).mean() < 0.2


def test_the_scenery_moves_with_subpixel_accuracy():
    weather = Weather(ground=0.7, shake_px=1.5)
    still, truth = filmed(Weather(ground=0.7))[0], image_motion(weather, CAMERA, FRAMES)
    corners = np.array([[0.0, 100], [399, 319]])
    for frame, motion in zip(filmed(weather)[::6], truth[::6], strict=True):
        start = np.eye(2, 3, dtype=np.float32)
        _, found = cv2.findTransformECC(still, frame, start, cv2.MOTION_EUCLIDEAN)
        assert move_pixels(found, corners) == pytest.approx(move_pixels(motion, corners), abs=0.08)


def test_animals_move_with_the_image_and_bad_pixels_do_not():
    def centroid(weather):
        glow = (filmed(weather, FLOCK) - filmed(weather))[-1]
        x, y = CAMERA.project(FLOCK.positions[row]).round().astype(int)
        moments = cv2.moments(glow[y - 30 : y + 30, x - 30 : x + 30])
        return np.array([moments["m10"], moments["m01"]]) / moments["m00"] + [x - 30, y - 30]

    rows = np.flatnonzero(FLOCK.frames == FRAMES - 1)
    row = rows[np.abs(CAMERA.project(FLOCK.positions[rows]) - [200, 160]).max(axis=1).argmin()]
    weather = Weather(shake_px=1, drift_px=5)
    expected = move_pixels(image_motion(weather, CAMERA, FRAMES)[-1], centroid(None))
    assert centroid(weather) == pytest.approx(expected, abs=0.15)
    assert (filmed(weather, sensor=Sensor()) == 255).all(axis=0).sum() == 10


def test_motion_has_the_size_asked_for_and_differs_between_cameras():
    center = np.array([199.5, 159.5])
    one, other = (
        move_pixels(image_motion(Weather(shake_px=2), camera, 5000), center) - center
        for camera in RIG.cameras[:2]
    )
    assert one.std(axis=0) == pytest.approx([2, 2], rel=0.07)
    assert 0.5 < np.corrcoef(one[1:, 0], one[:-1, 0])[0, 1] < 0.9
    assert abs(np.corrcoef(one[:, 0], other[:, 0])[0, 1]) < 0.1
    drift = image_motion(Weather(drift_px=7), CAMERA, 50)[[0, -1], :, 2]
    assert np.linalg.norm(drift, axis=1) == pytest.approx([0, 7])


def test_a_long_pan_never_runs_out_of_trees():
    frames = filmed(Weather(ground=0.5, pan_px=128))
    assert frames[:, -40:].min() > 50
    assert np.array_equal(frames[8], frames[0])
    assert not np.array_equal(frames[4], frames[0])


def test_crowns_sway_and_the_ground_stays():
    change = filmed(Weather(ground=0.5, sway_px=2)).std(axis=0)
    assert change[160:210].mean() > 5 * change[235:255].mean() > 0
    assert not change[258:].any()


def test_cloud_drifts_behind_the_trees():
    added = filmed(Weather(ground=0.4, cloud=30)) - filmed(Weather(ground=0.4))
    assert 20 < added.max() <= 31
    assert not added[:, -45:].any()
    assert np.abs(np.diff(added, axis=0)).max() <= 2 < np.abs(added[-1] - added[0]).max()


def test_three_blades_turn_on_a_still_tower():
    frames = filmed(Weather(rotor=True, rotor_hz=FLOCK.fps / 60))
    assert np.abs(frames[10] - frames[0]).max() > 80
    assert np.abs(frames[20] - frames[0]).mean() < 0.01
    assert (frames[:, -1] > 120).all(axis=0).sum() > 8


def test_exposure_steps_only_at_its_frames():
    means = filmed(Weather(exposure_steps=(7, 20))).mean(axis=(1, 2))
    assert list(np.flatnonzero(np.diff(means)) + 1) == [7, 20]
    assert np.abs(np.diff(means))[[6, 19]].min() > 8


def test_the_edges_of_a_few_bands_flicker():
    frames = filmed(Weather(banding=2))
    assert 4 <= len(np.unique(frames)) <= 9
    assert set(np.unique(np.diff(frames, axis=0))) == {-2, 0, 2}
    assert 0.02 < (np.diff(frames, axis=0) != 0).mean() < 0.2


@pytest.mark.parametrize("bits", [8, 14])
def test_the_clock_changes_in_its_corner(bits):
    frames = filmed(Weather(clock=True), sensor=replace(CLEAN, bits=bits))
    y, x = np.nonzero(frames.std(axis=0) > 1)
    assert y.max() < 30
    assert x.max() < 150
    assert frames.max() == 2**bits - 1


def test_each_animal_keeps_its_polarity_on_every_background():
    weather = Weather(ground=0.6, cloud=20, dark_share=0.5)
    contrast = filmed(weather, FLOCK) - filmed(weather)
    seen = FLOCK.in_view(RIG)[0]
    x, y = CAMERA.project(FLOCK.positions[seen]).round().astype(int).T
    dark = is_dark(weather, FLOCK.tracks.max() + 1)[FLOCK.tracks[seen]]
    assert 0.2 < dark.mean() < 0.8
    assert (np.where(dark, -1, 1) * contrast[FLOCK.frames[seen], y, x] > 30).mean() > 0.95


@pytest.mark.parametrize("wrong", [{"ground": 40}, {"dark_share": -1}, {"sway_px": 1}])
def test_impossible_weather_is_refused(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        Weather(**wrong)
