import numpy as np
import pytest

from wingtrace.core.errors import DataWarning

WALK_REST = [("rest", 2, 3), ("walk", 0, 2)]


def timed(times):
    return "time,behavior\n" + "".join(f"{time},a\n" for time in times)


@pytest.mark.parametrize(
    "text",
    [
        "Behaviour\nwalk\nwalk\nrest\n",
        "walk\nwalk\nrest\n",
        "0\nwalk\nwalk\nrest\n",
        "0,walk\n1,walk\n2,rest\n",
        ",0\n0.0,walk\n0.05,walk\n0.1,rest\n",
        "frame,state\n2,rest\n0,walk\n1,walk\n",
        "frame,x,label,Remarks\n0,1.5,walk,ok\n1,2.5,walk,\n2,3.5,rest,\n",
        "time_ms,behavior\n0,walk\n40,walk\n80,rest\n",
        "Bat 3\n\nwalk;rest\n1,0;0\n1;0\n0;1\n;\n",
        "walk,rest\nTRUE,FALSE\nTRUE,FALSE\nFALSE,TRUE\n",
        "walk,rest\n1,\n1,\n,1\n",
        "walk,rest,fly\n1,0,\n1,0,\n0,1,\n",
        "walk rest\n1 0\n1 0\n0 1\n",
    ],
)
def test_every_layout_gives_the_same_frames(labels, text):
    assert labels.rows(text) == WALK_REST
    assert labels.read(text).frame_count == 3


def test_deepethogram_has_a_background_and_unlabelled_frames(labels):
    text = ",background,swim,other,dive\n0,1,0,0,0\n1,0,1,1,0\n2,-1,-1,-1,-1\n3,0,1,0,0\n"
    assert labels.rows(text) == [
        ("other", 1, 2),
        ("swim", 1, 2),
        ("swim", 3, 4),
        ("unscored", 2, 3),
    ]
    assert labels.read(text).behaviors == ("swim", "other", "dive", "unscored")


def test_na_is_a_name_and_an_empty_cell_is_none(labels):
    assert labels.rows("label\nna\n\n\nna\nside climb\n") == [
        ("na", 0, 1),
        ("na", 3, 4),
        ("side climb", 4, 5),
    ]


def test_absent_frames_are_unscored_without_being_allocated(labels):
    rows = labels.rows("frame,a\n5,1\n6,1\n900000000,1\n")
    assert rows[0] == ("a", 5, 7)
    assert rows[2:] == [("unscored", 0, 5), ("unscored", 7, 900000000)]


def test_each_track_has_its_own_frames(labels):
    text = "frame,track,behavior\n0,0,a\n0,1,b\n1,0,a\n"
    assert labels.rows(text, ("track", "behavior", "start", "stop")) == [
        (0, "a", 0, 2),
        (1, "b", 0, 1),
        (1, "unscored", 1, 2),
    ]


def test_solomon_has_categories_and_its_own_step(labels):
    text = "Time,Light,Sound\n0,,\n0.2,Off,\n0.4,Off,Off\n0.6,On,Off\n"
    assert labels.rows(text, fps=30) == [
        ("Light: Off", 6, 18),
        ("On", 18, 24),
        ("Sound: Off", 12, 24),
    ]
    assert labels.rows(text, channel="sound") == [("Off", 2, 4)]
    assert labels.read(text, fps=30).frame_count == 24


@pytest.mark.parametrize(("fps", "digits"), [(30, 2), (30000 / 1001, 3), (131.5, 4), (2.5, 9)])
def test_rounded_times_imply_their_rate(labels, fps, digits):
    text = timed(np.delete(np.arange(400) / fps, [100, 101]).round(digits))
    assert labels.read(text).fps == pytest.approx(fps, rel=1e-9)
    assert labels.rows(text) == [("a", 0, 100), ("a", 102, 400), ("unscored", 100, 102)]


def test_jittering_times_need_a_rate(labels, rng):
    text = timed(np.arange(50) / 30 + rng.uniform(0, 0.004, 50))
    assert "`fps`" in labels.error(text)
    assert labels.rows(text, fps=30) == [("a", 0, 50)]


def test_frames_at_another_rate_are_refused(labels):
    text = "frame,time,a\n0,0,1\n1,0.04,1\n2,0.08,0\n"
    assert labels.read(text, fps=25).fps == 25
    assert "at 25 a second, not at 30" in labels.error(text, fps=30)


@pytest.mark.parametrize(
    ("text", "doubt", "start"),
    [
        ("frame,a\n1,1\n2,0\n", "begins at frame 1", 1),
        ('"","a"\n"1",1\n"2",0\n', "numbered from 1", 0),
        ("behavior\nb\n\na\n", "line 3 counts as a frame", 2),
    ],
)
def test_a_possible_shift_is_said(labels, text, doubt, start):
    with pytest.warns(DataWarning, match=doubt):
        assert labels.rows(text)[0] == ("a", start, start + 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n0,1\n0,2\n", "line 3, column 2: 'b' is '2'"),
        ("a\n0\n1\nl\n", "line 4, column 1"),
        ("a,b\n0,1\n,\n1,0\n", "line 3: this row is empty"),
        ("frame,a\n0,1\n0,0\n", "line 3: frame 0 is listed twice"),
        ("frame,a\n0,1\n0.5,0\n", "line 3: 0.5 is not a whole"),
        ("frame,a\n0,1\n-1,0\n", "line 3: the frame is -1"),
        ("frame,a\n0,1\n1e15,0\n", "line 3: the frame is 1e+15"),
        ("time,a\n#REF!,\n1,a\n", "line 2"),
        ("behavior\na\tb\nc\nc\n", "line 2"),
        ("subject,behavior\nann,a\nbob,a\n", "several animals"),
        ("0,1\n1,0\n", "not clearly a header"),
        ("walk\nrest\nrest\n", "not clearly a header"),
        (timed([0, 1, 9, 14, 15, 16, 40]), "not evenly spaced"),
    ],
)
def test_what_could_shift_or_lose_frames_is_refused(labels, text, cause):
    assert cause in labels.error(text)
