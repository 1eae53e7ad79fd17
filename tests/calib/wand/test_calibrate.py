import numpy as np
import pytest

from tests.scenes import arc_session, said
from wingtrace import InputError, Lens, Rig, calibrate_wand
from wingtrace.core.arrays import unit
from wingtrace.simulate.rigs import arc_rig, camera_looking_at, corridor_rig
from wingtrace.simulate.wands import place_wand, random_session, scatter, wand_session


def calibrated(session, **options):
    lenses = None if "size" in options else session.profile
    return calibrate_wand(
        session.wand, session.length_m, lenses, background=session.background, **options
    )


def corridor_session(rng, cameras):
    middles = scatter(rng, 50 * cameras, [cameras - 1, 0.8, 0.8], [cameras - 1, 0, 0])
    return wand_session(
        rng,
        corridor_rig(rng, cameras),
        place_wand(rng, middles, 0.5),
        outliers=0.02,
        focal_error=0.1,
    )


@pytest.mark.parametrize("seed", range(200, 210))
def test_hard_rigs_converge(seed):
    session = random_session(seed)
    assert session.shape_error(calibrated(session).rig) < 0.01


def test_a_repeat_gives_the_same_rig_and_other_seeds_the_same_answer():  # pitfall 1
    session = random_session(201)
    first, again, *others = (calibrated(session, seed=seed).rig for seed in (0, 0, 1, 2, 3))
    np.testing.assert_array_equal(first.packed, again.packed)
    for other in others:
        np.testing.assert_allclose(other.positions, first.positions, atol=0.01)


def test_a_long_chain_is_solved_as_one_rig(rng):  # pitfalls 3 and 4
    session = corridor_session(rng, 30)
    assert np.isfinite(session.wand).all(axis=(2, 3)).sum(axis=0).max() <= 3
    result = calibrated(session)
    true, found = (
        np.linalg.norm(r.positions[-1] - r.positions[0]) for r in (session.rig, result.rig)
    )
    assert found == pytest.approx(true, rel=0.002)
    assert result.summary()["error_px"] < 0.7


def test_disconnected_groups_are_named(rng):  # pitfall 4
    session = corridor_session(rng, 4)
    session.wand[2:, np.isfinite(session.wand[:2]).any(axis=(0, 2, 3))] = np.nan
    with pytest.raises(InputError, match="cam3 and cam4 share 0 wand positions with cam1 and cam2"):
        calibrated(session)


def test_nine_cameras_round_an_arena_need_only_the_image_size(rng):  # pitfall 8
    session = arc_session(
        rng, rig=arc_rig(rng, 9, arc_deg=320), missing=0.3, outliers=0.03, background=30
    )
    assert session.shape_error(calibrated(session, size=(1280, 1024)).rig) < 0.002


def test_two_cameras_face_to_face(rng):  # pitfall 8
    session = arc_session(rng, rig=arc_rig(rng, 2, arc_deg=175), rows=120, focal_error=0.1)
    assert session.shape_error(calibrated(session).rig) < 0.01


def test_fisheye_lenses_from_the_image_size(rng):
    rig = arc_rig(rng, range_m=3, view_deg=150, k1=-0.03, fisheye=True)
    session = arc_session(rng, rig=rig, rows=120)
    result = calibrated(session, size=(1280, 1024), fisheye=True)
    assert result.rig.cameras[0].lens.fisheye
    assert session.shape_error(result.rig) < 0.003


@pytest.mark.parametrize("rows", [slice(0, 80, 9), slice(0, 80, 2), slice(None)])
def test_swapped_ends_are_found_and_put_right(rng, rows):  # pitfall 6
    session = arc_session(rng)
    session.wand[1, rows] = session.wand[1, rows, ::-1].copy()
    result, expected = calibrated(session), np.zeros((3, 80), dtype=bool)
    expected[1, rows] = True
    in_all = np.isfinite(session.wand).all(axis=(0, 2, 3))
    np.testing.assert_array_equal(result.swapped[:, in_all], expected[:, in_all])
    assert session.shape_error(result.rig) < 0.002


def test_a_bad_click_is_dropped_and_its_row_is_named(rng):
    session = arc_session(rng)
    row = int(np.flatnonzero(np.isfinite(session.wand).all(axis=(0, 2, 3)))[5])
    session.wand[2, row, 1, 1] += 25
    (correction,) = calibrated(session).corrections()
    assert (correction["row"], correction["action"]) == (row + 1, "mended")
    assert correction["reason"].startswith("cam3 end 2 off by 2")


def test_lens_terms_follow_the_data_unless_they_are_given(rng):
    plain, bent = (arc_session(rng, rig=arc_rig(rng, k1=k1)) for k1 in (0.0, -0.3))
    assert "k1" not in calibrated(plain).lens_terms
    assert "k1" in calibrated(bent).lens_terms
    held = calibrated(bent, lens_terms=[]).rig
    assert [camera.lens for camera in held.cameras] == list(bent.profile)


def test_a_sound_rig_raises_no_doubt_and_held_out_lengths_are_the_worse(rng):
    result = calibrated(arc_session(rng, rows=30))
    assert not result.warnings
    assert result.wand_score < result.held_out_error < 2 * result.wand_score


def test_cameras_side_by_side_are_doubted_despite_a_small_residual(rng):  # pitfall 2
    lens = Lens.centered((1280, 1024), 1400.0)
    rig = Rig(
        [camera_looking_at(f"c{i}", lens, np.array([0.2 * i, -6, 0]), np.zeros(3)) for i in (0, 1)]
    )
    result = calibrated(arc_session(rng, rig=rig, noise_px=0.05))
    assert result.summary()["error_px"] < 0.1
    assert said(result.warnings, "rays cross at only")


def test_a_wand_kept_in_one_plane_is_doubted_despite_a_small_residual(rng):  # pitfall 2
    starts = scatter(rng, 80, [1.5, 0, 1.5])
    ends = np.stack([starts, starts + 0.6 * unit(scatter(rng, 80, [1, 0, 1]))], axis=1)
    result = calibrated(wand_session(rng, arc_rig(rng, 2), ends, focal_error=0.2))
    assert result.summary()["error_px"] < 1
    assert said(result.warnings, "nearly in one plane")


def test_a_length_in_millimetres_is_doubted(rng):  # pitfall 2
    session = arc_session(rng)
    assert said(calibrate_wand(session.wand, 600.0, session.profile).warnings, "in metres")


def test_a_camera_whose_rows_are_shuffled_fails_by_name(rng):
    session = arc_session(rng, rows=50)
    session.wand[2] = rng.permutation(session.wand[2])
    with pytest.raises(InputError, match=r"failed.*cam3"):
        calibrated(session)
