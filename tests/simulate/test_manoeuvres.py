import numpy as np
import pandas as pd
import pytest

from wingtrace.body.model import KEYPOINTS
from wingtrace.calib.alignment import GRAVITY
from wingtrace.core.bouts import UNSCORED, Bouts
from wingtrace.core.tracks import Label, Tracks
from wingtrace.simulate.manoeuvres import BEHAVIORS, simulate_manoeuvres
from wingtrace.simulate.rigs import field_rig
from wingtrace.simulate.scoring import transfer_bouts
from wingtrace.simulate.thermal import film

BATS, FRAMES, FPS = 3, 1000, 80.0


@pytest.fixture(scope="module")
def flight():
    return simulate_manoeuvres(np.random.default_rng(4), BATS, FRAMES, FPS)


@pytest.fixture(scope="module")
def measured(flight):
    """A row for each whole bout: medians of what an observer would measure in it."""
    flock, bouts = flight
    positions = flock.positions.reshape(FRAMES, BATS, 3)
    velocity = np.gradient(positions, axis=0) * FPS
    speed = np.linalg.norm(velocity, axis=-1)
    course = np.unwrap(np.arctan2(velocity[..., 1], velocity[..., 0]), axis=0)
    turning = np.gradient(course, axis=0) * FPS
    axes = flock.world_from_body.reshape(FRAMES, BATS, 3, 3)
    bank = np.arctan2(axes[..., 2, 1], axes[..., 2, 2])
    tips = flock.keypoints()[:, KEYPOINTS.index("left_tip")].reshape(FRAMES, BATS, 3)
    raised = np.sum((tips - positions) * axes[..., 2], axis=-1)
    apart = positions[:, None] - positions[:, :, None]
    distance = np.linalg.norm(apart, axis=-1) + 99 * np.eye(BATS)
    facing = np.sum(apart * (velocity / speed[..., None])[:, :, None], axis=-1) / distance
    rows = []
    for bout in bouts.table.query("start > 0 and stop < @FRAMES").itertuples():
        own = np.s_[bout.start : bout.stop, bout.track]
        rows.append(
            {
                "behavior": bout.behavior,
                "seconds": (bout.stop - bout.start) / FPS,
                "speed": np.median(speed[own]),
                "climb_deg": np.degrees(np.median(np.arcsin(velocity[..., 2] / speed)[own])),
                "bank_deg": np.degrees(np.median(abs(bank[own]))),
                "sideways_g": np.median(abs(turning * speed)[own]) / GRAVITY,
                "leans_inward": np.median(-(bank * turning)[own]) > 0,
                "stroke_m": np.subtract(*np.quantile(raised[own], [0.75, 0.25])),
                "following": ((facing[own] > 0.6) & (distance[own] < 2.5)).mean(axis=0).max(),
            }
        )
    return pd.DataFrame(rows)


@pytest.mark.parametrize(
    ("behavior", "meaning"),
    [
        ("flap", "stroke_m > 0.07 and bank_deg < 17 and sideways_g < 0.3 and climb_deg > -8"),
        ("glide", "stroke_m < 0.025 and bank_deg < 17 and -14 < climb_deg < 0"),
        ("turn", "bank_deg > 30 and sideways_g > 0.5 and leans_inward"),
        ("dive", "climb_deg < -28"),
        ("chase", "following > 0.6 and stroke_m > 0.07"),
    ],
)
def test_each_label_means_what_it_says(measured, behavior, meaning):
    own = measured[measured["behavior"] == behavior]
    assert len(own) >= 4
    assert own.query(f"not ({meaning})").to_dict("records") == []
    assert np.ptp(own["seconds"]) > 0.15


def test_speed_gives_no_behaviour_away(measured):
    speeds = measured.groupby("behavior")["speed"]
    assert speeds.max().min() > speeds.min().max() + 0.3


def test_every_bat_has_one_behaviour_in_every_frame(flight):
    bouts = flight[1]
    assert (bouts.behaviors, bouts.frame_count, bouts.fps) == (BEHAVIORS, FRAMES, FPS)
    for track in range(BATS):
        own = bouts.table[bouts.table["track"] == track]
        assert [*own["start"], FRAMES] == [0, *own["stop"]]


def test_flights_are_smooth_and_keep_apart(flight):
    positions = flight[0].positions.reshape(FRAMES, BATS, 3)
    assert np.linalg.norm(np.diff(positions, 2, axis=0), axis=-1).max() * FPS**2 < 7 * GRAVITY
    assert np.linalg.norm(positions - np.roll(positions, 1, axis=1), axis=-1).min() > 0.15


def test_the_bats_stay_in_view_and_can_be_filmed(flight, rng):
    flock, rig = flight[0], field_rig(rng, range_m=6.5, size=(640, 448), view_deg=50)
    assert len(flock.truth(rig)) == BATS * FRAMES
    image = next(film(rng, flock, rig.cameras[1]))
    x, y = rig.project(flock.positions[:BATS])[1].round().astype(int).T
    assert np.all(image[y, x] > np.median(image[y], axis=1) + 40)


def test_a_seed_fixes_the_flight_even_of_a_lone_bat():
    (one, bouts), (same, _), (other, _) = (
        simulate_manoeuvres(np.random.default_rng(seed), 1, 200) for seed in (0, 0, 1)
    )
    assert np.array_equal(one.positions, same.positions)
    assert not np.allclose(one.positions, other.positions)
    assert "chase" not in set(bouts.table["behavior"])


def test_keypoint_tracks_hold_each_bats_keypoints(flight):
    tracks = flight[0].keypoint_tracks()
    assert (tracks.keypoints, tracks.length) == (list(KEYPOINTS), FRAMES)
    own = tracks.table.query("track == 2 and keypoint == 'left_wrist'")
    assert np.array_equal(own[["x", "y", "z"]], flight[0].keypoints()[2::BATS, 2])
    assert np.allclose(own["time"], np.arange(FRAMES) / FPS)


def test_bouts_follow_a_track_that_changes_animal_breaks_and_strays():
    true = np.tile([[0.0, 0, 0], [1, 0, 0]], (10, 1, 1))
    bouts = Bouts.of(["flap", "dive", "turn"], [0, 3, 0], [3, 10, 10], [0, 0, 1])
    path = np.concatenate([true[:5, :1], true[5:, 1:]]) + 0.01
    path[7], path[9] = np.nan, 5.0
    truth = Tracks.from_grid([Label("center", 0), Label("center", 1)], true)
    carried = transfer_bouts(bouts, truth, Tracks.from_grid([Label("center", 8)], path))
    assert carried.table.values.tolist() == [
        ["flap", 0, 3, 8],
        ["dive", 3, 5, 8],
        ["turn", 5, 7, 8],
        ["turn", 8, 9, 8],
        [UNSCORED, 9, 10, 8],
    ]
