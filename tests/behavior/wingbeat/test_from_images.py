import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from wingtrace.behavior.wingbeat.from_images import (
    shape_contexts,
    shape_distance,
    signal_from_patches,
    wing_ratio,
)
from wingtrace.behavior.wingbeat.rhythm import Status, measure_rhythm
from wingtrace.body.mesh import Mesh, draw_silhouette
from wingtrace.core.patches import Patches
from wingtrace.formats.bodies import read_body


def from_below(rng, species, cycles):
    """The rhythm of a turning animal, 30 px across, straight above the camera."""
    body, frames, count = read_body(species), np.arange(len(cycles)), len(cycles)
    mesh, headings = Mesh(body), rng.uniform(0, 7) + frames[:, None] / 100
    turns = Rotation.from_euler("z", headings).as_matrix().transpose(0, 2, 1)
    shapes = 90 * mesh.vertices(body.postures_at(cycles)) @ turns + 61
    sharp = [200.0 * draw_silhouette(shape, mesh.faces, (120, 120)) for shape in shapes]
    greys = rng.normal([cv2.GaussianBlur(image, (0, 0), 2.5)[1::3, 1::3] for image in sharp], 3)
    boxes = np.column_stack([4 * frames, np.tile([0, 40, 40], (count, 1))])
    pixels = np.where(greys > 15, greys, 0).astype(np.uint8).ravel()
    patches = Patches(boxes, 1600 * np.arange(count + 1), pixels, np.ones(count), frames < 0)
    return measure_rhythm(signal_from_patches(frames, rng.normal(boxes[:, :2] + 20, 0.2), patches))


@pytest.mark.parametrize("species", ["bat", "bird"])
@pytest.mark.parametrize("period", [5.3, 7.3, 13.1, 24.0])
def test_from_below_the_beat_is_not_doubled(rng, species, period):
    found = from_below(rng, species, np.arange(100) / period)
    assert 1 / found.rate == pytest.approx(period, rel=0.01)


def test_wings_held_out_are_a_glide(rng):
    assert from_below(rng, "bird", np.full(100, 0.25)).status is Status.GLIDING


def polygon(*corners, scale=1):
    return cv2.fillPoly(np.zeros((130, 130), np.uint8), [scale * np.array(corners) + 3], 1) > 0


def test_shape_contexts_know_a_shape_when_turned_and_scaled():
    hook = (0, 0), (40, 0), (40, 8), (8, 8), (8, 25), (0, 25)
    shape, other = (
        shape_contexts(polygon(*hook)),
        shape_contexts(polygon((0, 0), (30, 5), (12, 30))),
    )
    assert shape_distance(shape, shape) == 0
    assert shape_distance(
        shape, shape_contexts(np.rot90(polygon(*hook, scale=3)))
    ) < 0.6 * shape_distance(shape, other)


def test_each_unmatched_point_costs_a_dummy():
    shape = shape_contexts(polygon((0, 0), (30, 5), (12, 30)))
    assert shape_distance(shape, shape[:30]) == pytest.approx(0.5 * 10 / 40)


def test_the_ratio_is_area_times_reach_above_over_below():
    pixels = np.array([[0.0, -6], [0, -3], [1, -3], [0, 2], [1, 1]])
    assert wing_ratio(pixels, np.zeros(2), np.array([0.0, -1])) == 3 * 6 / (2 * 2)
