import pytest

from wingtrace.core.errors import DataWarning

CALTECH = """Caltech Behavior Annotator - Annotation File

Configuration file:
other o
attack a
sniff s
mount m

S1:\tstart\tend\ttype
-----------------------------
   \t1\t3\tattack
   \t4\t9\tother
   \t10\t10\tattack

S2:\tstart\tend\ttype
-----------------------------
   \t1\t10\tsniff
"""


def bento(bout, first=1):
    return f"""Bento annotation file
Movie file(s): a.seq

Stimulus name:
Annotation start frame: {first}
Annotation stop frame: 100
Annotation framerate: 20.000000

List of channels:
Ch1
Ch2

List of annotations:
attack
sniff

Ch1----------
>attack
Start\t Stop\t Duration
{bout}
"""


def test_caltech_counts_from_one_and_includes_the_last_frame(labels):
    assert labels.rows(CALTECH) == [("attack", 0, 3), ("attack", 9, 10), ("sniff", 0, 10)]
    bouts = labels.read(CALTECH)
    assert (bouts.behaviors, bouts.frame_count) == (("attack", "sniff", "mount"), 10)


def test_one_stream_can_be_chosen(labels):
    assert labels.read(CALTECH, channel="s2").behaviors == ("sniff",)
    assert "'S1' and 'S2'" in labels.error(CALTECH, channel="S3")


@pytest.mark.parametrize("row", ["0 4 sniff", "5 4 sniff", "5 sniff", "1.5 4 sniff"])
def test_a_bad_caltech_row_is_named(labels, row):
    assert "line 18" in labels.error(CALTECH + row)


@pytest.mark.parametrize("bout", ["1\t4\t4", "0.05\t0.2\t0.2"])
def test_bento_means_the_same_in_frames_and_in_seconds(labels, bout):
    bouts = labels.read(bento(bout))
    assert labels.rows(bento(bout), fps=20) == [("attack", 0, 4)]
    assert (bouts.behaviors, bouts.frame_count, bouts.fps) == (("attack", "sniff"), 100, 20)


def test_at_another_rate_seconds_are_converted_and_frames_refused(labels):
    assert labels.rows(bento("0.15\t0.2\t0.1"), fps=60) == [("attack", 6, 12)]
    assert labels.read(bento("0.15\t0.2\t0.1"), fps=60).frame_count == 300
    assert "at 20 a second, not at 60" in labels.error(bento("3\t4\t2"), fps=60)


def test_frames_before_bentos_start_are_unscored(labels):
    with pytest.warns(DataWarning, match="begins at frame 11"):
        assert labels.rows(bento("11\t12\t2", 11)) == [("attack", 10, 12), ("unscored", 0, 10)]
    assert "line 20: this bout begins before" in labels.error(bento("10\t12\t3", 11))


def test_bento_may_give_its_limits_as_times(labels):
    text = bento("1\t4\t4").replace("frame: 100", "time: 5").replace("frame: 1", "time: 5e-02")
    assert (labels.rows(text), labels.read(text).frame_count) == ([("attack", 0, 4)], 100)


def test_a_listed_channel_may_be_empty(labels):
    assert labels.rows(bento("0.05\t0.2\t0.2"), channel="Ch2") == []
