from pathlib import Path

import ezc3d
import numpy as np
import pandas as pd
import plyfile
import pygltflib
import pynwb
import pytest
import trimesh
import xarray
from scipy.spatial.transform import Rotation
from trc import TRCData

from tests.scenes import distance, said
from wingtrace import read_rig, read_tracks, write_tracks
from wingtrace.core.tracks import Label, Tracks
from wingtrace.formats.bouts.reading import read_bouts

FORMULAS = ["=SUM(A1)", "+x", "-tip", "@home", "'=quoted"]


@pytest.fixture
def points(cli, rng):
    """(frames, animals and their keypoints, 3) in tracks.csv, with a hole."""
    points = rng.normal(size=(30, 4, 3))
    points[4:7, 1] = np.nan
    labels = [Label(name, track) for track in (2, 5) for name in ("head", "left tip")]
    write_tracks(
        "tracks.csv",
        Tracks.from_grid(labels, points, None, {"confidence": np.full((30, 4), 0.75)}).timed(250),
    )
    return points


def test_movements_dataset_has_its_dimensions_and_times(cli, points):
    cli("convert", "tracks.csv", "out.nc", "--start", 2)
    with xarray.open_dataset("out.nc") as found:
        assert found.position.dims == ("time", "space", "keypoint", "individual")
        assert (found.fps, found.time_unit, found.ds_type, found.time[0]) == (
            250,
            "seconds",
            "poses",
            2 / 250,
        )
        np.testing.assert_array_equal(
            found.position.sel(keypoint="left tip", individual="track2"), points[2:, 1]
        )
        assert found.confidence.sel(keypoint="head", individual="track5").mean() == 0.75


def test_aniposes_table_has_six_columns_a_keypoint_and_a_row_a_frame(cli, points):
    cli("convert", "tracks.csv", "out.csv", "--to", "anipose", "--tracks", 2)
    table = pd.read_csv("out.csv")
    assert list(table)[:7] == [
        *(f"head_{own}" for own in ("x", "y", "z", "error", "ncams", "score")),
        "left tip_x",
    ]
    assert (len(table.columns), table.fnum.tolist(), table.M_11[0], table.center_2[0]) == (
        25,
        list(range(30)),
        1,
        0,
    )
    np.testing.assert_array_equal(table[["left tip_x", "left tip_y", "left tip_z"]], points[:, 1])


def test_c3d_and_trc_hold_named_markers_with_their_gaps(cli, points):
    cli("convert", "tracks.csv", "é.c3d")
    Path("é.c3d").rename("out.c3d")
    found = ezc3d.c3d("out.c3d")
    facts = {
        key: list(found["parameters"]["POINT"][key]["value"]) for key in ("RATE", "UNITS", "LABELS")
    }
    assert (facts["RATE"], facts["UNITS"], facts["LABELS"][3]) == ([250], ["m"], "track5_left tip")
    np.testing.assert_allclose(found["data"]["points"][:3].T, points, atol=1e-6)
    cli("convert", "tracks.csv", "out.trc")
    (trc := TRCData()).load("out.trc")
    assert (trc["DataRate"], trc["Units"], trc["Frame#"][0], trc["Time"][5]) == (
        250,
        "m",
        1,
        5 / 250,
    )
    np.testing.assert_array_equal(trc["track2_left_tip"], points[:, 1])


def test_nwb_is_valid_and_holds_each_animals_series(cli, points):
    assert said(cli("convert", "tracks.csv", "out.nwb")["warnings"], "--date")
    cli("convert", "tracks.csv", "out.nwb", "--date", "2026-06-21T21:30+02:00")
    assert pynwb.validate(path="out.nwb") == []
    with pynwb.NWBHDF5IO("out.nwb") as file:
        found = file.read()
        series = found.processing["behavior"]["track2"].pose_estimation_series["left tip"]
        assert (found.session_start_time.day, series.unit, len(series.data)) == (21, "meters", 27)
        np.testing.assert_array_equal(
            series.data[:], points[np.round(series.timestamps[:] * 250).astype(int), 1]
        )


def test_ply_has_every_point_and_no_edge_across_a_gap(cli, points):
    cli("convert", "tracks.csv", "out.ply")
    found = plyfile.PlyData.read("out.ply")
    vertices, edges = found["vertex"].data, found["edge"].data
    true = points[vertices["frame"], 2 * (vertices["track"] == 5) + vertices["keypoint"]]
    np.testing.assert_array_equal(np.column_stack([vertices[axis] for axis in "xyz"]), true)
    assert (len(vertices), len(edges)) == (117, 4 * 29 - 4)
    assert (vertices["frame"][edges["vertex2"]] - vertices["frame"][edges["vertex1"]] == 1).all()


