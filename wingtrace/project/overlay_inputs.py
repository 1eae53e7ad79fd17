"""The videos and tracks that an overlay is drawn from."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from wingtrace.calib.rig import Size, per_camera
from wingtrace.calib.timing.clock import timings_for
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, blaming
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.detections import is_detections, read_detections
from wingtrace.formats.points import in_our_pixels, read_stored_points, read_tracks
from wingtrace.formats.recognition import Container, container_of
from wingtrace.formats.stored import Layout
from wingtrace.formats.text.table import read_table
from wingtrace.project import cameras
from wingtrace.project.footage import Cameras, OpenCameras, open_folder
from wingtrace.project.track.inputs import RigFile
from wingtrace.video.reader import open_video

_LEAST_CONFIDENCE = 0.3


@dataclass(frozen=True)
class Footage:
    """A folder that `track` wrote, or videos with their tracks: one file, or one for each."""

    inputs: Sequence[Path]
    tracks: Sequence[Path] = ()
    rig: RigFile | None = None
    fps: float | None = None
    cameras: Sequence[str] = ()
    offsets: Sequence[float] = ()
    rotate: Sequence[int] = (0,)
    origin: Origin | None = None
    bouts: Path | None = None

    @property
    def is_folder(self) -> bool:
        return len(self.inputs) == 1 and (self.inputs[0] / results.RECORDING).exists()

    def open(self, stack: ExitStack) -> tuple[OpenCameras, list[Tracks]]:
        """The tracks are one in space, or one a camera."""
        if self.is_folder:
            views = self.tracks_of_folder()
            return open_folder(stack, self.inputs[0]), views
        if not self.tracks:
            raise InputError(
                "there is nothing to draw.", "Give --tracks, or a folder that `track` wrote."
            )
        opened = self.open_cameras(stack)
        return opened, self.tracks_of_videos(opened)

    def tracks_of_folder(self) -> list[Tracks]:
        folder = self.inputs[0]
        if self.rig or self.offsets or self.cameras or any(self.rotate) or len(self.tracks) > 1:
            remedy = "Name the videos instead, or give no more than one --tracks."
            raise InputError("this folder has its own cameras and rig.", remedy, folder)
        tracks = read_tracks(self.tracks[0] if self.tracks else folder / results.TRACKS)
        if not tracks.cameras:
            return [tracks]
        sources = results.read_recording(folder).sources
        return [Tracks(tracks.table[tracks.table["camera"] == own.name]) for own in sources]

    def open_cameras(self, stack: ExitStack, threaded: bool = True) -> OpenCameras:
        paths, count = self.inputs, len(self.inputs)
        offsets = per_camera(self.offsets, count, "offsets") if self.offsets else []
        if self.rig:
            named = Cameras(paths, self.rig, self.fps, self.cameras, offsets, self.rotate)
            return named.open(stack, threaded)
        # Without a rig the views need not be distinct: one video may be shown with several tracks.
        names = per_camera(self.cameras or [path.name for path in paths], count, "names")
        turns = per_camera(self.rotate, count, "rotations")
        videos = [
            stack.enter_context(open_video(path, fps=self.fps, rotate=turn, threaded=threaded))
            for path, turn in zip(paths, turns, strict=True)
        ]
        return OpenCameras(names, videos, timings_for(count, offsets, ()), turns, None)

    def tracks_of_videos(self, opened: OpenCameras) -> list[Tracks]:
        sizes, views = [video.size for video in opened.videos], []
        is_single = len(self.tracks) == 1
        files = per_camera(self.tracks, len(sizes), "files of tracks")[: len(self.tracks)]
        for index, path in enumerate(files):
            tracks = _read_drawn(path, sizes if is_single else [sizes[index]], self.origin)
            with blaming(path):
                views += _per_video(tracks, self.inputs if is_single else [path])
        return views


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


def _read_drawn(path: Path, sizes: Sequence[Size], origin: Origin | None) -> Tracks:
    if container_of(path) is Container.TABLE and is_detections(table := read_table(path)):
        return read_detections(table)[0]
    stored = read_stored_points(path, Layout(len(sizes)))
    own = sizes if len(stored.tracks.cameras) == len(sizes) else sizes[:1]
    return in_our_pixels(stored, origin if stored.origin else None, own)


def confident(tracks: Tracks) -> Tracks:
    """Without a network's guesses at what it does not see. Points that smoothing bridged stay."""
    table = tracks.table
    if "confidence" not in table:
        return tracks
    is_guess = table["confidence"] < _LEAST_CONFIDENCE
    if "views" in table:
        is_guess &= table["views"] != 0
    return Tracks(table[~is_guess])
