"""A simulated hawkmoth: a few labelled frames become its landmarks in 3D, and its wingbeat."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api.commands import run_command
from wingtrace.api.result import command_line
from wingtrace.core.arrays import finite_median, norm, sample_evenly
from wingtrace.core.choices import LandmarkMethod
from wingtrace.core.tracks import Label, Tracks
from wingtrace.demo.folder import PROJECT_FILES, claim, run_as_project
from wingtrace.formats.points import read_tracks, write_tracks
from wingtrace.formats.rigs import write_rig
from wingtrace.pose3d.landmarks.methods import import_finder
from wingtrace.simulate.moth.scene import LANDMARKS, MothScene, hovering_moth
from wingtrace.video.writer import write_video

_LABELLED = 100  # frames of each camera, all from the first half
_BONES = ",".join(f"head:{other}" for other in LANDMARKS[1:])
_PROJECT = f"""\
# Copy this file beside your own recordings, adapt it, and run `wingtrace run project.toml`.
rig = "rig.toml"
output = "."
stages = ["landmarks", "wingbeat", "kinematics", "overlay"]

[landmarks]
model = "model"

[overlay]
trail = 8
height = 384
bones = "{_BONES}"

[[recording]]
name = "hover"
videos = "moth_cam*.mp4"
folder = "."  # without this line, its results go to OUTPUT/hover
"""


def _make_labels(scene: MothScene) -> Tracks:
    frames = sample_evenly(np.arange(len(scene.points) // 2), _LABELLED)
    labels = [Label(name, camera=camera) for camera in scene.rig.names for name in LANDMARKS]
    return Tracks.from_grid(
        labels, np.hstack(list(scene.rig.project(scene.points[frames]))).round(2), frames
    )


def _score_against_truth(scene: MothScene, tracks: Tracks) -> dict[str, float]:
    """On the second half, of which no frame was labelled."""
    order = np.array([LANDMARKS.index(name) for name in tracks.keypoints])
    found = np.full_like(scene.points, np.nan)
    found[tracks.frames, order[tracks.codes("keypoint")]] = tracks.positions
    found, true = (points[len(points) // 2 :] for points in (found, scene.points))
    ratios = norm(found[:, ::2] - found[:, 1::2]) / norm(true[:, ::2] - true[:, 1::2])
    return {
        "median_error_m": finite_median(norm(found - true)),
        "body_length_ratio": finite_median(ratios[:, 0]),
        "span_ratio": finite_median(ratios[:, 1]),
        "wingbeat_hz": scene.wingbeat_hz,
        "stroke_amplitude_deg": scene.stroke_amplitude_deg,
    }


def run_moth_demo(
    folder: Path,
    method: LandmarkMethod,
    minutes: float,
    frames: int = 400,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    import_finder(method)  # a missing extra is told before any work
    videos = [folder / f"moth_cam{number}.mp4" for number in (1, 2)]
    names = (
        "rig.toml",
        "labels.csv",
        "model",
        "tracks.csv",
        "wingbeat.csv",
        "kinematics.csv",
        "overlay.mp4",
    )
    rig, labels, model, tracks, beats, motion, movie = made = [folder / name for name in names]
    claim(folder, [*videos, *made, *(folder / name for name in PROJECT_FILES)])
    progress("Simulating")
    scene = hovering_moth(0, frames)
    write_rig(rig, scene.rig)
    write_tracks(labels, _make_labels(scene))
    for camera, path in enumerate(videos):
        write_video(path, scene.film(camera), scene.fps, crf=16)
    trained = {"video": videos, "method": method, "minutes": minutes, "output": model}
    training = run_command("landmarks train", labels, **trained)
    done = run_as_project(folder, _PROJECT, progress)
    beating, moving = done["wingbeat"], done["kinematics"]
    both = ("--video", videos[0], "--video", videos[1])
    budget = ("--method", method, "--minutes", f"{minutes:g}")
    look = ("--trail", 8, "--height", 384, "--bones", _BONES)
    commands = [
        ("landmarks", "train", labels, *both, *budget, "-o", model),
        ("landmarks", "predict", model, *videos, "--rig", rig, "-o", tracks),
        ("wingbeat", tracks, "-o", beats),
        ("kinematics", tracks, "-o", motion),
        ("overlay", *videos, "--tracks", tracks, "--rig", rig, *look, "-o", movie),
    ]
    return {
        "commands": [command_line(*words) for words in commands],
        "training": training,
        "prediction": done["landmarks"],
        "wingbeat": beating,
        "kinematics": moving,
        "overlay": done["overlay"],
        "wingbeat_hz": beating["median_frequency_hz"] or np.nan,
        "stroke_amplitude_deg": moving["medians"]["amplitude_deg"] or np.nan,
        "truth": _score_against_truth(scene, read_tracks(tracks)),
    }
