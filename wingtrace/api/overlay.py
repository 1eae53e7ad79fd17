"""`draw_overlay`: tracks, bodies and behaviours drawn on their footage."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from wingtrace.api import overlay_inputs as inputs
from wingtrace.api.footage import OpenCameras, open_tracked, path_of
from wingtrace.api.known import share_unit
from wingtrace.api.options.kinds import PathLike
from wingtrace.api.options.viewing import CLEAREST, OverlayOptions
from wingtrace.api.result import Result, Summary, command, describe_written
from wingtrace.api.tracking import Pose, Tracking
from wingtrace.body.mesh import Mesh
from wingtrace.calib.rig import per_camera
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Image
from wingtrace.core.bouts import EVERY_TRACK, UNSCORED, Bouts
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.files import refuse_overwriting
from wingtrace.core.names import number_bones
from wingtrace.core.threads import prefetch
from wingtrace.core.tracks import Tracks, wrap_table
from wingtrace.render.drawing import ContrastStretch, encode_png
from wingtrace.render.overlay import BehaviorCaptions, CameraPanel, Mosaic, ScenePanel
from wingtrace.render.shading import BodyPainter, Shader
from wingtrace.render.skeletons import Skeletons
from wingtrace.video.reader import Video, open_video
from wingtrace.video.writer import write_video

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FASTEST_PLAY_FPS = 30.0  # any screen shows every frame at this rate
_LEAST_CONFIDENCE = 0.3  # low, so that only a network's guesses at what it cannot see are hidden


def _drop_unlikely(tracks: Tracks) -> Tracks:
    """Leave out the points of low confidence, except those that smoothing has bridged."""
    table = tracks.table
    if "confidence" not in table:
        return tracks
    is_guess = table["confidence"] < _LEAST_CONFIDENCE
    if "views" in table:
        is_guess &= table["views"] != 0
    return wrap_table(table[~is_guess])


def read_shown_bouts(source: Any, views: Sequence[Tracks], length: int, fps: float | None) -> Bouts:
    """Read the scored bouts, and check that they belong to these tracks of `length` frames."""
    path, bouts = path_of(source), inputs.load_bouts(source, fps)
    bouts = inputs.assign_subjects(bouts.only([b for b in bouts.behaviors if b != UNSCORED]), views)
    known = np.unique(np.concatenate([view.table["track"] for view in views]))
    if len(unknown := np.setdiff1d(bouts.column("track"), np.append(known, EVERY_TRACK))):
        cause = f"there are bouts of track {listing(unknown)}, but the tracks are "
        remedy = "Give the bouts that belong to these tracks."
        raise InputError(f"{cause}{listing(known) or 'empty'}.", remedy, path)
    if (start := bouts.column("start").max(initial=0)) >= length:
        cause = f"a bout starts at frame {start}, past the end of the recording's {length} frames."
        remedy = "Check that the bouts are this recording's, and that `fps` is right."
        raise InputError(cause, remedy, path)
    if (stop := bouts.column("stop").max(initial=0)) > length:
        warn(f"{path} runs {stop - length} frames past the end of the recording.")
    if not len(bouts):
        warn(f"{path} has no bouts to show.")
    return bouts


def _find_clearest(views: Sequence[Tracks], pose: Pose | None) -> int | None:
    """Find the animal that is seen largest for longest, or without a pose just longest."""
    if pose and len(pose.table):
        return int(pose.table.groupby("track")["span_px"].sum().idxmax())
    numbers = np.concatenate([view.table["track"] for view in views])
    tracks, counts = np.unique(numbers, return_counts=True)
    return int(tracks[counts.argmax()]) if len(tracks) else None


def _find_life(skeletons: Sequence[Skeletons], track: int) -> tuple[int, int]:
    """Find a track's first frame, and the one after its last."""
    frames = np.concatenate([view.frames[view.tracks == track] for view in skeletons])
    if not len(frames):
        known = listing(np.unique(np.concatenate([view.tracks for view in skeletons])))
        raise InputError(f"there is no track {track}.", f"There are {known or 'none'}.")
    return int(frames.min()), int(frames.max()) + 1


def _read_frames(video: Video, timing: Timing, frames: range) -> Iterator[tuple[Image, str]]:
    """Yield the frame nearest to each common one, in BGR, and a note if the camera lacks it."""
    wanted = (
        np.round(timing.to_camera_frames(np.array(frames, np.float64))).astype(np.int64).tolist()
    )
    first, stop = np.searchsorted(video.ticks, [wanted[0], wanted[-1] + 1]).tolist()
    stream = zip(video.ticks[first:stop], video.frames(first, stop, color=True), strict=False)
    blank = np.zeros((video.size[1], video.size[0], 3), np.uint8)
    coming, levels = next(stream, None), None
    for frame in wanted:
        while coming is not None and coming[0] < frame:
            coming = next(stream, None)
        if coming is None or coming[0] != frame:
            yield blank, "no frame"
            continue
        levels = levels or ContrastStretch.of(coming[1])
        yield levels.shown(coming[1]), ""


