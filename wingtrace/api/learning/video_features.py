"""Features of a recording's videos: of whole frames, or of crops that follow its animals."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api.footage import OpenCameras, open_cameras, open_tracked
from wingtrace.api.options.base import Filming
from wingtrace.api.tracking import Tracking
from wingtrace.behavior.bouts.features.keypoints import KeypointSeries
from wingtrace.behavior.bouts.features.motion import ExtraFeatures
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.behavior.video_features.encoders import (
    ENCODERS,
    MARGIN,
    Block,
    Encoder,
    split_into_blocks,
)
from wingtrace.behavior.video_features.framing import Framing, Levels, require_sizes, steady_path
from wingtrace.calib.rig import Rig
from wingtrace.calib.shifts import Shifts
from wingtrace.core.arrays import Floats, Image, Ints, sample_evenly
from wingtrace.core.bouts import EVERY_TRACK
from wingtrace.core.choices import VideoFeature
from wingtrace.core.errors import InputError, blaming, warn
from wingtrace.core.state import ModelState
from wingtrace.core.threads import prefetch
from wingtrace.formats.results import calibrated_pixels, get_shifts, read_shifts, split_view
from wingtrace.video.reader import Video

_SAMPLED_FRAMES = 3000  # of all recordings, that the encoders are fitted to; bounds the time
_STRETCH_FRAMES = 60  # consecutive frames in each sample, since the features describe motion
_STORED_SETTINGS = "kinds", "follow_px", "size", "alone"  # model.json's keys for `VideoSettings`


@dataclass(frozen=True)
class VideoSettings:
    """Which features are taken from video. `video_only` leaves out those of the tracks."""

    kinds: Sequence[VideoFeature] = ()
    follow_px: int = 0
    picture_size: int | None = None
    video_only: bool = False

    def __post_init__(self) -> None:
        require_sizes(self.follow_px, self.picture_size)
        object.__setattr__(self, "kinds", tuple(dict.fromkeys(map(VideoFeature, self.kinds))))


@dataclass(frozen=True, eq=False)
class RecordingVideos:
    """The videos of the recording at `path`: those given, or else those of its tracking."""

    path: Path
    videos: Sequence[Any]
    rig: Rig | Path | None = None
    tracking: Tracking | None = None

    def open(self, stack: ExitStack) -> OpenCameras:
        if self.tracking and not self.videos:
            return open_tracked(stack, self.tracking)
        return open_cameras(stack, self.videos, Filming(rig=self.rig))

    def shifts(self, cameras: int) -> list[Shifts]:
        """The camera shake that the tracking took out of its 3D tracks."""
        tracking = self.tracking
        if self.videos or not tracking or not tracking._recording.in_space:
            return [Shifts()] * cameras
        if tracking.folder:
            return read_shifts(tracking.folder, cameras)
        shifts = []
        for source in tracking._recording.sources:
            view = split_view(tracking._view(source.name))[0]
            frames = source.timing.nearest_common(view["frame"].to_numpy())
            shifts.append(Shifts.fit(frames, calibrated_pixels(view), get_shifts(view)))
        return shifts


@dataclass(frozen=True, eq=False)
class _View:
    """One video, and the `rows` (frames of tracks) for which features are wanted."""

    video: Video
    frames: Ints  # of the recording, for each of the video's
    rows: Rows
    centres: Floats | None
    levels: Levels

    def pictures(self, framing: Framing, rows: Ints) -> Iterator[list[tuple[int, int, Image]]]:
        """For each frame that these rows span: each one's run, row and picture."""
        rows = rows[np.argsort(self.rows.frames[rows], kind="stable")]
        wanted, runs = self.rows.frames[rows], self.rows.limits(rows)[0]
        start, stop = np.searchsorted(self.frames, [wanted[0], wanted[-1] + 1]).tolist()
        for frame, image in zip(self.frames[start:], self.video.frames(start, stop), strict=False):
            present = slice(*np.searchsorted(wanted, [frame, frame + 1]))
            yield [
                (run, row, self.levels.applied(framing.cut(image, centre)))
                for run, row in zip(runs[present].tolist(), rows[present].tolist(), strict=True)
                for centre in [None if self.centres is None else self.centres[row]]
            ]


def _crop_centres(source: RecordingVideos, opened: OpenCameras, animals: KeypointSeries) -> Floats:
    """The animals' smoothed positions in each video, as (cameras, rows, 2) pixels."""
    if not len(animals.points):
        raise InputError("there are no tracks to follow.", "Give tracks, with `videos`.")
    centres = animals.middles[None]
    if centres.shape[2] == 3:
        if not opened.rig:
            raise InputError("3D tracks cannot be followed without their cameras.", "Give `rig`.")
        centres = opened.rig.project(centres[0])
    elif len(opened.videos) > 1:
        raise InputError(
            "2D tracks can be followed in one video only.", "Give 3D tracks and `rig`."
        )
    shifts = source.shifts(len(centres))
    for pixels, video, shift in zip(centres, opened.videos, shifts, strict=True):
        size, known = np.array(video.size), pixels[np.isfinite(pixels[:, 0])]
        if ((known < -0.1 * size) | (known > 1.1 * size)).any(axis=1).sum() > 0.5 * len(known):
            warn(f"the tracks are mostly outside {video.path}. Check that they belong to it.")
        for start, stop in zip(animals.rows.bounds, animals.rows.bounds[1:], strict=False):
            pixels[start:stop] = steady_path(pixels[start:stop].clip(-size, 2 * size), size / 2)
        pixels += shift.at(animals.rows.frames, pixels)
    return centres


