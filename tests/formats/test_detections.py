import pytest

from wingtrace import DataWarning, InputError
from wingtrace.formats.detections import is_detections, read_detections
from wingtrace.formats.text.table import read_table


@pytest.fixture
def table(tmp_path):
    def saved(text):
        (tmp_path / "spots.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "spots.csv")

    return saved


def test_trackmates_four_headings_and_its_zero_depth(table):
    tracks, is_linked = read_detections(
        table(
            "ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,FRAME,note\n"
            "Spot ID,Track ID,X,Y,Z,Frame,note\nSpot ID,Track ID,X,Y,Z,Frame,note\n"
            ",,(pixel),(pixel),(pixel),,mine\n71,4,1.5,2,0,8,a\n72,4,2.5,3,0,9,b\n"
        )
    )
    assert is_linked
    assert tracks.table[["frame", "track", *tracks.axes]].to_numpy().tolist() == [
        [8, 4, 1.5, 2],
        [9, 4, 2.5, 3],
    ]


def test_a_cameras_name_may_change_case(table):
    assert read_detections(table("frame,x,y,cam\n0,1,2,Left\n1,1,2,left\n0,3,4,right\n"))[
        0
    ].cameras == ["Left", "right"]


def test_ids_that_number_the_rows_are_no_tracks(table):
    assert not read_detections(table("id,frame,x,y\n1,0,1,2\n2,0,5,6\n3,1,1,2\n"))[1]


def test_rows_without_a_track_are_counted(table):
    with pytest.warns(DataWarning, match="1 rows belong to no track"):
        tracks, _ = read_detections(table("track,frame,x,y\n1,0,1,2\n1,1,5,6\n-1,1,1,2\n"))
    assert len(tracks) == 2


def test_body_parts_are_not_taken_for_animals(table):
    assert not is_detections(table("frame,bodypart,x,y\n0,head,1,2\n0,tail,3,4\n"))


def test_half_a_position_is_placed(table):
    with pytest.raises(InputError, match="line 3"):
        read_detections(table("frame,x,y\n0,1,2\n1,,2\n"))


@pytest.mark.parametrize("header", ["frame,x_px,y_px", "Frame,X (px),Y [pixels]", "t,x,y"])
def test_other_spellings_of_the_header(table, header):
    tracks, _ = read_detections(table(f"{header}\n0,1,2\n0,3,4\n1,5,6\n"))
    assert tracks.table[["frame", "x", "y"]].to_numpy().tolist() == [
        [0, 1, 2],
        [0, 3, 4],
        [1, 5, 6],
    ]


@pytest.mark.parametrize("times", [(0, 0.5, 1), (0, 33, 67)])
def test_a_time_is_not_taken_for_the_frame(table, times):
    assert not is_detections(table("t,x,y\n" + "".join(f"{t},1,2\n" for t in times)))


def test_a_cameras_accents_may_be_composed_or_not(table):
    spots = table("frame,x,y,cam\n0,1,2,entr\u00e9e\n1,1,2,entre\u0301e\n")
    assert read_detections(spots)[0].cameras == ["entr\u00e9e"]
