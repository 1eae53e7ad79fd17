"""Frames that a file repeats or lacks, with no sign of it in the timestamps."""

from contextlib import ExitStack
from functools import cache

import cv2
import numpy as np
import pytest

import wingtrace as wt
from tests.footage import small_film, small_scene
from wingtrace.api.footage import open_tracked
from wingtrace.api.options.viewing import ViewOptions
from wingtrace.api.track.opening import Job
from wingtrace.api.track.parts import Part, join_stretches
from wingtrace.api.track.run import track_job
from wingtrace.simulate.faults import repeat_evenly, stall
from wingtrace.video.mended import Slips
from wingtrace.video.reader import mend_video
from wingtrace.video.repeats import ChangeLog, find_repeats
from wingtrace.video.timing import count_true_frames
from wingtrace.video.writer import write_video
from wingtrace.viewer.session import Session

pytestmark = pytest.mark.filterwarnings("ignore::wingtrace.DataWarning")
FIFTH = repeat_evenly(120, 24, 30, 0.1)


def draw(count, speed_px=2.0, lamp=()):
    """A dot that circles on a noisy ground, beside a `lamp` of these values in turn."""
    rng = np.random.default_rng(0)
    frames = rng.normal(60, 2, (count, 96, 128)).astype(np.uint8)
    for index, frame in enumerate(frames):
        place = 64 + 48j + 40 * np.exp(1j * index * speed_px / 40)
        center = round(16 * place.real), round(16 * place.imag)
        cv2.circle(frame, center, 48, 130, -1, cv2.LINE_AA, 4)
        frame[:6, :6] = lamp[index % len(lamp)] if lamp else 60
    return frames


def find(frames, folder=None, crf=23):
    if folder:
        write_video(folder / "clip.mp4", frames, 30, crf=crf)
    with wt.open_video(folder / "clip.mp4" if folder else frames) as video:
        return find_repeats(video.ticks, ChangeLog(video))


@pytest.mark.parametrize("rates", [(24, 30), (25, 30), (30, 60), (24, 60), (25, 60)])
def test_a_conversion_is_undone_in_compressed_video(rates, tmp_path):
    shown = repeat_evenly(100, *rates, 0.5)
    slips = find(draw(100)[shown], tmp_path)
    assert np.array_equal(count_true_frames(np.arange(len(shown)), slips.cadence), shown)


def test_a_cadence_that_slips_is_followed_through_a_stretch_without_motion():
    shown, frames = repeat_evenly(900, 23.976, 30, 0.5), draw(900)
    frames[300:500] = frames[300]
    found = count_true_frames(np.arange(len(shown)), find(frames[shown]).cadence)
    assert np.mean(found == shown) > 0.98
    assert np.abs(found - shown).max() <= 1


def test_stalls_are_found_one_by_one(tmp_path):
    shown = stall(np.random.default_rng(1), 150, 6)
    stalls = tuple(np.flatnonzero(shown != np.arange(150)))
    assert find(draw(150)[shown], tmp_path) == Slips(stalls=stalls)


@pytest.mark.parametrize("crf", [23, 38])
@pytest.mark.parametrize("scene", [(0,), (0.1,), (0.5,), (2,), (0.3, (0, 0, 255, 255))])
def test_still_slow_and_blinking_scenes_have_no_repeats(scene, crf, tmp_path):
    assert not find(draw(100, *scene), tmp_path, crf)


def test_short_gaps_between_animals_are_no_stalls():
    rng, frames = np.random.default_rng(3), draw(600)
    for start in range(0, 600, 30):
        frames[start : start + rng.geometric(0.12), 6:] = 60
    assert not find(frames)


def test_a_mended_video_is_frame_exact_and_stays_mended_when_opened_again(tmp_path):
    write_video(path := tmp_path / "clip.mp4", draw(120)[FIFTH], 30)
    with wt.open_video(path) as stored:
        true = stored[:][np.unique(FIFTH, return_index=True)[1]]
        video = wt.open_video(mend_video(stored, Slips((0.8, 0.1), (), ((50, 2),)), None))
    with video:
        assert (len(video), video.fps, video.ticks[49:51].tolist()) == (120, 24, [49, 52])
        assert np.array_equal(video[:], true)
        assert np.array_equal(video[33:47], true[33:47])
        assert np.array_equal(video[77], true[77])
        assert [video._find_stored(index) for index in range(len(FIFTH))] == FIFTH.tolist()


def test_a_gained_frame_is_left_out():
    true = draw(20)
    stored = wt.open_video(np.insert(true, 8, true[7], axis=0))
    video = mend_video(stored, Slips(skips=((8, -1),)), None)
    assert video.ticks.tolist() == list(range(20))
    assert np.array_equal(video[:], true)


