"""Methods of which no model was released still store theirs under the same names.

Many of those names are the names of fields and attributes, so renaming one would orphan every
model that users have trained. layouts.json holds what 9bc776c wrote.
"""

import json
import re
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest

from tests.released.releases import key_paths, pinned
from wingtrace import run_command

pytestmark = pytest.mark.filterwarnings("ignore::wingtrace.DataWarning")

TRACKS = {"labels": "bouts.csv", "fps": 25}
SEEING = TRACKS | {"method": "frame-svm", "post": "none", "windows": 0.2}
NETWORK = TRACKS | {"steps": 2, "hidden": 4, "tolerance": 2}
TRAININGS = {
    **{
        f"behavior {method}": ("tracks.csv", TRACKS | {"method": method, "windows": 0.2})
        for method in (
            "frame-svm",
            "window-svm",
            "structured-svm",
            "semi-structured-svm",
            "adaboost",
        )
    },
    "behavior features": ("features.npy", SEEING),
    "behavior video": ("film", SEEING | {"video_features": "hog-hof,harris,cuboids"}),
    **{
        f"onsets {method}": ("tracks.csv", NETWORK | {"method": method})
        for method in ("lstm", "forward-lstm")
    },
    **{
        f"clips {method}": ("clips", {"method": method, "follow": 0, "still": "none"})
        for method in ("wavelet", "poses", "gradients", "points-nn", "points-svm")
    },
    "clips still": ("clips", {"method": "gradients", "follow": 0, "still": "rest"}),
    "landmarks parts": ("labels.csv", {"method": "parts"}),
    "landmarks vgg": ("labels.csv", {"method": "vgg", "steps": 2, "depth": 2, "input_size": 32}),
}


def write_film(folder, places, rng):
    """Of a square that lies so far from the middle in each frame."""
    folder.mkdir(parents=True)
    for frame, (x, y) in enumerate(np.rint(places).astype(int) + 24):
        image = rng.integers(40, 44, (48, 48), np.uint8)
        image[y - 5 : y + 5, x - 5 : x + 5] = 220
        cv2.imwrite(str(folder / f"{frame:03}.png"), image)


def write_landmarks(folder, rng):
    names, shape = ("head", "tail", "wing"), np.array([[0, -12], [0, 12], [14, 0]])
    lines = ["scorer" + ",simulated" * 6, "bodyparts," + ",".join(np.repeat(names, 2))]
    lines.append("coords" + ",x,y" * 3)
    for number in range(16):
        points = shape + rng.integers(24, 40, 2) + rng.integers(-2, 3, shape.shape)
        image = rng.integers(40, 44, (64, 64), np.uint8)
        cv2.fillPoly(image, [points.astype(np.int32)], 220)
        cv2.imwrite(str(folder / f"{number}.png"), image)
        lines.append(f"{number}.png," + ",".join(map(str, points.ravel())))
    (folder / "labels.csv").write_text("\n".join(lines) + "\n")


def write_examples(folder):
    rng, frames = np.random.default_rng(0), np.arange(160)
    swing = 9 * np.sin(frames * 0.9)[:, None]
    places = swing * np.where(frames[:, None] // 10 % 2, [1, 0], [0, 0.4])
    starts = frames[10::20]
    bouts = pd.DataFrame({"behavior": "sway", "start": starts, "stop": starts + 10})
    bouts.to_csv(folder / "bouts.csv", index=False)
    tracks = pd.DataFrame({"frame": frames, "track": 0, "keypoint": "center"})
    tracks[["x", "y"]] = places + rng.normal(24, 0.1, places.shape)
    tracks.to_csv(folder / "tracks.csv", index=False)
    np.save(folder / "features.npy", rng.normal(0, 1, (160, 300)) + np.abs(places[:, :1]))
    write_film(folder / "film", places, rng)
    for action, way in {"sway": [1, 0], "bounce": [0, 1], "rest": [0.1, 0]}.items():
        for number in range(2):
            write_film(folder / "clips" / action / str(number), swing[number:][:24] * way, rng)
    write_landmarks(folder, rng)
    return folder


def layout_of(model):
    """The indices that count parts, groups and stages are left out, as the data decide those."""
    with np.load(model / "weights.npz") as weights:
        arrays = {re.sub(r"^(\d+\.)+", lambda own: "#." * own[0].count("."), n) for n in weights}
    keys = key_paths(json.loads((model / "model.json").read_text()))
    return {"keys": sorted(keys), "arrays": sorted(arrays)}


def trained(name, model):
    source, options = TRAININGS[name]
    run_command(f"{name.split()[0]} train", Path(source), output=model, **options)
    return model


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    return write_examples(tmp_path_factory.mktemp("examples"))


@pytest.mark.parametrize("name", TRAININGS)
def test_a_model_is_stored_under_the_names_that_it_had(examples, tmp_path, monkeypatch, name):
    monkeypatch.chdir(examples)
    assert layout_of(trained(name, tmp_path / "model")) == pinned("layouts.json")[name]
