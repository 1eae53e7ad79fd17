import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.scenes import said
from wingtrace import InputError, Reference
from wingtrace.calib.alignment import find_frame
from wingtrace.simulate.rigs import arc_rig, observe
from wingtrace.simulate.wands import scatter, thrown_object

AXES = np.array([[0, 0, 0], [1.0, 0, 0], [0, 0.8, 0], [0, 0, 0.6]])
TURN = Rotation.from_rotvec([0.9, -1.2, 0.4]).as_matrix()


def aligned(rng, kind, points, fps=None, noise_px=0.0, spoil=lambda pixels: None):
    """The frame found for a rig that was moved, and the turn that remains from the true world."""
    rig = arc_rig(rng)
    pixels = observe(rng, rig, points, noise_px)
    spoil(pixels)
    frame = find_frame(
        rig.reframed(TURN, np.ones(3)), Reference(kind, pixels, fps), np.zeros(3), 3.0
    )
    return frame, frame.rotation @ TURN


@pytest.mark.parametrize("count", [3, 4])
def test_axes_restore_the_whole_world(rng, count):
    frame, remaining = aligned(rng, "axes", AXES[:count])
    np.testing.assert_allclose(remaining, np.eye(3), atol=1e-6)
    np.testing.assert_allclose(frame.origin, TURN @ -np.ones(3), atol=1e-6)
    assert not frame.warnings


@pytest.mark.parametrize(
    ("kind", "points"),
    [
        ("plumb", AXES[[0, 3]]),
        ("axes", AXES[[0, 3]]),
        ("plane", scatter(np.random.default_rng(0), 6, [1, 1, 0], [0, 0, -1.8])),
    ],
)
def test_a_plumb_line_or_the_ground_restores_the_vertical(rng, kind, points):
    np.testing.assert_allclose(aligned(rng, kind, points)[1][2], [0, 0, 1], atol=1e-6)


def test_a_throw_with_a_gap_and_a_wrong_click_gives_gravity(rng):
    def spoil(pixels):
        pixels[:, 20:35] = np.nan
        pixels[:2, 50] += 40

    frame, remaining = aligned(rng, "throw", thrown_object(100), 100, 0.5, spoil)
    assert frame.figures["gravity_m_s2"] == pytest.approx(9.81, rel=0.01)
    assert remaining[2, 2] > np.cos(np.radians(0.5))


@pytest.mark.parametrize(("stated", "words"), [(120, "falls at 14.1"), (30, "rate is probably")])
def test_a_wrong_frame_rate_shows_in_gravity(rng, stated, words):
    (warning,) = aligned(rng, "throw", thrown_object(100), stated)[0].warnings
    assert words in warning
    assert f"100 frames a second would fit, not {stated}" in warning


def test_left_handed_axes_are_reported(rng):
    assert said(aligned(rng, "axes", AXES * [1, -1, 1])[0].warnings, "left-handed")


@pytest.mark.parametrize(
    ("kind", "points", "words"),
    [
        ("axes", np.outer([0, 0.5, 1], [1, 0, 0]), "one line"),
        ("plane", np.outer([0, 0.5, 1], [1, 0, 0]), "span a plane"),
        ("plumb", AXES, "needs 2 points"),
        ("throw", AXES, "at least 5"),
    ],
)
def test_points_that_define_no_world_are_refused(rng, kind, points, words):
    with pytest.raises(InputError, match=words):
        aligned(rng, kind, points, 100)
