import numpy as np
import pytest

from tests.footage import detected, seen_truth, tracked
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.rigs import field_rig
from wingtrace.simulate.scoring import score
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.linking.linker import Linker


def linked(rng, *paths):
    """The track numbers along each (frames, 2) path, without its NaN rows."""
    frames, owners = np.nonzero(np.isfinite(np.array(paths)[..., 0].T))
    centers = rng.normal(np.array(paths)[owners, frames], 0.3)
    tracks = Linker(20).link(Detections.from_points(frames, centers)).tracks
    return [set(tracks[owners == owner].tolist()) for owner in range(len(paths))]


def flight(start, velocity, frames=80):
    return np.add(start, np.outer(np.arange(frames), velocity), dtype=float)


@pytest.mark.parametrize("fps", [25, 131.5, 800])
def test_a_crowd_is_followed_at_any_frame_rate(rng, fps):
    rig, flock = field_rig(rng, 1), simulate_emergence(rng, 30, 200, fps)
    tracks, _ = tracked(None, detected(rng, rig, flock, clutter=3))
    assert score(tracks, seen_truth(rig, flock), 5).idf1 > 0.95


def test_paths_that_cross_and_merge_keep_their_numbers(rng):
    one, other = flight((0, 100), (5, 1)), flight((0, 180), (5, -1))
    other[37:44] = np.nan
    assert linked(rng, one, other) in ([{0}, {1}], [{1}, {0}])


def test_an_animal_that_leaves_is_not_the_next_to_enter(rng):
    leaving, entering = flight((200, 100), (-6, 0)), flight((-230, 100), (6, 0))
    leaving[leaving[:, 0] < 0] = entering[entering[:, 0] < 0] = np.nan
    assert linked(rng, leaving, entering) == [{0}, {1}]


def test_what_never_moves_is_no_animal(rng):
    assert linked(rng, flight((50, 50), (0, 0)), flight((0, 90), (3, 0))) == [{-1}, {0}]


def test_frozen_frames_are_a_gap():
    steps = np.array([*range(30), *[29] * 8, *range(38, 70)])
    centers = np.stack([flight((0, 50), (5, 0))[steps], flight((400, 90), (-4, 1))[steps]], axis=1)
    found = Linker(20).link(
        Detections.from_points(np.repeat(np.arange(70), 2), centers.reshape(-1, 2))
    )
    tracks = found.tracks.reshape(70, 2)
    assert np.all(tracks[30:38] == -1)
    assert np.all(np.delete(tracks, range(30, 38), axis=0) == tracks[0])
