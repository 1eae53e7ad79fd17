"""A bat's speed from a tracks file. Run `wingtrace demo` first."""

import numpy as np

import wingtrace

table = wingtrace.read_tracks("demo/tracks.csv").table
head = table[table["keypoint"] == "head"]
velocity = np.gradient(head[["x", "y", "z"]], head["time"], axis=0)
print(f"Median speed: {np.median(np.linalg.norm(velocity, axis=1)):.2f} m/s")
