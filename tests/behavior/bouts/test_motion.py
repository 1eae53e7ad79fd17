import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.routines import FPS, KEYPOINTS, as_tracks, routine
from wingtrace.behavior.bouts.features.keypoints import gather_keypoints
from wingtrace.behavior.bouts.features.motion import ExtraFeatures, SignalExtractor
from wingtrace.core.bouts import EVERY_TRACK

WINGED = ("head", "tail", "left_tip", "right_tip")


def sensed(*points, keypoints=KEYPOINTS, fps=FPS, by_animal=True, extras=None):
    animals = gather_keypoints(as_tracks(*points, keypoints=keypoints), keypoints, fps)
    return SignalExtractor.of([animals], keypoints, by_animal).signals(
        animals, [extras] if extras else []
    )


def flyer(frames=400, hertz=8.0, fps=200.0):
    time = np.arange(frames) / fps
    stroke = 0.7 * np.sin(2 * np.pi * hertz * time)
    tips = [
        np.column_stack([0 * time, side * 0.2 * np.cos(stroke), 0.2 * np.sin(stroke)])
        for side in (1, -1)
    ]
    body = np.stack(
        [np.tile([0.05, 0, 0], (frames, 1)), np.tile([-0.05, 0, 0], (frames, 1)), *tips], axis=1
    )
    return body + time[:, None, None] * [3.0, 0, 0.5]


@settings(max_examples=6)
@given(
    st.floats(0, 6.3), st.floats(-1e6, 1e6), st.sampled_from([0.01, 30.0]), st.sampled_from([1, -1])
)
def test_signals_ignore_place_heading_size_and_mirroring(angle, shift, scale, mirror):
    pair = routine(0, 200)[0], routine(1, 200)[0] + 40
    turn = (
        scale
        * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        * [1, mirror]
    )
    before, after = sensed(*pair), sensed(*(points @ turn.T + shift for points in pair))
    assert list(before.values) == list(after.values)
    for name, values in before.values.items():
        np.testing.assert_allclose(after.values[name], values, rtol=0.02, atol=0.02, err_msg=name)


def test_the_front_is_the_end_that_leads_whatever_it_is_called():
    animals = gather_keypoints(as_tracks(routine(0)[0][:, ::-1], keypoints="abc"), "abc", FPS)
    assert SignalExtractor.of([animals], "abc", True).skeleton.axis == [0, 2]


def test_a_flyer_has_its_wingbeat_and_its_speeds_in_body_lengths():
    middle = {
        name: own[100:300]
        for name, own in sensed(flyer(), keypoints=WINGED, fps=200).values.items()
    }
    assert middle["wingbeat frequency in 1 s"] == pytest.approx(8, rel=0.03)
    assert middle["wingbeat amplitude in 1 s"] == pytest.approx(0.7 / 2**0.5, rel=0.02)
    assert middle["forward speed"] == pytest.approx(30, rel=1e-3)
    assert middle["climb"] == pytest.approx(5, rel=1e-3)
    assert middle["bank"] == pytest.approx(0, abs=1e-3)


def test_one_that_follows_faces_the_one_that_flees():
    leader = flyer()[:, :2] * [1, 1, 0]
    signals = sensed(leader, leader - [0.4, 0, 0], keypoints=WINGED[:2], fps=200)
    assert signals.values["facing angle"][[50, 450]] == pytest.approx([np.pi, 0], abs=0.01)
    assert signals.values["neighbour's distance"] == pytest.approx(4, rel=1e-3)
    assert signals.values["head to neighbour's tail"][[50, 450]] == pytest.approx([5, 3], rel=1e-3)


def test_a_group_looks_the_same_whoever_is_who():
    one, other = routine(0, 200)[0], routine(1, 200)[0]
    other[150:] = np.nan
    first, second = sensed(one, other, by_animal=False), sensed(other, one, by_animal=False)
    assert first.rows.frames.tolist() == list(range(200))
    for name, values in first.values.items():
        np.testing.assert_allclose(second.values[name], values, rtol=0.02, atol=0.02, err_msg=name)
    assert np.isnan(first.values["neighbour's distance, least"][150:]).all()


def test_short_gaps_are_bridged_and_long_absences_left_out():
    points = routine(0)[0]
    points[20:25, 0] = points[100:140] = points[300:600] = np.nan
    animals = gather_keypoints(as_tracks(points), KEYPOINTS, FPS)
    assert animals.rows.frames.tolist() == [*range(300), *range(600, 900)]
    assert np.flatnonzero(np.isnan(animals.points[0, 0])).tolist() == list(range(100, 140))
    assert animals.seen[22] == pytest.approx(2 / 3)


def test_extra_features_are_joined_on_frame_and_track():
    pair = routine(0, 50)[0], routine(1, 50)[0]
    own = ExtraFeatures(["wind"], np.array([1, 0]), np.array([3, 7]), np.array([[1.5], [2.5]]))
    joined = sensed(*pair, extras=own).values["extra: wind"]
    assert {row: joined[row] for row in np.flatnonzero(np.isfinite(joined))} == {7: 2.5, 53: 1.5}
    shared = ExtraFeatures(["wind"], np.array([EVERY_TRACK]), np.array([3]), np.array([[1.5]]))
    assert np.flatnonzero(sensed(*pair, extras=shared).values["extra: wind"] == 1.5).tolist() == [
        3,
        53,
    ]
