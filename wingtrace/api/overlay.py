"""The work of `wingtrace overlay`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api.overlay_inputs import Footage, confident, read_shown_bouts
from wingtrace.api.tracking import read_tracking
from wingtrace.body.mesh import Mesh
from wingtrace.calib.rig import Rig, per_camera
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Image
from wingtrace.core.bouts import EVERY_TRACK, Bouts
from wingtrace.core.errors import InputError, listing, require_positive, warn
from wingtrace.core.files import refuse_overwriting
from wingtrace.core.names import bone_numbers
from wingtrace.core.threads import prefetched
from wingtrace.formats import results
from wingtrace.formats.results import read_shifts
from wingtrace.render.drawing import Levels
from wingtrace.render.overlay.animals import Behaviors, Figures
from wingtrace.render.overlay.bodies import Bodies, paint_flat
from wingtrace.render.overlay.panels import CameraPanel, ScenePanel, Sheet
from wingtrace.render.shading import Shader
from wingtrace.video.reader import Video
from wingtrace.video.writer import write_video

__all__ = ["Footage", "Look", "overlay_files"]

_PLAY_FPS = 30.0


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


def _bodies(stack: ExitStack, folder: Path, rig: Rig | None, look: Look) -> Bodies | None:
    if not (look.body and results.has_pose(folder)):
        return None
    painter = stack.enter_context(closing(Shader())).paint if look.shaded else paint_flat
    pose = read_tracking(folder).pose
    assert pose
    table, rig = pose._in_space()
    return Bodies(Mesh(pose._body), table, rig.cameras, painter)


def _pictures(video: Video, timing: Timing, frames: range) -> Iterator[tuple[Image, str]]:
    """The frame nearest to each common one, in BGR, and a note if the camera lacks it."""
    wanted = np.round(timing.own(np.array(frames, np.float64))).astype(np.int64).tolist()
    first, stop = np.searchsorted(video.ticks, [wanted[0], wanted[-1] + 1]).tolist()
    stream = zip(video.ticks[first:stop], video.frames(first, stop, color=True), strict=False)
    blank, coming, levels = (
        np.zeros((video.size[1], video.size[0], 3), np.uint8),
        next(stream, None),
        None,
    )
    for frame in wanted:
        while coming is not None and coming[0] < frame:
            coming = next(stream, None)
        if coming is None or coming[0] != frame:
            yield blank, "no frame"
            continue
        levels = levels or Levels.of(coming[1])
        yield levels.shown(coming[1]), ""


def _frames(length: int, figures: Sequence[Figures], look: Look, folder: Path | None) -> range:
    first, stop = 0, length
    if folder and look.start is None and look.stop is None:
        tracked = results.read_recording(folder)
        first, stop = tracked.start, tracked.stop or length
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
    is_folder = footage.is_folder
    if look.shaded and not (is_folder and look.body and results.has_pose(footage.inputs[0])):
        raise InputError("there are no bodies to shade.", "Give a folder that `pose` has run on.")
    with ExitStack() as stack:
        opened, views = footage.open(stack)
        videos, rig, length = opened.videos, opened.rig, max(opened.lengths)
        refuse_overwriting([output], [video.path for video in videos])
        in_space = "z" in views[0].axes
        if in_space and not rig:
            raise InputError("these tracks are 3D.", "Give the --rig that they were made with.")
        drawn = list(map(confident, views))
        if not any(map(len, drawn)):
            warn("there are no tracks to draw.")
        figures = [Figures(tracks, bone_numbers(look.bones, tracks.keypoints)) for tracks in drawn]
        frames = _frames(length, figures, look, footage.inputs[0] if is_folder else None)
        fps = footage.fps or opened.fps
        # Bouts found in tracks that outlast their videos still belong to this recording.
        end = max(length, *(tracks.length for tracks in views))
        behaviors = Behaviors(
            read_shown_bouts(footage.bouts, views, end, fps)
            if footage.bouts
            else Bouts.of([], [], [])
        )
        bodies = _bodies(stack, footage.inputs[0], rig, look) if is_folder else None
        shifts = read_shifts(footage.inputs[0] if is_folder and in_space else None, len(videos))
        panels = [
            CameraPanel(
                name,
                own,
                rig.cameras[index] if rig and in_space else None,
                look.trail,
                partial(bodies.paint, index) if bodies else None,
                behaviors,
                shifts[index],
            )
            for index, (name, own) in enumerate(
                zip(opened.names, per_camera(figures, len(videos), "files of tracks"), strict=True)
            )
        ]
        scene = (
            ScenePanel(figures[0], rig, 3 * look.trail) if rig and in_space and look.scene else None
        )
        sheet = Sheet(panels, [video.size for video in videos], scene, look.follow, look.height_px)
        streams = [
            prefetched(_pictures(v, at, frames))
            for v, at in zip(videos, opened.timings, strict=True)
        ]

        def pictures() -> Iterator[Image]:
            for done, (frame, *seen) in enumerate(zip(frames, *streams, strict=True)):
                if done % max(len(frames) // 20, 250) == 0:
                    progress(f"Drawing: {100 * done // len(frames)}% of {len(frames)} frames")
                caption = f"frame {frame}" + (f"  {frame / fps:.3f} s" if fps else "")
                yield sheet.picture(
                    frame,
                    [image for image, _ in seen],
                    [note for _, note in seen],
                    caption,
                    behaviors.at(frame).get(EVERY_TRACK, ""),
                )

        play_fps = look.play_fps or min(fps or _PLAY_FPS, _PLAY_FPS)
        count = write_video(output, pictures(), play_fps)
        for message in (message for video in videos for message in video.warnings):
            warn(message)
    return {"frames": count, "start": frames.start, "play_fps": play_fps, "written": [str(output)]}
