from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from wingtrace.behavior.wingbeat.from_keypoints import signal_from_keypoints
from wingtrace.behavior.wingbeat.rhythm import Status, measure_rhythm
from wingtrace.simulate.flocks import simulate_emergence


def bats(rng, fps=131.5, **flight):
    """A flock, and the rows and true rate of each bat that it holds for two seconds."""
    flock = simulate_emergence(rng, 3, round(3 * fps), fps, spread_deg=90, **flight)
    every = [np.flatnonzero(flock.tracks == track) for track in np.unique(flock.tracks)]
    long = [rows for rows in every if len(rows) > 2 * fps]
    assert len(long) >= 3
    return flock, [(rows, np.ptp(flock.cycles[rows]) / (len(rows) - 1)) for rows in long]


def rhythm(points):
    return measure_rhythm(signal_from_keypoints(np.arange(len(points)), points))


def test_wild_points_and_swapped_wings_are_passed_over(rng):
    flock, flights = bats(rng)
    points = rng.normal(flock.keypoints(), 0.003)
    wild, swapped = rng.random(points.shape[:2]) < 0.08, rng.random(len(points)) < 0.08
    points[wild] += rng.normal(0, 1.5, (wild.sum(), 3))
    points[swapped] = points[swapped][:, [0, 1, 4, 5, 2, 3]]
    for rows, rate in flights:
        assert rhythm(points[rows]).rate == pytest.approx(rate, rel=0.01)


@pytest.mark.parametrize("axes", [2, 3], ids=["from below", "in space"])
def test_circling_is_not_taken_for_the_beat(rng, axes):
    flock, flights = bats(rng)
    circling = Rotation.from_euler("z", 2 * np.pi * flock.cycles[:, None] / 5.3).as_matrix()
    points = replace(flock, world_from_body=circling @ flock.world_from_body).keypoints()
    for rows, rate in flights:
        found = rhythm(rng.normal(points[rows, :, :axes], 0.003))
        assert found.rate == pytest.approx(rate, rel=0.01)


def test_a_banking_glider_has_no_beat(rng):
    flock, flights = bats(rng)
    points = rng.normal(replace(flock, cycles=0 * flock.cycles + 0.25).keypoints(), 0.003)
    assert {rhythm(points[rows]).status for rows, _ in flights} == {Status.GLIDING}


def test_the_phase_starts_at_the_top_even_if_noise_exceeds_a_frames_motion(rng):
    flock, flights = bats(rng, fps=500, wingbeat_hz=3)
    points = flock.keypoints()
    for rows, _ in flights:
        found = rhythm(rng.normal(points[rows], 0.005))
        tips = points[rows, 3::2, 2].mean(axis=1) - points[rows, :2, 2].mean(axis=1)
        assert np.corrcoef(tips, np.cos(2 * np.pi * found.cycles))[0, 1] > 0.85


def test_a_beat_near_the_limit_is_never_halved(rng):
    flock, flights = bats(rng, fps=30, wingbeat_hz=12)
    points = rng.normal(flock.keypoints(), 0.003)
    for rows, rate in flights:
        found = rhythm(points[rows])
        assert found.status is Status.FAST or found.rate == pytest.approx(rate, rel=0.02)


def test_a_lone_point_bobs_with_the_beat(rng):
    flock, flights = bats(rng)
    for rows, rate in flights:
        found = rhythm(rng.normal(flock.positions[rows, None], 0.0005))
        assert found.rate == pytest.approx(rate, rel=0.015)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keypoints", [1, 2, 5])
@pytest.mark.parametrize("frames", [1, 2, 3, 6, 11, 40])
def test_points_that_never_move_have_no_beat(frames, keypoints):
    assert rhythm(np.ones((frames, keypoints, 2))).status is not Status.OK
