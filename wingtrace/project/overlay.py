"""The work of `wingtrace overlay`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.calib.rig import Rig, Size, per_camera
from wingtrace.core.arrays import Image
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, blaming, listing, require_positive, warn
from wingtrace.core.files import refuse_overwriting
from wingtrace.core.names import bone_numbers
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.detections import is_detections, read_detections
from wingtrace.formats.points import in_our_pixels, read_stored_points, read_tracks
from wingtrace.formats.recognition import Container, container_of
from wingtrace.formats.rigs import read_rig
from wingtrace.formats.stored import Layout
from wingtrace.formats.text.table import read_table
from wingtrace.project import cameras
from wingtrace.project.footage import open_footage
from wingtrace.project.pose.stored import bodies_in
from wingtrace.project.track.inputs import RigFile, rig_for_videos
from wingtrace.render.drawing import Levels
from wingtrace.render.overlay.bodies import Bodies, paint_flat
from wingtrace.render.overlay.figures import Figures
from wingtrace.render.overlay.panels import CameraPanel, ScenePanel
from wingtrace.render.overlay.sheet import Sheet
from wingtrace.render.shading import Shader
from wingtrace.video.prefetch import prefetched
from wingtrace.video.reader import open_video
from wingtrace.video.source import Video
from wingtrace.video.writer import write_video

_PLAY_FPS, _LEAST_CONFIDENCE = 30.0, 0.3


@dataclass(frozen=True)
class Footage:
    """A folder that `track` wrote, or videos with their tracks: one file, or one for each."""

    inputs: Sequence[Path]
    tracks: Sequence[Path] = ()
    rig: RigFile | None = None
    fps: float | None = None
    cameras: Sequence[str] = ()
    offsets: Sequence[int] = ()
    rotate: Sequence[int] = (0,)
    origin: Origin | None = None


@dataclass(frozen=True)
class Look:
    start: int | None = None
    stop: int | None = None
    follow: int | None = None
    scene: bool = True
    trail: int = 30
    bones: Sequence[tuple[str, str]] = ()
    height_px: int | None = None
    play_fps: float | None = None
    body: bool = True
    shaded: bool = False


@dataclass(frozen=True)
class _Opened:
    names: Sequence[str]
    videos: Sequence[Video]
    offsets: Sequence[int]
    tracks: Sequence[Tracks]  # one in space, or one a camera
    rig: Rig | None


def _per_video(tracks: Tracks, paths: Sequence[Path]) -> list[Tracks]:
    views = tracks.per_camera()
    if "z" in tracks.axes or not len(tracks):
        return [tracks]
    if len(views) == 1 and len(paths) > 1:
        raise InputError("these are one camera's pixels.", "Give --tracks once for each video.")
    return (
        [views[i] for i in cameras.cameras_of_files(paths, tracks.cameras)]
        if len(views) > 1
        else views
    )


def _open_folder(stack: ExitStack, footage: Footage) -> _Opened:
    folder = footage.inputs[0]
    if (
        footage.rig
        or footage.offsets
        or footage.cameras
        or any(footage.rotate)
        or len(footage.tracks) > 1
    ):
        remedy = "Name the videos instead, or give no more than one --tracks."
        raise InputError("this folder has its own cameras and rig.", remedy, folder)
    recording = results.read_recording(folder)
    names = [source.name for source in recording.sources]
    tracks = read_tracks(footage.tracks[0] if footage.tracks else folder / results.TRACKS)
    views = [tracks]
    if tracks.cameras:
        views = [Tracks(tracks.table[tracks.table["camera"] == name]) for name in names]
    rig = read_rig(folder / results.RIG) if recording.in_space else None
    offsets = [source.offset for source in recording.sources]
    return _Opened(names, open_footage(stack, folder, recording), offsets, views, rig)


def _read_drawn(path: Path, sizes: Sequence[Size], origin: Origin | None) -> Tracks:
    """Without the guesses that a network makes at keypoints which it does not see."""
    if container_of(path) is Container.TABLE and is_detections(table := read_table(path)):
        return read_detections(table)[0]
    stored = read_stored_points(path, Layout(len(sizes)))
    own = sizes if len(stored.tracks.cameras) == len(sizes) else sizes[:1]
    tracks = in_our_pixels(stored, origin if stored.origin else None, own)
    if "confidence" not in tracks.table:
        return tracks
    return Tracks(tracks.table[~(tracks.table["confidence"] < _LEAST_CONFIDENCE)])


def _open_videos(stack: ExitStack, footage: Footage) -> _Opened:
    count = len(footage.inputs)
    if not footage.tracks:
        raise InputError(
            "there is nothing to draw.", "Give --tracks, or a folder that `track` wrote."
        )
    turns = per_camera(footage.rotate, count, "rotations")
    videos = [
        stack.enter_context(open_video(path, fps=footage.fps, rotate=turn))
        for path, turn in zip(footage.inputs, turns, strict=True)
    ]
    rig = rig_for_videos(footage.rig, videos, footage.cameras, turns) if footage.rig else None
    own_names = footage.cameras or [path.name for path in footage.inputs]
    names = rig.names if rig else per_camera(own_names, count, "names")
    sizes, views = [video.size for video in videos], []
    for index, path in enumerate(
        per_camera(footage.tracks, count, "files of tracks")[: len(footage.tracks)]
    ):
        tracks = _read_drawn(
            path, sizes if len(footage.tracks) == 1 else [sizes[index]], footage.origin
        )
        with blaming(path):
            views += _per_video(tracks, footage.inputs if len(footage.tracks) == 1 else [path])
    return _Opened(names, videos, per_camera(footage.offsets or [0], count, "offsets"), views, rig)


def _bodies(stack: ExitStack, folder: Path, rig: Rig | None, look: Look) -> Bodies | None:
    if not (look.body and results.has_pose(folder)):
        return None
    painter = stack.enter_context(closing(Shader())).paint if look.shaded else paint_flat
    return bodies_in(folder, rig, painter)


def _pictures(video: Video, offset: int, frames: range) -> Iterator[tuple[Image, str]]:
    """Each common frame in BGR, and a note if the camera lacks it."""
    first, stop = np.searchsorted(video.ticks, [frames.start + offset, frames.stop + offset])
    stream = zip(
        video.ticks[first:stop] - offset,
        video.frames(int(first), int(stop), color=True),
        strict=False,
    )
    blank, coming, levels = (
        np.zeros((video.size[1], video.size[0], 3), np.uint8),
        next(stream, None),
        None,
    )
    for frame in frames:
        if coming is None or coming[0] != frame:
            yield blank, "no frame"
            continue
        levels = levels or Levels.of(coming[1])
        yield levels.shown(coming[1]), ""
        coming = next(stream, None)


def _frames(opened: _Opened, figures: Sequence[Figures], look: Look) -> range:
    length = max(
        int(v.ticks[-1]) + 1 - at for v, at in zip(opened.videos, opened.offsets, strict=True)
    )
    first, stop = 0, length
    if look.follow is not None:
        lives = np.concatenate([own.path_of(look.follow)[0] for own in figures])
        if not len(lives):
            numbers = np.unique(np.concatenate([own.tracks for own in figures]))
            raise InputError(
                f"there is no track {look.follow}.", f"There are {listing(numbers) or 'none'}."
            )
        first, stop = int(lives.min()), int(lives.max()) + 1
    if (last := max(int(own.frames.max(initial=0)) for own in figures)) >= length:
        warn(f"the tracks reach frame {last}, but the videos have only {length} frames.")
    frames = range(first if look.start is None else look.start, min(look.stop or stop, length))
    if not frames or frames.start < 0:
        raise InputError(
            f"there are no frames from {frames.start} to {frames.stop}.",
            f"Choose within 0 to {length}.",
        )
    return frames


def overlay_files(
    footage: Footage, output: Path, look: Look, progress: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    require_positive(look.play_fps, "the playing rate")
    if output.suffix.casefold() not in (".mp4", ".m4v"):
        raise InputError("an overlay is an MP4 file.", "End its name in .mp4.", output)
    is_folder = len(footage.inputs) == 1 and (footage.inputs[0] / results.RECORDING).exists()
    if look.shaded and not (is_folder and look.body and results.has_pose(footage.inputs[0])):
        raise InputError("there are no bodies to shade.", "Give a folder that `pose` has run on.")
    with ExitStack() as stack:
        opened = (_open_folder if is_folder else _open_videos)(stack, footage)
        videos, rig = opened.videos, opened.rig
        refuse_overwriting([output], [video.path for video in videos])
        in_space = "z" in opened.tracks[0].axes
        if in_space and not rig:
            raise InputError("these tracks are 3D.", "Give the --rig that they were made with.")
        if not any(map(len, opened.tracks)):
            warn("there are no tracks to draw.")
        figures = [
            Figures(tracks, bone_numbers(look.bones, tracks.keypoints)) for tracks in opened.tracks
        ]
        bodies = _bodies(stack, footage.inputs[0], rig, look) if is_folder else None
        panels = [
            CameraPanel(
                name,
                own,
                rig.cameras[index] if rig and in_space else None,
                look.trail,
                partial(bodies.paint, index) if bodies else None,
            )
            for index, (name, own) in enumerate(
                zip(opened.names, per_camera(figures, len(videos), "files of tracks"), strict=True)
            )
        ]
        frames, fps = _frames(opened, figures, look), footage.fps or videos[0].fps
        scene = (
            ScenePanel(figures[0], rig, 3 * look.trail) if rig and in_space and look.scene else None
        )
        sheet = Sheet(panels, [video.size for video in videos], scene, look.follow, look.height_px)
        streams = [
            prefetched(_pictures(v, at, frames))
            for v, at in zip(videos, opened.offsets, strict=True)
        ]

        def pictures() -> Iterator[Image]:
            for done, (frame, *seen) in enumerate(zip(frames, *streams, strict=True)):
                if done % max(len(frames) // 20, 250) == 0:
                    progress(f"Drawing: {100 * done // len(frames)}% of {len(frames)} frames")
                caption = f"frame {frame}" + (f"  {frame / fps:.3f} s" if fps else "")
                yield sheet.picture(
                    frame, [image for image, _ in seen], [note for _, note in seen], caption
                )

        play_fps = look.play_fps or min(fps or _PLAY_FPS, _PLAY_FPS)
        count = write_video(output, pictures(), play_fps)
        for message in (message for video in videos for message in video.warnings):
            warn(message)
    return {"frames": count, "start": frames.start, "play_fps": play_fps, "written": [str(output)]}
