"""The parts of a fit, on pictures that the body's own mesh makes, so that the answer is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from wingtrace.core.patches import Patches
from wingtrace.formats.bodies import read_body
from wingtrace.pose3d.templates.candidates import (
    CANDIDATES,
    build_database,
    find_candidates,
    find_tips,
)
from wingtrace.pose3d.templates.flight import (
    Flight,
    level_orientations,
    resample_pictures,
    smooth_velocities,
)
from wingtrace.pose3d.templates.methods import METHODS, Subject, estimate_period
from wingtrace.pose3d.templates.refine import (
    AMPLITUDE,
    PER_ANIMAL,
    PER_FRAME,
    UNEVEN,
    PoseProblem,
    PoseState,
)
from wingtrace.pose3d.templates.result import render_fits, tabulate_pose
from wingtrace.simulate.rigs import field_rig

UP, SIDE = np.array([0.0, 0.0, 1.0]), 72


@cache
def database(name):
    return build_database(read_body(name), 6000)


def filmed(
    name="bat", frames=40, period=13.0, start=(0.0, 0.0, 0.0), amplitude=1.0, uneven=0.0, hidden=()
):
    """A banking animal about 40 px across, in three wide-angle cameras."""
    body = read_body(name)
    rig = field_rig(
        np.random.default_rng(0),
        range_m=20 * body.wingspan_m,
        spacing_m=5 * body.wingspan_m,
        size=(2000, 2000),
        view_deg=100,
    )
    time = np.arange(frames) / period
    positions = body.wingspan_m * (start + np.column_stack([time, 1.2 * time, 0.1 * time]))
    bank = Rotation.from_rotvec(np.outer(0.3 + 0.2 * np.sin(time), [1, 0, 0])).as_matrix()
    state = PoseState.start(
        body,
        body.wingspan_m,
        positions,
        level_orientations(smooth_velocities(positions, 1), UP) @ bank,
        time,
    )
    state.beats[:, AMPLITUDE], state.beats[:, UNEVEN] = amplitude, uneven
    rows, cameras = np.divmod([i for i in range(3 * frames) if i // 3 not in hidden], 3)
    centers = rig.project(positions)[cameras, rows]
    boxes = np.column_stack([centers.astype(int) - SIDE // 2, np.full((len(rows), 2), SIDE)])
    blank = Patches(
        boxes,
        np.arange(len(rows) + 1) * SIDE**2,
        np.zeros(len(rows) * SIDE**2, np.uint8),
        np.ones(len(rows)),
        rows < 0,
    )
    flight = Flight(rig, UP, 0, positions, rows, cameras, centers, blank)
    pixels = np.concatenate(
        [np.rint(255 * drawn).astype(np.uint8).ravel() for _, drawn in render_fits(state, flight)]
    )
    return replace(flight, patches=replace(blank, pixels=pixels)), state


def errors_deg(state, truth):
    return np.degrees(
        Rotation.from_matrix(truth.rotations.swapaxes(1, 2) @ state.rotations).magnitude()
    )


def fitted(flight, truth, method="refine", period=13.0):
    name = "bat" if truth.body.wingspan_m < 0.5 else "bird"
    subject = Subject(truth.body, database(name), period and period * truth.body.wingbeat_hz)
    return METHODS[method](flight, subject, subject.find_period(flight))[1]


def test_tips_are_the_two_far_points_of_an_outline():
    image, tips = np.zeros((60, 60), bool), np.empty((2, 2), np.float32)
    image[29:32, 10:31] = image[14:31, 29:32] = image[26:36, 27:36] = 1
    find_tips(image, 30, 30, 40, tips)
    assert np.abs(tips) == pytest.approx(np.array([[np.pi, 0.5], [np.pi / 2, 0.4]]), abs=0.07)
    image[:26] = 0
    find_tips(image, 30, 30, 40, tips)
    assert np.isnan(tips[1]).all()


def test_the_rules_keep_upright_candidates_on_course():
    flight, truth = filmed(frames=12)
    course = smooth_velocities(flight.positions, 1)
    for prune in (True, False):
        found = find_candidates(flight, database("bat"), truth.span_m, course, prune)
        axes = Rotation.from_quat(found.quaternions.reshape(-1, 4)).as_matrix()
        off_course = np.degrees(np.arccos(axes[:, :, 0] @ course[0] / np.linalg.norm(course[0])))
        assert found.costs.shape == (36, CANDIDATES)
        assert np.all(np.diff(found.costs) >= 0)
        assert (off_course.max() < 46) == np.all(axes[:, 2, 2] > 0) == prune


def test_the_normal_equations_hold_the_gradient_of_the_miss(rng):
    flight, truth = filmed(frames=4)
    pictures = resample_pictures(
        flight, truth.span_m * flight.local_cameras(flight.positions).px_per_m, 26, 0.5
    )
    problem = PoseProblem(flight, pictures, 13.0, False)
    state = truth.stepped(rng.normal(0, 0.01, (4, PER_FRAME)), rng.normal(0, 0.03, PER_ANIMAL))
    pulls = np.einsum(
        "ntu,nt->nu",
        state.jacobian()[flight.rows],
        problem.relative_errors(state, True)[1][..., -1],
    )
    slopes = []
    for step in 1e-5 * np.eye(PER_FRAME + PER_ANIMAL):
        ahead, behind = (
            state.stepped(np.tile(s[:PER_FRAME], (4, 1)), s[PER_FRAME:]) for s in (step, -step)
        )
        slopes.append(
            (problem.relative_errors(ahead)[0] - problem.relative_errors(behind)[0])
            * pictures.powers
            / 2e-5
        )
    # The gain is set by a rule of its own rather than to the least miss, which leaves a little.
    assert np.linalg.norm(np.transpose(slopes) + 2 * pulls) < 0.1 * np.linalg.norm(slopes)


@pytest.mark.parametrize(("name", "period"), [("bat", 13.0), ("bat", 5.3), ("bird", 24.0)])
def test_the_refinement_recovers_what_was_drawn(name, period):
    flight, truth = filmed(name, round(3 * period), period, amplitude=0.8, uneven=0.08)
    state = fitted(flight, truth, period=1.2 * period)
    tips = [
        s.span_m * s.body.keypoints(s.postures())[:, [3, 5]] @ s.rotations.swapaxes(1, 2)
        for s in (state, truth)
    ]
    assert errors_deg(state, truth).mean() < 5
    assert np.linalg.norm(tips[0] - tips[1], axis=-1).mean() < 0.04 * truth.span_m
    assert state.span_m == pytest.approx(truth.span_m, rel=0.06)
    assert np.diff(state.cycles).mean() == pytest.approx(1 / period, rel=0.03)


def test_the_viewing_ray_is_allowed_for_far_from_the_axis():
    flight, truth = filmed(start=(12.0, -2.0, 4.0))
    ray = flight.positions[0] - flight.rig.positions[1]
    assert np.degrees(np.arccos(ray @ flight.rig.cameras[1].rotation[2] / np.linalg.norm(ray))) > 30
    assert errors_deg(fitted(flight, truth, "mrf"), truth).mean() < 20
    assert errors_deg(fitted(flight, truth), truth).mean() < 4


def test_a_glide_is_not_made_to_flap():
    flight, truth = filmed(amplitude=0.0)
    state = fitted(flight, truth)
    assert np.ptp(state.body.keypoints(state.postures())[:, 3, 2]) < 0.1
    assert errors_deg(state, truth).mean() < 5


def test_hidden_frames_are_bridged_and_those_far_from_any_picture_are_flagged():
    flight, truth = filmed(frames=80, hidden=[10, 11, 12, *range(35, 60)])
    state = fitted(flight, truth)
    table = tabulate_pose(0, flight, state, 13.0).table
    assert errors_deg(state, truth)[10:13].max() < 4
    assert table["views"][10:13].tolist() == [0, 0, 0]
    assert not table["poor_fit"][:35].any()
    assert table["poor_fit"][42:53].all()


@pytest.mark.parametrize("period", [6.0, 30.0])
def test_without_a_frame_rate_the_period_comes_from_the_pictures(period):
    flight, truth = filmed(frames=round(3 * period), period=period, amplitude=0.8)
    assert estimate_period(flight) == pytest.approx(period, rel=0.1)
    state = fitted(flight, truth, period=None)
    assert errors_deg(state, truth).mean() < 5
    assert np.diff(state.cycles).mean() == pytest.approx(1 / period, rel=0.03)


@pytest.mark.parametrize("period", [6.0, 30.0])
def test_the_period_of_a_glide_is_the_time_to_fly_about_two_wingspans(period):
    flight, _ = filmed(frames=round(3 * period), period=period, amplitude=0.0)
    assert period < estimate_period(flight) < 2 * period  # it flies 1.6 wingspans in `period`


def test_the_period_of_a_brief_track_is_at_most_its_length():
    assert estimate_period(filmed(frames=6, period=30.0)[0]) == 6
    assert estimate_period(filmed(frames=2, hidden=[1])[0]) == 2.5  # no two pictures to compare
