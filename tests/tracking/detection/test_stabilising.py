import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.footage import small_film, small_scene
from wingtrace.simulate.thermal import film
from wingtrace.simulate.weather import Weather, image_motion
from wingtrace.tracking.detection.resampling import build_pyramid
from wingtrace.tracking.detection.stabilising import (
    STILL,
    MotionLog,
    StabilisedFrame,
    Warp,
    stabilise,
)

CORNERS = np.array([0, 399, 319j, 399 + 319j])


def weathered(rng, weather):
    rig, flock = small_scene()
    motion = image_motion(weather, rig.cameras[0], flock.frame_count)
    places = (motion @ [CORNERS.real, CORNERS.imag, np.ones(4)]).transpose(0, 2, 1) @ [1, 1j]
    return list(film(rng, flock, rig.cameras[0], None, weather)), places


def travelled(places):
    travel, pyramid = MotionLog(), build_pyramid(np.zeros((320, 400), np.uint8))
    for index, place in enumerate(places):
        travel.add(
            StabilisedFrame(pyramid, Warp(1 + 0j, complex(place - places[0])), 0, True),
            index,
        )
    return travel


@given(st.integers(0, 99), st.integers(8, 70), st.integers(8, 150), st.sampled_from([8, 16]))
def test_levels_are_opencvs(seed, height, width, bits):
    frame = np.random.default_rng(seed).integers(0, 2**bits, (height, width), f"uint{bits}")
    pyramid, expected = build_pyramid(frame), frame
    for k in range(1, len(pyramid.layout)):
        expected = cv2.pyrDown(expected, borderType=cv2.BORDER_REPLICATE)
        assert np.array_equal(pyramid.level(k), expected)


@pytest.mark.parametrize(
    "weather",
    [{"shake_px": 2}, {"drift_px": 10, "cloud": 40}, {"pan_px": 6}, {"shake_px": 1, "clock": True}],
    ids=str,
)
def test_the_cameras_motion_is_measured(rng, weather):
    frames, places = weathered(rng, Weather(ground=0.5, **weather))
    seen = list(stabilise(map(build_pyramid, frames)))
    found = np.array([own.motion.turn * places[0] + own.motion.shift for own in seen])
    assert all(own.is_measured and own.shot == 0 for own in seen)
    assert np.abs(np.diff(found - places, axis=0)).mean() < 0.15
    assert np.abs(found - places).mean() < 0.2 + 0.003 * np.abs(places - places[0]).max()


@pytest.mark.parametrize(
    "weather", [{}, {"cloud": 40, "cloud_speed_px": 1}, {"ground": 0.5}], ids=str
)
def test_bats_and_cloud_do_not_move_a_still_camera(rng, weather):
    frames, _ = weathered(rng, Weather(**weather))
    assert {own.motion for own in stabilise(map(build_pyramid, frames))} == {STILL}


@pytest.mark.parametrize("seed", range(4))
def test_a_clock_and_a_blade_do_not_turn_a_still_camera(rng, seed):
    frames, _ = weathered(rng, Weather(rotor=True, clock=True, seed=seed))
    assert {own.motion for own in stabilise(map(build_pyramid, frames))} == {STILL}


def test_a_knock_is_measured_and_another_view_is_a_cut(rng):
    frames, _ = weathered(rng, Weather(ground=0.6))
    frames[30:60] = [np.roll(frame, (-9, 31), (0, 1)) for frame in frames[30:60]]
    frames[90:] = [frame[::-1] for frame in small_film()[90:]]
    seen = list(stabilise(map(build_pyramid, frames)))
    shifts = [own.motion.turn * (200 + 250j) + own.motion.shift - (200 + 250j) for own in seen]
    assert shifts[:90] == pytest.approx([0] * 30 + [31 - 9j] * 30 + [0] * 30, abs=0.2)
    assert [own.shot for own in seen] == [0] * 90 + [1] * 30


@pytest.mark.parametrize(("shake_px", "drift_px"), [(1, 0), (0, 8), (1, 8)])
def test_the_rest_lies_amid_shake_and_where_drift_began(rng, shake_px, drift_px):
    places = rng.normal(0, shake_px, (250, 2)) @ [1, 1j] + np.linspace(0, drift_px, 250)
    travel = travelled(places)
    assert abs(travel.rest.shift + places[0]) < 0.3
    assert travel.shake_px == pytest.approx(shake_px, abs=0.65)
    assert travel.drift_px == pytest.approx(drift_px, abs=1.2)


@pytest.mark.parametrize("frame", [4, 10, 100])
def test_a_knock_does_not_move_the_rest(frame):
    travel = travelled(np.repeat([0j, 12j], [frame, 200 - frame]))
    assert (travel.rest, travel.turned_at) == (STILL, frame)
