"""Every landmark method on one set: error on its test split, training time and speed.

python benchmarks/landmarks.py openfield|mirror|moth [METHOD...] [--peer PYTHON] [--weights DIR]

DIR holds heatmap.safetensors and vgg.safetensors, for the rows `heatmap+weights` and `vgg+weights`.
PYTHON is that of an environment with sleap-nn. `sleap` has the settings that it recommends, which
suit a GPU; `sleap-light` has half the image size and filters, small batches and a faster rate.
"""

import argparse
import json
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from common import DATA, print_table

from wingtrace import Tracks, train_landmarks, write_rig, write_tracks
from wingtrace.api.learning.landmark_labels import hold_out_images, read_labelled_images
from wingtrace.api.options.learning import LandmarkLabelOptions
from wingtrace.core.arrays import norm, sample_evenly
from wingtrace.core.choices import LandmarkMethod
from wingtrace.core.landmarks import LabelledImages, Peaks, near_px
from wingtrace.core.tracks import Label
from wingtrace.pose3d.landmarks.scores import tabulate_reliability
from wingtrace.simulate.moth.scene import LANDMARKS, MothScene, hovering_moth
from wingtrace.video.reader import open_video
from wingtrace.video.writer import write_video

REAL = {
    "openfield": (
        "dlc-openfield/labeled-data/m4s1/CollectedData_Pranav.csv",
        "dlc-openfield/videos/m3v1mp4.mp4",
        5,
        "top",
    ),
    "mirror": (
        "lp-mirror-mouse/CollectedData.csv",
        "lp-mirror-mouse/videos/test_vid.mp4",
        10,
        "side",
    ),
}
MOTH_SEED, MOTH_LABELS, TIMED_FRAMES = 1, 211, 160


@dataclass
class Split:
    labels: LandmarkLabelOptions
    hold_out: int | None
    test: LabelledImages
    videos: list[Path]
    minutes: float
    view: str
    scene: MothScene | None = None


def real_split(name):
    labels, video, minutes, view = REAL[name]
    files = LandmarkLabelOptions(DATA / labels)
    everything = read_labelled_images(files)
    test = everything.subset(np.arange(4, len(everything), 5))
    return Split(files, 5, test, [DATA / video], minutes, view)


def moth_split(folder):
    """One model for both cameras. They take turns at the labelled frames of the first half."""
    scene = hovering_moth(MOTH_SEED)
    videos, half = [folder / f"{name}.mp4" for name in scene.rig.names], len(scene.points) // 2
    for camera, path in enumerate(videos):
        write_video(path, scene.film(camera), scene.fps, crf=16)
    write_rig(folder / "rig.toml", scene.rig)
    for name, frames in (
        ("train", sample_evenly(np.arange(half), MOTH_LABELS)),
        ("test", np.arange(half, 2 * half)),
    ):
        pixels = scene.rig.project(scene.points[frames])
        if name == "train":
            pixels[0, 1::2] = pixels[1, ::2] = np.nan
        labels = [Label(point, camera=camera) for camera in scene.rig.names for point in LANDMARKS]
        write_tracks(folder / f"{name}.csv", Tracks.from_grid(labels, np.hstack(pixels), frames))
    test = read_labelled_images(LandmarkLabelOptions(folder / "test.csv", videos=videos))
    return Split(
        LandmarkLabelOptions(folder / "train.csv", videos=videos),
        None,
        test,
        videos,
        10,
        "side",
        scene,
    )


def in_space(split, folder, model):
    """Mean 3D error, and mean body length and span over the truth's, in the second half."""
    landmarks = model.predict(split.videos, rig=folder / "rig.toml", offsets=[400, 400])
    summary, tracks, true = landmarks.summary(), landmarks.tracks, split.scene.points[400:]
    found = np.full_like(true, np.nan)
    found[tracks.frames, tracks.table["keypoint"].map(LANDMARKS.index).to_numpy(int)] = (
        tracks.positions
    )
    ratios = norm(found[:, ::2] - found[:, 1::2]) / norm(true[:, ::2] - true[:, 1::2])
    return [
        f"{np.isfinite(found[..., 0]).mean():.1%}",
        f"{1000 * np.nanmean(norm(found - true)):.2f} mm",
        *(f"{ratio - 1:+.2%}" for ratio in np.nanmean(ratios, axis=0)),
        summary["second_choices"] + summary["swaps_mended"],
    ]


