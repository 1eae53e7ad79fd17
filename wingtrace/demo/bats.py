"""A simulated field day, run through the same files and steps as a real one."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.api.result import command_line
from wingtrace.api.triangulate import triangulate
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, is_seen
from wingtrace.core.files import write_together
from wingtrace.core.tracks import Tracks
from wingtrace.demo.folder import PROJECT_FILES, claim, run_as_project
from wingtrace.formats import results
from wingtrace.formats.dltdv.points import format_dltdv_files
from wingtrace.formats.dltdv.tables import label_columns, numbered_points
from wingtrace.formats.points import read_tracks
from wingtrace.formats.rigs import read_rig
from wingtrace.simulate import wands
from wingtrace.simulate.flocks import Flock, simulate_emergence
from wingtrace.simulate.rigs import field_rig, observe
from wingtrace.simulate.scoring import score
from wingtrace.simulate.thermal import film
from wingtrace.simulate.wands import wand_session
from wingtrace.simulate.weather import Weather
from wingtrace.video.writer import write_video

_FPS, _WAND_M, _SIZE = 131.5, 1.0, (640, 512)
_BATS, _FRAMES, _RANGE_M = 8, 160, 5.0
_WEATHER = Weather(ground=0.3, shake_px=0.5)
_PROJECT = f"""\
# Copy this file beside your own recordings, adapt it, and run `wingtrace run project.toml`.
fps = {_FPS:g}
output = "."
stages = ["calibrate", "track", "pose", "wingbeat", "overlay"]

[calibrate]  # or, above: rig = "rig.toml"
wand = "wand_xypts.csv"
length = {_WAND_M}
size = "{_SIZE[0]}x{_SIZE[1]}"
throw = "throw_xypts.csv"

[pose]
body = "bat"

[overlay]
follow = "clearest"
start = 0
stop = {_FRAMES}
height = 384

[[recording]]
name = "dusk"
videos = ["cam1.mp4", "cam2.mp4", "cam3.mp4"]
folder = "."  # without this line, its results go to OUTPUT/dusk

# A whole season, with a folder for each night:
# [[recording]]
# videos = "nights/{{name}}/cam*.mp4"
"""


def _format_xypts(path: Path, pixels: Floats) -> dict[Path, str]:
    """(cameras, frames, points, 2) pixels as DLTdv 8 would save them."""
    grid = pixels.transpose(1, 2, 0, 3).reshape(pixels.shape[1], -1, 2) + 1
    labels = label_columns(numbered_points(pixels.shape[2]), len(pixels))
    return format_dltdv_files("xypts", path, Tracks.from_grid(labels, grid.round(3)), argus=False)


def _simulate(wand: Path, throw: Path, videos: list[Path]) -> tuple[Rig, Flock]:
    rng = np.random.default_rng(1)
    rig = field_rig(rng, len(videos), range_m=_RANGE_M, size=_SIZE, view_deg=46)
    ends = wands.place_wand(rng, wands.scatter(rng, 150, 1.8), _WAND_M)
    session = wand_session(rng, rig, ends, noise_px=0.3, missing=0.05, outliers=0.02, swaps=0.02)
    thrown = observe(rng, rig, wands.thrown_object(_FPS, 1.0)[:, None], noise_px=0.3)
    write_together(_format_xypts(wand, session.wand) | _format_xypts(throw, thrown))
    flock = simulate_emergence(rng, _BATS, _FRAMES, _FPS, reach_m=0.9)
    for path, camera in zip(videos, rig.cameras, strict=True):
        write_video(path, film(rng, flock, camera, weather=_WEATHER), _FPS, crf=16)
    return rig, flock


def _align_truth(found: Rig, true: Rig, truth: Tracks) -> Tracks:
    """Move the truth into the world of the calibration, which chose its own origin and heading."""
    theirs = triangulate(found, true.project(truth.positions), "linear").points
    ours, theirs = truth.positions[is_seen(theirs)], theirs[is_seen(theirs)]
    turn = Rotation.align_vectors(theirs - theirs.mean(axis=0), ours - ours.mean(axis=0))[0]
    return truth.moved_to(turn.apply(truth.positions - ours.mean(axis=0)) + theirs.mean(axis=0))


def run_bat_demo(folder: Path, progress: Callable[[str], None] = lambda _: None) -> dict[str, Any]:
    """Simulate a wand and videos, calibrate, track and pose the bats, and draw them."""
    wand, throw = (folder / f"{name}_xypts.csv" for name in ("wand", "throw"))
    videos = [folder / f"cam{number}.mp4" for number in (1, 2, 3)]
    rig_path, tracks_path = folder / "rig.toml", folder / results.TRACKS
    movie = folder / "overlay.mp4"
    others = (results.REPORT, results.POSE, results.KEYPOINTS, "wingbeat.csv", *PROJECT_FILES)
    made = (wand, throw, *videos, rig_path, tracks_path, movie, *(folder / name for name in others))
    claim(folder, made)
    progress("Simulating")
    rig, flock = _simulate(wand, throw, videos)
    done = run_as_project(folder, _PROJECT, progress)
    tracks, followed = read_tracks(tracks_path), done["overlay"]["followed"]
    verdict = score(tracks, _align_truth(read_rig(rig_path), rig, flock.truth(rig)), 0.15)
    optics = ("--length", f"{_WAND_M:g}", "--size", f"{_SIZE[0]}x{_SIZE[1]}")
    look = ("--follow", followed, "--start", 0, "--stop", _FRAMES, "--height", 384)
    commands = [
        ("calibrate", "wand", wand, *optics, "--throw", throw, "--fps", _FPS, "-o", rig_path),
        ("track", *videos, "--rig", rig_path, "-o", folder),
        ("pose", folder, "--body", "bat"),
        ("wingbeat", folder),
        ("overlay", folder, *look, "-o", movie),
    ]
    return {
        "commands": [command_line(*words) for words in commands],
        "calibration": done["calibrate"],
        "tracking": done["track"],
        "pose": done["pose"],
        "wingbeat": done["wingbeat"],
        "overlay": done["overlay"],
        "idf1": verdict.idf1,
        "median_error_m": verdict.median_error,
    }
