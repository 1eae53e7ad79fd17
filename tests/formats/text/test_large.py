import pandas as pd
import pytest

from wingtrace import InputError, read_tracks
from wingtrace.formats import points
from wingtrace.formats.text import large

TRACKS = """frame,track,keypoint,x,y,confidence
0,0,pt2,1.5,2,
0,0,pt1,3,4,0.5
1,3,pt1,,,1
2,0,pt1,NaN,NaN,1
2,1,pt2,5,6,1
"""
DEEPLABCUT = """scorer,a,a,a,a
individuals,m,m,f,f
bodyparts,NA,NA,NA,NA
coords,x,y,x,y
0,1,2,,
1,3,4,5,6
"""


def outcome(path):
    try:
        return read_tracks(path)
    except InputError as error:
        return str(error)


@pytest.mark.parametrize(
    ("text", "is_plain"),
    [
        (TRACKS, True),
        (TRACKS.replace("\n", "\r\n").replace("pt1", '"NA"'), True),
        (DEEPLABCUT, True),
        (TRACKS.replace(",pt1", ", pt1"), False),
        (TRACKS + "# the end\n", False),
        (TRACKS + "0,0,pt1,7,8,1\n", False),
        (TRACKS + "3,0,,7,8,1\n", False),
        (TRACKS + "3,0,pt1,inf,8,1\n", False),
        (TRACKS + "3,0,pt1,7", False),
        (DEEPLABCUT + "1,1,1,1,1\n", False),
    ],
)
def test_the_short_cut_gives_what_the_careful_reader_gives(tmp_path, monkeypatch, text, is_plain):
    path = tmp_path / "points.csv"
    path.write_bytes(text.encode())
    careful, asked, read_table = outcome(path), [], points.read_table
    monkeypatch.setattr(large, "LARGE_BYTES", 0)
    monkeypatch.setattr(points, "read_table", lambda path: asked.append(path) or read_table(path))
    quick = outcome(path)
    assert (not asked) is is_plain
    if isinstance(careful, str):
        assert quick == careful
    else:
        pd.testing.assert_frame_equal(quick.table, careful.table)
        assert quick.frame_count == careful.frame_count