def _open_views(
    stack: ExitStack, source: RecordingVideos, animals: KeypointSeries, follow_px: int
) -> list[_View]:
    opened, rows, views = source.open(stack), animals.rows, []
    with blaming(source.path):
        centres = (
            list(_crop_centres(source, opened, animals))
            if follow_px
            else [None] * len(opened.videos)
        )
    last = int(rows.frames.max())
    if not follow_px:
        first = int(rows.frames.min())
        rows = Rows(np.full(last + 1 - first, EVERY_TRACK), np.arange(first, last + 1))
    for video, timing, pixels in zip(opened.videos, opened.timings, centres, strict=True):
        frames = timing.nearest_common(video.ticks)
        if (end := int(frames[-1])) < 0.98 * last - 2 and source.videos:
            raise InputError(
                f"this video ends at frame {end}, but {source.path} goes on to {last}.",
                "Check that the videos are in the order of the recordings.",
                video.path,
            )
        views.append(_View(video, frames, rows, pixels, Levels.of(video.spread(12))))
    return views


def _sample_blocks(view: _View, framing: Framing, most: int) -> Iterator[Block]:
    """Up to `most` stretches, spread over the video, each within one track."""
    for first in sample_evenly(np.arange(0, len(view.rows), _STRETCH_FRAMES), most).tolist():
        rows = np.arange(first, min(first + _STRETCH_FRAMES, len(view.rows)))
        rows = rows[view.rows.limits(rows)[0] == view.rows.limits(rows[len(rows) // 2 :][:1])[0]]
        yield from (block for _, block in split_into_blocks(view.pictures(framing, rows), MARGIN))


@dataclass(frozen=True, eq=False)
class VideoEncoder:
    """Turns videos into features. Each camera has a frame size, and an encoder of each kind."""

    settings: VideoSettings
    sizes: Sequence[tuple[int, int]]
    encoders: Sequence[Sequence[Encoder]]

    def _framing(self, camera: int) -> Framing:
        return Framing.of(self.sizes[camera], self.settings.follow_px, self.settings.picture_size)

    def _open(
        self, stack: ExitStack, source: RecordingVideos, animals: KeypointSeries
    ) -> list[_View]:
        views = _open_views(stack, source, animals, self.settings.follow_px)
        if len(views) != len(self.sizes):
            raise InputError(
                f"this has {len(views)} cameras, where {len(self.sizes)} are expected.",
                "Give the same cameras for every recording, in the same order.",
                source.path,
            )
        for view, size in zip(views, self.sizes, strict=True):
            if view.video.size != size:
                cause = "its frames are {}x{}, where {}x{} are expected."
                remedy = "A model serves one view. Give the cameras in the same order."
                raise InputError(cause.format(*view.video.size, *size), remedy, view.video.path)
        return views

    @classmethod
    def fit(
        cls,
        filmed: Sequence[tuple[RecordingVideos, KeypointSeries]],
        settings: VideoSettings,
        progress: Callable[[str], None],
    ) -> "VideoEncoder":
        """Fit the encoders to samples of all recordings. No label is used."""
        progress("Learning the videos' features")
        with ExitStack() as stack:
            sizes = [video.size for video in filmed[0][0].open(stack).videos]
        settings = replace(settings, kinds=settings.kinds or [VideoFeature.HOG_HOF])
        unfitted = cls(settings, sizes, [])
        samples: list[list[Block]] = [[] for _ in sizes]
        most = max(_SAMPLED_FRAMES // _STRETCH_FRAMES // len(filmed), 1)
        for source, animals in filmed:
            with ExitStack() as stack:
                for camera, view in enumerate(unfitted._open(stack, source, animals)):
                    samples[camera] += _sample_blocks(view, unfitted._framing(camera), most)
        # Copies, so that the blocks do not keep their flow.
        encoders = [
            [ENCODERS[kind].fit(map(replace, blocks), 0) for kind in settings.kinds]
            for blocks in samples
        ]
        return replace(unfitted, encoders=encoders)

    def _encode_view(self, camera: int, view: _View) -> ExtraFeatures:
        encoders = self.encoders[camera]
        names = [name for encoder in encoders for name in encoder.names]
        values = np.full((len(view.rows), len(names)), np.nan, np.float32)
        pictures = view.pictures(self._framing(camera), np.arange(len(view.rows)))
        with closing(prefetch(split_into_blocks(pictures, MARGIN), 1)) as blocks:  # type: ignore[type-var]
            for rows, block in blocks:
                values[rows] = np.hstack([encoder.encode(block) for encoder in encoders])
        for warning in view.video.warnings:
            warn(warning)
        return ExtraFeatures(
            names, view.rows.tracks, view.rows.frames, values, f"camera {camera + 1}"
        )

    def encode(self, source: RecordingVideos, animals: KeypointSeries) -> list[ExtraFeatures]:
        with ExitStack() as stack:
            views = self._open(stack, source, animals)
            return [self._encode_view(camera, view) for camera, view in enumerate(views)]

    def to_state(self) -> ModelState:
        parts = [ModelState({}, encoder.arrays) for camera in self.encoders for encoder in camera]
        stored = dict(zip(_STORED_SETTINGS, astuple(self.settings), strict=True))
        return ModelState({"looking": stored, "sizes": self.sizes}, ModelState.arrays_of(parts))

    @classmethod
    def from_state(cls, state: ModelState) -> "VideoEncoder":
        settings = VideoSettings(*(state.settings["looking"][key] for key in _STORED_SETTINGS))
        sizes, count = [(w, h) for w, h in state.settings["sizes"]], len(settings.kinds)
        encoders = [
            [
                ENCODERS[kind].from_state(state.arrays_under(str(camera * count + index)))
                for index, kind in enumerate(settings.kinds)
            ]
            for camera in range(len(sizes))
        ]
        return cls(settings, sizes, encoders)
