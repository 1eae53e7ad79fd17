import numpy as np
import pytest

from tests.movers import acted, blob
from wingtrace.behavior.video_features import encoders, points
from wingtrace.behavior.video_features.encoders import ENCODERS, MARGIN, Block
from wingtrace.behavior.video_features.framing import Framing, Levels


def test_histograms_equal_the_obvious_sums(rng):
    across, down = rng.normal(size=(2, 12, 18)).astype(np.float32)
    y, x = np.mgrid[:12, :18] + 0.5
    turn = np.arctan2(down, across) * 8 / (2 * np.pi)
    expected = np.zeros((3, 4, 8))
    for row, column, direction in np.ndindex(expected.shape):
        apart = y / 6 - row, x / 6 - column, (turn - direction + 4) % 8 - 4
        shares = np.prod([np.maximum(1 - np.abs(own), 0) for own in apart], axis=0)
        expected[row, column, direction] = (shares * np.hypot(across, down)).sum() / 36
    assert encoders.histograms(across, down, 4, 2 * np.pi, np.inf) == pytest.approx(
        expected, abs=1e-3
    )


def test_hof_points_the_way_that_things_move_and_hog_ignores_the_shade():
    volume = np.array([blob(24, 20 + 2 * t) for t in range(3)], np.uint8)
    flow = points.optical_flow(volume)
    assert flow[1, 27, 24] == pytest.approx([0, 2], abs=0.3)
    assert encoders.compute_hof(flow[1], 4).sum(axis=(0, 1)).argmax() == 2
    assert encoders.compute_hog(255 - volume[0], 4) == pytest.approx(
        encoders.compute_hog(volume[0], 4), abs=0.02
    )


def test_harris_finds_where_and_when_a_blob_turns_back():
    volume = np.array([blob(36 - 1.0 * abs(t - 25), 20, 3) for t in range(50)], np.uint8)
    found = points.find_harris_points(volume, points.optical_flow(volume), range(8, 42))
    t, y, x = found.places.T
    assert len(t) > 1
    assert np.abs(t - 25).max() <= 5
    assert (np.median(y), np.median(x)) == pytest.approx((20, 35), abs=3)


def test_cuboids_lie_on_what_flickers():
    steady, flickering = blob(12, 12), blob(34, 30) - 30
    volume = np.array([steady + flickering * (t % 6 < 3) for t in range(30)], np.uint8)
    found = points.find_cuboid_points(volume, range(30))
    assert len(found.places)
    assert np.abs(found.places[:, 1:] - [30, 34]).max() <= 2


def test_noise_has_no_interest_points(rng):
    volume = acted(rng, "sleep")
    assert not len(points.find_harris_points(volume, points.optical_flow(volume), range(30)).places)
    assert not len(points.find_cuboid_points(volume, range(30)).places)


@pytest.mark.parametrize("kind", ENCODERS)
def test_a_video_in_blocks_gives_the_features_of_the_whole(kind, rng, monkeypatch):
    monkeypatch.setattr(encoders, "_BLOCK_FRAMES", 25)
    volume = np.concatenate([acted(rng, action) for action in ("sway", "bounce", "swell")])
    whole = Block(volume, range(90))
    encoder = ENCODERS[kind].from_state(ENCODERS[kind].fit([whole], 0).arrays)
    rows, blocks = zip(
        *encoders.split_into_blocks(([(0, *o)] for o in enumerate(volume)), MARGIN), strict=True
    )
    assert np.concatenate(rows).tolist() == list(range(90))
    assert max(len(block.volume) for block in blocks) <= 25 + 2 * MARGIN
    expected = encoder.encode(whole)
    assert expected.shape == (90, len(encoder.names))
    assert expected.std(axis=0).min() > 0
    assert np.vstack(list(map(encoder.encode, blocks))) == pytest.approx(expected, abs=1e-3)


def test_streams_end_when_their_animal_leaves():
    picture = np.zeros((2, 2), np.uint8)
    frames = [[(7, 0, picture)], [(7, 1, picture), (8, 5, picture)], [(8, 6, picture)]]
    assert [rows.tolist() for rows, _ in encoders.split_into_blocks(frames, 3)] == [[0, 1], [5, 6]]


def test_a_crop_is_centred_and_repeats_the_edge():
    frame = np.add.outer(100 * np.arange(60), np.arange(80)).astype(np.uint16)
    framing = Framing((24, 24), 24)
    assert framing.cut(frame, np.array([40.0, 30.0]))[12, 12] == 3040
    assert (framing.cut(frame, np.array([-90.0, 59.0]))[12:] == 5900).all()


def test_levels_make_a_dim_16_bit_video_look_like_a_bright_one(rng):
    bright = acted(rng, "sway")[0]
    dim = 20_000 + 3 * bright.astype(np.uint16)
    dim[5, 5] = 65535
    one, other = (Levels.of([own]).applied(own).astype(int) for own in (bright, dim))
    assert np.abs(one - other)[6:].max() <= 1
