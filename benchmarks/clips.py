"""Every method for clips, cross-validated by subject.

python benchmarks/clips.py weizmann|flight [METHOD...]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import DATA, print_table
from scipy.io import loadmat

from wingtrace import evaluate_clips
from wingtrace.core.choices import ClipMethod
from wingtrace.simulate.manoeuvres import CLIP_BEHAVIORS, FPS, film_clip
from wingtrace.video.writer import write_video

TEST_PEOPLE = ("lyova", "moshe", "shahar")
FLIGHT_SEED, ANIMALS, TAKES = 1, 8, 4


def weizmann_clips():
    """Each person, action, take and (frames, height, width) volume."""
    stored = loadmat(DATA / "weizmann-masks" / "original_masks.mat", simplify_cells=True)
    for name, masks in stored["original_masks"].items():
        person, take = name.split("_")
        action = take if take.startswith("wave") else take.rstrip("12")
        yield person, action, take, 255 * np.moveaxis(masks > 0, 2, 0).astype(np.uint8)


def write_weizmann(folder):
    for person, action, take, volume in weizmann_clips():
        (folder / action).mkdir(exist_ok=True)
        tifffile.imwrite(folder / action / f"{person}_{take}.tif", volume)


def write_flights(folder, seed=FLIGHT_SEED):
    """Each animal has a build and a viewpoint of its own, and flies at any heading."""
    rng = np.random.default_rng(seed)
    views = zip(rng.uniform(0, 2 * np.pi, ANIMALS), np.linspace(0.1, 1.3, ANIMALS), strict=True)
    for animal, view in enumerate(views):
        build = rng.uniform(0.8, 1.25)
        for behavior in CLIP_BEHAVIORS:
            for take in range(TAKES):
                path = folder / behavior / f"bat{animal}_{take}.mp4"
                write_video(path, film_clip(rng, behavior, build, *view), FPS, crf=16)


def row(folder, method):
    start = time.process_time()
    figures = evaluate_clips(folder / "clips", method=method, subject="^[^_]+").summary()
    unseen = [own for own in figures["results"] if own["subject"] in TEST_PEOPLE]
    right = sum(own["found"] == own["behavior"] for own in unseen)
    return [
        f"`{method}`",
        f"{figures['overall_rate']:.1%}",
        f"{figures['mean_diagonal']:.1%}",
        f"{right} of {len(unseen)}" if unseen else "",
        f"{time.process_time() - start:.0f} s",
    ]


if __name__ == "__main__":
    name, *methods = sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "clips")).mkdir()
        {"weizmann": write_weizmann, "flight": write_flights}[name](folder)
        print_table(
            ["Method", "Overall rate", "Mean diagonal", "The three test people", "Time"],
            (row(folder.parent, ClipMethod(method)) for method in methods or ClipMethod),
        )
