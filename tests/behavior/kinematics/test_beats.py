import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from tests.behavior.kinematics.flights import WING, flapper, winged
from wingtrace.behavior.kinematics.measure import measure_flight

TIME = np.arange(400) / 200 + 0.031


def noisy(parts, rng, sigma):
    return {role: points + rng.normal(0, sigma, points.shape) for role, points in parts.items()}


@pytest.mark.parametrize(("fps", "hz"), [(131.5, 10), (800, 14), (60, 4.5), (5000, 210)])
def test_every_measure_of_a_known_stroke(fps, hz):
    found = measure_flight(
        winged(flapper((np.arange(10 * fps / hz) / fps) + 0.4 / hz, hz, (55, 45))), fps
    )
    beats, height = found.beats, WING * np.sin(np.radians([55, 45])).sum()
    assert_allclose(beats.time * hz, np.arange(9) + 0.6, atol=0.005)
    expected = {
        "frequency_hz": hz,
        "amplitude_m": height,
        "amplitude_deg": 100,
        "left_amplitude_deg": 110,
        "asymmetry": 0.2,
        "stroke_plane_deg": 70,
        "stroke_plane_horizontal_deg": 60,
        "downstroke_share": 0.5,
        "span_ratio": 1,
        "strouhal": hz * height / np.hypot(5, 0.5),
    }
    for name, value in expected.items():
        assert_allclose(beats[name], value, rtol=0.01, err_msg=name)
    assert_allclose(found.frames.pitch_deg, 10, atol=0.1)
    assert_allclose(found.frames.bank_deg, -30, atol=0.1)


@settings(max_examples=10)
@given(st.floats(-180, 180), st.tuples(*[st.floats(-100, 100)] * 3))
def test_place_and_heading_change_only_place_and_heading(turn, shift):
    parts, rotation = flapper(TIME[:130]), Rotation.from_euler("z", turn, degrees=True)
    moved = {role: rotation.apply(points) + shift for role, points in parts.items()}
    before, after = (measure_flight(winged(each, ("shoulder",)), 200) for each in (parts, moved))
    assert len(before.beats) == 5
    assert_allclose(after.beats, before.beats, atol=1e-3)
    same = ["speed_m_s", "curvature_per_m", "turn_rate_deg_s", "pitch_deg", "bank_deg"]
    assert_allclose(after.frames[same], before.frames[same], atol=1e-2)
    for name in ("yaw_deg", "heading_deg"):
        assert_allclose(
            (after.frames[name] - before.frames[name] - turn + 180) % 360, 180, atol=1e-3
        )


def test_unequal_wings_without_shoulders_are_not_taken_for_a_rocking_body():
    found = measure_flight(winged(flapper(TIME, swings=(55, 45)), ("shoulder",)), 200)
    assert found.beats.asymmetry.median() == pytest.approx(0.2, abs=0.02)
    assert_allclose(found.frames.bank_deg[40:-40], -30, atol=0.5)


def test_a_slow_downstroke_has_the_larger_share():
    angle = 2 * np.pi * np.interp(10 * TIME % 1, [0, 0.6, 1], [0, 0.5, 1])
    beats = measure_flight(winged(flapper(TIME, lift=np.cos(angle))), 200).beats
    assert 0.56 < beats.downstroke_share.median() < 0.61


@pytest.mark.parametrize("shift", [0.0, 0.8, 1.6, 2.4])
def test_a_strong_second_harmonic_does_not_double_the_rate(shift):
    lift = (np.cos(20 * np.pi * TIME) + 0.55 * np.cos(40 * np.pi * TIME + shift)) / 1.5
    beats = measure_flight(winged(flapper(TIME, lift=lift)), 200).beats
    assert len(beats) >= 18
    assert_allclose(beats.frequency_hz, 10, rtol=0.02)


def test_alternating_strong_and_weak_beats_do_not_halve_it():
    lift = np.cos(20 * np.pi * TIME) * (0.8 + 0.2 * np.cos(10 * np.pi * TIME))
    beats = measure_flight(winged(flapper(TIME, lift=lift)), 200).beats
    assert len(beats) == 19
    assert_allclose(beats.frequency_hz, 10, rtol=0.02)


def test_a_changing_rate_is_followed():
    lift = np.cos(2 * np.pi * (8 * TIME + 1.5 * TIME**2))
    beats = measure_flight(winged(flapper(TIME, lift=lift)), 200).beats
    assert len(beats) == 21
    assert_allclose(beats.frequency_hz, 8 + 3 * (beats.time + 0.031 + beats.duration_s / 2), 0.01)


@pytest.mark.parametrize("sigma", [0, 0.002, 0.01])
@pytest.mark.parametrize("without", [(), ("shoulder",)])
def test_a_glide_has_no_beats(rng, sigma, without):
    assert measure_flight(
        winged(noisy(flapper(TIME, swings=(0, 0)), rng, sigma), without), 200
    ).beats.empty


def test_no_beat_lies_in_a_glide_or_a_gap(rng):
    lift = np.cos(20 * np.pi * TIME) * ((TIME < 0.525) | (TIME > 0.975))
    parts = noisy(flapper(TIME, lift=lift), rng, 0.001)
    for side in ("left", "right"):
        parts[f"{side}_tip"][(TIME > 1.42) & (TIME < 1.58)] = np.nan
    starts = measure_flight(winged(parts), 200).beats.time + 0.031
    assert_allclose(starts, [0.1, 0.2, 0.3, 0.4, 1, 1.1, 1.2, 1.3, 1.6, 1.7, 1.8, 1.9], atol=0.005)


def test_wild_and_swapped_tips_change_little(rng):
    parts = noisy(flapper(TIME), rng, 0.001)
    parts["left_tip"][[33, 150]] += 0.3
    parts["head"][222] -= 0.3
    left, right = parts["left_tip"], parts["right_tip"]
    left[88:90], right[88:90] = right[88:90].copy(), left[88:90].copy()
    found = measure_flight(winged(parts, ("shoulder",)), 200)
    assert len(found.beats) >= 17
    assert_allclose(found.beats.amplitude_m, 2 * WING * np.sin(np.radians(50)), rtol=0.05)
    assert_allclose(found.frames.bank_deg.dropna(), -30, atol=3)


def test_one_wing_gives_beats_but_no_asymmetry():
    beats = measure_flight(winged(flapper(TIME), ("right_tip",)), 200).beats
    assert beats.amplitude_deg.median() == pytest.approx(100, rel=0.01)
    assert beats.asymmetry.isna().all()


def test_hovering_has_beats_but_no_strouhal_number():
    beats = measure_flight(winged(flapper(TIME, speed=0.0, pitch=60.0, bank=0.0)), 200).beats
    assert beats.stroke_plane_horizontal_deg.median() == pytest.approx(10, abs=0.1)
    assert beats.strouhal.isna().all()


def test_too_few_frames_a_beat_are_reported_instead():
    found = measure_flight(winged(flapper(np.arange(100) / 30)), 30)
    assert (len(found.beats), found.too_fast) == (0, [0])
