"""A rig in millimetres gives what one in metres does, and says so wherever lengths appear."""

import json
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wingtrace as wt
from tests.footage import small_scene
from tests.scenes import said
from wingtrace.api.options.viewing import ViewOptions
from wingtrace.simulate import wands
from wingtrace.simulate.rigs import arc_rig
from wingtrace.viewer.session import Session

RIG, FLOCK = small_scene()
VIDEOS = ["cam1.mp4", "cam2.mp4", "cam3.mp4"]
XYZ = list("xyz")


def read_both(name):
    return (pd.read_csv(f"{folder}/{name}.csv") for folder in ("out", "mm"))


def read_extents(path):
    accessors = json.loads(Path(path).read_text())["accessors"]
    return np.concatenate([accessor["max"] for accessor in accessors if "max" in accessor])


def test_a_rig_in_metres_that_is_called_millimetres_is_doubted():
    with pytest.warns(wt.DataWarning, match="probably in a larger unit"):
        wt.triangulate(RIG, RIG.project(FLOCK.positions), unit="mm")


def test_millimetres_give_the_results_of_metres(cli, tracked):
    wt.write_rig("mm.toml", RIG.in_unit("mm"))
    assert cli("track", *VIDEOS, "--rig", "mm.toml", "-o", "mm")["warnings"] == []
    for folder in ("out", "mm"):
        assert cli("pose", folder, "--tracks", 1)["warnings"] == []
        assert cli("wingbeat", folder, "--method", "keypoints")["warnings"] == []
        assert cli("kinematics", folder)["warnings"] == []
        cli("convert", folder, f"{folder}/scene.gltf", "--tracks", 1)
    lengths = {"tracks": [*XYZ, "sigma_x"], "animals": ["speed"], "pose": XYZ, "keypoints": XYZ}
    for name, columns in lengths.items():
        metres, millimetres = read_both(name)
        assert (set(millimetres["length_unit"]), "length_unit" in metres) == ({"mm"}, False)
        assert_allclose(millimetres[columns] / 1000, metres[columns], atol=2e-4)
    same = {"pose": ["wingspan_m"], "wingbeat": ["frequency_hz"], "kinematics": ["speed_m_s"]}
    for name, columns in (same | {"kinematics_beats": ["amplitude_m"]}).items():
        metres, millimetres = read_both(name)
        assert metres[columns].notna().any(axis=None)
        assert_allclose(millimetres[columns], metres[columns], rtol=1e-3)
    assert_allclose(read_extents("mm/scene.gltf"), read_extents("out/scene.gltf"), atol=1e-3)
    assert '"unit":"mm"' in Path("mm/report.html").read_text()
    with ExitStack() as stack:
        assert Session(stack, ViewOptions(["mm"])).unit == "mm"


@pytest.mark.parametrize(("unit", "words"), [("mm", "millimetres"), ("cm", "centimetres")])
def test_a_rig_that_hides_its_unit_is_noticed(unit, words):
    rig = replace(RIG.in_unit(unit), unit=None)
    keys = pd.DataFrame({"frame": FLOCK.frames, "track": FLOCK.tracks})
    views = zip(RIG.project(FLOCK.positions), FLOCK.in_view(RIG), strict=True)
    tables = [keys.assign(x=pixels[:, 0], y=pixels[:, 1])[seen] for pixels, seen in views]
    with pytest.warns(wt.DataWarning):
        (warning,) = (tracking := wt.track(tables, rig=rig, fps=FLOCK.fps)).warnings
    assert f'{words}: give `unit="{unit}"`' in warning
    flight = wt.measure_kinematics(tracking, unit=unit)
    assert flight.warnings == [f"track: {warning}"]  # and none of its own
    assert flight.frames["speed_m_s"].between(4, 10.5).all()


def test_rig_files_keep_their_unit_and_old_ones_have_none(cli):
    wt.write_rig("old.toml", RIG)
    assert "unit" not in Path("old.toml").read_text()
    assert wt.read_rig("old.toml").unit is None
    cli("convert", "old.toml", "cm.toml", "--to-unit", "cm")
    cli("convert", "old.toml", "named.toml", "--unit", "cm")
    converted, named = wt.read_rig("cm.toml"), wt.read_rig("named.toml")
    assert converted.unit == named.unit == "cm"
    assert_allclose(converted.positions, 100 * RIG.positions)
    assert_allclose(named.positions, RIG.positions)


def test_a_wand_in_millimetres_gives_a_rig_in_millimetres(rng):
    rig = arc_rig(rng, 2)
    ends = wands.place_wand(rng, wands.scatter(rng, 40, 1.0), 0.5)
    lenses = [camera.lens for camera in rig.cameras]
    found = wt.calibrate_wand(rig.project(ends), 500, lenses, unit="mm")
    apart, truly = (np.linalg.norm(np.subtract(*r.positions)) for r in (found.rig, rig))
    assert (found.rig.unit, apart) == ("mm", pytest.approx(1000 * truly, rel=1e-3))
    assert np.linalg.norm(found.ends[0, 0] - found.ends[0, 1]) == pytest.approx(500, rel=1e-3)


@pytest.fixture
def points(cli):
    Path("in.csv").write_text("frame,x (mm),y (mm),z (mm)\n0,100,200,300\n1,110,200,300\n")
    return "in.csv"


@pytest.mark.parametrize("output", [["t.csv"], ["t.parquet"], ["t.csv", "--to", "anipose"]])
def test_tables_are_read_back_with_their_unit(cli, points, output):
    cli("convert", points, *output)
    tracks = wt.read_tracks(output[0])
    assert tracks.unit == "mm"
    assert_allclose(tracks.in_unit("m").positions, [[0.1, 0.2, 0.3], [0.11, 0.2, 0.3]])


def test_exports_and_plots_name_the_unit(cli, points):
    import ezc3d

    for name in ("t.c3d", "t.trc", "t.ply"):
        cli("convert", points, name, "--fps", 100, "--to-unit", "cm")
    c3d = ezc3d.c3d("t.c3d")
    assert c3d["parameters"]["POINT"]["UNITS"]["value"] == ["cm"]
    assert_allclose(c3d["data"]["points"][:3, 0, 0], [10, 20, 30])
    assert re.search(r"\tcm\t", Path("t.trc").read_text())
    assert b"comment unit cm" in Path("t.ply").read_bytes()
    assert wt.convert(points, "t.csv").plot().axes[0].get_xlabel() == "x, mm"


def test_a_unit_that_contradicts_the_file_is_reported(cli, points):
    assert said(cli("convert", points, "t.csv", "--unit", "cm")["warnings"], "says millimetres")


def test_a_table_of_mixed_units_is_refused(cli):
    Path("in.csv").write_text("frame,x,y,z,length_unit\n0,1,2,3,mm\n1,1,2,3,cm\n")
    assert "line 3" in cli.error("convert", "in.csv", "t.csv")
