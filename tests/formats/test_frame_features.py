import numpy as np
import pytest

from wingtrace import DataWarning, InputError
from wingtrace.formats.frame_features import read_frame_features


def test_numbers_are_read_by_name_and_notes_are_left_out(tmp_path):
    path = tmp_path / "features.csv"
    path.write_text("Wind;Frame;note;time;loudness\n1,5;3;gust;0,1;NaN\n2,5;4;;0,2;NaN\n")
    with pytest.warns(DataWarning, match="note holds no numbers"):
        names, tracks, frames, values = read_frame_features(path)
    assert (names, tracks.tolist(), frames.tolist()) == (["Wind", "loudness"], [-1, -1], [3, 4])
    np.testing.assert_array_equal(values, [[1.5, np.nan], [2.5, np.nan]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("wind,rain\n1,2\n", "no column 'frame'"),
        ("frame,wind\n0,1\n1,2\n0,3\n", "line 4: frame 0 is listed twice"),
        ("frame,track\n0,1\n", "no features"),
    ],
)
def test_tables_that_cannot_be_joined(tmp_path, text, words):
    (tmp_path / "features.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_frame_features(tmp_path / "features.csv")
