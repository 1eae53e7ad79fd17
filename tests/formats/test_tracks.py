import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import seeds
from wingtrace import InputError, Tracks, read_tracks, write_tracks
from wingtrace.core.tracks import Label

names = st.lists(
    st.sampled_from(["head", "NA", "1", "Flügel", 'a "b", c', "x;y", "#2", "翼"]),
    min_size=1,
    max_size=4,
    unique=True,
)


@given(seeds, names, st.sampled_from([2, 3]), st.sampled_from(["csv", "parquet"]))
def test_tracks_come_back_exactly(tmp_path, seed, names, dimensions, suffix):
    rng = np.random.default_rng(seed)
    labels = [Label(name, track) for track in (0, 41) for name in names]
    positions = rng.normal(size=(6, len(labels), dimensions))
    positions[1:][rng.random((5, len(labels))) < 0.3] = np.nan
    extras = {"error_px": np.where(rng.random(positions.shape[:2]) < 0.2, np.nan, 0.5)}
    tracks = Tracks.from_grid(labels, positions, extras=extras)
    write_tracks(tmp_path / f"tracks.{suffix}", tracks)
    again = read_tracks(tmp_path / f"tracks.{suffix}")
    pd.testing.assert_frame_equal(
        again.table, tracks.table, check_exact=True, check_categorical=False
    )


def test_the_columns_are_those_of_the_contract_and_others_are_kept(tmp_path):
    (tmp_path / "in.csv").write_text("Note,Z,Y,X,Track,Frame\nfast,3,2,1,bat7,4\n")
    write_tracks(tmp_path / "out.csv", read_tracks(tmp_path / "in.csv"))
    expected = "frame,track,keypoint,x,y,z,individual,Note\n4,0,center,1,2,3,bat7,fast\n"
    assert (tmp_path / "out.csv").read_text() == expected


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("0,1,2\n0,3,4", "line 3: an earlier row has the same frame"),
        ("0.5,1,2", "line 2: the frame is not a whole number"),
        ("0,1,", "line 2: a coordinate is missing"),
    ],
)
def test_broken_rows_are_refused(tmp_path, rows, words):
    (tmp_path / "tracks.csv").write_text(f"frame,x,y\n{rows}\n")
    with pytest.raises(InputError, match=words):
        read_tracks(tmp_path / "tracks.csv")
