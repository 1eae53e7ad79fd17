from dataclasses import replace

import numpy as np
import pytest

from tests.boards import pictures, waved
from tests.scenes import distance
from wingtrace import InputError
from wingtrace.calib.board.calibrate import fit_board
from wingtrace.calib.board.detection import CornerDetector, Pattern, detect_layout, suggest_pattern
from wingtrace.calib.bundle.targets import Boards
from wingtrace.simulate.rigs import arc_rig, observe

CHECKER, CHARUCO = Pattern((7, 5), 0.08), Pattern((4, 5), 0.13, 0.1, "4X4_50")


def placed(pattern, poses):
    return Boards(np.zeros(0), np.zeros(0), pattern.points).placed(poses)


def calibrated(rig, pixels, pattern, **options):
    return fit_board(pixels, pattern, rig.names, [c.lens.size for c in rig.cameras], **options)


def assert_alike(found, true):
    apart = [distance(own.positions[:, None], own.positions) for own in (found, true)]
    assert apart[0] == pytest.approx(apart[1], abs=0.015)
    for one, other in zip(found.cameras, true.cameras, strict=True):
        assert one.lens.focal_px == pytest.approx(other.lens.focal_px, rel=0.006)


@pytest.mark.parametrize("fisheye", [False, True])
def test_lenses_and_rig_are_recovered_in_spite_of_wrong_corners(rng, fisheye):
    rig = arc_rig(
        rng,
        range_m=1.3 if fisheye else 2,
        view_deg=130 if fisheye else 60,
        fisheye=fisheye,
        k1=-0.05,
    )
    pixels = observe(rng, rig, placed(CHARUCO, waved(rng, 40)), 0.2, missing=0.1, outliers=0.01)
    result = calibrated(rig, pixels, CHARUCO, fisheye=fisheye)
    assert_alike(result.rig, rig)
    assert result.rig.metadata["fit"]["error_px"] < 0.3
    assert result.rig.doubt is not None


@pytest.mark.parametrize("pattern", [CHECKER, Pattern((5, 5), 0.1)])
def test_cameras_that_disagree_on_which_way_round_the_board_is_are_reconciled(rng, pattern):
    rig = arc_rig(rng, range_m=2)
    pixels = observe(rng, rig, placed(pattern, waved(rng, 25, 0.3)), 0.2)
    orders = np.array([order for order, _ in pattern.symmetries])
    turned = orders[rng.integers(len(orders), size=(3, 25))]
    turned[2] = orders[1]  # one that is wrong throughout
    result = calibrated(rig, np.take_along_axis(pixels, turned[..., None], axis=2), pattern)
    assert_alike(result.rig, rig)
    assert sum(own["rejected_clicks"] for own in result.rig.metadata["fit"]["cameras"]) == 0


def test_a_symmetric_board_that_hardly_moves_is_refused(rng):
    rig = arc_rig(rng, range_m=2)
    pixels = observe(rng, rig, placed(CHECKER, waved(rng, 10, 0.01, 0.01)), 0.2)
    with pytest.raises(InputError, match="half turn"):
        calibrated(
            rig, pixels, CHECKER, lenses=[camera.lens for camera in rig.cameras], lens_terms=[]
        )


def test_separate_pictures_give_lenses_but_no_rig(rng):
    rig = arc_rig(rng, 2, range_m=2)
    each = [observe(rng, rig, placed(CHECKER, waved(rng, 20)), 0.1)[camera] for camera in (0, 1)]
    with pytest.raises(InputError, match="lenses_only=True"):
        calibrated(rig, np.array(each), CHECKER)
    found = calibrated(rig, np.array(each), CHECKER, lenses_only=True).rig
    for one, other in zip(found.cameras, rig.cameras, strict=True):
        assert one.lens.focal_px == pytest.approx(other.lens.focal_px, rel=0.005)


@pytest.fixture
def shown(rng):
    (camera,) = arc_rig(rng, 1, range_m=1.7, arc_deg=0, k1=0, size=(640, 480), view_deg=50).cameras
    poses = waved(rng, 2, 0.05, 0.3)
    return lambda pattern: (
        list(pictures(camera, pattern, poses)),
        camera.project(placed(pattern, poses)),
    )


@pytest.mark.parametrize(
    "printed", [CHARUCO, replace(CHARUCO, inverted=True), replace(CHARUCO, legacy=True), CHECKER]
)
def test_corners_are_found_to_a_tenth_of_a_pixel_however_the_board_was_printed(shown, printed):
    images, true = shown(printed)
    told = replace(CHARUCO, corners=(5, 4)) if printed.marker_m else printed
    assert detect_layout(told, images) == printed
    found = CornerDetector(printed).corners(images[0])
    misses = [distance(found[order], true[0]) for order, _ in printed.symmetries]
    assert np.isfinite(found).mean() >= 0.9  # OpenCV may miss a marker
    assert min(np.nanmean(misses, axis=1)) < 0.1


def test_the_board_that_is_there_is_suggested(shown):
    wrong = Pattern((7, 10), 0.05, 0.04, "6X6_250")
    assert '`charuco="5x6"` `dictionary="4X4_1000"`' in suggest_pattern(wrong, shown(CHARUCO)[0])
    assert any(
        size in suggest_pattern(wrong, shown(CHECKER)[0])
        for size in ('checker="7x5"', 'checker="5x7"')
    )
