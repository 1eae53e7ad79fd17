"""What `convert` exports for other tools, and the animated glTF of rig, paths and bodies."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from wingtrace.api.known import share_unit
from wingtrace.api.options.viewing import ConvertOptions
from wingtrace.api.tracking import Pose, Tracking
from wingtrace.body.mesh import Mesh
from wingtrace.body.model import Body, postures_from_columns
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, norm, sample_evenly
from wingtrace.core.choices import OutputFormat
from wingtrace.core.errors import InputError, warn
from wingtrace.core.track_table import get_unit, with_unit
from wingtrace.core.tracks import Tracks, replace_table, wrap_table
from wingtrace.core.units import Unit, metres_in
from wingtrace.formats import exports
from wingtrace.formats.gltf import LINES, TRIANGLES, GltfBuilder
from wingtrace.formats.rigs import read_rig
from wingtrace.render.colours import track_bgr
from wingtrace.render.page import frustum

_MORPH_TARGETS = 24  # principal components of the mesh; more are closer, and make a larger file
_BATCH = 2000  # postures whose vertices are in memory together
_BODY_RGB = np.array([[1.0, 0.7, 0.2], [0.05, 0.3, 1.0], [0.1, 0.8, 0.1]])  # trunk, left, right
_FRUSTUM = np.array([[0, 1], [0, 2], [0, 3], [0, 4], [1, 2], [2, 3], [3, 4], [4, 1]])
_DIAMOND = np.vstack([np.eye(3), -np.eye(3)]), np.array(list(product((0, 3), (1, 4), (2, 5))))

EXPORTS = (
    OutputFormat.MOVEMENT,
    OutputFormat.ANIPOSE_CSV,
    OutputFormat.C3D,
    OutputFormat.TRC,
    OutputFormat.NWB,
    OutputFormat.PLY,
    OutputFormat.GLTF,
)


def _add_rig(gltf: GltfBuilder, rig: Rig, middle: Floats) -> None:
    depth = 0.1 * float(np.median(norm(rig.positions - middle)))
    for camera in rig.cameras:
        corners = np.vstack([camera.position, frustum(camera, depth)])
        mesh = gltf.add_mesh(corners, _FRUSTUM, LINES, np.full(3, 0.6))
        gltf.add_node(f"{camera.name} frustum", mesh=mesh)
        width, height = camera.lens.size
        angle = 2 * np.arctan(height / 2 / abs(camera.lens.focal_px[1]))
        lens = {"yfov": angle, "aspectRatio": width / height, "znear": depth / 10}
        gltf.add_node(
            camera.name,
            camera=gltf.add("cameras", type="perspective", perspective=lens),
            translation=camera.position.tolist(),
            # glTF's cameras look along -z, with y up.
            rotation=Rotation.from_matrix(camera.rotation.T * [1, -1, -1]).as_quat().tolist(),
        )


def _show_during(gltf: GltfBuilder, node: int, frames: Ints, fps: float, size: float) -> None:
    """Nothing can be hidden in glTF, so the node has no size outside its `frames`."""
    breaks = np.flatnonzero(np.diff(frames) > 1)
    firsts, lasts = frames[np.append(0, breaks + 1)], frames[np.append(breaks, -1)]
    changes = np.append(0, np.column_stack([firsts - 0.25, lasts + 0.5]))
    sizes, first = np.resize([0.0, size], len(changes)), int(frames[0] == 0)
    seconds = np.maximum(changes[first:], 0) / fps
    gltf.animate(node, seconds, "STEP", scale=sizes[first:, None].repeat(3, axis=1))


def _flat_vertices(mesh: Mesh, poses: pd.DataFrame) -> Iterator[Floats]:
    """Yield batches of (poses, 3 * vertices)."""
    postures = postures_from_columns(poses)
    for start in range(0, len(postures), _BATCH):
        vertices = mesh.vertices(postures[start : start + _BATCH])
        yield vertices.reshape(len(vertices), -1)


def _add_bodies(gltf: GltfBuilder, pose: pd.DataFrame, body: Body, fps: float, start: int) -> None:
    """Every posture is the mean plus some of the principal components, as morph targets."""
    mesh = Mesh(body)
    sample = next(_flat_vertices(mesh, pose.iloc[sample_evenly(np.arange(len(pose)), _BATCH)]))
    mean = sample.mean(axis=0)
    axes = np.linalg.svd(sample - mean, full_matrices=False)[2][:_MORPH_TARGETS]
    reach = np.maximum(np.abs((sample - mean) @ axes.T).max(axis=0), 1e-6)  # keeps weights within 1
    morphs, colours = (
        list((axes * reach[:, None]).reshape(len(axes), -1, 3)),
        _BODY_RGB[mesh.members],
    )
    shape = gltf.add_mesh(mean.reshape(-1, 3), mesh.faces, TRIANGLES, colours, morphs)
    for track, rows in pose.sort_values("frame").groupby("track"):
        weights = np.vstack([(part - mean) @ axes.T / reach for part in _flat_vertices(mesh, rows)])
        turns = rows[["qx", "qy", "qz", "qw"]].to_numpy(copy=True)
        turns /= norm(turns)[:, None]
        turns[1:] *= np.cumprod(np.where((turns[1:] * turns[:-1]).sum(axis=1) < 0, -1, 1))[:, None]
        span, frames = float(rows["wingspan_m"].iloc[0]), rows["frame"].to_numpy() - start
        motion = {"translation": rows[[*"xyz"]].to_numpy(), "rotation": turns, "weights": weights}
        first = {key: values[0].tolist() for key, values in motion.items()}
        node = gltf.add_node(f"track{track} body", mesh=shape, **first, scale=[span] * 3)
        gltf.animate(node, frames / fps, **motion)
        _show_during(gltf, node, frames, fps, span)


def _build_scene(
    tracks: Tracks, options: ConvertOptions, fps: float, rig: Rig | None, pose: Pose | None
) -> GltfBuilder:
    """The animation begins at the first selected frame. Without a pose, each keypoint is a dot."""
    scale = metres_in(tracks.unit)  # glTF is always in metres
    rig, tracks = rig and rig.in_unit(Unit.M), tracks.in_unit(Unit.M)
    gltf, (labels, series), points = GltfBuilder(), tracks.series(), tracks.positions
    if len(labels) > exports.MOST_SERIES:
        cause = f"there are {len(labels)} paths, and a scene holds {exports.MOST_SERIES}."
        raise InputError(cause, exports.CHOOSE_FEWER)
    if rig:
        _add_rig(gltf, rig, np.median(points, axis=0))
    start = options.start or 0
    poses = pose.table if pose else pd.DataFrame(columns=["frame", "track"])
    if pose and (unit := get_unit(poses)):
        poses = poses.assign(**{axis: poses[axis] * metres_in(unit) for axis in "xyz"})
    elif pose:  # it was fitted without a unit, so its wingspan too is in that of the tracks
        poses = poses.assign(**{name: poses[name] * scale for name in (*"xyz", "wingspan_m")})
    poses = poses[poses["frame"].between(start, options.stop or np.inf, inclusive="left")]
    poses = poses[poses["track"].isin(options.tracks)] if options.tracks else poses
    with_body = set(poses["track"])
    extent = float(norm(np.subtract(*np.quantile(points, [0.99, 0.01], axis=0))))
    dot_size = max(0.004 * extent, 1e-4)
    order = np.lexsort((tracks.frames, series))
    for rows in np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
        label, frames, path = labels[series[rows[0]]], tracks.frames[rows] - start, points[rows]
        name = f"{exports.animal_name(label)} {label.keypoint}"
        colour = (np.array(track_bgr(label.track)[::-1]) / 255) ** 2.2  # glTF's are linear
        if len(steps := np.flatnonzero(np.diff(frames) == 1)):
            mesh = gltf.add_mesh(path, np.column_stack([steps, steps + 1]), LINES, colour)
            gltf.add_node(f"{name} path", mesh=mesh)
        if label.track not in with_body:
            mesh = gltf.add_mesh(*_DIAMOND, TRIANGLES, colour)
            node = gltf.add_node(
                name, mesh=mesh, translation=path[0].tolist(), scale=[dot_size] * 3
            )
            gltf.animate(node, frames / fps, translation=path)
            _show_during(gltf, node, frames, fps, dot_size)
    if pose and with_body:
        _add_bodies(gltf, poses, pose._body, fps, start)
    return gltf


def join_keypoints(tracking: Tracking, pose: Pose | None) -> Tracks:
    """Give a tracking's tracks, with the pose's keypoints as further ones."""
    tracks = wrap_table(tracking.tracks.table, tracking._recording.frames)
    if not pose:
        return tracks
    names = list(dict.fromkeys([*tracks.keypoints, *pose.keypoints.keypoints]))
    added = pose.keypoints.table[~pose.keypoints.table["keypoint"].isin(tracks.keypoints)]
    table = pd.concat([tracks.table, added], ignore_index=True)
    keypoints = pd.Categorical(table["keypoint"].astype(str), names)
    unit = get_unit(tracks.table) or get_unit(pose.keypoints.table)
    return replace_table(tracks, with_unit(table.assign(keypoint=keypoints), unit))


def _select(tracks: Tracks, options: ConvertOptions, target: OutputFormat) -> Tracks:
    if len(tracks.cameras) > 1:
        raise InputError("these are several cameras' pixels.", "Triangulate them first.")
    if "z" not in tracks.axes and target not in (OutputFormat.MOVEMENT, OutputFormat.NWB):
        cause = f"these points are pixels, and {target} is about 3D."
        raise InputError(cause, "Triangulate them first.")
    kept = tracks.select(tracks=options.tracks or None, start=options.start or 0, stop=options.stop)
    if not len(kept):
        raise InputError("there are no points to write.", "Check the file, `start` and `stop`.")
    return kept


def _parse_date(date: str | None) -> datetime:
    if not date:
        warn("NWB wants to know when the recording began, and is told 1970. Give `date`.")
        return datetime(1970, 1, 1, tzinfo=UTC)
    try:
        return time if (time := datetime.fromisoformat(date)).tzinfo else time.astimezone()
    except ValueError:
        raise InputError(f"`date` is '{date}'.", "Give it as 2026-06-21T21:30+02:00.") from None


def export_tracks(
    tracks: Tracks,
    options: ConvertOptions,
    target: OutputFormat,
    tracking: Tracking | None,
    pose: Pose | None,
) -> str | bytes:
    """Encode one of EXPORTS. `tracking` and `pose` are those that the tracks are from, if any."""
    fps = options.fps or (tracking.fps if tracking else None)
    if target not in (OutputFormat.PLY, OutputFormat.ANIPOSE_CSV):  # which have no times
        fps = fps or tracks.fps
    tracks = _select(tracks, options, target)
    markers = exports.Markers(tracks, options.start or 0)
    match target:
        case OutputFormat.ANIPOSE_CSV:
            return exports.encode_anipose_csv(markers)
        case OutputFormat.PLY:
            numbers, rows = np.unique(tracks.table["track"], return_inverse=True)
            colours = np.array([track_bgr(track)[::-1] for track in numbers.tolist()])
            return exports.encode_ply(tracks, colours[rows])
        case OutputFormat.MOVEMENT:
            return exports.encode_movement(markers, fps)
    if not fps:
        raise InputError(f"{target} needs the frame rate, which is not known.", "Give `fps`.")
    match target:
        case OutputFormat.TRC:
            return exports.encode_trc(markers, fps, options.output.name)
        case OutputFormat.C3D:
            return exports.encode_c3d(markers, fps)
        case OutputFormat.NWB:
            return exports.encode_nwb(tracks, fps, _parse_date(options.date))
    rig = options.rig or (tracking.rig if tracking else None)
    rig = read_rig(rig) if isinstance(rig, Path) else rig
    rig, (tracks,) = share_unit(options.unit, rig, [tracks])
    scene = _build_scene(tracks, options, fps, rig, pose)
    return scene.to_bytes(is_binary=options.output.suffix.casefold() != ".gltf")
