"""Each bat's speed from a tracks file. Run `wingtrace demo` first."""

import numpy as np

import wingtrace

for track, rows in wingtrace.read_tracks("demo/tracks.csv").table.groupby("track"):
    if len(rows) >= 20:
        velocity = np.gradient(rows[["x", "y", "z"]], rows["time"], axis=0)
        print(f"Bat {track}: {np.median(np.linalg.norm(velocity, axis=1)):.1f} m/s")