def error_cells(split, found):
    errors = norm(found - split.test.points)
    labelled = np.isfinite(split.test.points[..., 0])
    right = (errors[labelled] <= near_px(split.test.size_px)).mean()
    assert np.isfinite(errors[labelled]).all(), "a labelled point was not found"
    summed = [f"{np.nanmean(errors, axis=0).sum():.1f} px"] * bool(split.scene)
    return [
        f"{np.nanmean(errors):.2f} px",
        f"{np.nanmedian(errors):.2f} px",
        *summed,
        f"{right:.1%}",
    ]


def our_row(split, name, folder, weights):
    method, _, pretrained = name.partition("+")
    model = train_landmarks(
        split.labels.labels,
        videos=split.labels.videos,
        method=method,
        minutes=split.minutes,
        hold_out=split.hold_out,
        weights=weights / f"{method}.safetensors" if pretrained else None,
    )
    seconds, detector = model.summary()["seconds"], model._detector
    peaks = Peaks.joined(list(detector.find(split.test.images)))
    start = time.perf_counter()
    with open_video(split.videos[0]) as video:
        count = sum(map(len, detector.find(video.frames(0, TIMED_FRAMES))))
    fps = count / (time.perf_counter() - start)
    errors = norm(peaks.best - split.test.points)
    (stated,) = tabulate_reliability(errors, peaks.confidence[..., 0], detector.near_px, edges=())
    row = [
        f"`{method}{' --weights' * bool(pretrained)}`",
        *error_cells(split, peaks.best),
        f"{stated['stated']:.1%}",
        f"{seconds:.0f} s",
        f"{fps:.1f}",
    ]
    return row + (in_space(split, folder, model) if split.scene else [])


def saved(images, folder):
    folder.mkdir(parents=True)
    paths = [str(folder / f"{index:04}.png") for index in range(len(images))]
    for path, image in zip(paths, images, strict=True):
        cv2.imwrite(path, image)
    return paths


def peer_row(split, method, folder, python):
    train, folder = read_labelled_images(split.labels), folder / method
    train = hold_out_images(train, split.hold_out) if split.hold_out else train
    job = {
        "landmarks": train.landmarks,
        "train_images": saved(train.images, folder / "train"),
        "train_points": train.points.tolist(),
        "test_images": saved(split.test.images, folder / "test"),
        "video": str(split.videos[0]),
        "timed_frames": TIMED_FRAMES,
        "minutes": split.minutes,
        "view": split.view,
        "light": method == "sleap-light",
    }
    (folder / "job.json").write_text(json.dumps(job))
    peer = subprocess.run(
        [python, Path(__file__).with_name("sleap_peer.py"), folder], capture_output=True, text=True
    )
    if peer.returncode:
        raise SystemExit(peer.stderr[-3000:])
    answer = np.load(folder / "answer.npz")
    name = f"{method}, scale {answer['scale']:g}, {answer['steps']} steps"
    row = [
        name,
        *error_cells(split, answer["found"]),
        "",
        f"{60 * split.minutes:.0f} s",
        f"{answer['fps']:.1f}",
    ]
    return row + [""] * 5 * bool(split.scene)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=[*REAL, "moth"])
    parser.add_argument("methods", nargs="*")
    parser.add_argument("--peer")
    parser.add_argument("--weights", type=Path)
    given = parser.parse_args()
    methods = given.methods or [
        *map(str, LandmarkMethod),
        *["heatmap+weights", "vgg+weights"] * bool(given.weights),
        *["sleap", "sleap-light"] * bool(given.peer),
    ]
    with tempfile.TemporaryDirectory() as name:
        folder, is_moth = Path(name), given.set == "moth"
        split = moth_split(folder) if is_moth else real_split(given.set)
        header = [
            "Method",
            "Mean",
            "Median",
            *["Summed"] * is_moth,
            "Right",
            "Confidence",
            "Training",
            "Frames a second",
        ]
        header += ["Found in 3D", "3D error", "Body length", "Span", "Peaks overruled"] * is_moth
        rows = (
            peer_row(split, method, folder, given.peer)
            if method.startswith("sleap")
            else our_row(split, method, folder, given.weights)
            for method in methods
        )
        print_table(header, rows)


if __name__ == "__main__":
    main()
