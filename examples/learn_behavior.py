"""Learn a behaviour from labelled bouts, and find it in another flight. No file is used."""

import numpy as np
import pandas as pd

import wingtrace as wt

FPS = 100


def simulate_flight(seed):
    """Give the keypoints of a bird that flaps and glides in turn, and its bouts of gliding."""
    rng = np.random.default_rng(seed)
    edges = np.cumsum(rng.integers(40, 120, 24))
    frames = np.arange(edges[-1])
    is_flapping = np.searchsorted(edges, frames, side="right") % 2 == 0
    stroke = 0.8 * np.sin(2 * np.pi * 7 * frames / FPS) * is_flapping
    body = np.column_stack([8 * frames / FPS, 0 * frames, 5 + 0 * frames])
    wing = 0.3 * np.column_stack([0 * stroke, np.cos(stroke), np.sin(stroke)])
    points = np.stack([body, body + wing, body + wing * [1, -1, 1]], axis=1)
    points += rng.normal(0, 0.005, points.shape)
    bouts = pd.DataFrame({"behavior": "glide", "start": edges[::2], "stop": edges[1::2]})
    return wt.Tracks.from_array(points, ["body", "left_tip", "right_tip"]), bouts


tracks, labels = simulate_flight(seed=0)
model = wt.train_behavior(tracks, labels, fps=FPS)

new_tracks, new_labels = simulate_flight(seed=1)
found = model.predict(new_tracks, fps=FPS)
print(found)
print(model.evaluate(new_tracks, new_labels, fps=FPS))
figure = found.plot()
# model.save("gliding") would keep it, and wt.read_model("gliding") read it back.
