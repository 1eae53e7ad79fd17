import numpy as np
import pytest

from tests.footage import seen_truth, small_film, small_scene
from wingtrace.calib.alignment import GRAVITY
from wingtrace.core.tracks import Tracks
from wingtrace.simulate import anatomy
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.rigs import field_rig
from wingtrace.simulate.scoring import score


def test_about_as_many_bats_are_in_view_as_asked(rng):
    assert len(simulate_emergence(rng, 60, 400).truth(field_rig(rng))) / 400 == pytest.approx(
        60, rel=0.15
    )


def test_wings_fold_on_the_upstroke():
    cycles = np.arange(100) / 100
    tips = anatomy.keypoints(cycles, np.full(100, 0.8))[:, 3]
    level = np.abs(tips[:, 2]) < 0.08
    rising = np.gradient(tips[:, 2]) > 0
    assert tips[level & ~rising, 1].mean() == pytest.approx(0.5, abs=0.03)
    assert tips[level & rising, 1].mean() < 0.8 * 0.5


def test_bats_bank_into_their_turns(rng):
    flock = simulate_emergence(rng, 5, 300)
    rows = flock.tracks == np.bincount(flock.tracks).argmax()
    trend = np.apply_along_axis(np.convolve, 0, flock.positions[rows], np.hanning(41) / 20, "valid")
    pull = np.diff(trend, 2, axis=0) * flock.fps**2 + [0, 0, GRAVITY]
    left = flock.world_from_body[rows][21:-21, :, 1]
    assert np.std(np.sum(pull * left, axis=1)) < 0.6 * np.std(GRAVITY * left[:, 2])


def test_the_film_shows_each_body_where_the_truth_has_it():
    truth, frames = seen_truth(*small_scene()), np.array(small_film())
    x, y = truth.positions.round().astype(int).T
    assert np.quantile(frames[truth.frames, y, x] - np.median(frames, axis=0)[y, x], 0.05) > 20


def test_idf1_counts_a_swap_a_gap_and_a_ghost():
    truth = small_scene()[1].truth(small_scene()[0])
    two = (
        truth.table.groupby("track").filter(lambda rows: len(rows) >= 40).groupby("track").head(40)
    )
    two = two[two["track"].isin(two["track"].unique()[:2])]
    late = two.groupby("track").cumcount() >= 30
    swapped = two.assign(
        track=np.where(late, two["track"].unique().sum() - two["track"], two["track"])
    )
    assert score(Tracks(two), Tracks(two), 0.01).idf1 == 1
    assert score(Tracks(swapped), Tracks(two), 0.01).idf1 == 0.75
    assert score(Tracks(two[~late]), Tracks(two), 0.01).idf1 == pytest.approx(120 / 140)
    assert score(Tracks(two.assign(z=two["z"] + late)), Tracks(two), 0.01).idf1 == 0.75
