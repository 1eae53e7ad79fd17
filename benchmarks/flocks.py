"""Simulated recordings for the benchmarks: 3 cameras 1.5 m apart, 9 m from the bats."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

import wingtrace
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.rigs import field_rig
from wingtrace.simulate.thermal import film
from wingtrace.video.writer import write_video


def record(
    folder,
    seed,
    bats,
    frames,
    *,
    weather=None,
    sensor=None,
    size=(1024, 1024),
    range_m=9.0,
    **flight,
):
    """Writes rig.toml and H.264 videos. Returns the rig, the flock and the videos.

    `weather` and `sensor` go to `film`, `size` and `range_m` to `field_rig`, and the rest to
    `simulate_emergence`. The weather has a seed of its own, which `seed` does not change.
    """
    rng = np.random.default_rng(seed)
    rig = field_rig(rng, size=size, range_m=range_m)
    flock = simulate_emergence(rng, bats, frames, **flight)
    wingtrace.write_rig(folder / "rig.toml", rig)
    videos = [folder / f"{name}.mp4" for name in rig.names]

    def write(path, camera, own_rng):
        write_video(path, film(own_rng, flock, camera, sensor, weather), flock.fps, crf=18)

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, videos, rig.cameras, rng.spawn(len(rig))))
    return rig, flock, videos
