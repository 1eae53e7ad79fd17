"""Identities and positions from simulated H.264 videos, against the truth."""

import tempfile
from pathlib import Path

import numpy as np
from common import print_table
from flocks import record

import wingtrace
import wingtrace as wt
from wingtrace.simulate.scoring import score

SEEDS, FRAMES, REACH_M = (0, 1, 2), 400, 0.1
CAMERAS = {"3": (0, 1, 2), "2, 3 m apart": (0, 2), "2, 1.5 m apart": (0, 1)}


def scores(seed, bats):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        rig, flock, videos = record(folder, seed, bats, FRAMES)
        for chosen in CAMERAS.values():
            wt.track([videos[c] for c in chosen], folder, rig=folder / "rig.toml")
            truth = flock.truth(rig.subset(chosen))
            verdict = score(wingtrace.read_tracks(folder / "tracks.csv"), truth, REACH_M)
            yield len(truth) / FRAMES, verdict.idf1, 1000 * verdict.median_error


def rows():
    for bats in (30, 150):
        figures = np.array([list(scores(seed, bats)) for seed in SEEDS])
        for name, (seen, idf1, error_mm) in zip(CAMERAS, figures.transpose(1, 2, 0), strict=True):
            yield (
                f"{seen.mean():.0f}",
                name,
                f"{idf1.mean():.3f}",
                f"{idf1.min():.3f}",
                f"{error_mm.mean():.1f} mm",
            )


if __name__ == "__main__":
    print_table(("Bats in view", "Cameras", "IDF1", "Worst seed", "Median error"), rows())