def test_the_gltf_flaps_each_body_where_its_pose_is(cli, tracked):
    number = pd.read_csv("out/tracks.csv").track.value_counts().index[0]
    cli("pose", "out", "--tracks", number, "--method", "mrf")
    cli("convert", "out", "out.glb")
    scene = pygltflib.GLTF2().load("out.glb")

    def values(index):
        accessor = scene.accessors[index]
        start = scene.bufferViews[accessor.bufferView].byteOffset
        width = 1 if accessor.type == "SCALAR" else int(accessor.type[-1])
        return np.frombuffer(scene.binary_blob(), "<f4", accessor.count * width, start).reshape(
            -1, width
        )

    node = [own.name for own in scene.nodes].index(f"track{number} body")
    (animation,), (shape,) = scene.animations, scene.meshes[scene.nodes[node].mesh].primitives
    moves = {
        own.target.path: animation.samplers[own.sampler]
        for own in animation.channels
        if own.target.node == node
    }
    morphs = np.array([values(own["POSITION"]) for own in shape.targets])
    weights, keypoints = (
        values(moves["weights"].output).reshape(-1, len(morphs)),
        pd.read_csv("out/keypoints.csv"),
    )
    for row in (10, 14, 17):
        local = (
            values(shape.attributes.POSITION) + np.tensordot(weights[row], morphs, 1)
        ) * values(moves["scale"].output).max()
        placed = (
            Rotation.from_quat(values(moves["rotation"].output)[row].tolist()).apply(local)
            + values(moves["translation"].output)[row]
        )
        frame = round(float(values(moves["weights"].input)[row, 0]) * 131.5)
        tips = keypoints[(keypoints.frame == frame) & keypoints.keypoint.str.endswith("tip")][
            ["x", "y", "z"]
        ].to_numpy()
        assert distance(tips[:, None], placed).min(axis=1) == pytest.approx([0, 0], abs=0.001)
    cli("convert", "out", "out.gltf")
    loaded, (x, y, z) = trimesh.load("out.gltf"), read_rig("rig.toml").positions[1]
    corners = trimesh.transform_points(
        loaded.geometry[loaded.graph["cam2 frustum"][1]].vertices, loaded.graph["cam2 frustum"][0]
    )
    assert distance(corners, np.array([x, z, -y])).min() < 1e-5
    cli("convert", "out", "all.csv")
    assert read_tracks("all.csv").keypoints[:3] == ["center", "head", "tail"]


def test_what_a_format_cannot_hold_is_refused(cli, points):
    Path("flat.csv").write_text("frame,x,y\n0,1,2\n")
    Path("late.csv").write_text("frame,x,y,z\n70000,1,2,3\n")
    assert "Triangulate" in cli.error("convert", "flat.csv", "out.trc", "--fps", 30)
    assert "--fps" in cli.error("convert", "late.csv", "out.trc")
    assert "--start" in cli.error("convert", "late.csv", "out.c3d", "--fps", 30)
    assert "no track 3" in cli.error("convert", "tracks.csv", "out.ply", "--tracks", 3)
    assert "--start does not apply" in cli.error("convert", "tracks.csv", "out.csv", "--start", 3)
    assert not list(Path().glob("out*"))


@pytest.mark.parametrize("name", FORMULAS)
def test_a_name_like_a_formula_stays_text_and_comes_back(cli, rng, name):
    labels = [Label(name, individual=name), Label("tail", individual=name)]
    write_tracks("tracks.csv", Tracks.from_grid(labels, rng.normal(size=(40, 2, 3))))
    Path("typed.csv").write_text(f"behavior,start,stop\n'{name},2,9\n")
    cli("convert", "tracks.csv", "dlc.csv", "--to", "dlc")
    cli("convert", "tracks.csv", "a_xyzpts.csv")
    cli("convert", "tracks.csv", "anipose.csv", "--to", "anipose-csv")
    cli("kinematics", "tracks.csv", "--fps", 30, "--center", "tail")
    cli("convert", "typed.csv", "bouts.csv")
    cli("convert", "typed.csv", "boris.csv", "--fps", 30)
    for path in Path().glob("*.csv"):
        cells = pd.read_csv(path, header=None, dtype=str).stack().dropna()
        words = cells[pd.to_numeric(cells, errors="coerce").isna()]
        assert not words.str.match("[-=+@]").any(), path
    for path in ("tracks.csv", "dlc.csv"):
        assert (read_tracks(path).keypoints, read_tracks(path).individuals) == (
            [name, "tail"],
            {0: name},
        )
    assert read_bouts("bouts.csv").behaviors == read_bouts("boris.csv").behaviors == (name,)
