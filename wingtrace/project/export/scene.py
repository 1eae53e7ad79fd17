"""The rig, the paths and the flapping bodies, as an animated glTF."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, length_of, spread_evenly
from wingtrace.core.body import Body
from wingtrace.core.errors import InputError
from wingtrace.core.poses import postures_in
from wingtrace.core.tracks import Tracks
from wingtrace.formats.exports.gltf import LINES, TRIANGLES, Gltf
from wingtrace.formats.exports.markers import FEWER, animal_name
from wingtrace.render.colours import track_bgr
from wingtrace.render.mesh import Mesh
from wingtrace.render.page import frustum

_MOST_SERIES, _MORPHS, _BATCH = 5000, 24, 2000
_BODY_RGB = np.array([[1.0, 0.7, 0.2], [0.05, 0.3, 1.0], [0.1, 0.8, 0.1]])  # trunk, left, right
_FRUSTUM = np.array([[0, 1], [0, 2], [0, 3], [0, 4], [1, 2], [2, 3], [3, 4], [4, 1]])
_DIAMOND = np.vstack([np.eye(3), -np.eye(3)]), np.array(list(product((0, 3), (1, 4), (2, 5))))


def _add_rig(gltf: Gltf, rig: Rig, middle: Floats) -> None:
    depth = 0.1 * float(np.median(length_of(rig.positions - middle)))
    for camera in rig.cameras:
        corners = np.vstack([camera.position, frustum(camera, depth)])
        gltf.node(
            f"{camera.name} frustum", mesh=gltf.mesh(corners, _FRUSTUM, LINES, np.full(3, 0.6))
        )
        (width, height), focal_px = camera.lens.size, abs(camera.lens.focal_px[1])
        lens = {
            "yfov": 2 * np.arctan(height / 2 / focal_px),
            "aspectRatio": width / height,
            "znear": depth / 10,
        }
        gltf.node(
            camera.name,
            camera=gltf.add("cameras", type="perspective", perspective=lens),
            translation=camera.position.tolist(),
            # glTF's cameras look along -z, with y up.
            rotation=Rotation.from_matrix(camera.rotation.T * [1, -1, -1]).as_quat().tolist(),
        )


def _shown_while(gltf: Gltf, node: int, frames: Ints, fps: float, size: float) -> None:
    """Nothing can be hidden in glTF, so what is absent has no size."""
    breaks = np.flatnonzero(np.diff(frames) > 1)
    firsts, lasts = frames[np.append(0, breaks + 1)], frames[np.append(breaks, -1)]
    changes = np.append(0, np.column_stack([firsts - 0.25, lasts + 0.5]))
    sizes, first = np.resize([0.0, size], len(changes)), int(frames[0] == 0)
    seconds = np.maximum(changes[first:], 0) / fps
    gltf.animate(node, seconds, "STEP", scale=sizes[first:, None].repeat(3, axis=1))


def _vertices(mesh: Mesh, postures: Floats) -> Iterator[Floats]:
    for start in range(0, len(postures), _BATCH):
        yield (own := mesh.vertices(postures[start : start + _BATCH])).reshape(len(own), -1)


def _add_bodies(gltf: Gltf, pose: pd.DataFrame, body: Body, fps: float, start: int) -> None:
    """Every posture is the mean plus some of the principal components, as morph targets."""
    mesh = Mesh(body)
    sample = next(
        _vertices(mesh, postures_in(pose.iloc[spread_evenly(np.arange(len(pose)), _BATCH)]))
    )
    mean = sample.mean(axis=0)
    axes = np.linalg.svd(sample - mean, full_matrices=False)[2][:_MORPHS]
    reach = np.maximum(np.abs((sample - mean) @ axes.T).max(axis=0), 1e-6)  # keeps weights within 1
    morphs = list((axes * reach[:, None]).reshape(len(axes), -1, 3))
    shape = gltf.mesh(mean.reshape(-1, 3), mesh.faces, TRIANGLES, _BODY_RGB[mesh.members], morphs)
    for track, rows in pose.sort_values("frame").groupby("track"):
        weights = np.vstack(
            [(own - mean) @ axes.T / reach for own in _vertices(mesh, postures_in(rows))]
        )
        turns = rows[["qx", "qy", "qz", "qw"]].to_numpy(copy=True)
        turns /= length_of(turns)[:, None]
        turns[1:] *= np.cumprod(np.where((turns[1:] * turns[:-1]).sum(axis=1) < 0, -1, 1))[:, None]
        places, span, frames = (
            rows[["x", "y", "z"]].to_numpy(),
            rows["wingspan_m"].iloc[0],
            rows["frame"].to_numpy() - start,
        )
        first = {
            "translation": places[0],
            "rotation": turns[0],
            "weights": weights[0],
            "scale": np.full(3, span),
        }
        node = gltf.node(
            f"track{track} body", mesh=shape, **{key: own.tolist() for key, own in first.items()}
        )
        gltf.animate(node, frames / fps, translation=places, rotation=turns, weights=weights)
        _shown_while(gltf, node, frames, fps, span)


def scene_bytes(
    tracks: Tracks,
    start: int,
    fps: float,
    rig: Rig | None,
    posed: tuple[pd.DataFrame, Body] | None,
    is_binary: bool,
) -> bytes:
    """The animation begins at the frame `start`. An animal without a pose is a dot a keypoint."""
    gltf, (labels, series), points = Gltf(), tracks.series(), tracks.positions
    if len(labels) > _MOST_SERIES:
        raise InputError(f"there are {len(labels)} paths, and a scene holds {_MOST_SERIES}.", FEWER)
    if rig:
        _add_rig(gltf, rig, np.median(points, axis=0))
    with_body = set(posed[0]["track"]) if posed else set()
    dot = max(
        0.004 * float(length_of(np.subtract(*np.quantile(points, [0.99, 0.01], axis=0)))), 1e-4
    )
    order = np.lexsort((tracks.frames, series))
    for rows in np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
        label, frames = labels[series[rows[0]]], tracks.frames[rows] - start
        name, colour = (
            f"{animal_name(label)} {label.keypoint}",
            (np.array(track_bgr(label.track)[::-1]) / 255) ** 2.2,
        )
        if len(steps := np.flatnonzero(np.diff(frames) == 1)):
            gltf.node(
                f"{name} path",
                mesh=gltf.mesh(points[rows], np.column_stack([steps, steps + 1]), LINES, colour),
            )
        if label.track not in with_body:
            mesh = gltf.mesh(*_DIAMOND, TRIANGLES, colour)
            node = gltf.node(name, mesh=mesh, translation=points[rows[0]].tolist(), scale=[dot] * 3)
            gltf.animate(node, frames / fps, translation=points[rows])
            _shown_while(gltf, node, frames, fps, dot)
    if posed and len(posed[0]):
        _add_bodies(gltf, *posed, fps, start)
    return gltf.content(is_binary)
