import io
import json
from dataclasses import replace

import cv2
import numpy as np
import pytest

from wingtrace.core.errors import InputError
from wingtrace.core.landmarks import CANDIDATES, LabelledImages, Peaks
from wingtrace.core.state import ModelState
from wingtrace.pose3d.landmarks.methods import Training
from wingtrace.pose3d.landmarks.parts.features import STEP, rotation_2d
from wingtrace.pose3d.landmarks.parts.training import MixtureFinder, PartsFinder
from wingtrace.render.part_votes import FIRED, VOTED

AMPLE = Training(minutes=60)


def creatures(count, seed, turning=0.0, size=(150, 130)):
    """A body with a round head, a pair of feelers and one swinging wing."""
    rng, images, poses = np.random.default_rng(seed), [], []
    for _ in range(count):
        swing = rng.uniform(-8, 8)
        upright = np.array([[25, 0], [-25, 0], [swing, 28], [38, -14], [38, 14], [0, 0]])
        centre = rng.uniform(50, np.array(size) - 50)
        points = upright @ rotation_2d(rng.uniform(-turning, turning)).T + centre
        head, tail, tip, left, right, middle = np.rint(16 * points).astype(int).tolist()
        image = np.full(size[::-1], 190, np.uint8)
        for start, end, width in [
            (head, tail, 7),
            (middle, tip, 4),
            (head, left, 1),
            (head, right, 1),
        ]:
            cv2.line(image, start, end, 70, width, cv2.LINE_AA, 4)
        cv2.circle(image, head, 16 * 7, 30, -1, cv2.LINE_AA, 4)
        images.append(image + rng.integers(0, 6, image.shape, np.uint8))
        poses.append(points[:3])
    names = [f"{row:02}.png" for row in range(count)]
    return LabelledImages(
        ("head", "tail", "tip"), images, names, np.array(poses), np.zeros((count, 3), bool)
    )


def found(finder, images):
    return Peaks.joined(list(finder.find(images)))


def mean_error(finder, labelled):
    return np.linalg.norm(found(finder, labelled.images).best - labelled.points, axis=-1).mean()


@pytest.fixture(scope="module")
def labelled():
    labelled = creatures(12, seed=1)
    labelled.points[0, 1] = labelled.points[3, 2] = labelled.points[5] = np.nan
    labelled.occluded[2, 0] = True
    return labelled


@pytest.fixture(scope="module")
def parts(labelled):
    return PartsFinder.trained(labelled, AMPLE)


def test_parts_finds_landmarks_with_a_confidence_that_means_something(parts):
    unseen = creatures(4, seed=2)
    peaks = found(parts, [*unseen.images, np.full((130, 150), 190, np.uint8)])
    assert mean_error(parts, unseen) < 1
    assert parts.state().settings["held_out_px"] < 1.5
    assert peaks.positions.shape == (5, 3, CANDIDATES, 2)
    assert peaks.confidence[:4, :, 0].min() > 0.8
    assert peaks.confidence[:4, :, 1:].max() < 0.2
    assert peaks.confidence[4].max() < 0.5


def test_the_votes_alone_point_at_the_landmarks(parts):
    unseen = creatures(1, seed=3)
    look = parts.model.search(unseen.images[0])
    one_step = 2 * STEP * look.view.pixel_px  # of the grid on which parts are sought
    nodes = [np.unravel_index(votes.argmax(), votes.shape)[::-1] for votes in look.votes]
    np.testing.assert_allclose(look.to_image(np.array(nodes)), unseen.points[0], atol=one_step)


def test_a_small_animal_in_a_large_colour_frame(parts):
    large = creatures(1, seed=4, size=(900, 700))
    assert mean_error(parts, replace(large, images=[np.dstack(large.images * 3)])) < 1


def test_an_image_smaller_than_a_patch_gives_no_confidence(parts):
    assert found(parts, [np.zeros((2, 3), np.uint8)]).confidence.max() < 0.5


def test_the_state_survives_json_and_npz(parts, labelled):
    state, file = parts.state(), io.BytesIO()
    np.savez(file, **state.arrays)
    file.seek(0)
    copy = PartsFinder.from_state(
        ModelState(json.loads(json.dumps(state.settings)), dict(np.load(file)))
    )
    before, after = found(parts, labelled.images[:1]), found(copy, labelled.images[:1])
    np.testing.assert_array_equal(after.positions, before.positions)
    np.testing.assert_array_equal(after.confidence, before.confidence)
    with pytest.raises(InputError, match="lacks 'layout_shape'"):
        PartsFinder.from_state(ModelState(state.settings, {}))


def test_the_same_seed_gives_the_same_bytes(parts, labelled):
    first, second = parts.state(), PartsFinder.trained(labelled, AMPLE).state()
    assert first.settings == second.settings
    assert all(second.arrays[name].tobytes() == a.tobytes() for name, a in first.arrays.items())


def test_the_picture_shows_parts_and_votes(parts, labelled):
    picture = parts.draw_votes(labelled.images[1])
    for panel in np.array_split(picture[:-30], 3, axis=1):
        assert (panel == FIRED).all(axis=-1).any()
        assert (panel == VOTED).all(axis=-1).any()


@pytest.mark.parametrize("training", [Training(1e-9), Training(60, should_stop=lambda: True)])
def test_stopping_at_once_leaves_a_working_mixture(labelled, training):
    finder = PartsFinder.trained(labelled, training)
    settings = finder.state().settings
    assert (settings["auxiliary_parts"], settings["held_out_px"]) == (0, None)
    assert mean_error(finder, creatures(2, seed=2)) < 1
    assert not (finder.draw_votes(labelled.images[0])[:-30] == VOTED).all(axis=-1).any()


def test_mixture_follows_an_animal_that_faces_any_way():
    finder = MixtureFinder.trained(creatures(8, seed=5, turning=np.pi), AMPLE)
    assert mean_error(finder, creatures(6, seed=6, turning=np.pi)) < 1.5


def test_one_landmark_in_five_images():
    def head_only(full):
        return LabelledImages(
            ("head",), full.images, full.names, full.points[:, :1], full.occluded[:, :1]
        )

    finder = PartsFinder.trained(head_only(creatures(5, seed=7)), AMPLE)
    assert mean_error(finder, head_only(creatures(3, seed=8))) < 1


def test_bad_input_is_refused(parts, labelled):
    tailless = replace(labelled, points=labelled.points * np.array([[1], [np.nan], [1]]))
    with pytest.raises(InputError, match="label for tail"):
        MixtureFinder.trained(tailless, AMPLE)
    with pytest.raises(InputError, match="At least 2"):
        MixtureFinder.trained(labelled.subset(np.array([1, 5])), AMPLE)
    with pytest.raises(InputError, match="no option depth"):
        MixtureFinder.trained(labelled, Training(1, options={"depth": 3}))
    with pytest.raises(InputError, match="8-bit"):
        found(parts, [np.zeros((50, 50), np.uint16)])
