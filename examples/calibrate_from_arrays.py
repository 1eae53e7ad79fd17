"""Calibrate and triangulate from numpy arrays. Run `wingtrace demo` first."""

import numpy as np

import wingtrace as wt

CAMERAS = 3


def load_xypts(path):
    """Give (cameras, rows, points, 2) pixels. DLTdv 8 counts from 1, and wingtrace from 0."""
    rows = np.loadtxt(path, delimiter=",", skiprows=1) - 1
    return rows.reshape(len(rows), -1, CAMERAS, 2).transpose(2, 0, 1, 3)


ball = load_xypts("demo/throw_xypts.csv")[:, :, 0]
calibration = wt.calibrate_wand(
    load_xypts("demo/wand_xypts.csv"),
    length_m=1.0,
    size=(640, 512),
    reference=wt.Reference("throw", ball, fps=131.5),
)
print(f"Wand score: {calibration.wand_score:.2f}%")

flight = wt.triangulate(calibration.rig, ball, smooth=True)
print(f"The ball rose {np.ptp(flight.points[:, 2]):.2f} m")
for warning in (*calibration.warnings, *flight.warnings):
    print("Warning:", warning)
figure = calibration.plot()
