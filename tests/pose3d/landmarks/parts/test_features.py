import cv2
import numpy as np
import pytest

from wingtrace.pose3d.landmarks.parts.alignment import Examples
from wingtrace.pose3d.landmarks.parts.auxiliary import (
    Cluster,
    align_patches,
    cluster_patches,
    measure_offsets,
)
from wingtrace.pose3d.landmarks.parts.features import (
    CONTEXT,
    REACH,
    STEP,
    View,
    compute_hog,
    describe_patches,
    gradient_planes,
    hog_windows,
)
from wingtrace.pose3d.landmarks.parts.patches import (
    COMPONENTS,
    SIDE,
    PatchDescriptors,
    count_pyramids,
    intersect_histograms,
    segment_animals,
)


def test_gradient_planes_share_out_each_gradient():
    y, x = np.mgrid[:19, :19]
    planes = gradient_planes((4 * x + 4 * y).astype(np.uint8), 12)
    expected = np.zeros(12)
    expected[[1, 2]] = np.hypot(8, 8) / 2  # 45 degrees lies midway between two directions
    np.testing.assert_allclose(planes[3, 3], expected, atol=0.05)


def test_a_patch_is_described_like_the_window_of_a_whole_image(rng):
    grey = cv2.GaussianBlur(rng.integers(0, 256, (100, 120), np.uint8), (0, 0), 2)
    nodes = np.array([[8, 9], [15, 6]])
    patches = [View.around(STEP * (node + REACH), 0.0, 1.0, CONTEXT).cut(grey) for node in nodes]
    windows = hog_windows(compute_hog(grey, 20.0))[nodes[:, 1], nodes[:, 0]]
    np.testing.assert_allclose(describe_patches(patches, 20.0), windows.reshape(2, -1), atol=0.02)


@pytest.mark.parametrize("pixel_px", [0.6, 1.0, 3.3])
def test_a_view_shows_a_spot_where_it_says(pixel_px):
    y, x = np.mgrid[:200, :240]
    grey = np.rint(250 * np.exp(-((x - 120.4) ** 2 + (y - 90.7) ** 2) / 50)).astype(np.uint8)
    view = View.around(np.array([118.0, 93.0]), 0.7, pixel_px, 40)
    moments = cv2.moments(view.cut(grey))
    seen = np.array([moments["m10"], moments["m01"]]) / moments["m00"]
    np.testing.assert_allclose(view.to_image(seen), [120.4, 90.7], atol=0.1)


def test_pyramids_and_their_intersections(rng):
    words = rng.integers(0, 40, (9, SIDE, SIDE))
    pyramids = count_pyramids(words, 40)
    top_right = words[2, : SIDE // 2, SIDE // 2 :]
    np.testing.assert_array_equal(pyramids[:40, 2], np.bincount(words[2].ravel(), minlength=40))
    np.testing.assert_array_equal(pyramids[80:120, 2], np.bincount(top_right.ravel(), minlength=40))
    expected = np.minimum(pyramids, pyramids[:, 3:4]).sum(axis=0)
    np.testing.assert_array_equal(intersect_histograms(np.ascontiguousarray(pyramids), 3), expected)


def random_fields(rng, count):
    return rng.integers(-100, 100, (count, SIDE, SIDE * COMPONENTS), np.int8)


def test_alignment_recovers_a_shift_and_rejects_a_stranger(rng):
    fields = random_fields(rng, 3)
    fields[1] = np.roll(fields[0], (-1, 2 * COMPONENTS), axis=(0, 1))
    energies, shifts = align_patches(fields, 0, np.array([1, 2]))
    assert energies[0] < 0.01
    assert energies[1] > 0.9
    np.testing.assert_allclose(shifts[0], [2, -1], atol=0.1)


def test_clustering_prunes_what_does_not_align_or_disagrees(rng):
    fields, points = random_fields(rng, 8), np.full((8, 1, 2), 60.0)
    fields[:7] = fields[0]
    points[6] += 30
    patches = PatchDescriptors(
        np.arange(8), np.full((8, 2), 40.0), np.ones((5, 8), np.uint8), fields
    )
    (cluster,) = cluster_patches(patches, points, np.arange(8), rng, lambda: False)
    assert sorted(cluster.rows) == list(range(6))
    assert cluster_patches(patches, points, np.arange(8), rng, lambda: True) == []


def test_a_cluster_predicts_only_the_landmarks_that_move_with_it(rng):
    centres = rng.uniform(0, 100, (10, 2))
    unlabelled = np.full((10, 2), np.nan)
    points = np.stack([centres + 2 * STEP, rng.uniform(0, 100, (10, 2)), unlabelled], axis=1)
    offsets, (steady, loose, unknown) = measure_offsets(Cluster(np.arange(10), centres), points)
    np.testing.assert_allclose(offsets[0], [2, 2])
    assert steady < 1e-9 < 5 < loose < unknown


@pytest.mark.parametrize(("ground", "animal"), [(200, 60), (40, 150)])
def test_segmentation_keeps_a_limb_and_leaves_a_still_pole(ground, animal):
    background = np.full((200, 200), ground, np.uint8)
    background[:, 98:104] = animal
    grey = background.copy()
    grey[85:115, 60:140] = grey[50:90, 70:78] = animal
    points = np.array([[[62.0, 100.0], [138.0, 100.0]]])
    (mask,) = segment_animals(Examples([grey], [background], points, 50.0))
    assert mask[100, 80]
    assert mask[65, 74]
    assert not mask[:40].any()
    assert not mask[130:].any()
