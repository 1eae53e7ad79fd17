import shutil

import pytest

from wingtrace import read_rig


def test_the_inverted_board_gives_caliscopes_camera_distances(cli, data):
    videos = sorted((data / "board-caliscope").glob("cam_?.mp4"))
    summary = cli(
        "calibrate", "board", *videos, "--charuco", "4x5", "--square", 0.054, "--frames", 19
    )
    assert summary["inverted"]
    assert summary["error_px"] < 2
    first, second = read_rig("rig.toml").positions[:2]
    assert ((first - second) ** 2).sum() ** 0.5 == pytest.approx(1.149, rel=0.04)


def test_a_checkerboard_gives_qualisyss_focal_length(cli, data, tmp_path):
    (tmp_path / "cam04").mkdir()
    for image in (data / "board-pose2sim").glob("cam04_*"):
        shutil.copy(image, "cam04")
    (camera,) = cli("calibrate", "board", "cam04", "--checker", "4x7", "--square", 0.06)["cameras"]
    assert camera["focal_px"] == pytest.approx(1675, rel=0.016)


def test_the_copied_camera_of_the_mouse_rig_is_named_and_placed(cli, data):
    folder = data / "sleap-mouse-4view"
    cli("track", *sorted(folder.glob("*/*.analysis.h5")), "--rig", folder / "calibration.toml")
    summary = cli("calibrate", "refine", "tracked", "--rig", folder / "calibration.toml")
    errors = {own["name"]: own["error_px"] for own in summary["cameras"]}
    assert summary["moved"] == ["side"]
    assert errors.pop("side") < 1.5 * sum(errors.values()) / 3
