import cv2
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

import wingtrace
from tests.moths import measure_variety
from wingtrace.core.arrays import norm, unit
from wingtrace.simulate.moth import anatomy, filming
from wingtrace.simulate.moth.filming import compute_lighting, find_covered, paint
from wingtrace.simulate.moth.scene import hovering_moth

CAMERAS = pytest.mark.parametrize("camera", [0, 1])


@pytest.fixture(scope="module")
def scene():
    return hovering_moth(0, 200)


def posture_at(scene, frames):
    return scene.hover.posture(np.asarray(frames) / scene.fps)


def around(image, pixel, offsets):
    return map_coordinates(image.astype(float), (pixel + offsets).T[::-1], order=1)


def disc(radius):
    offsets = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1).T
    return offsets[norm(offsets) <= radius]


@CAMERAS
def test_a_frame_is_the_same_whichever_others_are_filmed(scene, camera):
    (alone,) = scene.film(camera, [2])
    assert (alone.shape, alone.dtype) == ((600, 800), np.uint8)
    first, _, third = hovering_moth(0, 3).film(camera)
    assert np.array_equal(alone, third)
    noise = (first.astype(float) - third)[:40].std() / np.sqrt(2)
    assert 2 < noise < 4


def test_another_seed_is_another_flight(scene):
    assert norm(hovering_moth(1, 200).points - scene.points).mean() > 0.005


def test_frames_that_do_not_exist_are_refused(scene):
    with pytest.raises(wingtrace.InputError, match="no frame 200"):
        list(scene.film(0, [200]))
    with pytest.raises(wingtrace.InputError, match="0 frames"):
        hovering_moth(0, 0)


def test_labels_are_the_points_seen_from_two_distinct_sides(scene):
    pixels = np.array([scene.labels(camera)[0] for camera in (0, 1)])
    for camera, seen in zip(scene.rig.cameras, pixels, strict=True):
        placing = cv2.Rodrigues(camera.rotation)[0], camera.translation
        lens = camera.lens.matrix, np.array(camera.lens.distortion)
        expected = cv2.projectPoints(scene.points.reshape(-1, 3), *placing, *lens)[0]
        assert np.allclose(seen, expected.reshape(seen.shape))
    one, other = (unit(camera.position) for camera in scene.rig.cameras)
    assert 60 < np.degrees(np.arccos(one @ other)) < 120


def test_left_is_the_moths_own_left(scene):
    head, abdomen, left, right = scene.points.swapaxes(0, 1)
    assert np.all(np.cross(head - abdomen, left - right)[:, 2] > 0)


@pytest.mark.parametrize("seed", range(4))
def test_the_whole_moth_stays_in_both_images(seed):
    scene = hovering_moth(seed, 1)
    pixels = scene.rig.project(anatomy.surface(posture_at(scene, np.arange(0, 4000, 19))))
    assert np.all((pixels > 10) & (pixels < [790, 590]))


def test_wingbeat_and_amplitude_are_those_of_the_tips(scene):
    posture = posture_at(scene, np.arange(200))
    tips = (scene.points[:, 2] - posture.head_m)[:, None] @ posture.world_from_body
    height = tips[:, 0, 2] - tips[:, 0, 2].mean()
    peak = np.abs(np.fft.rfft(height, 16000)).argmax() * scene.fps / 16000
    assert scene.wingbeat_hz == pytest.approx(peak, rel=0.015)
    beats = anatomy.wing_directions(posture)[:, :195].reshape(-1, 15, 3)
    widest = np.degrees(np.arccos((beats @ beats.swapaxes(1, 2)).min(axis=(1, 2))))
    assert scene.stroke_amplitude_deg == pytest.approx(widest.mean(), rel=0.04)


@CAMERAS
def test_the_drawn_tips_end_at_their_labels(scene, camera):
    pixels, viewer = scene.rig.project(scene.points)[camera], scene.rig.cameras[camera]
    skin, near, gaps, overshoots = anatomy.skin(posture_at(scene, [0])), disc(8), [], []
    for frame in range(0, 200, 20):
        still = anatomy.surface(posture_at(scene, [frame, frame]))
        black, white = (
            filming.render_exposure(viewer, np.full((600, 800), grey), skin, still)
            for grey in (0.0, 1.0)
        )
        for tip in pixels[frame, 1:]:
            moth = near[around(white - black, tip, near) < 0.75]
            gaps.append(norm(moth).min())
            if len(moth) < len(near) / 3:  # a point that stands out against the backdrop
                overshoots.append((moth @ -unit(moth.mean(axis=0))).max())
    # Blur wears a sharp point down a little, most of all on a wing that is seen edge-on.
    assert max(gaps) <= 3
    assert len(overshoots) >= 10
    assert abs(np.median(overshoots)) <= 1
    assert max(overshoots) < 1.5


