import gzip
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wingtrace.core.bouts import EVERY_TRACK, Bouts
from wingtrace.core.errors import DataWarning
from wingtrace.formats.bouts.writing import encode_boris, encode_bouts

HEADER = "behavior,start,stop\n"
PLAIN = HEADER + "wing flick,0,5\nna,7,8\n"
ROWS = [("na", 7, 8), ("wing flick", 0, 5)]


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        gzip.compress(PLAIN.encode(), mtime=0),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace(" ", "\u00a0"),
        "Stop ; BEHAVIOUR ; Start;\n5,0;wing flick;0;\n;;;\n8;na;7;\n",
        "Bat 3, dusk\n\n# by eye\n" + PLAIN + "# na,9,10\n",
        "start (frames)\tstop (frames)\tlabel\n0\t5\twing flick\n7\t8\tna",
        'behavior start stop\n"wing flick"   0 5\nna 7 8\n',
        '"behavior","start","stop"\n"1","wing flick",0,5\n"2","na",7,8\n',
        'behavior,start,stop,note\nwing flick,0,5,"two\nlines"\nna,7,8\n',
    ],
)
def test_a_table_is_read_however_it_was_typed(labels, text):
    assert labels.rows(text) == ROWS


def test_a_header_alone_has_no_bouts(labels):
    assert labels.rows(HEADER) == []


def test_an_empty_track_is_every_track(labels):
    text = "behavior,start,stop,track,score\na,0,5,,0.5\nb,1,2,3,\n"
    assert labels.read(text).column("track").tolist() == [EVERY_TRACK, 3]
    assert encode_bouts(labels.read(text), Path("a.csv")).decode() == text
    assert encode_bouts(labels.read(PLAIN), Path("a.csv")).decode() == PLAIN


def test_seconds_need_a_rate(labels):
    text = "behavior,start (s),stop (s)\na,0.1,0.5\n"
    assert labels.rows(text, fps=30) == [("a", 3, 15)]
    assert "`fps`" in labels.error(text)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,5,5", "starts and stops at 5"),
        ("a,5,4", "stops at 4, before"),
        ("a,-1,4", "the start is -1"),
        ("a,1.5,4", "1.5 is not a whole frame"),
        ("a,1,1e300", "beyond the end"),
        ("a,1,", "the stop is missing"),
        (",1,2", "no behaviour"),
        ("a,1,soon", "not a number"),
        ("a,1,2,3", "4 cells"),
        ("Total,7,13", "a total"),
    ],
)
def test_a_bad_row_is_named(labels, row, cause):
    message = labels.error(PLAIN + row)
    assert "line 4" in message
    assert cause in message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("behavior,start\na,1\n", "no column 'stop'"),
        ("behavior,start,stop_s\na,1,2\n", "different units"),
        ("behavior,onset,offset\na,1,2\n", "under 'onset'"),
        ("behavior,frame,duration\na,1,20\nb,40,5\n", "under 'duration'"),
        ("behavior,start,stop,track\na,1,2,0.5\n", "the track is 0.5"),
    ],
)
def test_a_doubtful_table_is_refused(labels, text, cause):
    assert cause in labels.error(text)


def test_recordings_are_not_mixed(labels):
    text = "video,behavior,start,stop\none,a,0,1\ntwo,b,2,3\n"
    assert "`observation`" in labels.error(text)
    assert labels.rows(text, observation="two") == [("b", 2, 3)]


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        (PLAIN.replace("stop", "end"), {}, "first frame after"),
        (PLAIN + "NA,9,10\n", {}, "both 'na' and 'NA'"),
        (PLAIN, {"channel": "S1"}, "`channel` does not apply"),
        ((PLAIN + "café,9,10\n").encode("cp1252"), {}, "Windows-1252"),
    ],
)
def test_doubts_are_said(labels, text, options, doubt):
    with pytest.warns(DataWarning, match=doubt):
        assert labels.rows(text, **options)[-2:] == ROWS


def test_parquet_keeps_the_rate_the_length_and_unused_behaviours(labels):
    bouts = Bouts.of(["a"], [1], [2], behaviors=["z"], frame_count=9, fps=30.0)
    data = encode_bouts(bouts, Path("a.parquet"))
    back = labels.read(data)
    assert (back.behaviors, back.frame_count, back.fps) == (("z", "a"), 9, 30)
    assert "not at 25" in labels.error(data, fps=25)
    assert "cut short" in labels.error(data[:-20])


_BOUTS = st.lists(
    st.tuples(
        st.sampled_from(["a", "na", "1", "#2", "stop", "wing flick", 'a,"b";c', "飛", "unscored"]),
        st.integers(0, 10**7),
        st.integers(1, 1000),
        st.integers(-1, 3),
        st.floats(-9, 9),
    ),
    max_size=5,
)


def _bouts(rows):
    names, starts, lengths, tracks, scores = ([row[i] for row in rows] for i in range(5))
    stops = [start + length for start, length in zip(starts, lengths, strict=True)]
    return Bouts.of(names, starts, stops, tracks, score=pd.array(scores, dtype="float64"))


@settings(max_examples=25)
@given(_BOUTS, st.sampled_from(["a.csv", "a.tsv", "a.parquet"]))
def test_our_table_survives_a_round_trip(labels, rows, name):
    bouts = _bouts(rows)
    pd.testing.assert_frame_equal(labels.read(encode_bouts(bouts, Path(name))).table, bouts.table)


@settings(max_examples=25)
@given(_BOUTS, st.sampled_from(["a.csv", "#1.tsv"]), st.floats(0.5, 20000))
def test_frames_survive_a_trip_through_boris_at_any_rate(labels, rows, name, fps):
    bouts, kept = _bouts(rows), ["behavior", "start", "stop", "track"]
    back = labels.read(encode_boris(bouts, Path(name), fps))
    pd.testing.assert_frame_equal(back.table[kept], bouts.table[kept])
