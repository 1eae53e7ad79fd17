"""Identities from simulated H.264 videos in outdoor conditions, against the truth."""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import print_table
from flocks import record

import wingtrace
from wingtrace.simulate.scoring import score
from wingtrace.simulate.thermal import Sensor
from wingtrace.simulate.weather import Weather

SEEDS, BATS, FRAMES, REACH_M = (0, 1, 2), 12, 300, 0.1
TREES = Weather(ground=0.5)
CONDITIONS = {
    "Still trees and ground": TREES,
    "Shake of 0.5 px": replace(TREES, shake_px=0.5),
    "Shake of 2 px": replace(TREES, shake_px=2),
    "Drift of 10 px": replace(TREES, drift_px=10),
    "Cloud": Weather(cloud=40),
    "Foliage that sways by 2 px": replace(TREES, sway_px=2),
    "Exposure steps": replace(TREES, exposure_steps=(70, 150, 160, 240)),
    "Bright and dark bats": Weather(dark_share=0.5),
    "Bats dark on the sky and bright on the ground": replace(TREES, sky_grey=250),
    "A rotor and a clock": Weather(rotor=True, clock=True),
    "Banding": Weather(banding=2),
    "Shake, sway, cloud and exposure steps": replace(
        TREES, shake_px=1, sway_px=1, cloud=30, exposure_steps=(150,)
    ),
}


def film_bats(folder, weather, seed):
    sensor = Sensor(noise=0, bad_pixels=0) if weather.banding else None
    weather = replace(weather, seed=seed)
    return record(folder, seed, BATS, FRAMES, weather=weather, sensor=sensor, size=(640, 512))


def judge(tracks, truth, everywhere):
    """IDF1, the median error in mm, and the tracks that mostly follow no bat at all."""
    verdict = score(tracks, truth, REACH_M)
    is_near = [
        np.linalg.norm(everywhere.positions[everywhere.frames == frame] - point, axis=1).min() < 0.3
        for frame, point in zip(tracks.frames, tracks.positions, strict=True)
    ]
    shares = tracks.table.assign(is_near=is_near).groupby("track")["is_near"].mean()
    return verdict.idf1, 1000 * verdict.median_error, np.sum(shares < 0.5)


def measure(weather, seed):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        rig, flock, videos = film_bats(folder, weather, seed)
        tracks = wingtrace.track(videos, folder, rig=folder / "rig.toml").tracks
        return judge(tracks, flock.truth(rig), flock)


def rows():
    for name, weather in CONDITIONS.items():
        idf1, error_mm, false = np.array([measure(weather, seed) for seed in SEEDS]).T
        yield (
            name,
            f"{idf1.mean():.3f}",
            f"{idf1.min():.3f}",
            f"{error_mm.mean():.1f} mm",
            f"{false.sum():.0f}",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    print_table(("Condition", "IDF1", "Worst seed", "Median error", "False tracks"), rows())
