"""Calibrate and triangulate from numpy arrays. Run `wingtrace demo` first."""

import numpy as np

import wingtrace

CAMERAS = 3


def load_xypts(path):
    """(cameras, rows, points, 2) pixels. DLTdv 8 counts from 1, and wingtrace from 0."""
    rows = np.loadtxt(path, delimiter=",", skiprows=1) - 1
    return rows.reshape(len(rows), -1, CAMERAS, 2).transpose(2, 0, 1, 3)


throw = wingtrace.Reference("throw", load_xypts("demo/throw_xypts.csv")[:, :, 0], fps=250)
calibration = wingtrace.calibrate_wand(
    load_xypts("demo/wand_xypts.csv"), 0.6, size=(1280, 1024), reference=throw
)
print(f"Wand score: {calibration.wand_score:.2f}%")

flight = wingtrace.triangulate(calibration.rig, load_xypts("demo/bat_xypts.csv"), smooth=True)
span = np.linalg.norm(flight.points[:, 3] - flight.points[:, 5], axis=1)
print(f"Widest wingspan: {np.nanquantile(span, 0.95):.3f} m")
for doubt in (*calibration.warnings, *flight.warnings):
    print("Warning:", doubt)
