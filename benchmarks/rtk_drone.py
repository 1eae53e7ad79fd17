"""A drone in six unsynchronised cameras, with RTK positions (Albl, Li, Murray and others, ETH)."""

import json

import cv2
import numpy as np
import pandas as pd
from common import DATA
from scipy.interpolate import CubicSpline

import wingtrace
from wingtrace.calib.timing.clock import Timing

FOLDER = DATA / "eth-drone-6cam"
# The authors' frames at cam0's frame 0. cam1's timing and cam2's lens do not fit their labels.
OFFSETS = {"cam0": 0.0, "cam3": 251.16, "cam4": 961.02, "cam5": 137.51}
FPS, RTK_HZ, RTK_START_S, RTK_RATE = 59.94006, 5.0, 61.868, 1 - 4.9e-5
HALF = 16_000  # of cam0's frames; the cameras are posed on those before it
TUNED = (tuple(OFFSETS), ("cam0", "cam4")), range(HALF)
HELD_OUT = (tuple(OFFSETS), ("cam0", "cam3", "cam5"), ("cam0", "cam5")), range(HALF, 34_000)


def truth(frames, derivative=0):
    """The RTK position at cam0's frames, or its derivative by seconds."""
    places = np.loadtxt(FOLDER / "rtk.txt")
    path = CubicSpline(np.arange(len(places)) / RTK_HZ, places, extrapolate=False)
    return path(RTK_START_S + RTK_RATE * frames / FPS, derivative)


def labels(name):
    table = pd.DataFrame(np.loadtxt(FOLDER / f"{name}.txt.gz", skiprows=1))
    table = table.set_axis(["frame", "x", "y"], axis=1).astype({"frame": int})
    return table[(table["x"] > 0) | (table["y"] > 0)]


def lens_and_timing(name):
    facts = json.loads((FOLDER / f"{name}_lens.json").read_text())
    (fx, _, cx), (_, fy, cy), _ = facts["K-matrix"]
    lens = wingtrace.Lens(tuple(facts["resolution"]), (fx, fy), (cx, cy), facts["distCoeff"])
    return lens, Timing(OFFSETS[name], facts["fps"] / FPS)


def posed_camera(name, stop):
    """With the published lens, and the pose that OpenCV fits to RTK before the frame `stop`."""
    (lens, timing), table = lens_and_timing(name), labels(name)
    frames = timing.to_common_frames(table["frame"].to_numpy(float))
    world, pixels = truth(frames), table[["x", "y"]].to_numpy()
    rows = np.flatnonzero((frames < stop) & np.isfinite(world[:, 0]))[::5]
    given = world[rows], pixels[rows], lens.matrix, np.array(lens.distortion)
    _, turn, shift = cv2.solvePnP(*given, flags=cv2.SOLVEPNP_SQPNP)
    turn, shift = cv2.solvePnPRefineLM(*given, turn, shift)
    return wingtrace.Camera(name, lens, cv2.Rodrigues(turn)[0], shift[:, 0], timing=timing)


def posed_rig(names, stop):
    return wingtrace.Rig(tuple(posed_camera(name, stop) for name in names))


def write_tables(folder, names, frames):
    """Each camera's labels within a range of cam0's frames, as tables of detections."""
    paths = [folder / f"{name}.csv" for name in names]
    for name, path in zip(names, paths, strict=True):
        table = labels(name)
        common = lens_and_timing(name)[1].to_common_frames(table["frame"].to_numpy(float))
        table[(common >= frames.start) & (common < frames.stop)].to_csv(path, index=False)
    return paths
