import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from tests.behavior.kinematics.flights import animal, helix
from wingtrace.behavior.kinematics.measure import measure_flight
from wingtrace.behavior.kinematics.paths import find_nearest_neighbours, smooth_path


def test_the_kernel_is_a_weighted_polynomial_fit(rng):
    frames = np.delete(np.arange(120), [50, 51, 58])
    values = rng.normal(size=(len(frames), 2))
    found = smooth_path(np.zeros_like(frames), frames, values, 30)
    for row in (20, 21, 49, 53, 90):
        near = np.abs(since := frames - frames[row]) <= 15
        fit = np.polyfit(since[near], values[near], 5, w=1 - (since[near] / 16) ** 2)
        ours = [found.acceleration[row] / 2, found.velocity[row], found.values[row]]
        assert_allclose(ours, fit[-3:], atol=1e-10)


@pytest.mark.parametrize("fps", [10, 30, 131.5, 2000])
@pytest.mark.parametrize("climb", [0.0, 1.5])
def test_a_helix_at_any_frame_rate(fps, climb):
    table = measure_flight(animal(helix(np.arange(2 * fps) / fps, climb=climb) + 1e4), fps).frames
    expected = {
        "speed_m_s": np.hypot(5, climb),
        "acceleration_m_s2": 12.5,
        "curvature_per_m": 12.5 / (25 + climb**2),
        "turn_rate_deg_s": np.degrees(2.5),
        "climb_m_s": climb,
        "climb_angle_deg": np.degrees(np.arctan(climb / 5)),
    }
    for name, value in expected.items():
        assert_allclose(table[name][table.near_end == 0], value, rtol=1e-3, atol=1e-6)
        assert_allclose(table[name], value, rtol=1e-2, atol=1e-6)


def test_the_window_shrinks_to_follow_an_insects_tight_circles():
    found = measure_flight(animal(helix(np.arange(1000) / 1000, 0.02, 1.0)), 1000)
    assert found.window_s < 0.2
    assert found.frames.curvature_per_m.median() == pytest.approx(50, rel=0.02)


def test_noise_and_bobbing_are_smoothed_away_unless_asked_for(rng):
    time = np.arange(400) / 131.5
    path = helix(time, 5.0) + 0.004 * np.sin(20 * np.pi * time)[:, None] * [0, 0, 1]
    table = measure_flight(animal(path + rng.normal(0, 0.003, path.shape)), 131.5).frames
    assert_allclose(table.speed_m_s, 5, rtol=0.03)
    assert table.az_m_s2.std() < 1
    sharp = measure_flight(animal(path), 131.5, 0).frames.query("near_end == 0")
    assert sharp.az_m_s2.max() == pytest.approx(0.004 * (20 * np.pi) ** 2, rel=0.03)


def test_a_long_gap_is_not_crossed_and_a_short_one_is_flagged():
    frames = np.r_[0:100, 102:200, 230:330]
    path = np.outer(frames / 100, [3.0, 0, 0]) + np.outer(frames > 215, [0, 0.5, 0])
    found = measure_flight(animal(path, frames=frames), 100)
    table = found.frames.set_index("frame")
    assert_allclose(table.speed_m_s, 3)
    assert list(table.index[table.near_gap == 1]) == [*range(80, 100), *range(102, 122)]
    assert table.near_end[[150, 199, 230]].tolist() == [0, 1, 1]
    assert found.gaps == 2
    assert found.missing == pytest.approx(1 - len(found.frames) / (np.ptp(table.index) + 1), 0.01)


def test_every_tenth_frame_is_no_gap():
    frames = np.arange(0, 1000, 10)
    found = measure_flight(animal(helix(frames / 500), frames=frames), 500)
    assert_allclose(found.frames.curvature_per_m, 0.5, rtol=0.01)
    assert (found.gaps, found.frames.near_gap.sum()) == (0, 0)


@pytest.mark.parametrize("row", [0, 1, 70, 199])
def test_a_wild_point_is_left_out(row):
    path = helix(np.arange(200) / 100)
    path[row] += 0.5
    table = measure_flight(animal(path), 100).frames
    assert np.isnan(table.speed_m_s[row])
    assert table.speed_m_s.count() >= 197
    assert_allclose(table.speed_m_s.dropna(), 5, rtol=1e-3)


@pytest.mark.parametrize("noise", [0, 0.002])
def test_hovering_has_no_direction(rng, noise):
    table = measure_flight(animal(3.3 + rng.normal(0, noise, (300, 3))), 100).frames
    assert table.speed_m_s.max() < 0.1
    assert table[["heading_deg", "curvature_per_m", "turn_rate_deg_s"]].isna().all(axis=None)


def test_short_pieces_get_what_they_can_support():
    frames = np.r_[0, 50:52, 100:105, 200:300]
    table = measure_flight(animal(helix(frames / 100), frames=frames), 100).frames
    assert np.isnan(table.speed_m_s[0])
    assert_allclose(table.speed_m_s[1:], 5, rtol=0.01)
    assert table.acceleration_m_s2.notna().tolist() == (frames >= 200).tolist()


def test_nearest_neighbours_are_those_of_brute_force(rng):
    frames, points = rng.integers(0, 60, 200) * 10**6, rng.integers(0, 3, (200, 3)) * 1.5
    points[::17] = np.nan
    apart = np.where(frames[:, None] == frames, cdist(points, points), np.nan)
    np.fill_diagonal(apart, np.nan)
    nearest, distances = find_nearest_neighbours(frames, points)
    assert_allclose(distances, np.fmin.reduce(apart, axis=1))
    assert_allclose(np.where(nearest < 0, np.nan, apart[np.arange(200), nearest]), distances)
    assert (distances == 0).any()
    assert ((nearest < 0) == np.isnan(distances)).all()


@pytest.mark.parametrize("length", [40, 70, 130])
def test_noise_does_not_shrink_the_window(rng, length):
    for _ in range(5):
        path = helix(np.arange(length) / 130, 8.0) + rng.normal(0, 0.005, (length, 3))
        assert measure_flight(animal(path), 130).window_s == pytest.approx(0.4)
