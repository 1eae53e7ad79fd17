import cv2
import numpy as np
import pytest

from tests.footage import seen_truth, small_film, small_scene
from wingtrace.tracking.detection.blobs import ROLE, SIGN, X, Y
from wingtrace.tracking.detection.detector import BlobDetector
from wingtrace.tracking.detection.scene import Scene, VideoContext
from wingtrace.tracking.detection.shapes import measure_shapes
from wingtrace.tracking.detection.subtraction import BRIGHT, DARK
from wingtrace.tracking.detections import CLEAR


def misses_px(found, frames=range(120)):
    """From each true body to the nearest spot, and from each clear spot to the nearest body."""
    truth, lost, false = seen_truth(*small_scene()), [], []
    for frame in frames:
        spots = found[frame].spots
        apart = np.linalg.norm(
            truth.positions[truth.frames == frame, None] - spots[:, [X, Y]], axis=-1
        )
        lost += apart.min(axis=1, initial=99).tolist()
        false += apart.min(axis=0, initial=99)[spots[:, ROLE] == CLEAR].tolist()
    return np.array(lost), np.array(false)


def noisy(rng, images, noise=1.0):
    return [
        np.clip(image + rng.normal(0, noise, image.shape), 0, 255).round().astype(np.uint8)
        for image in images
    ]


def spot(x, y, height=80.0, sigma=2.5, shape=(90, 160)):
    down, across = np.indices(shape)
    return height * np.exp(-((across - x) ** 2 + (down - y) ** 2) / (2 * sigma**2))


@pytest.mark.parametrize(
    "sensor",
    [{}, {"dark": True}, {"bits": 14}, {"bits": 16, "dark": True}, {"noise": 4.0}, {"noise": 0.0}],
    ids=str,
)
def test_bodies_are_found_from_frame_0_without_a_setting(sensor):
    detector = BlobDetector()
    found = list(detector.detect(small_film(**sensor)))
    lost, false = misses_px(found)
    spots = np.concatenate([blobs.spots for blobs in found])
    signs = spots[spots[:, ROLE] == CLEAR, SIGN]
    assert np.mean(signs == (DARK if sensor.get("dark") else BRIGHT)) > 0.99
    assert np.mean(lost < 3) > 0.93
    assert np.median(lost) < 0.5
    assert np.mean(false > 12) < 0.02
    assert misses_px(found, [0])[0].max() < 3
    assert detector.scene.jumps == []


def test_the_centre_stays_on_the_body_where_the_silhouettes_would_sway():
    found, truth = list(BlobDetector().detect(small_film())), seen_truth(*small_scene())
    ours, centroids = [], []
    for frame, blobs in enumerate(found):
        patches, _ = measure_shapes(blobs, rows := np.flatnonzero(blobs.spots[:, ROLE] == CLEAR))
        for index, center in enumerate(blobs.spots[rows][:, [X, Y]]):
            centroid = (
                np.argwhere(patches.silhouette(index)).mean(axis=0)[::-1] + patches.boxes[index, :2]
            )
            for errors, point in ((ours, center), (centroids, centroid)):
                errors.append(
                    np.linalg.norm(truth.positions[truth.frames == frame] - point, axis=1).min()
                )
    assert np.median(ours) < np.median(centroids) / 3


@pytest.mark.parametrize("shutter", [3, 30, 70, 113])
def test_a_shutter_jump_costs_only_the_frozen_frames(shutter):
    found = list(BlobDetector().detect(small_film(shutter_frames=(shutter,))))
    lost, false = misses_px(found, [f for f in range(120) if not shutter <= f < shutter + 4])
    assert np.mean(lost < 3) > 0.93
    assert np.mean(false > 12) < 0.02


def test_flicker_and_a_changing_gain_are_followed(rng):
    frames = [
        (frame * (1 + 0.15 * np.sin(index / 9)) + rng.uniform(0, 12)).round().astype(np.uint8)
        for index, frame in enumerate(small_film(bad_pixels=0))
    ]
    lost, false = misses_px(list(BlobDetector().detect(frames)))
    assert np.mean(lost < 3) > 0.93
    assert np.mean(false > 12) < 0.02


def test_blinking_pixels_and_noise_are_no_animals(rng):
    images = np.full((80, 90, 160), 50.0)
    images[:, 20, 30] += 150 * (rng.random(80) < 0.3)
    assert not any(len(blobs.spots) for blobs in BlobDetector().detect(noisy(rng, images, 2.0)))


def test_dark_animals_that_come_late_are_noticed(rng):
    images = [150 - spot(4 * (frame - 90), 40) for frame in range(125)]
    found = list(BlobDetector().detect(noisy(rng, images)))
    assert [blobs.spots[0, X] for blobs in found[94:]] == pytest.approx(
        4 * np.arange(4, 35), abs=0.2
    )


def test_a_slow_animal_is_not_learned_as_background(rng):
    frames = noisy(rng, [40 + spot(30 + frame / 5, 45, sigma=7) for frame in range(450)])
    found = list(
        BlobDetector(
            Scene(None, VideoContext(lambda count: frames[:: len(frames) // count]))
        ).detect(frames)
    )
    assert [blobs.spots[0, X] for blobs in found] == pytest.approx(30 + np.arange(450) / 5, abs=0.5)


def test_touching_animals_get_a_centre_and_a_patch_each(rng):
    images = [30 + spot(3 * f + 10, 40) + spot(3 * f + 17, 47, 70) for f in range(40)]
    blobs = list(BlobDetector().detect(noisy(rng, images)))[20]
    patches, measures = measure_shapes(blobs, np.arange(2))
    assert len(blobs.boxes) == 1
    assert blobs.spots[:, [X, Y]] == pytest.approx(np.array([[70, 40], [77, 47]]), abs=0.3)
    assert patches.touching.all()
    assert not np.any(patches.silhouette(0) & patches.silhouette(1))
    assert measures["area_px"] == pytest.approx(patches.silhouette(0).sum(), rel=0.15)


def test_the_ellipse_and_the_patch_are_those_drawn(rng):
    images = [
        cv2.ellipse(np.full((90, 160), 30.0), ((20.0 + 3 * f, 45.0), (30, 12), 35), 130, -1)
        for f in range(40)
    ]
    images = [np.full((90, 160), 30.0)] * 60 + images
    blobs = list(BlobDetector().detect(noisy(rng, images)))[80]
    patches, measures = measure_shapes(blobs, np.flatnonzero(blobs.spots[:, ROLE] == CLEAR))
    assert [
        measures[key].item() for key in ("length_px", "breadth_px", "angle_deg")
    ] == pytest.approx([31, 13, 35], abs=1.5)
    left, top, width, height = patches.boxes[0]
    drawn = images[80][top : top + height, left : left + width] - 30
    assert np.abs(patches.grey(0) / 255 * patches.contrasts[0] - drawn).max() < 5


def test_an_animal_that_hovers_from_the_first_frame_is_seen_there(rng):
    places = 30 + np.maximum(np.arange(150) - 90, 0)
    frames = noisy(rng, [40 + spot(x, 45) for x in places])
    found = BlobDetector(
        Scene(None, VideoContext(lambda count: frames[:: 150 // count], 150))
    ).detect(frames)
    assert [blobs.spots[0, X] for blobs in found] == pytest.approx(places, abs=0.5)