def take(camera, shown=slice(None), fps=None):
    return wt.open_video(np.array(small_film(camera))[shown], fps=fps)


def pair():
    return small_scene()[0].subset([0, 1])


@cache
def sound():
    return wt.track([take(0), take(1)], rig=pair(), fps=24)


def repeats_of(tracking):
    return tracking.checks.query("name == 'repeated frames'")


def shown_by(tracking):
    with ExitStack() as stack:
        return [(video.ticks, video[:]) for video in open_tracked(stack, tracking).videos]


@pytest.mark.parametrize("spoilt", [(0, 1), (0,)])
def test_the_true_frames_are_tracked_and_opened_again(spoilt):
    videos = [take(c, FIFTH if c in spoilt else slice(None)) for c in range(2)]
    tracking = wt.track(videos, rig=pair(), fps=24)
    assert tracking.fps == pytest.approx(24)
    assert len(tracking.warnings) == 1
    assert repeats_of(tracking)["repaired"].tolist() == [c in spoilt for c in range(2)]
    assert tracking.tracks.positions == pytest.approx(sound().tracks.positions, abs=1e-5)
    for camera, (ticks, frames) in enumerate(shown_by(tracking)):
        assert np.array_equal(ticks, range(120))
        assert np.array_equal(frames, small_film(camera))


@pytest.mark.parametrize("is_regular", [False, True])
def test_a_stalled_camera_keeps_its_clock(is_regular):
    shown = stall(np.random.default_rng(2), 120, 6, longest=2)
    shown = np.arange(120) - (np.arange(120) % 5 == 3) if is_regular else shown
    tracking = wt.track([take(0), take(1, shown)], rig=pair(), fps=24)
    (warning,) = tracking.warnings
    assert "cam2 has repeated frames" in warning
    assert tracking.fps == 24
    assert np.array_equal(shown_by(tracking)[1][0], np.unique(shown))


def test_without_repair_the_repeats_stay_and_no_camera_is_blamed():
    videos = [take(0), take(1, FIFTH)]
    tracking = wt.track(videos, rig=pair(), fps=24, repair=False)
    assert tracking.checks.query("not passed")["name"].tolist() == ["repeated frames"]
    assert not repeats_of(tracking)["repaired"].any()
    assert "`repair=False`" in tracking.warnings[0]
    assert len(shown_by(tracking)[1][0]) == len(FIFTH)


def test_a_file_gets_its_true_rate_and_start_and_stop_count_its_frames(tmp_path):
    write_video(path := tmp_path / "cam1.mp4", np.array(small_film())[FIFTH], 30)
    wt.track(path, tmp_path / "out", start=25, stop=100)
    tracking = wt.read_tracking(tmp_path / "out")
    frames = tracking.tracks.frames
    assert (tracking.fps, frames.min(), frames.max()) == (24, 20, 79)
    with ExitStack() as stack:
        camera = Session(stack, ViewOptions(source=tmp_path / "out")).cameras[0]
        errors = [cv2.norm(camera.image(camera.find_index(60)), frame) for frame in small_film()]
    assert np.argmin(errors) == 60


def test_parts_with_repeats_are_tracked_again_in_one_piece(tmp_path):
    write_video(path := tmp_path / "cam1.mp4", np.array(small_film())[FIFTH], 30)
    job, parts = Job(videos=[path], output=tmp_path / "out"), []
    for stretch in (range(75), range(75, 150)):
        folder = tmp_path / str(stretch.start)
        with pytest.warns(wt.DataWarning) as caught:
            summary = track_job(job.replace(output=folder, stretch=stretch)).summary()
        parts.append(Part(stretch, folder, summary, [str(each.message) for each in caught]))
    summary = join_stretches(job, parts)
    assert (summary["frames"], summary["fps"]) == (120, 24)


def test_frames_after_a_skip_are_opened_under_their_true_numbers(tmp_path):
    paths, kept = [tmp_path / f"cam{c + 1}.mp4" for c in range(3)], np.delete(np.arange(120), 60)
    for camera, path in enumerate(paths):
        write_video(path, np.array(small_film(camera))[kept if camera == 1 else slice(None)], 24)
    tracking = wt.track(paths, tmp_path / "out", rig=small_scene()[0])
    assert "cam2 skipped 1 frame" in tracking.warnings[0]
    assert np.array_equal(shown_by(tracking)[1][0], kept)
    with ExitStack() as stack:
        camera = Session(stack, ViewOptions(source=tmp_path / "out")).cameras[1]
        errors = [cv2.norm(camera.image(camera.find_index(90)), frame) for frame in small_film(1)]
        assert np.argmin(errors) == 90
        assert camera.find_index(60) is None
