"""`wingtrace track --preview`."""

import base64
import re
from pathlib import Path

import cv2
import numpy as np
import pytest

import wingtrace
from wingtrace.api.track.preview import choose_samples
from wingtrace.render.track_report import project_extremes
from wingtrace.video.reader import open_video
from wingtrace.video.writer import write_video


@pytest.fixture
def night(cli, rng):
    """A bright animal crosses the top in the first 600 frames, and a dark one the bottom later."""
    frames = rng.normal(120, 1, (1200, 96, 160))
    for index, frame in enumerate(frames):
        y, grey = (24, 200) if index < 600 else (72, 40)
        cv2.circle(frame, (5 + 3 * (index % 50), y), 3, grey, -1)
    write_video(Path("night.mp4"), frames.astype(np.uint8), 10, crf=12)
    return "night.mp4"


def with_tracks(summary):
    return [sample["kept"] > 0 for sample in summary["cameras"][0]["samples"]]


def pictures():
    found = re.findall(r'base64,([^"]*)', Path("out/preview.html").read_text())
    return [cv2.imdecode(np.frombuffer(base64.b64decode(own), np.uint8), 1) for own in found]


def test_samples_cover_the_night_and_leave_results_alone(cli, night):
    Path("out").mkdir()
    Path("out/tracks.csv").write_text("mine")
    summary = cli("track", night, "--preview", "-o", "out")
    assert with_tracks(summary) == [True] * 10
    starts = [sample["start"] for sample in summary["cameras"][0]["samples"]]
    assert np.diff([0, *starts, 1200]).max() < 200
    assert sorted(path.name for path in Path("out").iterdir()) == ["preview.html", "tracks.csv"]
    assert Path("out/tracks.csv").read_text() == "mine"
    is_coloured = np.ptp(pictures()[0], axis=2) > 80
    assert is_coloured[:300].sum() > 500 > 10 * is_coloured[300:].sum()
    assert "less evidence" in Path("out/preview.html").read_text()
    assert wingtrace.preview_tracking(night, "out") == summary
    printed = cli.raw("track", night, "--preview", "--stop", 60).stdout
    assert re.search(r"cam1 +1 +[12] .*less evidence", printed, re.S)


def test_the_options_steer_it(cli, night):
    def preview(**options):
        return wingtrace.preview_tracking(night, "out", start=500, stop=700, **options)

    dark = preview(animals="dark")
    assert with_tracks(dark) == [False, False, True, True]
    samples = dark["cameras"][0]["samples"]
    assert (samples[0]["start"], samples[-1]["stop"] <= 700) == (500, True)
    assert "0:00:50.0" in Path("out/preview.html").read_text()
    cv2.imwrite("mask.png", np.repeat(np.uint8([255, 0]), 48 * 160).reshape(96, 160))
    assert with_tracks(preview(regions="mask.png")) == [True, True, False, False]
    assert np.ptp(pictures()[-1][400:], axis=2).mean() > 20
    assert not any(with_tracks(preview(sensitivity=0.001)))


def test_a_fault_of_the_sensor_is_counted_as_rejected(cli, rng):
    frames = rng.normal(120, 1, (48, 96, 160))
    frames[:, 40:42, 80:82] += 100
    write_video(Path("spot.mp4"), frames.astype(np.uint8), 10, crf=12)
    (camera,) = cli("track", "spot.mp4", "--preview", "-o", "out")["cameras"]
    assert (camera["kept"], camera["rejected"], camera["reasons"]) == (0, 1, {"still": 1})
    assert "rejected 1 (1 still)" in Path("out/preview.html").read_text()


def test_samples_start_at_key_frames(night):
    with open_video(night) as video:
        video.key_frame_for = lambda index: index // 25 * 25
        assert {own.start % 25 for own in choose_samples(video, 0, 1200)} == {0}
        video.key_frame_for = lambda _: 0
        assert len({own.start for own in choose_samples(video, 0, 1200)}) == 10


def test_faint_animals_of_both_shades_are_plain(rng):
    frames = rng.normal(30_000, 100, (48, 100, 100)).astype(np.uint16)
    frames[7, 20:23, 20:23] += 800
    frames[30, 70:73, 70:73] -= 800
    picture = project_extremes(list(frames), 0.5)[..., 0].astype(int)
    usual = np.median(picture)
    assert picture[9:13, 9:13].max() - usual > 40 < usual - picture[34:38, 34:38].min()
    assert picture[15:30].std() < 8


def test_tables_are_refused(cli):
    Path("a.csv").write_text("frame,x,y\n0,1,2\n")
    assert "--preview is for videos" in cli.error("track", "a.csv", "--preview")
