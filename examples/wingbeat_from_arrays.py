"""From an array of keypoints to a figure of the wingbeat. No file is read or written."""

import numpy as np

import wingtrace as wt

# A bat flies at 4 m/s and beats its wings at 9 Hz. Put your own (frames, keypoints, 3) here.
fps = 250
time = np.arange(500) / fps
stroke = np.radians(50) * np.sin(2 * np.pi * 9 * time)
body = np.column_stack([4 * time, 0 * time, 2 + 0 * time])
wing = 0.15 * np.column_stack([0 * time, np.cos(stroke), np.sin(stroke)])
points = np.stack([body, body + wing, body + wing * [1, -1, 1]], axis=1)
points += np.random.default_rng(0).normal(0, 0.002, points.shape)

tracks = wt.Tracks.from_array(points, ["body", "left_tip", "right_tip"], fps=fps)
beats = wt.measure_wingbeat(tracks)
print(beats)

figure = beats.plot()  # a notebook shows it; in a script, call figure.savefig("wingbeat.png")
