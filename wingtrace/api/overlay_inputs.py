"""The videos and tracks that an overlay is drawn from.

The bouts that an overlay names, checked against what it draws.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wingtrace.api import cameras
from wingtrace.api.footage import Cameras, OpenCameras, RigFile, open_folder
from wingtrace.calib.rig import Size, per_camera
from wingtrace.calib.timing.clock import timings_for
from wingtrace.core.bouts import EVERY_TRACK, UNSCORED, Bouts
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.bouts.reading import read_bouts
from wingtrace.formats.containers import Container, container_of
from wingtrace.formats.detections import is_detections, read_detections
from wingtrace.formats.origins import Layout
from wingtrace.formats.points import in_our_pixels, read_stored_points, read_tracks
from wingtrace.formats.text.table import read_table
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


def by_subject(bouts: Bouts, views: Sequence[Tracks]) -> Bouts:
    """A subject's bouts go to the track of that name; if there is none, they keep its name."""
    table = bouts.table
    if "individual" not in table:
        return bouts
    numbers = {name: track for view in views for track, name in view.individuals.items()}
    subjects = table["individual"].astype("str").where(table["track"] == EVERY_TRACK)
    tracks = subjects.map(numbers).fillna(table["track"]).astype(np.int64)
    names = (subjects.where(tracks == EVERY_TRACK) + ": ").fillna("") + table["behavior"]
    table = table.assign(track=tracks, behavior=names)
    return replace(bouts, table=table, behaviors=tuple(names.unique()))


def _require_known_tracks(bouts: Bouts, views: Sequence[Tracks]) -> None:
    known = np.unique(np.concatenate([view.table["track"] for view in views]))
    if len(unknown := np.setdiff1d(bouts.column("track"), np.append(known, EVERY_TRACK))):
        raise InputError(
            f"there are bouts of track {listing(unknown)}, but the tracks are "
            f"{listing(known) or 'empty'}.",
            "Give the bouts that belong to these tracks.",
        )


def _check_end(bouts: Bouts, length: int, path: Path) -> None:
    if (start := bouts.column("start").max(initial=0)) >= length:
        raise InputError(
            f"a bout starts at frame {start}, past the end of the recording's {length} frames.",
            "Check that the bouts are this recording's, and that --fps is right.",
        )
    if (stop := bouts.column("stop").max(initial=0)) > length:
        warn(f"{path} runs {stop - length} frames past the end of the recording.")


def read_shown_bouts(path: Path, views: Sequence[Tracks], length: int, fps: float | None) -> Bouts:
    """The scored bouts of a recording that is `length` frames long."""
    with blaming(path):
        bouts = read_bouts(path, fps=fps)
        bouts = by_subject(bouts.only([b for b in bouts.behaviors if b != UNSCORED]), views)
        _require_known_tracks(bouts, views)
        _check_end(bouts, length, path)
    if not len(bouts):
        warn(f"{path} has no bouts to show.")
    return bouts
