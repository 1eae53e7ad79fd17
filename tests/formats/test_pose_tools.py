"""DeepLabCut's and SLEAP's files, written here the way those tools write them."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pytest

from wingtrace import InputError, read_tracks
from wingtrace.formats.deeplabcut import format_deeplabcut

WRITERS = {
    "csv": lambda table, path: table.to_csv(path),
    "table": lambda table, path: table.to_hdf(path, key="df_with_missing", format="table"),
    "fixed": lambda table, path: table.to_hdf(path, key="tracks"),
}


def predictions(several):
    owners = (
        [("a", "head"), ("a", "tail"), ("b", "head"), ("single", "perch")]
        if several
        else [("head",), ("tail",)]
    )
    names = ["scorer", *["individuals"] * several, "bodyparts", "coords"]
    columns = [
        ("DLC", *owner, coordinate) for owner in owners for coordinate in ("x", "y", "likelihood")
    ]
    values = np.arange(3.0 * len(columns)).reshape(3, -1)
    values[0, :3] = values[1, 2] = np.nan
    return pd.DataFrame(values, [5, 6, 8], pd.MultiIndex.from_tuples(columns, names=names))


@pytest.mark.parametrize("several", [False, True])
@pytest.mark.parametrize("writer", WRITERS)
def test_deeplabcut_predictions(tmp_path, writer, several):
    table = predictions(several)
    WRITERS[writer](table, tmp_path / "video")
    tracks = read_tracks(tmp_path / "video")
    assert (len(tracks), tracks.length) == (table.size // 3 - 1, 9)
    for row in tracks.table.itertuples():
        stored = table.loc[row.frame].sort_index()["DLC"]
        stored = (stored[row.individual] if several else stored)[row.keypoint]
        np.testing.assert_array_equal(
            [row.x, row.y, row.confidence], stored[["x", "y", "likelihood"]]
        )


@pytest.mark.parametrize("several", [False, True])
def test_pandas_reads_back_what_we_write_as_deeplabcut(tmp_path, several):
    table = predictions(several)
    table.to_csv(tmp_path / "in.csv")
    (tmp_path / "out.csv").write_text(format_deeplabcut(read_tracks(tmp_path / "in.csv")))
    again = pd.read_csv(tmp_path / "out.csv", header=list(range(3 + several)), index_col=0)
    pd.testing.assert_frame_equal(
        again["wingtrace"].loc[table.index].rename_axis(None), table["DLC"], check_dtype=False
    )


def test_an_object_pickled_into_an_h5_file_is_not_loaded(tmp_path):
    WRITERS["table"](predictions(False), tmp_path / "video.h5")
    with h5py.File(tmp_path / "video.h5", "r+") as file:
        file["df_with_missing/table"].attrs["values_block_0_kind"] = np.bytes_(
            pickle.dumps(range(3), 0)
        )
    with pytest.raises(InputError, match="not safe to load"):
        read_tracks(tmp_path / "video.h5")


def test_sleap_analysis(tmp_path, rng):
    positions, scores = rng.random((2, 2, 3, 5)), rng.random((2, 3, 5))
    positions[0, :, 1, 2] = np.nan
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(
            tracks=positions,
            point_scores=scores,
            node_names=[b"a", b"b", b"c"],
            track_names=[b"m", b"f"],
        )
    table = read_tracks(tmp_path / "a.h5").table
    assert len(table) == 29
    (row,) = table.query("frame == 4 and individual == 'f' and keypoint == 'c'").itertuples()
    assert (row.x, row.y, row.confidence) == (*positions[1, :, 2, 4], scores[1, 2, 4])


@pytest.mark.parametrize("start", [b"\x89HDF\r\n\x1a\n", b"MATLAB 5.0 MAT-file", b"PAR1"])
def test_a_cut_off_binary_file_is_refused(tmp_path, start):
    (tmp_path / "cut").write_bytes(start + bytes(40))
    with pytest.raises(InputError, match="cut short"):
        read_tracks(tmp_path / "cut")
