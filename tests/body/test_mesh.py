from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import binary_dilation, binary_erosion
from scipy.spatial.transform import Rotation
from trimesh import Trimesh

from wingtrace.body.mesh import Mesh, draw_silhouette, draw_triangles
from wingtrace.body.model import ASYMMETRY, FOLD, POSTURE
from wingtrace.formats.bodies import read_body
from wingtrace.render.shading import Shader


def test_the_bat_has_the_span_and_aspect_ratio_of_its_species():
    body = read_body("bat")
    flat = Mesh(body).vertices(np.zeros((1, POSTURE)))[0]
    wings = draw_silhouette(
        1000 * flat[:, [1, 0, 2]] + [500, 200, 0], Mesh(body).faces[-136:], (1001, 400)
    )
    assert (body.wingspan_m, len(body.stroke), np.ptp(flat[:, 1])) == (0.284, 10, pytest.approx(1))
    assert body.aspect_ratio == pytest.approx(9, abs=0.1)
    assert 1000**2 / (wings.sum() + 40 * 148) == pytest.approx(9, abs=0.1)


def test_the_stroke_passes_through_its_keys_and_folds_on_the_way_up():
    body = read_body("bat")
    assert body.joints_at(np.arange(10, 20) / 10) == pytest.approx(body.stroke)
    postures = body.postures_at(np.arange(100) / 100)
    rising = np.gradient(body.keypoints(postures)[:, 2, 2]) > 0
    assert postures[rising, FOLD].mean() > postures[~rising, FOLD].mean() + 0.3


@given(st.integers(0, 999))
def test_left_mirrors_right(seed):
    body, posture = read_body("bird"), np.random.default_rng(seed).normal(0, 0.4, (1, POSTURE))
    other = posture * np.where(np.arange(POSTURE) == ASYMMETRY, -1, 1)
    assert body.keypoints(posture)[0, 2:4] == pytest.approx(
        body.keypoints(other)[0, 4:] * [1, -1, 1]
    )


@pytest.mark.parametrize("name", ["bat", "bird"])
def test_silhouettes_are_pyrenders(rng, opengl, name):
    mesh, size = Mesh(read_body(name)), (160, 120)
    shapes = mesh.vertices(mesh.body.postures_at(rng.random(12)))
    with closing(Shader()) as shader:
        for shape, turn in zip(shapes, Rotation.from_quat(rng.normal(size=(12, 4))), strict=True):
            vertices = 130 * turn.apply(shape) + [rng.uniform(50, 110), 60, 0]
            ours, shades = draw_silhouette(vertices, mesh.faces, size), np.zeros(size[::-1])
            draw_triangles(shades, np.full_like(shades, np.inf), vertices, mesh.shades, mesh.faces)
            assert np.array_equal(ours, shades > 0)
            solid = Trimesh(vertices, mesh.faces, process=False)
            theirs = shader.render(solid, size, depth_only=True) > 0
            # pyrender samples a pixel a little off its centre, so only the outline may differ.
            assert not np.any(theirs & ~binary_dilation(ours, np.ones((3, 3)), 2))
            assert not np.any(binary_erosion(ours, np.ones((3, 3))) & ~theirs)
            assert theirs.sum() == pytest.approx(ours.sum(), rel=0.03, abs=8)
            assert np.sum(ours & theirs) > 0.75 * np.sum(ours | theirs)
