from pathlib import Path

import av
import numpy as np
import pandas as pd
import pytest

import wingtrace
from tests.footage import seen_truth, small_scene
from wingtrace.api.overlay import read_shown_bouts
from wingtrace.core.bouts import EVERY_TRACK
from wingtrace.core.tracks import Label
from wingtrace.render.colours import track_bgr
from wingtrace.render.overlay import BehaviorCaptions
from wingtrace.video.reader import open_video

VIDEOS = ["cam1.mp4", "cam2.mp4", "cam3.mp4"]


def coloured(frame, path="o.mp4"):
    """The frame, and (x, y) of every pixel that is not grey."""
    with open_video(path) as video:
        image = video.frame(frame, color=True)
    return image, np.argwhere(np.ptp(image, axis=-1) > 45)[:, ::-1]


def test_each_animal_is_ringed_in_every_view_of_a_browser_video(cli, recording):
    rig, flock = small_scene()
    wingtrace.write_tracks("true.csv", truth := flock.truth(rig))
    cli(
        "overlay",
        *VIDEOS,
        "--tracks",
        "true.csv",
        "--rig",
        "rig.toml",
        "--trail",
        0,
        "--height",
        320,
        "--start",
        50,
        "--stop",
        60,
        "-o",
        "o.mp4",
    )
    with av.open("o.mp4") as file:
        stream = file.streams.video[0]
        assert (stream.codec.name, stream.format.name[-4:], stream.frames, stream.average_rate) == (
            "h264",
            "420p",
            10,
            30,
        )
    data = Path("o.mp4").read_bytes()
    assert data.index(b"moov") < data.index(b"mdat")
    image, marks = coloured(4)
    assert image.shape == (320, 3 * 400 + 320, 3)
    assert np.any(marks[:, 0] > 1200)
    for camera, pixels in enumerate(rig.project(truth.positions[truth.frames == 54])):
        for pixel in pixels[np.all((pixels > 15) & (pixels < (385, 305)), axis=1)]:
            offsets = marks - pixel - (400 * camera, 0)
            ring = offsets[np.abs(np.linalg.norm(offsets, axis=1) - 10) < 1.5]
            assert len(set(map(tuple, np.sign(ring)))) >= 4


def test_a_folder_can_be_moved_with_its_videos_and_one_animal_followed(
    cli, recording, tmp_path, monkeypatch
):
    cli("track", *VIDEOS, "--rig", "rig.toml", "-o", "out")
    table = pd.read_csv("out/tracks.csv")
    track = table.query("views == 3")["track"].mode()[0]
    monkeypatch.chdir(tmp_path.rename(tmp_path.with_name(f"{tmp_path.name}-moved")))
    summary = cli(
        "overlay", "out", "--follow", track, "--no-3d", "--trail", 0, "--height", 320, "-o", "o.mp4"
    )
    assert summary["frames"] == np.ptp(table.query("track == @track")["frame"]) + 1
    image, _ = coloured(summary["frames"] // 2)
    for close in np.split(image[320:].astype(int), 3, axis=1):
        middle = close[74:88, 192:206].reshape(-1, 3)
        assert np.median(close[78:84, 196:202]) > np.median(close) + 30
        assert middle[np.ptp(middle, axis=1).argmax()].argmax() == np.argmax(track_bgr(track))
    Path("cam2.mp4").unlink()
    assert "no longer at" in cli.error("overlay", "out")


def test_keypoints_in_pixels_are_joined_by_their_steadiest_distances(cli, recording):
    swing = 60 * np.column_stack([np.cos(np.arange(120) / 9), np.sin(np.arange(120) / 9)])
    hip = np.tile([200.0, 160.0], (120, 1))
    grid = np.stack([hip - (100, 0), hip, hip + swing], axis=1)
    wingtrace.write_tracks(
        "pose.csv", wingtrace.Tracks.from_grid([Label(k) for k in ("head", "hip", "foot")], grid)
    )
    cli("overlay", "cam1.mp4", "--tracks", "pose.csv", "--trail", 0, "--height", 320, "-o", "o.mp4")
    (head, hip, foot), marks = grid[14], coloured(14)[1]
    near = [
        np.linalg.norm(marks - (a + b) / 2, axis=1).min() < 2
        for a, b in ((head, hip), (hip, foot), (head, foot))
    ]
    assert near == [True, True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cam1.mp4"], "nothing to draw"),
        ([*VIDEOS, "--tracks", "space.csv"], "Give the --rig"),
        ([*VIDEOS, "--tracks", "image.csv"], "once for each video"),
        (["cam1.mp4", "--tracks", "image.csv", "--follow", 999], "no track 999"),
        (["cam1.mp4", "--tracks", "image.csv", "--start", 500], "within 0 to 120"),
        (["cam1.mp4", "--tracks", "image.csv", "-o", "cam1.mp4"], "also an input"),
        (["cam1.mp4", "--tracks", "image.csv", "-o", "o.gif"], ".mp4"),
    ],
)
def test_bad_input_is_explained(cli, recording, arguments, message):
    rig, flock = small_scene()
    wingtrace.write_tracks("space.csv", flock.truth(rig))
    wingtrace.write_tracks("image.csv", seen_truth(rig, flock))
    assert message in cli.error("overlay", *arguments)


