"""Frames to tracks in one camera, for each thing that outdoor footage does."""

from dataclasses import replace

import cv2
import numpy as np
import pandas as pd
import pytest

from tests.footage import small_scene
from wingtrace.core.choices import Polarity
from wingtrace.core.tracks import Tracks
from wingtrace.simulate.scoring import score
from wingtrace.simulate.thermal import Sensor, film
from wingtrace.simulate.weather import Weather, image_motion, move_pixels
from wingtrace.tracking.detection.detector import BlobDetector
from wingtrace.tracking.detection.scene import Scene, SearchSettings
from wingtrace.tracking.feeds import VideoFeed
from wingtrace.tracking.linking.linker import Linker
from wingtrace.tracking.tracker import Tracker

SHAPE = 240, 320


def follow(frames, **search):
    """The kept tracks' table, and the rejected tracks' reasons."""
    search = SearchSettings(**search)
    feed = VideoFeed(enumerate(BlobDetector(Scene(search)).detect(frames)))
    tracker = Tracker(
        ["cam1"],
        ["center"],
        None,
        20,
        linker=lambda: Linker(20, search.keeps_resting, search.sensitivity),
    )
    windows = list(tracker.track([feed]))
    reasons = {reason for window in windows for reason in window.cameras[0].rejected.reasons}
    return pd.concat([window.tracks.table for window in windows]), reasons


def texture(rng, shape=SHAPE, contrast=20.0):
    layers = [cv2.GaussianBlur(rng.normal(size=shape), (0, 0), blur) for blur in (1.2, 3, 8)]
    return 110 + contrast * sum(layer / layer.std() for layer in layers) / np.sqrt(3)


def sky(shape=SHAPE):
    return np.linspace(130, 170, shape[0])[:, None] + np.zeros(shape)


def with_bird(ground, x, y, span, beat=0.0, grey=20.0):
    """A body and two wings, seen from the front; `beat` is their phase."""
    cover = np.zeros(ground.shape, np.uint8)
    cv2.ellipse(cover, ((x, y), (0.3 * span, 0.3 * span), 0), 255, -1, cv2.LINE_AA)
    for side in (-1, 1):
        angle = 0.7 * np.sin(beat)
        middle = x + side * 0.25 * span * np.cos(angle), y - 0.25 * span * np.sin(angle)
        wing = middle, (0.5 * span, 0.14 * span), -side * np.degrees(angle)
        cv2.ellipse(cover, wing, 255, -1, cv2.LINE_AA)
    return ground + cv2.GaussianBlur(cover / 255, (0, 0), 0.6) * (grey - ground)


def with_speck(ground, x, y, contrast, sigma=0.8):
    down, across = (
        np.exp(-((np.arange(n) - at) ** 2) / (2 * sigma**2))
        for n, at in zip(ground.shape, (y, x), strict=True)
    )
    return ground + contrast * np.outer(down, across)


def filmed(rng, images, noise=1.0):
    return [
        np.clip(image + noise * rng.standard_normal(image.shape, np.float32), 0, 255)
        .round()
        .astype(np.uint8)
        for image in images
    ]


def assert_one_track_along(table, path, reach_px, share=0.95):
    """`path` is (frames, 2), with NaN where the animal is out of view."""
    assert table["track"].nunique() == 1
    apart = np.hypot(*(table[["x", "y"]].to_numpy() - np.asarray(path)[table["frame"]]).T)
    assert np.sum(apart < reach_px) >= share * np.isfinite(np.asarray(path)[:, 0]).sum()


@pytest.mark.parametrize(
    "weather",
    [
        {"ground": 0.6, "shake_px": 0.5},
        {"ground": 0.6, "shake_px": 2},
        {"ground": 0.6, "drift_px": 8},
        {"ground": 0.6, "pan_px": 1},
        {"ground": 0.5, "sway_px": 2},
        {"ground": 0.5, "exposure_steps": (30, 80)},
        {"cloud": 40},
        {"dark_share": 0.5},
        {"rotor": True, "rotor_hz": 1, "clock": True},
        {"banding": 2},
    ],
    ids=str,
)
def test_bats_keep_their_tracks_in_any_weather(rng, weather):
    (rig, flock), weather = small_scene(), Weather(**weather)
    sensor = Sensor(noise=0, bad_pixels=0) if weather.banding else None
    table, _ = follow(film(rng, flock, rig.cameras[0], sensor, weather))
    motion = image_motion(weather, rig.cameras[0], flock.frame_count)
    x, y = move_pixels(motion[flock.frames], rig.project(flock.positions)[0]).T
    truth = pd.DataFrame({"frame": flock.frames, "track": flock.tracks, "x": x, "y": y})
    truth = truth.query("0 <= x <= 399 and 0 <= y <= 319").assign(keypoint="center")
    verdict = score(Tracks(table), Tracks(truth.astype({"keypoint": "category"})), 6)
    assert verdict.idf1 > 0.93


@pytest.mark.parametrize("shade", [Polarity.BRIGHT, Polarity.DARK])
def test_only_the_shade_that_is_asked_for_is_found(rng, shade):
    images = [with_speck(with_speck(sky(), 4 * f, 60, 50), 4 * f, 180, -50) for f in range(70)]
    table, _ = follow(filmed(rng, images), animals=shade)
    y = 60 if shade is Polarity.BRIGHT else 180
    assert_one_track_along(table, [(4 * f, y) for f in range(70)], 1)


