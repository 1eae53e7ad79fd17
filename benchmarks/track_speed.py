"""Detection beside OpenCV's MOG2, the whole command beside decoding, and growth with length."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import av
import cv2
import numpy as np
from common import DATA, best_time, print_table
from flocks import record

from wingtrace.core.choices import MAX_GAP_FRAMES
from wingtrace.tracking.detection.blobs import Blobs
from wingtrace.tracking.detection.detector import BlobDetector
from wingtrace.tracking.detection.shapes import measure_shapes
from wingtrace.tracking.feeds import VideoFeed
from wingtrace.tracking.linking.linker import Linker
from wingtrace.video.reader import open_video

FRAMES, REPEATS = 400, (1, 4, 10)
CLIPS = {
    "turbine-bats": "turbine-bats/bat/cam*.mkv",
    "halmstad-birds, thermal": "halmstad-birds/IR*.mp4",
    "halmstad-birds, daylight": "halmstad-birds/V*.mp4",
    "sky-4k": "outdoor-clips/sky-4k.mp4",
    "cranes-panning": "outdoor-clips/cranes-panning.mp4",
    "bats-at-dusk": "outdoor-clips/bats-at-dusk.mp4",
    "bu-bats-thermal": "bu-bats-thermal/frames",
}
DECODE = """import sys, av
for path in sys.argv[1:]:
    with av.open(path) as file:
        file.streams.video[0].thread_type = "AUTO"
        for frame in file.decode(video=0): pass
"""
# A child inherits its parent's peak memory, so a small process starts the one that is measured.
PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def detect(frames, kept):
    """With the camera's motion, the background, and the silhouettes of the `kept` spots."""
    measure_shapes(Blobs.joined(list(BlobDetector().detect(frames))), kept)


def mog2(frames):
    subtractor = cv2.createBackgroundSubtractorMOG2(detectShadows=False)
    for frame in frames:
        cv2.connectedComponentsWithStats(subtractor.apply(frame))


def time_detection(path):
    """The frames' count and pixels, and the seconds that each method takes."""
    with open_video(path) as video:
        frames = [frame.copy() for frame in video.frames()]
    found, _ = VideoFeed(enumerate(BlobDetector().detect(frames))).window(0, len(frames))
    kept = np.flatnonzero(Linker(MAX_GAP_FRAMES).link(found).tracks >= 0)
    ours, _ = best_time(lambda: detect(frames, kept), 1)
    theirs, _ = best_time(lambda: mog2(frames), 1)
    return len(frames), len(frames) * frames[0].size, ours, theirs


def detection_row(name, timings):
    frames, pixels, ours, theirs = np.sum(timings, axis=0)
    rates = (f"{frames / seconds:.0f}" for seconds in (ours, theirs))
    return name, f"{pixels / frames / 1e6:.2f}", *rates, f"{theirs / ours:.1f} x"


def detection_rows(simulated):
    real = {
        name: [time_detection(p) for p in sorted(DATA.glob(own))] for name, own in CLIPS.items()
    }
    yield from (detection_row(*own) for own in real.items())
    yield detection_row("All of these", [own for timings in real.values() for own in timings])
    yield from (
        detection_row(name, [time_detection(paths[0])]) for name, paths in simulated.items()
    )


def repeated(path, times):
    """The same packets over and over, which saves simulating a long video."""
    longer = path.parent / "long" / path.name
    longer.parent.mkdir(exist_ok=True)
    with av.open(longer, "w") as target:
        for turn in range(times):
            with av.open(path) as source:
                video = source.streams.video[0]
                stream = target.streams.video[0] if turn else target.add_stream_from_template(video)
                for packet in (packet for packet in source.demux(video) if packet.size):
                    packet.pts += turn * video.duration
                    packet.dts += turn * video.duration
                    packet.stream = stream
                    target.mux(packet)
    return longer


def measured(*arguments):
    """Seconds and peak megabytes of a new Python process."""
    start = time.perf_counter()
    command = [sys.executable, "-c", PEAK, sys.executable, *arguments]
    done = subprocess.run(command, capture_output=True, check=True)
    return time.perf_counter() - start, int(done.stdout) / 1024


def command_row(name, videos, times):
    folder, videos = videos[0].parent, [repeated(path, times) for path in videos]
    track = (
        "-m",
        "wingtrace",
        "track",
        *videos,
        "--rig",
        folder / "rig.toml",
        "-o",
        folder / "out",
    )
    runs = [(measured(*track), measured("-c", DECODE, *videos)) for _ in range(1 + (times == 1))]
    (seconds, megabytes), (decoding, _) = np.min(runs, axis=0)
    return (
        name,
        times * FRAMES,
        f"{seconds:.1f} s",
        f"{decoding:.1f} s",
        f"{seconds / decoding:.2f} x",
        f"{megabytes:.0f} MB",
    )


if __name__ == "__main__":
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as scratch:
        videos = {
            f"{bats} bats": record(Path(scratch) / str(bats), 0, bats, FRAMES)[2]
            for bats in (30, 150)
        }
        header = (
            "Video",
            "Megapixels",
            "wingtrace, frames a second",
            "MOG2 and components",
            "Ratio",
        )
        time_detection(videos["30 bats"][0])  # compiles
        print_table(header, detection_rows(videos))
        print()
        print_table(
            ("Videos", "Frames each", "`track`", "Decoding alone", "Ratio", "Peak memory"),
            (command_row(*recording, times) for recording in videos.items() for times in REPEATS),
        )
