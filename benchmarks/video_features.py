"""Features of video: their speed and memory, and what can be learnt from them alone.

python benchmarks/video_features.py [speed] [actions]
"""

import sys
import tempfile
import time
import tracemalloc
import warnings
from itertools import chain, islice, repeat
from pathlib import Path

import numpy as np
import tifffile
from clips import TEST_PEOPLE, weizmann_clips
from common import DATA, print_table

from wingtrace import Tracks, train_behavior, write_tracks
from wingtrace.api.learning.clip_inputs import ClipSettings
from wingtrace.api.learning.video_features import RecordingVideos, VideoEncoder, VideoSettings
from wingtrace.behavior.bouts.features.keypoints import KeypointSeries
from wingtrace.behavior.clips.classifier import METHODS
from wingtrace.behavior.clips.clip import survey_clip
from wingtrace.core.bouts import Bouts
from wingtrace.core.choices import VideoFeature
from wingtrace.core.tracks import Label
from wingtrace.formats.bouts.writing import encode_bouts
from wingtrace.video.reader import open_video
from wingtrace.video.writer import write_video

FRAMES, LONGER = 600, 10


def timed(work):
    start = time.process_time()
    work()
    return f"{FRAMES / (time.process_time() - start):.0f}"


def peak_mb(work):
    """Of numpy's and Python's allocations, without the result, and the result's own."""
    tracemalloc.start()
    (extras,) = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - extras.values.nbytes) / 1e6, extras.values.nbytes / 1e6


def feature_row(kind, short, long, follow_px, path):
    def filmed(video, times):
        animals = KeypointSeries.unseen(FRAMES * times, 30)
        points = np.tile(path.T[None], times).astype(np.float32)
        return RecordingVideos(video, [video]), KeypointSeries(
            animals.rows, points, animals.seen, 30, [0, 0]
        )

    encoder = VideoEncoder.fit([filmed(short, 1)], VideoSettings([kind], follow_px), lambda _: None)
    row = [f"`{kind}`", "a crop" if follow_px else "the whole frame"]
    row.append(timed(lambda: encoder.encode(*filmed(short, 1))))
    if follow_px:
        return [*row, "", ""]
    (brief, _), (lengthy, result) = (
        peak_mb(lambda own=own: encoder.encode(*filmed(*own)))
        for own in ((short, 1), (long, LONGER))
    )
    return [*row, f"{brief:.0f}, {lengthy:.0f} MB", f"{result:.1f} MB"]


def speed(folder):
    short, long = folder / "short.mp4", folder / "long.mp4"
    with open_video(DATA / "dlc-openfield/videos/m3v1mp4.mp4") as video:
        frames = list(islice(chain.from_iterable(video.frames() for _ in range(99)), FRAMES))
        path = survey_clip(frames, video.size).path
    write_video(short, frames, 30)
    write_video(long, chain.from_iterable(repeat(frames, LONGER)), 30, preset="ultrafast")

    def rows():
        with open_video(short, threaded=False) as video:
            yield ["decoding alone", "", timed(lambda: sum(1 for _ in video.frames())), "", ""]
        for follow_px in (0, 200):
            yield from (feature_row(kind, short, long, follow_px, path) for kind in VideoFeature)
        for method in METHODS:
            settings = ClipSettings(method, follow_px=0)
            pace = timed(lambda settings=settings: settings.extract([short], lambda _: None))
            yield [f"`clips --method {method}`", "the whole frame", pace, "", ""]

    lengths = f"Working memory at {FRAMES} and {FRAMES * LONGER} frames"
    print_table(["Features", "Of", "Frames a second", lengths, "The longer's result"], rows())


def write_people(folder):
    """Each person's clips, in a random order, as one video with its bouts and its path."""
    rng, people = np.random.default_rng(0), {}
    for person, action, _, volume in weizmann_clips():
        people.setdefault(person, []).append((action, volume))
    for person, clips in people.items():
        actions, volumes = zip(*(clips[i] for i in rng.permutation(len(clips))), strict=True)
        stops, volume = np.cumsum(list(map(len, volumes))), np.concatenate(volumes)
        tifffile.imwrite(folder / f"{person}.tif", volume)
        labels = folder / f"{person}_bouts.csv"
        labels.write_bytes(encode_bouts(Bouts.of(actions, [0, *stops[:-1]], stops), labels))
        middles = np.array([np.argwhere(own).mean(axis=0)[::-1] for own in volume])
        write_tracks(
            folder / f"{person}.csv", Tracks.from_grid([Label("center")], middles[:, None])
        )
    return list(people)


def action_row(folder, people, name, options):
    def inputs(is_test):
        stems = [folder / person for person in people if (person in TEST_PEOPLE) == is_test]
        return {
            "tracks": [f"{stem}.csv" for stem in stems],
            "labels": [f"{stem}_bouts.csv" for stem in stems],
            "videos": [f"{stem}.tif" for stem in stems if options],
            "fps": 25,
        }

    figures = train_behavior(**inputs(False), **options).evaluate(**inputs(True)).summary()
    return [name, f"{figures['frame_f1']:.3f}", f"{figures['confusion']['mean_diagonal']:.3f}"]


def actions(folder):
    people = write_people(folder)
    choices = {"the path alone": {}}
    for kind in VideoFeature:
        choices[f"`{kind}` alone"] = {"video_features": kind, "follow": 100, "video_only": True}
    choices["the path and `hog-hof`"] = {"video_features": "hog-hof", "follow": 100}
    print_table(
        ["Features", "Frame F1", "Mean diagonal"],
        (action_row(folder, people, *own) for own in choices.items()),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["speed", "actions"]:
        with tempfile.TemporaryDirectory() as scratch:
            {"speed": speed, "actions": actions}[part](Path(scratch))
