"""`wingtrace run` on simulated bats: cutting a recording, a second worker, and a season's cost.

python benchmarks/season.py [cuts|workers|costs]

It needs Linux and two cores. The Dask scheduler and its workers listen on loopback.
"""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack, contextmanager
from pathlib import Path

import distributed
from common import print_table
from flocks import record
from track_speed import repeated

from wingtrace import DataWarning, read_tracks, run_command
from wingtrace.simulate.scoring import score

FEW, BATS, FRAMES, FPS = 3, 30, 2000, 131.5
SEASON_FRAMES = 100 * 3600 * FPS
CORES = sorted(os.sched_getaffinity(0))[:2]


def run(folder, text, *options):
    """The seconds that the command takes."""
    (folder / "project.toml").write_text(f'rig = "rig.toml"\n{text}')
    command = [sys.executable, "-m", "wingtrace", "run", *options]
    start = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def listed(names="a", videos="cam?.mp4", split=0):
    each = (f'[[recording]]\nname = "{name}"\nvideos = "{videos}"\n' for name in names)
    return f"[track]\nsplit = {split}\n{''.join(each)}"


def cuts(folder, rig, flock):
    def row(parts):
        run(folder, listed(split=FRAMES // parts))
        tracks = read_tracks(folder / "results" / "a" / "tracks.csv")
        verdict = score(tracks, flock.truth(rig), 0.1)
        return parts, f"{verdict.idf1:.4f}", tracks.table["track"].nunique()

    print_table(["Parts", "IDF1", "Tracks"], map(row, (1, 4, 10)))


@contextmanager
def cluster_on(cores):
    """The address of a scheduler with a worker held to each of these cores."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with ExitStack() as stack:
        cluster = distributed.LocalCluster(n_workers=0, silence_logs=logging.ERROR, **local)
        stack.enter_context(cluster)
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        for core in cores:
            held = ["taskset", "--cpu-list", str(core), *command]
            worker = subprocess.Popen(held, stderr=subprocess.DEVNULL)
            stack.callback(stack.enter_context(worker).kill)
        cluster.wait_for_workers(len(cores))
        yield cluster.scheduler_address


def workers(folder, *_):
    for video in folder.glob("cam?.mp4"):
        repeated(video, 4)
    works = {
        f"one recording of {4 * FRAMES} frames, cut in 4": listed("a", "long/cam?.mp4", FRAMES),
        f"4 recordings of {FRAMES} frames": listed("abcd"),
    }

    def seconds(text, cores):
        shutil.rmtree(folder / "results", ignore_errors=True)
        with cluster_on(cores) as address:
            return run(folder, text, "--scheduler", address)

    def row(name, text):
        one, two = seconds(text, CORES[:1]), seconds(text, CORES)
        return name, f"{one:.0f} s", f"{two:.0f} s", f"{one / two:.2f} x"

    run(folder, listed("z", split=FRAMES // 2))  # so that nothing is left to compile
    print_table(["Work", "One worker", "Two", "Ratio"], (row(*own) for own in works.items()))


def stage_costs(folder, stages):
    """Each stage's CPU seconds and bytes, as it is added to those before."""

    def size():
        return sum(own.stat().st_size for own in (folder / "results").rglob("*") if own.is_file())

    shutil.rmtree(folder / "results", ignore_errors=True)
    for count, stage in enumerate(stages, 1):
        text = f'rig = "rig.toml"\nstages = {stages[:count]}\n{listed()}'
        (folder / "project.toml").write_text(text)
        start, before = time.process_time(), size()
        assert not run_command("run", folder, workers=1)["errors"]
        yield stage, time.process_time() - start, size() - before


def costs(folder, *_):
    stages = ["track", "pose", "wingbeat", "kinematics"]
    for name, frames in (("brief", 100), ("few", FRAMES)):
        (folder / name).mkdir()
        record(folder / name, 1, FEW, frames)
    list(stage_costs(folder / "brief", stages))  # so that nothing is left to load
    measured = [(BATS, *own) for own in stage_costs(folder, stages[:1])]
    measured += [(FEW, *own) for own in stage_costs(folder / "few", stages)]
    times = SEASON_FRAMES / FRAMES
    rows = (
        [
            f"`{stage}`",
            bats,
            f"{1000 * seconds / FRAMES:.2f} ms",
            f"{seconds * times / 3600:,.0f}",
            f"{size * times / 1e9:.1f} GB",
        ]
        for bats, stage, seconds, size in measured
    )
    print_table(["Stage", "Bats in view", "A frame", "Core hours a season", "Its results"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    with tempfile.TemporaryDirectory() as scratch:
        scene = record(Path(scratch), 0, BATS, FRAMES)[:2]
        for part in sys.argv[1:] or ["cuts", "workers", "costs"]:
            {"cuts": cuts, "workers": workers, "costs": costs}[part](Path(scratch), *scene)