def _is_image(path: Path) -> bool:
    if (suffix := path.suffix.casefold()) not in (".mp4", ".m4v", ".png"):
        remedy = "End its name in .mp4 for the video, or in .png for one image."
        raise InputError("an overlay is an MP4 or a PNG file.", remedy, path)
    return suffix == ".png"


class Overlay(Result):
    """Tracks on their footage, from `draw_overlay`. Frames are drawn when they are asked for.

    Attributes:
        frames: The range of common frames that the video shows.
        frame: The frame that one image shows, unless another is named.
        followed: The number of the track that has a close view, or None.
        play_fps: Frames that the video plays in a second.
    """

    def __init__(
        self, options: OverlayOptions, opened: OpenCameras, tracking: Tracking | None
    ) -> None:
        self._options, self._opened = options, opened
        self._inputs = [*(v.path for v in opened.videos), *(tracking._inputs if tracking else ())]
        self._length, self._fps = max(opened.lengths), options.fps or opened.fps
        self.play_fps = options.play_fps or min(self._fps or np.inf, _FASTEST_PLAY_FPS)
        wants_pose = options.body or options.follow == CLEAREST
        pose = inputs.find_pose(options, tracking) if tracking and wants_pose else None
        self._bodies = None
        if pose and options.body:
            table, posed_rig = pose._in_space()
            self._bodies = BodyPainter(Mesh(pose._body), table, posed_rig.cameras)
        elif options.shaded:
            raise InputError("there are no bodies to shade.", "Fit a pose to the tracks first.")
        if tracking:
            views = inputs.read_tracked_views(options, tracking)
        else:
            views = inputs.read_given_views(options, opened)
        rig, views = share_unit(options.unit, opened.rig, views)
        self._opened = replace(opened, rig=rig)
        if isinstance(follow := options.follow, str):
            follow = _find_clearest(views, None if options.tracks else pose)
        self.followed = follow
        # Bouts found in tracks that outlast their videos still belong to this recording.
        end, bouts = max(self._length, *(view.length for view in views)), Bouts.of([], [], [])
        if options.bouts is not None:
            bouts = read_shown_bouts(options.bouts, views, end, self._fps)
        self._captions = BehaviorCaptions(bouts)
        in_space = inputs.check_in_space(views, opened.rig)
        skeletons = [
            Skeletons(_drop_unlikely(view), number_bones(options.bones, view.keypoints))
            for view in views
        ]
        self.frames = self._choose_frames(skeletons, tracking)
        middle = self.frames[len(self.frames) // 2]
        self.frame = middle if options.frame is None else self._check_frame(options.frame)
        self._mosaic = self._lay_out(skeletons, tracking, in_space)

    def _choose_frames(self, skeletons: Sequence[Skeletons], tracking: Tracking | None) -> range:
        start, stop, length = self._options.start, self._options.stop, self._length
        usual = 0, length
        if self.followed is not None:
            usual = _find_life(skeletons, self.followed)
        elif tracking and start is None and stop is None:
            usual = tracking._recording.start, tracking._recording.stop or length
        if not any(len(view.frames) for view in skeletons):
            warn("there are no tracks to draw.")
        if (last := max(int(view.frames.max(initial=0)) for view in skeletons)) >= length:
            warn(f"the tracks reach frame {last}, but the videos have only {length} frames.")
        frames = range(usual[0] if start is None else start, min(stop or usual[1], length))
        if not frames or frames.start < 0:
            cause = f"there are no frames from {frames.start} to {frames.stop}."
            raise InputError(cause, f"Choose within 0 to {length}.")
        return frames

    def _check_frame(self, frame: object) -> int:
        if not isinstance(frame, Integral) or not 0 <= int(frame) < self._length:
            remedy = f"Give a whole number from 0 to {self._length - 1}."
            raise InputError(f"`frame` is {frame}.", remedy)
        return int(frame)

    def _lay_out(
        self, skeletons: Sequence[Skeletons], tracking: Tracking | None, in_space: bool
    ) -> Mosaic:
        options, opened, count = self._options, self._opened, len(self._opened.videos)
        rig = opened.rig if in_space else None
        shifts = inputs.read_camera_shifts(tracking if in_space else None, count)
        panels = [
            CameraPanel(
                opened.names[index],
                view,
                rig.cameras[index] if rig else None,
                shifts[index],
                options.trail,
                self._captions,
                partial(self._bodies.paint, index) if self._bodies else None,
            )
            for index, view in enumerate(per_camera(skeletons, count, "sets of tracks"))
        ]
        scene = ScenePanel(skeletons[0], rig, 3 * options.trail) if rig and options.scene else None
        return Mosaic(panels, [v.size for v in opened.videos], scene, self.followed, options.height)

    def _draw(self, frames: range, videos: Sequence[Video] = ()) -> Iterator[Image]:
        """Yield BGR images. Unless open `videos` are given, they are opened for the while."""
        with ExitStack() as stack:
            videos = videos or [stack.enter_context(open_video(v)) for v in self._opened.videos]
            if self._bodies and self._options.shaded:
                self._bodies.shader = stack.enter_context(closing(Shader()))
            pairs = zip(videos, self._opened.timings, strict=True)
            streams = [prefetch(_read_frames(video, timing, frames)) for video, timing in pairs]
            for done, (frame, *views) in enumerate(zip(frames, *streams, strict=True)):
                if done % max(len(frames) // 20, 250) == 0:
                    percent = 100 * done // len(frames)
                    self._options.progress(f"Drawing: {percent}% of {len(frames)} frames")
                caption = f"frame {frame}" + (f"  {frame / self._fps:.3f} s" if self._fps else "")
                behaviors = self._captions.at(frame).get(EVERY_TRACK, "")
                yield self._mosaic.draw(frame, views, caption, behaviors)
            for message in (message for video in videos for message in video.warnings):
                warn(message)

    def image(self, frame: int | None = None) -> Image:
        """Draw one frame, and return it as (height, width, 3) RGB of uint8.

        Args:
            frame: Any common frame of the recording. Default: the attribute `frame`.
        """
        frame = self.frame if frame is None else self._check_frame(frame)
        (image,) = self._draw(range(frame, frame + 1))
        return np.ascontiguousarray(image[..., ::-1])

    def plot(self) -> "Figure":
        """Show the image of the attribute `frame` on a Figure."""
        from wingtrace.render.figures import Figure  # matplotlib is slow to import

        image = self.image()
        figure = Figure(figsize=(image.shape[1] / 100, image.shape[0] / 100), dpi=100)
        figure.add_axes((0, 0, 1, 1), frame_on=False, xticks=[], yticks=[]).imshow(image)
        return figure

    def save(self, path: PathLike) -> list[Path]:
        """Write the video, or the image of the attribute `frame`, and return the file in a list.

        Args:
            path: An .mp4 for the video, or a .png for the image.
        """
        return self._save(Path(path))

    def _save(self, path: Path, videos: Sequence[Video] = ()) -> list[Path]:
        if _is_image(path):
            (image,) = self._draw(range(self.frame, self.frame + 1), videos)
            return self._write({path: encode_png(image)})
        refuse_overwriting([path], self._inputs)
        write_video(path, self._draw(self.frames, videos), self.play_fps)
        self.written = [path]
        return [path]

    def _summarize(self) -> Summary:
        frames = [self.frame] if any(map(_is_image, self.written)) else self.frames
        shown = {"frames": len(frames), "start": frames[0]}
        return shown | {"play_fps": self.play_fps, "followed": self.followed}

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        following = f", following track {summary['followed']}" * (summary["followed"] is not None)
        yield f"Frames {summary['start']} to {summary['start'] + summary['frames'] - 1}{following}"

    def __str__(self) -> str:
        return "".join(describe_written(self.written)) or super().__str__()


@command(OverlayOptions)
def draw_overlay(options: OverlayOptions) -> Overlay:
    """Draw tracks, bodies and behaviours on their footage, as a video or as single images.

    overlay = wingtrace.draw_overlay(pose, follow="clearest")
    overlay.image(120), overlay.save("bats.mp4")
    """
    if options.output and not _is_image(options.output) and options.frame is not None:
        raise InputError("`frame` chooses one image.", "End the name of `output` in .png.")
    if not (tracking := inputs.find_tracking(options)) and not options.tracks:
        raise InputError("there is nothing to draw.", "Give `tracks`, or what `track` has made.")
    with ExitStack() as stack:
        opened = open_tracked(stack, tracking) if tracking else inputs.open_videos(stack, options)
        overlay = Overlay(options, opened, tracking)
        if options.output:
            overlay._save(options.output, opened.videos)  # opening a long video again is slow
    return overlay
