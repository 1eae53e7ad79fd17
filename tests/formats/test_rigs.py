import tomllib

import cv2
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import random_rig, seeds, without_distortion
from wingtrace import DataWarning, InputError, read_rig, write_rig
from wingtrace.core.choices import Origin
from wingtrace.core.files import write_together
from wingtrace.formats.rigs import format_coefficient_files, read_stored_lenses
from wingtrace.simulate.wands import scatter

# A rig as version 1 stores it. Every later wingtrace must read this text unchanged.
VERSION_1 = """
[cam_0]
name = "left"
size = [640, 512]
matrix = [[500.0, 0.0, 320.0], [0.0, -500.0, 256.0], [0.0, 0.0, 1.0]]
distortions = [-0.25, 0.0, 0.0, 0.0, 0.0]
rotation = [0.0, 0.0, 0.0]
translation = [0.0, 0.0, 5.0]

[metadata]
format_version = 1
written_by = "wingtrace 0.1.0"

[metadata.fit]
method = "wand"
wand_score_percent = 0.5

[metadata.dltdv_lenses.left]
focal_px = [501.0, 501.0]
center_px = [319.0, 255.0]
distortion = [-0.26, 0.0, 0.0, 0.0, 0.0]
"""


def test_format_version_1_opens_whole(tmp_path):
    (tmp_path / "old.toml").write_text(VERSION_1)
    write_rig(tmp_path / "new.toml", read_rig(tmp_path / "old.toml"))
    rig = read_rig(tmp_path / "new.toml")
    np.testing.assert_allclose(rig.project(np.array([0.0, 1.0, 0.0])), [[320, 157]])
    assert rig.mirrored
    assert rig.metadata == {"fit": {"method": "wand", "wand_score_percent": 0.5}}
    assert rig.cameras[0].dltdv_lens.center_px == (319, 255)


@given(seeds, st.sampled_from([2, 12]), st.booleans())
def test_opencv_alone_projects_rig_toml_as_we_do(tmp_path, seed, cameras, fisheye):
    rng = np.random.default_rng(seed)
    rig, points = random_rig(rng, cameras, fisheye), scatter(rng, 20, 1.0)
    write_rig(tmp_path / "rig.toml", rig)
    document = tomllib.loads((tmp_path / "rig.toml").read_text())
    in_aniposes_order = [document[key] for key in sorted(document) if key != "metadata"]
    for table, expected in zip(in_aniposes_order, rig.project(points), strict=True):
        project = cv2.fisheye.projectPoints if table.get("fisheye") else cv2.projectPoints
        arrays = (
            np.array(table[key]) for key in ("rotation", "translation", "matrix", "distortions")
        )
        np.testing.assert_allclose(
            project(points[None], *arrays)[0].reshape(-1, 2), expected, atol=1e-7
        )
    np.testing.assert_allclose(read_rig(tmp_path / "rig.toml").packed, rig.packed, atol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("format_version = 1", "format_version = 99", "Update wingtrace"),
        ("format_version = 1", 'format_version = "1"', "without quotes"),
        ("translation = [0.0, 0.0, 5.0]", "", r"\[cam_0\]: 'translation' is missing"),
        ("[0.0, 0.0, 5.0]", "[0.0, nan, 5.0]", "3 finite numbers"),
        ("size = [640, 512]", "size = [640, 512", "not valid TOML.*line"),
        ("[cam_0]", "[board]", "no .cam_0. table"),
    ],
)
def test_a_broken_rig_is_refused(tmp_path, old, new, words):
    (tmp_path / "rig.toml").write_text(VERSION_1.replace(old, new))
    with pytest.raises(InputError, match=words):
        read_rig(tmp_path / "rig.toml")


@given(seeds, st.sampled_from(Origin))
def test_coefficients_and_lenses_round_trip_in_any_origin(tmp_path, seed, origin):  # pitfall 7
    rng = np.random.default_rng(seed)
    rig, points, path = random_rig(rng), scatter(rng, 20, 1.0), tmp_path / "dltCoefs.csv"
    with pytest.warns(DataWarning, match="hold no lens distortion"):
        write_together(format_coefficient_files(path, rig, origin))
    again = read_rig(path, origin=origin, size=(1280, 1024))
    np.testing.assert_allclose(again.project(points), rig.project(points), atol=1e-6)


@pytest.mark.parametrize("origin", [Origin.TOP_LEFT, Origin.BOTTOM_LEFT])
def test_written_coefficients_obey_dltdvs_formula(tmp_path, rng, origin):  # pitfall 7
    rig, point, path = (
        without_distortion(random_rig(rng)),
        np.array([0.3, -0.2, 0.5]),
        tmp_path / "c.csv",
    )
    write_together(format_coefficient_files(path, rig, origin))
    for column, (x, y) in zip(np.loadtxt(path, delimiter=",").T, rig.project(point), strict=True):
        u, v, w = np.append(column, 1).reshape(3, 4) @ [*point, 1]
        assert (u / w, v / w) == pytest.approx(
            (x + 1, y + 1 if origin is Origin.TOP_LEFT else 1024 - y)
        )


def test_tforms_beside_coefficients_are_used_only_if_every_camera_has_one(tmp_path, rng):
    path = tmp_path / "day1_dltCoefs.csv"
    rig = without_distortion(random_rig(rng, 2))
    write_together(format_coefficient_files(path, rig, Origin.TOP_LEFT))

    def save_tforms(number):
        lens = rig.cameras[number - 1].lens
        data = [*lens.focal_px, *np.add(lens.center_px, 1), -0.1, 0, 0, 0, 0, 3]
        scipy.io.savemat(tmp_path / f"day1_cam{number}Tforms.mat", {"camud": {"tdata": data}})

    save_tforms(1)
    with pytest.warns(DataWarning, match="no lens distortion is applied"):
        assert not any(read_rig(path).cameras[0].lens.distortion)
    save_tforms(2)
    assert read_rig(path).cameras[1].lens.distortion == pytest.approx((-0.1, 0, 0, 0, 0), abs=1e-7)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2\n" * 8, "cannot give 3D"),
        ("0,0\n" * 11, "do not describe a camera"),
        ("1,2\n" * 10 + "1,NaN", "line 11"),
    ],
)
def test_broken_coefficients_are_refused(tmp_path, text, words):
    (tmp_path / "dltCoefs.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_rig(tmp_path / "dltCoefs.csv")


@pytest.mark.parametrize(
    ("text", "k1"),
    [
        ("2 900 640 480 320 240 0\n1 800 640 480 320 240 1\n", 0),
        ("1 800 640 480 320 240 1 -0.2 0 0 0 0\n", -0.2),
        ("800 320 240 1 0 -0.2 0 0 0 0 1 0 0 0 0 0 0\n", -0.2),
    ],
)
def test_the_layouts_of_a_profile(tmp_path, text, k1):
    (tmp_path / "profile.txt").write_text(text)
    lens = read_stored_lenses(tmp_path / "profile.txt")[0][0]
    assert (lens.size, lens.focal_px, lens.center_px) == ((640, 480), (800, 800), (320, 240))
    assert lens.distortion[0] == k1


def test_an_omnidirectional_profile_is_refused(tmp_path):
    (tmp_path / "profile.txt").write_text("1 800 640 480 320 240 1 0 0 0 0 0 0.9\n")
    with pytest.raises(InputError, match="`fisheye=True`"):
        read_stored_lenses(tmp_path / "profile.txt")
