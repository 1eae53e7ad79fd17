"""Scenes and files that several test modules build."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

from wingtrace import Lens, Rig
from wingtrace.simulate.rigs import arc_rig
from wingtrace.simulate.wands import place_wand, scatter, wand_session

seeds = st.integers(0, 2**32 - 1)


def random_lens(rng, fisheye=False):
    focal = rng.uniform(900, 3000)
    spreads = (0.03, 0.01, 0.003, 0.001) if fisheye else (0.1, 0.02, 0.002, 0.002, 0.005)
    return Lens(
        (1280, 1024),
        (focal, focal * rng.uniform(0.95, 1.05)),
        tuple(rng.normal((640, 512), 20)),
        tuple(rng.uniform(-1, 1, len(spreads)) * spreads),
        fisheye,
    )


def random_rig(rng, cameras=3, fisheye=False):
    """Every lens term is in use, so that none can be mishandled unseen."""
    placed = arc_rig(rng, cameras, arc_deg=rng.uniform(40, 140)).cameras
    return Rig(tuple(replace(camera, lens=random_lens(rng, fisheye)) for camera in placed))


def without_distortion(rig):
    return Rig(tuple(replace(c, lens=replace(c.lens, distortion=())) for c in rig.cameras))


def arc_session(rng, cameras=3, rows=80, rig=None, **faults):
    ends = place_wand(rng, scatter(rng, rows, 1.5), 0.6)
    return wand_session(rng, rig or arc_rig(rng, cameras), ends, **faults)


def distance(a, b):
    return np.linalg.norm(a - b, axis=-1)


def rms_distance(a, b):
    return np.sqrt(np.nanmean(distance(a, b) ** 2))


def said(warnings, words):
    return any(words in warning for warning in warnings)


def save_xypts(path, pixels, header=True):
    """(cameras, frames, points, 2) pixels in DLTdv 8's layout, written without the product."""
    cameras, frames, points = pixels.shape[:3]
    names = [
        f"pt{p + 1}_cam{c + 1}_{axis}"
        for p in range(points)
        for c in range(cameras)
        for axis in "XY"
    ]
    rows = pixels.transpose(1, 2, 0, 3).reshape(frames, -1) + 1
    np.savetxt(path, rows, "%.6f", ",", header=",".join(names) * header, comments="")
    return Path(path)


def save_deeplabcut(path, pixels, parts, likelihood=0.9):
    """One camera's (frames, parts, 2) pixels."""
    header = [
        "scorer" + ",DLC" * 3 * len(parts),
        "bodyparts" + "".join(f",{part}" * 3 for part in parts),
        "coords" + ",x,y,likelihood" * len(parts),
    ]
    values = np.dstack([pixels, np.broadcast_to(likelihood, pixels.shape[:2])])
    rows = np.column_stack([np.arange(len(pixels)), values.reshape(len(pixels), -1)])
    np.savetxt(path, rows, "%.10g", ",", header="\n".join(header), comments="")
    return Path(path)


def as_grid(tracks):
    """(frames, keypoints, axes) positions of a single track."""
    return tracks.spread(tracks.codes("keypoint"), len(tracks.keypoints), tracks.positions)
