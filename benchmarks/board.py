"""Board calibration of real cameras, beside Caliscope's rig, aniposelib and Qualisys.

python benchmarks/board.py [PYTHON]

PYTHON is that of an environment with aniposelib.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, best_time, print_table

import wingtrace
from wingtrace.api.calibrate.board import find_corners
from wingtrace.api.footage import open_cameras
from wingtrace.api.options.base import Filming
from wingtrace.calib.board.calibrate import fit_board
from wingtrace.calib.board.detection import Pattern

FOLDER, FRAMES = DATA / "board-caliscope", 57
FOLDS = [list(range(0, FRAMES, 2)), list(range(1, FRAMES, 2))]


def caliscope_rig():
    tables = tomllib.loads((FOLDER / "camera_array.toml").read_text())["cameras"]
    cameras = []
    for name, own in tables.items():
        (fx, _, cx), (_, fy, cy), _ = own["matrix"]
        lens = wingtrace.Lens(tuple(own["size"]), (fx, fy), (cx, cy), tuple(own["distortions"]))
        pose = np.array(own["rotation"]), np.array(own["translation"])
        cameras.append(wingtrace.Camera(name, lens, *pose))
    return wingtrace.Rig(tuple(cameras))


def caliscope_corners():
    """Its own detections, so that neither of the others is judged on its own."""
    table, pixels = pd.read_csv(FOLDER / "xy_CHARUCO.csv"), np.full((4, FRAMES, 12, 2), np.nan)
    frames = table["sync_index"] - table["sync_index"].min()
    pixels[table["cam_id"], frames, table["keypoint_id"]] = table[["img_loc_x", "img_loc_y"]]
    return pixels


def row(name, rigs, seconds=None):
    """Each fold's rig on the other fold's frames."""
    pixels, misses, squares = caliscope_corners(), [], []
    for rig, held in zip(rigs, FOLDS[::-1], strict=True):
        points = wingtrace.triangulate(rig, pixels[:, held], "linear").points
        misses.append(rig.residuals_px(points, pixels[:, held]).reshape(4, -1))
        squares.append(np.linalg.norm(points[:, 3:] - points[:, :-3], axis=2).ravel())
    misses, squares = np.hstack(misses), 1000 * np.concatenate(squares) - 54
    each = ", ".join(f"{own:.2f}" for own in np.nanmedian(misses, axis=1))
    figures = f"{np.nanmedian(misses):.2f} px", each, f"{np.nanmean(misses):.2f} px"
    return [
        name,
        *figures,
        f"{np.nanmean(np.abs(squares)):.2f} mm",
        f"{seconds:.2f} s" if seconds else "",
    ]


def rig_rows(folder, python):
    videos = sorted(FOLDER.glob("cam_?.mp4"))
    with ExitStack() as stack:
        opened = open_cameras(stack, videos, Filming())
        pattern, pixels = find_corners(opened, Pattern((3, 4), 0.054, 0.0405, "4X4_1000"), FRAMES)
    assert pixels.shape[1] == FRAMES
    sizes = [video.size for video in opened.videos]
    runs = [
        best_time(lambda own=own: fit_board(pixels[:, own], pattern, opened.names, sizes).rig)
        for own in FOLDS
    ]
    yield row("wingtrace", [rig for _, rig in runs], np.mean([seconds for seconds, _ in runs]))
    yield row("Caliscope's own rig, from all frames", [caliscope_rig()] * 2)
    if python:
        (folder / "job.json").write_text(
            json.dumps({"videos": list(map(str, videos)), "folds": FOLDS})
        )
        subprocess.run(
            [python, Path(__file__).with_name("board_peer.py"), folder],
            check=True,
            stdout=subprocess.DEVNULL,
        )
        rigs = [wingtrace.read_rig(folder / f"anipose{fold}.toml") for fold in range(2)]
        yield row("aniposelib", rigs, np.mean(json.loads((folder / "seconds.json").read_text())))


def lens_rows(folder):
    source = DATA / "board-pose2sim"
    references = re.findall(r'focalLengthU="([0-9.]+)"', (source / "Calib.qca.txt").read_text())
    for number, reference in enumerate(references, 1):
        (own := folder / f"cam0{number}").mkdir()
        for image in source.glob(f"{own.name}_*"):
            shutil.copy(image, own)
        summary = wingtrace.calibrate_board(own, 0.06, checker=(7, 4)).summary()
        (camera,), focal = summary["cameras"], float(reference) / 64
        found = (
            f"{camera['focal_px']:.0f}",
            f"{focal:.0f}",
            f"{camera['focal_px'] / focal - 1:+.2%}",
        )
        yield [own.name, f"{camera['frames']} of 7", *found, f"{camera['error_px']:.2f} px"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    with tempfile.TemporaryDirectory() as scratch:
        header = ["Rig", "Median", "By camera", "Mean", "Error of a square's side", "Solving"]
        print_table(header, rig_rows(Path(scratch), sys.argv[1] if sys.argv[1:] else None))
        header = ["Camera", "Boards", "Focal length", "Qualisys's", "Difference", "Residual"]
        print_table(header, lens_rows(Path(scratch)))
