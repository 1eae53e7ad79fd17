"""`wingtrace.track` with a detector of the user's."""

import re
from functools import cache
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest

import wingtrace
from tests.cli.test_pose import errors
from tests.footage import small_scene
from tests.walkthroughs import DOCS
from wingtrace.core.threads import prefetch
from wingtrace.formats.results import read_view_table, split_view
from wingtrace.simulate.thermal import Sensor, film
from wingtrace.simulate.weather import Weather
from wingtrace.video.writer import write_video


class Calling:
    def __init__(self, detect):
        self.detect = detect


@cache
def filmed_bats(dark, ground):
    (rig, flock), weather = small_scene(), Weather(ground=ground)
    frames = film(np.random.default_rng(1), flock, rig.cameras[1], Sensor(dark=dark), weather)
    return list(frames)


def true_finds(as_boxes):
    rig, flock = small_scene()
    rows, points = rig.project(flock.positions)[1], rig.project(flock.keypoints())[1]
    if as_boxes:
        low, high = points.min(axis=1) - 2, points.max(axis=1) + 2
        rows = np.hstack([(low + high) / 2, high - low])
    is_inside = flock.in_view(rig)[1] & ((rows[:, :2] > 0) & (rows[:, :2] < (400, 320))).all(axis=1)
    return [rows[is_inside & (flock.frames == frame)] for frame in range(flock.frame_count)]


@pytest.mark.parametrize("as_boxes", [False, True])
@pytest.mark.parametrize(("dark", "ground"), [(False, 0), (True, 0.8)])
def test_flying_bats_are_posed_from_points_or_boxes(cli, as_boxes, dark, ground):
    write_video(Path("cam2.mp4"), filmed_bats(dark, ground), 131.5, crf=12)
    wingtrace.track("cam2.mp4", "out", detector=Calling(lambda _: true_finds(as_boxes)))
    longest = pd.read_csv("out/tracks.csv")["track"].value_counts().index[:3]
    summary = cli("pose", "out", "--tracks", ",".join(map(str, longest)))
    found = errors(lone=small_scene()[0].cameras[1])
    assert len(found) > 150
    assert summary["median_quality"] > 0.78
    assert found["rotation_deg"].median() < 6
    assert found["tip_share"].median() < 0.05


@pytest.mark.filterwarnings("ignore:cam1 is blind")
@pytest.mark.parametrize("row", [(60, 40), (60, 40, 44, 30)])
@pytest.mark.parametrize("contrast", [90, -90])
@pytest.mark.parametrize("texture", [0, 6])
@pytest.mark.parametrize("flapping", [0, 1])
def test_an_animal_that_stays_has_its_whole_outline(cli, rng, row, contrast, texture, flapping):
    ground = cv2.GaussianBlur(rng.normal(size=(80, 120)), (0, 0), 2)
    shapes = np.zeros((30, 80, 120), np.uint8)
    for frame, shape in enumerate(shapes):
        lift = round(11 * np.sin(0.7 * frame * flapping))
        cv2.circle(shape, (60, 40), 6, 1, -1)
        cv2.polylines(shape, [np.array([(41, 40 + lift), (60, 40), (79, 40 + lift)])], False, 1, 4)
    frames = rng.normal(125 + texture * ground / ground.std() + float(contrast) * shapes, 1)
    write_video(Path("a.mp4"), frames.astype(np.uint8), 30, crf=5)
    wingtrace.track("a.mp4", "out", detector=Calling(lambda frames: ([row] for _ in frames)))
    rows, patches = split_view(read_view_table(Path("out/views/cam1.parquet")))
    assert rows["frame"].tolist() == list(range(30))
    for index, (left, top, width, height) in enumerate(patches.boxes):
        found = np.zeros((80, 120), bool)
        found[top : top + height, left : left + width] = patches.silhouette(index)
        assert np.sum(found & shapes[index]) > 0.8 * np.sum(found | shapes[index])


def test_the_example_in_the_docs_gives_tracks_that_pose_can_use(cli, recording):
    (code,) = re.findall(r"(?s)```python\n(import cv2.*?)```", (DOCS / "api.md").read_text("utf-8"))
    exec(code, names := {})
    tracking = names["tracking"]
    assert len(tracking.animals) == tracking.summary()["tracks"]
    assert len(tracking.rejected) == 0
    assert pd.read_parquet("dusk/views/cam1.parquet")["touching"].any()
    cli("pose", "dusk")
    assert len(errors("dusk")) > 400
    assert errors("dusk")["rotation_deg"].median() < 8


@pytest.fixture
def blank(cli):
    write_video(Path("a.mp4"), [np.full((48, 64), 90, np.uint8)] * 150, 30)
    return "a.mp4"


def test_a_detector_may_read_ahead_in_a_thread_and_point_at_nothing(blank):
    def detect(frames):
        for frame in prefetch(frames, 20):
            frame[:] = 0
            yield [(63, 0), (np.nan, np.nan)]

    assert len(wingtrace.track(blank, "out", detector=Calling(detect)).tracks) == 150


@pytest.mark.parametrize(
    ("detect", "message"),
    [
        (lambda frames: ([] for _ in islice(frames, 149)), "149 results, for more frames"),
        (lambda _: [[]] * 151, "more results than the 150 frames"),
        (lambda frames: ([3, 4] for _ in frames), r"result 0: the result has the shape \(2,\)"),
        (lambda frames: ([[3, 4, 0.9]] for _ in frames), r"shape \(1, 3\)"),
        (lambda frames: (["bat"] for _ in frames), "not rows of numbers"),
        (lambda frames: ([[3, 60]] for _ in frames), r"outside the frame \(64x48\)"),
        (lambda _: None, "returned NoneType"),
    ],
)
def test_wrong_results_are_explained(blank, detect, message):
    with pytest.raises(wingtrace.InputError, match=message):
        wingtrace.track(blank, "out", detector=Calling(detect))
    assert not Path("out/tracks.csv").exists()


@pytest.mark.parametrize("error", [OSError("no weights"), wingtrace.InputError("mine")])
def test_the_detectors_own_error_arrives_as_it_is(blank, error):
    def detect(frames):
        yield from ([] for _ in islice(frames, 140))
        raise error

    with pytest.raises(type(error)) as caught:
        wingtrace.track(blank, "out", detector=Calling(detect))
    assert caught.value is error


def test_what_a_detector_would_ignore_is_refused(blank):
    Path("a.csv").write_text("frame,x,y\n0,1,2\n")
    for source, options, message in [
        ("a.csv", {}, "with tables"),
        (blank, {"top_view": True}, "with `top_view`"),
        (blank, {"sensitivity": 2}, "with `sensitivity`"),
        (blank, {"detector": len}, "no detector"),
    ]:
        with pytest.raises(wingtrace.InputError, match=message):
            wingtrace.track(source, "out", **{"detector": Calling(list)} | options)
