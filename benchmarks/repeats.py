"""Repeated frames in real videos: as they are, compressed harder, and converted to a higher rate.

python benchmarks/repeats.py
"""

import tempfile
from collections import Counter
from itertools import cycle
from pathlib import Path

import numpy as np
from common import DATA, print_table

import wingtrace as wt
from wingtrace.simulate.faults import repeat_evenly
from wingtrace.video.repeats import ChangeLog, find_repeats
from wingtrace.video.timing import count_true_frames
from wingtrace.video.writer import write_video

FRAMES, WIDEST_PX, CLEAR_LEVELS = 150, 1400, 30
RATES, CRFS = [(24, 30), (25, 30), (30, 60), (24, 60)], [18, 23, 28]


def search(path):
    with wt.open_video(path) as video:
        return find_repeats(video.ticks, log := ChangeLog(video.frames(0, 10 * FRAMES))), log


if __name__ == "__main__":
    paths = sorted(path for path in DATA.rglob("*") if path.suffix in (".mp4", ".mkv"))
    found, counts = [], Counter()
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch) / "copy.mp4"
        for path, rates, crf in zip(paths, cycle(RATES), cycle(CRFS)):
            if slips := search(path)[0]:
                found.append((path.name, f"{1 - slips.step:.0%}", len(slips.stalls)))
            with wt.open_video(path) as video:
                if slips or video.dtype != np.uint8 or video.size[0] > WIDEST_PX:
                    continue
                frames = video[:FRAMES]
            write_video(copy, frames, 30, crf=crf + 6)
            slips, log = search(copy)
            motion = "Clear" if np.nanmedian(log.steps) >= CLEAR_LEVELS else "Faint"
            shown = repeat_evenly(len(frames), *rates, 0.5)
            write_video(copy, frames[shown], 30, crf=crf)
            cadence = search(copy)[0].cadence or (1.0, 0.0)
            is_exact = np.array_equal(count_true_frames(np.arange(len(shown)), cadence), shown)
            outcome = "exact" if is_exact else "missed" if cadence[0] == 1 else "wrong"
            counts.update([(motion, "video"), (motion, outcome)])
            counts[motion, "false alarm"] += bool(slips)
    print(f"{len(found)} of {len(paths)} videos have repeats as they are.\n")
    print_table(("Video", "In a rhythm", "Others"), found)
    print()
    header = "Videos", "False alarms", "Conversion undone exactly", "Missed", "Undone wrongly"
    outcomes = "video", "false alarm", "exact", "missed", "wrong"
    rows = [(motion, *(counts[motion, o] for o in outcomes)) for motion in ("Clear", "Faint")]
    print_table(("Motion", *header), rows)
