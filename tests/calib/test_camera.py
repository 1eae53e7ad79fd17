from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wingtrace.simulate.rigs import arc_rig


@given(st.integers(0, 99), st.integers(-1, 4), st.booleans(), st.booleans())
def test_a_turned_camera_sees_the_turned_image(seed, quarters, mirrored, fisheye):  # pitfall 15
    rng = np.random.default_rng(seed)
    camera = arc_rig(rng, 1, fisheye=fisheye).cameras[0]
    focal = camera.lens.focal_px[0]
    lens = replace(
        camera.lens,
        focal_px=(focal, 1.02 * focal),
        distortion=(-0.1, 0.02, 0.003, -0.002),
        skew=2.0,
    )
    camera = replace(camera, lens=lens.negated_y() if mirrored else lens)
    points = rng.normal(0, 0.7, (20, 3))
    (width, height), (x, y) = lens.size, camera.project(points).T
    for _ in range(quarters % 4):
        x, y, width, height = height - 1 - y, x, height, width
    turned = camera.turned(quarters)
    assert (turned.lens.size, turned.mirrored) == ((width, height), mirrored)
    assert turned.project(points) == pytest.approx(np.column_stack([x, y]), abs=1e-8)