def test_detections_are_drawn_but_unlikely_keypoints_are_not(cli, recording):
    Path("spots.csv").write_text("frame,col,row\n0,100,100\n0,300,200\n")
    Path("pose.csv").write_text(
        "frame,keypoint,x,y,confidence\n0,a,100,100,0.9\n0,b,300,200,0.01\n"
    )
    for name, is_drawn in (("spots.csv", True), ("pose.csv", False)):
        cli("overlay", "cam1.mp4", "--tracks", name, "--height", 320, "--stop", 1, "-o", "o.mp4")
        nearest = [
            np.linalg.norm(coloured(0)[1] - point, axis=1).min()
            for point in ((100, 100), (300, 200))
        ]
        assert [distance < 12 for distance in nearest] == [True, is_drawn]


def first_frame(cli, *arguments, at=0):
    cli("overlay", *arguments, "--height", 320, "--start", at, "--stop", at + 1, "-o", "o.mp4")
    return coloured(0)


def test_unlikely_detections_are_not_drawn_but_bridged_points_are(cli, recording):
    Path("spots.csv").write_text("frame,x,y,confidence\n0,100,100,0.9\n0,300,200,0.1\n")
    Path("smooth.csv").write_text(
        "frame,track,keypoint,x,y,confidence,views\n0,0,a,100,100,0,0\n0,1,a,300,200,0.1,2\n"
    )
    for name in ("spots.csv", "smooth.csv"):
        marks = first_frame(cli, "cam1.mp4", "--tracks", name)[1]
        assert len(marks)
        assert np.linalg.norm(marks - (100, 100), axis=1).max() < 30


def test_a_folders_unlikely_points_are_not_drawn(cli, tracked_once):
    table = pd.read_csv(tracked_once / "out/tracks.csv").query("views > 0")
    for confidence in (0.9, 0.1):
        table.assign(confidence=confidence).to_csv("rated.csv", index=False)
        marks = first_frame(cli, tracked_once / "out", "--tracks", "rated.csv", "--no-3d", at=50)[1]
        assert bool(len(marks)) == (confidence > 0.3)


@pytest.fixture
def two_animals(recording):
    """Arguments that draw Ann at (100, 100), and Bo at the image's right edge."""
    labels = [Label("center", 0, individual="Ann"), Label("center", 4, individual="Bo")]
    grid = np.tile([[100.0, 100.0], [395.0, 200.0]], (120, 1, 1))
    wingtrace.write_tracks("two.csv", wingtrace.Tracks.from_grid(labels, grid))
    return ["cam1.mp4", "--tracks", "two.csv"]


def test_one_video_can_be_shown_twice_with_one_offset(cli, two_animals):
    image, marks = first_frame(cli, "cam1.mp4", *two_animals, "--tracks", "two.csv", "--offsets", 2)
    assert image.shape == (320, 800, 3)
    assert np.linalg.norm(marks - (500, 100), axis=1).min() < 12


def test_behaviours_are_written_beside_their_animal_and_inside_the_picture(cli, two_animals):
    Path("bouts.csv").write_text(
        "behavior,start,stop,track\nhovering,0,5,0\nswooping,5,9,4\nunscored,0,5,4\nswarm,9,12,\n"
    )
    plates = {0: np.s_[72:86, 150:190], 5: np.s_[172:186, 330:380], 9: np.s_[276:288, 8:45]}
    for frame in (0, 5, 9, 12):
        plain, named = (
            first_frame(cli, *two_animals, *more, at=frame)[0].astype(int)
            for more in ([], ["--bouts", "bouts.csv"])
        )
        changed = [at for at, plate in plates.items() if abs(named - plain)[plate].mean() > 15]
        assert changed == ([frame] if frame in plates else [])


def test_subjects_are_matched_by_name_and_overlapping_bouts_are_listed(two_animals):
    Path("bouts.csv").write_text(
        "behavior,start,stop,individual\nturn,0,5,Bo\nchase,2,9,Bo\ndive,0,9,Cy\nunscored,0,9,Ann\n"
    )
    views = [wingtrace.read_tracks("two.csv")]
    behaviors = BehaviorCaptions(read_shown_bouts(Path("bouts.csv"), views, 120, 30.0))
    assert behaviors.at(4) == {4: "turn, chase", EVERY_TRACK: "Cy: dive"}
    assert behaviors.at(5)[4] == "chase"


@pytest.mark.parametrize(
    ("row", "status", "message"),
    [
        ("dive,0,5,7", 2, "bouts of track 7, but the tracks are 0 and 4"),
        ("dive,120,130,0", 2, "past the end of the recording's 120 frames"),
        ("dive,110,123,0", 0, "runs 3 frames past the end"),
        ("unscored,0,500,9", 0, "no bouts to show"),
    ],
)
def test_bouts_that_do_not_fit_are_explained(cli, two_animals, row, status, message):
    Path("bouts.csv").write_text(f"behavior,start,stop,track\n{row}\n")
    result = cli.raw("overlay", *two_animals, "--bouts", "bouts.csv", "--stop", 1)
    assert result.exit_code == status
    assert "bouts.csv" in result.stderr
    assert message in " ".join(result.stderr.split())