@pytest.mark.parametrize("is_textured", [False, True])
@pytest.mark.parametrize(("span", "speed"), [(20, 0.05), (20, 4), (200, 0.5), (200, 6)])
def test_animals_of_any_size_and_pace_get_one_track(rng, is_textured, span, speed):
    ground, count = texture(rng) if is_textured else sky(), 50 if speed > 1 else 100
    path = [(160 + speed * (f - count / 2) * (0.4 if span > 100 else 1), 120) for f in range(count)]
    images = [with_bird(ground, *at, span, 0.7 * f) for f, at in enumerate(path)]
    assert_one_track_along(follow(filmed(rng, images))[0], path, 0.3 * span, 0.9)


def test_a_large_bird_that_crosses_in_a_few_frames_is_followed(rng):
    ground = sky((540, 1280)).round()
    path = np.array([(135.0 * (f - 20), 200 + 2 * f) for f in range(45)])
    frames = filmed(rng, [with_bird(ground, *at, 200, f) for f, at in enumerate(path)], 0)
    path[(path[:, 0] < 50) | (path[:, 0] > 1230)] = np.nan
    assert_one_track_along(follow(frames)[0], path, 40)


def test_a_speck_too_faint_for_a_short_path_is_kept_for_a_long_one(rng):
    path = [(20 + 1.5 * f, 120 + 20 * np.sin(f / 30)) for f in range(150)]
    frames = filmed(rng, [with_speck(sky(), *at, 7) for at in path])
    assert_one_track_along(follow(frames)[0], path, 2, 0.9)
    short, reasons = follow(frames[:14])
    assert short.empty
    assert reasons
    assert follow(frames[:14], sensitivity=4)[0]["track"].nunique() == 1


@pytest.mark.parametrize("is_textured", [False, True])
def test_an_animal_that_lands_keeps_its_track_while_it_sits(rng, is_textured):
    ground = texture(rng, (120, 160)) if is_textured else sky((120, 160))
    path = [(80 - 0.03 * max(50 - f, 0) ** 2, 60) for f in range(1000)]
    images = (with_bird(ground, *at, 16, 0.7 * min(f, 50)) for f, at in enumerate(path))
    assert_one_track_along(follow(filmed(rng, images))[0], path, 4)


def test_an_animal_that_sits_from_the_start_leaves_no_ghost(rng):
    path = [(100 + 0.03 * max(f - 100, 0) ** 2, 120) for f in range(180)]
    images = [with_bird(sky(), *at, 16, 0.7 * max(f, 100)) for f, at in enumerate(path)]
    assert_one_track_along(follow(filmed(rng, images))[0], path, 3)


def test_an_empty_view_shows_an_animal_that_never_moves_before_texture(rng):
    ground = texture(rng)
    frames = filmed(rng, [with_bird(ground, 160, 120, 20, grey=60)] * 60)
    assert follow(frames)[0].empty
    table, _ = follow(frames, background=filmed(rng, [ground])[0])
    assert_one_track_along(table, [(160, 120)] * 60, 3)


def test_a_followed_bird_is_kept_and_dust_on_the_lens_is_not(rng):
    world = np.vstack([sky((140, 800)), texture(rng, (100, 800))])
    views = (with_speck(world[:, 5 * f : 5 * f + 320], 60, 40, -40, 2) for f in range(90))
    images = [with_bird(view, 170, 70, 24, 0.7 * f) for f, view in enumerate(views)]
    table, reasons = follow(filmed(rng, images))
    assert_one_track_along(table, [(170, 70)] * 90, 5)
    assert "still" in reasons


def test_no_track_goes_on_across_a_cut(rng):
    views = texture(rng), texture(rng)
    images = [with_bird(views[f >= 45], 20 + 3 * f, 120, 16, 0.7 * f) for f in range(90)]
    spans = follow(filmed(rng, images))[0].groupby("track")["frame"].agg(["min", "max"])
    assert spans.to_numpy().tolist() == [[0, 44], [45, 89]]


def test_waves_hide_no_animal_above_them_and_give_no_track(rng):
    swells = [texture(rng, (400, 800), 12) for _ in range(2)]
    path = [(20 + 2.5 * f, 60) for f in range(110)]
    images = [
        np.vstack(
            [
                sky((120, 320)),
                (
                    swells[0][f : f + 360 : 3, 2 * f : 2 * f + 320][:96]
                    + swells[1][: 96 * 3 : 3, 300 - f : 620 - f]
                )
                / 2,
            ]
        )
        for f in range(110)
    ]
    frames = filmed(
        rng, [with_speck(image, *at, 12) for image, at in zip(images, path, strict=True)]
    )
    assert_one_track_along(follow(frames)[0], path, 1)


def test_a_clock_and_a_rotor_alone_give_no_track(rng):
    rig, flock = small_scene()
    flock = replace(flock, positions=flock.positions + 1000)
    table, reasons = follow(
        film(rng, flock, rig.cameras[0], None, Weather(rotor=True, rotor_hz=1, clock=True))
    )
    assert table.empty
    assert "attached" in reasons


@pytest.mark.parametrize("span", [16, 60])
def test_a_tethered_animal_is_found_by_wings_that_never_leave_their_place(rng, span):
    ground = texture(rng, contrast=10)
    images = [with_bird(ground, 160, 120, span * (0.8 + 0.2 * np.sin(0.9 * f))) for f in range(80)]
    assert_one_track_along(follow(filmed(rng, images))[0], [(160, 120)] * 80, 0.2 * span)


def test_a_bird_is_followed_through_a_pan_of_a_tenth_of_the_frame_each_frame(rng):
    world, path = texture(rng, (240, 2400)), [(40 + 4 * f, 120) for f in range(60)]
    images = [with_bird(world[:, 32 * f : 32 * f + 320], *path[f], 16, f) for f in range(60)]
    assert_one_track_along(follow(filmed(rng, images))[0], path, 4, 0.9)


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 40), (17, 33), (64, 5)])
def test_tiny_frames_give_no_track(rng, shape):
    assert follow(filmed(rng, [sky(shape)] * 30))[0].empty