@CAMERAS
def test_every_landmark_shows_in_the_film(scene, camera):
    pixels, hidden = scene.labels(camera)
    frames = np.flatnonzero(~hidden.any(axis=1))[::16]
    images = list(scene.film(camera, frames))
    patches = np.array(
        [
            [around(image, pixel, disc(4)) for pixel in pixels[frame]]
            for frame, image in zip(frames, images, strict=True)
        ]
    )
    assert np.all(np.median(np.ptp(patches, axis=-1), axis=0) > 40)


@CAMERAS
def test_the_heads_label_is_the_middle_of_a_pale_tuft(scene, camera):
    (pixels, hidden), viewer = scene.labels(camera), scene.rig.cameras[camera]
    skin, patches = anatomy.skin(posture_at(scene, [0])), []
    for frame in np.flatnonzero(~hidden[:, 0])[::20]:
        still = anatomy.surface(posture_at(scene, [frame, frame]))
        # From behind, the tuft is on the outline, where a bright backdrop would outshine it.
        image = filming.render_exposure(viewer, np.full((600, 800), 60.0), skin, still)
        patches.append(around(image, pixels[frame, 0], disc(4)))
    head, away = np.mean(patches, axis=0), norm(disc(4))
    assert away[head.argmax()] <= 1
    assert head.max() > np.median(head[away > 3]) + 20


def test_hidden_landmarks_are_those_behind_the_drawn_surface(scene):
    (pixels, hidden), viewer = scene.labels(0), scene.rig.cameras[0]
    assert hidden[:, 0].any()
    assert hidden[:, 2:].any()
    frames = np.union1d(np.flatnonzero(hidden.any(axis=1)), np.arange(0, 200, 10))
    posture = posture_at(scene, frames)
    faces = anatomy.skin(posture).broad_faces
    for frame, surface in zip(frames, anatomy.surface(posture), strict=True):
        for pixel, point, said in zip(
            pixels[frame], scene.points[frame], hidden[frame], strict=True
        ):
            vertices, depth = np.zeros((len(surface), 6)), np.full((1, 1), np.inf)
            vertices[:, :2] = viewer.project(surface) - pixel
            vertices[:, 2] = (surface - point) @ viewer.rotation[2]
            paint(np.zeros((1, 1)), depth, vertices, faces, np.ones((2, 1, 1)))
            assert said == (depth[0, 0] < -0.003)


def test_the_nearer_triangle_shows_and_each_side_has_its_coat():
    corners = np.array([[-0.5, -0.5], [-0.5, 9.0], [9.0, -0.5]])
    near = np.column_stack([corners / 2, np.tile([1.0, 10, 0, 0], (3, 1))])
    far = np.column_stack([corners, np.tile([2.0, 100, 0, 0], (3, 1))])
    vertices, faces = np.vstack([near, far]), np.array([[0, 1, 2], [5, 4, 3]])
    grey, total = np.zeros((8, 8)), np.add.outer(np.arange(8), np.arange(8))
    paint(grey, np.full((8, 8), np.inf), vertices, faces, np.array([[[1.0]], [[0.5]]]))
    assert np.allclose(grey, np.select([total <= 4, total <= 8], [10, 50]))
    points = np.array([[[1, 1, 0.5], [1, 1, 1.5], [3, 3, 1.5], [3, 3, 2.5], [7, 7, 9]]])
    hidden = find_covered(points, vertices[None, :, :3].copy(), faces)
    assert hidden.tolist() == [[False, True, False, True, False]]


def test_a_sheet_is_brighter_from_the_lamps_side_however_it_is_wound():
    sheet, up = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]]), np.array([0.0, 0, 1])
    faces = np.array([[0, 1, 2]])
    assert np.all(compute_lighting(sheet, faces, up) > 2 * compute_lighting(sheet, faces, -up))
    assert np.allclose(
        compute_lighting(sheet, faces, up), compute_lighting(sheet, np.array([[2, 1, 0]]), up)
    )


def test_variety_measures_a_plain_flapper():
    lift = 50 * np.cos(2 * np.pi * np.arange(400) / 20)
    pixels = np.tile([[0.0, 0], [0, 80], [-150, 0], [150, 0]], (400, 1, 1))
    pixels[:, 2:, 1] = lift[:, None]
    pixels[200:, :, 0] += 6
    expected = {
        "span_px": 300,
        "body_px": 80,
        "stroke_px": 100,
        "period_frames": 20,
        "head_sd_px": 3,
        "nearest_earlier_pose_px": 6,
        "asymmetry_sd_px": 0,
    }
    found = measure_variety(pixels)
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-6)
