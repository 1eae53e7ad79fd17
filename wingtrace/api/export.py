"""The work of `wingtrace convert` for formats that are only written.

The rig, the paths and the flapping bodies, as an animated glTF.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from wingtrace.body.mesh import Mesh
from wingtrace.body.model import Body, postures_in
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, length_of, spread_evenly
from wingtrace.core.choices import Target
from wingtrace.core.errors import InputError, listing, require_positive, warn
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.bodies import read_body
from wingtrace.formats.exports import markers as c3d
from wingtrace.formats.exports import markers as tables
from wingtrace.formats.exports import movement, nwb, ply
from wingtrace.formats.exports.gltf import LINES, TRIANGLES, Gltf
from wingtrace.formats.exports.markers import FEWER, Markers, animal_name
from wingtrace.formats.points import read_tracks
from wingtrace.formats.pose import read_pose
from wingtrace.formats.rigs import read_rig
from wingtrace.render.colours import track_bgr
from wingtrace.render.page import frustum

_MOST_SERIES, _MORPHS, _BATCH = 5000, 24, 2000
_BODY_RGB = np.array([[1.0, 0.7, 0.2], [0.05, 0.3, 1.0], [0.1, 0.8, 0.1]])  # trunk, left, right
_FRUSTUM = np.array([[0, 1], [0, 2], [0, 3], [0, 4], [1, 2], [2, 3], [3, 4], [4, 1]])
_DIAMOND = np.vstack([np.eye(3), -np.eye(3)]), np.array(list(product((0, 3), (1, 4), (2, 5))))

EXPORTS = (
    Target.MOVEMENT,
    Target.ANIPOSE_CSV,
    Target.C3D,
    Target.TRC,
    Target.NWB,
    Target.PLY,
    Target.GLTF,
)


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


@dataclass(frozen=True)
class Selection:
    """What to export, and what the tracks do not say of themselves."""

    tracks: Sequence[int] = ()
    start: int | None = None
    stop: int | None = None
    rig: Path | None = None
    date: str | None = None

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        kept = table["frame"].between(self.start or 0, self.stop or np.inf, inclusive="left")
        return table[
            kept & (table["track"].isin(self.tracks) if self.tracks else True)
        ].reset_index(drop=True)


def tracks_in(folder: Path, with_keypoints: bool = True) -> Tracks:
    """Those of a folder of `track`, with the pose's keypoints if it has some."""
    length, tracks = results.read_recording(folder).frames, read_tracks(folder / results.TRACKS)
    if not (with_keypoints and results.has_pose(folder)):
        return replace(tracks, frame_count=length)
    posed = read_tracks(folder / results.KEYPOINTS)
    names = list(dict.fromkeys([*tracks.keypoints, *posed.keypoints]))
    table = pd.concat(
        [tracks.table, posed.table[~posed.table["keypoint"].isin(tracks.keypoints)]],
        ignore_index=True,
    )
    return Tracks(
        table.assign(keypoint=pd.Categorical(table["keypoint"].astype(str), names)), length
    )


def _selected(tracks: Tracks, selection: Selection, target: Target) -> Tracks:
    if len(tracks.cameras) > 1:
        raise InputError("these are several cameras' pixels.", "Triangulate them first.")
    if "z" not in tracks.axes and target not in (Target.MOVEMENT, Target.NWB):
        raise InputError(
            f"these points are pixels, and {target} is about 3D.", "Triangulate them first."
        )
    if unknown := sorted(set(selection.tracks) - set(tracks.table["track"].unique())):
        raise InputError(f"there is no track {listing(unknown)}.", "Check --tracks.")
    if not len(table := selection.of(tracks.table)):
        raise InputError("there are no points to write.", "Check the file, --start and --stop.")
    return Tracks(table, min(tracks.length, selection.stop or tracks.length))


def _started(date: str | None) -> datetime:
    if not date:
        warn("NWB wants to know when the recording began, and is told 1970. Give --date.")
        return datetime(1970, 1, 1, tzinfo=UTC)
    try:
        return own if (own := datetime.fromisoformat(date)).tzinfo else own.astimezone()
    except ValueError:
        raise InputError(f"--date is '{date}'.", "Give it as 2026-06-21T21:30+02:00.") from None


def _written_by(write: Callable[[Path], None], suffix: str) -> bytes:
    """For libraries that want a path, and a plain one, of their own."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            write(path := Path(folder, f"export{suffix}"))
        except OSError as error:
            remedy = "Check that its disk has room, or set TMPDIR."
            raise InputError(
                f"a scratch file cannot be written ({error}).", remedy, path
            ) from error
        return path.read_bytes()


def exported(
    source: Path,
    tracks: Tracks,
    output: Path,
    target: Target,
    fps: float | None,
    selection: Selection,
) -> str | bytes:
    """`tracks` are those of the `source`, which may be a folder of `track`."""
    require_positive(fps, "the frame rate")
    stated = results.read_recording(source).fps if source.is_dir() else None
    is_timeless = target in (Target.PLY, Target.ANIPOSE_CSV)
    fps = fps or stated or (None if is_timeless else tracks.fps)
    markers = Markers(tracks := _selected(tracks, selection, target), start := selection.start or 0)
    match target:
        case Target.ANIPOSE_CSV:
            return tables.anipose_text(markers)
        case Target.PLY:
            numbers, rows = np.unique(tracks.table["track"], return_inverse=True)
            return ply.ply_bytes(
                tracks, np.array([track_bgr(own)[::-1] for own in numbers.tolist()])[rows]
            )
        case Target.MOVEMENT:
            return _written_by(lambda path: movement.write_movement(path, markers, fps), ".nc")
    if not fps:
        raise InputError(f"{target} needs the frame rate, which is not known.", "Give --fps.")
    match target:
        case Target.TRC:
            return tables.trc_text(markers, fps, output.name)
        case Target.C3D:
            return _written_by(lambda path: c3d.write_c3d(path, markers, fps), ".c3d")
        case Target.NWB:
            return _written_by(
                lambda path: nwb.write_nwb(path, tracks, fps, _started(selection.date)), ".nwb"
            )
    rig, posed = selection.rig or (source / results.RIG if source.is_dir() else None), None
    if source.is_dir() and results.has_pose(source):
        posed = selection.of(read_pose(source / results.POSE)), read_body(source / results.BODY)
    return scene_bytes(
        tracks,
        start,
        fps,
        read_rig(rig) if rig else None,
        posed,
        output.suffix.casefold() != ".gltf",
    )
