import json

import pytest

from wingtrace.core.errors import DataWarning

AGGREGATED = (
    "Observation id,Source,Time offset (s),Media duration (s),FPS (frame/s),Subject,Behavior,"
    "Behavior type,Start (s),Stop (s)\n"
)
ONE_VIDEO = "dusk,player #1:a.mp4,0.0,10.000,25.000"
TABULAR = (
    "Observation id,dusk\n\nTime offset (s),1.0\n\nTime,FPS,Subject,Behavior,Modifier 1,Status\n"
)


def aggregated(*rows, facts=ONE_VIDEO):
    return AGGREGATED + "".join(f"{facts},{row}\n" for row in rows)


def project(events, **more):
    ethogram = {"fly": "State event", "call": "Point event", "rest": "State event"}
    observation = {
        "type": "MEDIA",
        "file": {"1": ["a.mp4"], "2": []},
        "media_info": {"length": {"a.mp4": 10.0}, "fps": {"a.mp4": 25.0}},
        "events": [[time, subject, code, "", ""] for time, subject, code in events],
    }
    codes = {code: {"code": code, "type": kind} for code, kind in ethogram.items()}
    return json.dumps({"behaviors_conf": codes, "observations": {"dusk": observation | more}})


def test_subjects_are_individuals_and_numbers_are_tracks(labels):
    text = aggregated(
        "No focal subject,fly,STATE,0.000,0.080", "ann,call,POINT,1.0,1.0", "2,rest,STATE,2,2.001"
    )
    assert labels.rows(text, ("start", "stop", "track", "individual")) == [
        (0, 2, -1, ""),
        (25, 26, -1, "ann"),
        (50, 51, 2, "2"),
    ]
    assert (labels.read(text).frame_count, labels.read(text).fps) == (250, 25)


def test_the_tracks_rate_wins_over_the_videos_with_a_warning(labels):
    with pytest.warns(DataWarning, match="25 frames a second"):
        assert labels.rows(aggregated(",fly,STATE,1,2"), fps=50) == [("fly", 50, 100)]


def test_a_live_observation_needs_a_rate(labels):
    text = aggregated(",fly,STATE,1,2", facts="dusk,NA,0.0,NA,NA")
    assert "`fps`" in labels.error(text)
    assert labels.read(text, fps=10).frame_count is None


def test_one_of_several_observations_must_be_chosen(labels):
    text = aggregated(",fly,STATE,1,2") + "#2,player #1:b.mp4,0,9,10,,rest,STATE,1,2\n"
    assert "`observation`" in labels.error(text)
    assert "'dusk' and '#2'" in labels.error(text, observation="dawn")
    assert labels.rows(text, observation="#2") == [("rest", 10, 20)]


def test_videos_in_a_row_are_read_together_or_one_by_one(labels):
    facts = "dusk,player #1:C:\\a.mp4;C:\\b.mp4,0,4;6,25;25"
    text = aggregated(",fly,STATE,3,5", ",call,POINT,4,4", facts=facts)
    with pytest.warns(DataWarning, match="one after another"):
        assert labels.rows(text) == [("call", 100, 101), ("fly", 75, 125)]
    assert labels.rows(text, channel="a.mp4") == [("fly", 75, 100)]
    assert labels.rows(text, channel="b.mp4") == [("call", 0, 1), ("fly", 0, 25)]


def test_a_second_player_is_another_view_of_the_same_time(labels):
    facts = "dusk,player #1:a.mp4|player #2:b.mp4,0,4|6,25|50"
    assert labels.rows(aggregated(",fly,STATE,1,2", facts=facts)) == [("fly", 25, 50)]


def test_events_pair_by_subject_and_modifier_and_lose_the_offset(labels):
    events = ["1,10,a,fly,up,START", "2,10,a,fly,left,START", "3,10,b,fly,up,START"]
    events += ["4,10,a,fly,up,STOP", "5,10,a,fly,left,STOP", "00:01:01.5,10,b,fly,up,STOP"]
    rows = labels.rows(TABULAR + "\n".join(events), ("start", "stop"), fps=10)
    assert rows == [(0, 30), (10, 40), (20, 605)]


@pytest.mark.parametrize(
    ("statuses", "cause"),
    [
        (["START"], "line 6: 'fly' starts at 1 s and never stops"),
        (["STOP"], "line 6: 'fly' stops at 1 s without"),
        (["START", "START", "STOP"], "line 7: 'fly' starts again"),
        (["PAUSE"], "line 6: this event is not"),
    ],
)
def test_unpaired_events_are_refused(labels, statuses, cause):
    events = [f"{time},10,,fly,,{status}\n" for time, status in enumerate(statuses, 1)]
    assert cause in labels.error(TABULAR + "".join(events), fps=10)


def test_a_project_tells_states_from_points_by_its_ethogram(labels):
    text = project([(1, "", "fly"), (1.2, "", "call"), (1.6, "", "call"), (2, "", "fly")])
    assert labels.rows(text) == [("call", 30, 31), ("call", 40, 41), ("fly", 25, 50)]
    assert labels.read(text).behaviors == ("fly", "call", "rest")


def test_what_lies_outside_the_observations_interval_is_unscored(labels):
    text = project([(103, "", "call")], **{"observation time interval": [2, 8], "time offset": 100})
    assert labels.rows(text) == [("call", 75, 76), ("unscored", 0, 50), ("unscored", 200, 250)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (project([(1, "", "fly")]), "observation 'dusk', event 1"),
        (project([(1, "", "swim")]), "not in the ethogram"),
        (project([(1.7e9, "", "call")]), "beyond the end"),
        (project([], type="IMAGES"), "pictures"),
        (project([], media_info={"offset": {"1": 3}}), "has an offset"),
        (project([])[:-9], "not valid JSON"),
        ('{"images": []}', "not a BORIS project"),
    ],
    ids=range(7),
)
def test_a_project_that_cannot_be_trusted_is_refused(labels, text, cause):
    assert cause in labels.error(text)
