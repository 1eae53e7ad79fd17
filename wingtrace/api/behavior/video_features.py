"""Features of a recording's videos: of whole frames, or of crops that follow its animals."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from wingtrace.api.footage import Cameras, OpenCameras, RigFile, open_folder
from wingtrace.behavior.bouts.features.keypoints import Animals
from wingtrace.behavior.bouts.features.motion import Extras
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.behavior.video_features.encoders import ENCODERS, MARGIN, Block, Encoder, blocks_of
from wingtrace.behavior.video_features.framing import Framing, Levels, require_sizes, steadied
from wingtrace.core.arrays import Floats, Image, Ints, spread_evenly
from wingtrace.core.bouts import EVERY_TRACK
from wingtrace.core.choices import VideoFeature
from wingtrace.core.errors import InputError, blaming, warn
from wingtrace.core.state import State
from wingtrace.core.threads import prefetched
from wingtrace.formats.results import read_shifts
from wingtrace.video.reader import Video

_SAMPLED_FRAMES, _STRETCH = 3000, 60


@dataclass(frozen=True)
class Looking:
    """What a user chooses. `alone` leaves out the features of the tracks."""

    kinds: Sequence[VideoFeature] = ()
    follow_px: int = 0
    size: int | None = None
    alone: bool = False

    def __post_init__(self) -> None:
        require_sizes(self.follow_px, self.size)
        object.__setattr__(self, "kinds", tuple(dict.fromkeys(map(VideoFeature, self.kinds))))


@dataclass(frozen=True)
class Filming:
    """A recording's `videos`; if there are none, `path` is a folder that knows its own."""

    path: Path
    videos: Sequence[Path]
    rig: Path | None

    def open(self, stack: ExitStack) -> OpenCameras:
        if not self.videos:
            return open_folder(stack, self.path)
        return Cameras(self.videos, RigFile(self.rig) if self.rig else None).open(stack)


@dataclass(frozen=True, eq=False)
class _View:
    """One video, and the `rows` that it is looked at for."""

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


def _centres(filming: Filming, opened: OpenCameras, animals: Animals) -> Floats:
    """(cameras, rows, 2), steadied."""
    if not len(animals.points):
        raise InputError("there are no tracks to follow.", "Give tracks, with --video.")
    centres = animals.middles[None]
    if centres.shape[2] == 3:
        if not opened.rig:
            raise InputError("3D tracks cannot be followed without their cameras.", "Give --rig.")
        centres = opened.rig.project(centres[0])
    elif len(opened.videos) > 1:
        raise InputError(
            "2D tracks can be followed in one video only.", "Give 3D tracks and --rig."
        )
    shifts = read_shifts(None if filming.videos else filming.path, len(centres))
    for own, video, shift in zip(centres, opened.videos, shifts, strict=True):
        size, known = np.array(video.size), own[np.isfinite(own[:, 0])]
        if ((known < -0.1 * size) | (known > 1.1 * size)).any(axis=1).sum() > 0.5 * len(known):
            warn(f"the tracks are mostly outside {video.path}. Check that they belong to it.")
        for start, stop in zip(animals.rows.bounds, animals.rows.bounds[1:], strict=False):
            own[start:stop] = steadied(own[start:stop].clip(-size, 2 * size), size / 2)
        own += shift.at(animals.rows.frames, own)
    return centres


def _views(stack: ExitStack, filming: Filming, animals: Animals, follow_px: int) -> list[_View]:
    opened, rows, views = filming.open(stack), animals.rows, []
    with blaming(filming.path):
        centres = (
            list(_centres(filming, opened, animals)) if follow_px else [None] * len(opened.videos)
        )
    last = int(rows.frames.max())
    if not follow_px:
        first = int(rows.frames.min())
        rows = Rows(np.full(last + 1 - first, EVERY_TRACK), np.arange(first, last + 1))
    for video, timing, own in zip(opened.videos, opened.timings, centres, strict=True):
        frames = timing.nearest_common(video.ticks)
        if (end := int(frames[-1])) < 0.98 * last - 2 and filming.videos:
            raise InputError(
                f"this video ends at frame {end}, but {filming.path} goes on to {last}.",
                "Check that the videos are in the order of the recordings.",
                video.path,
            )
        views.append(_View(video, frames, rows, own, Levels.of(video.spread(12))))
    return views


def _samples(view: _View, framing: Framing, most: int) -> Iterator[Block]:
    """Stretches from all over it."""
    for first in spread_evenly(np.arange(0, len(view.rows), _STRETCH), most).tolist():
        rows = np.arange(first, min(first + _STRETCH, len(view.rows)))
        rows = rows[view.rows.limits(rows)[0] == view.rows.limits(rows[len(rows) // 2 :][:1])[0]]
        yield from (block for _, block in blocks_of(view.pictures(framing, rows), MARGIN))


@dataclass(frozen=True, eq=False)
class Sight:
    """For each camera: the size of its frames, and an encoder of each kind."""

    looking: Looking
    sizes: Sequence[tuple[int, int]]
    encoders: Sequence[Sequence[Encoder]]

    def _framing(self, camera: int) -> Framing:
        return Framing.of(self.sizes[camera], self.looking.follow_px, self.looking.size)

    def _opened(self, stack: ExitStack, filming: Filming, animals: Animals) -> list[_View]:
        views = _views(stack, filming, animals, self.looking.follow_px)
        if len(views) != len(self.sizes):
            raise InputError(
                f"this has {len(views)} cameras, where {len(self.sizes)} are expected.",
                "Give the same cameras for every recording, in the same order.",
                filming.path,
            )
        for view, size in zip(views, self.sizes, strict=True):
            if view.video.size != size:
                cause = "its frames are {}x{}, where {}x{} are expected."
                remedy = "A model serves one view. Give the cameras in the same order."
                raise InputError(cause.format(*view.video.size, *size), remedy, view.video.path)
        return views

    @classmethod
    def learnt(
        cls,
        filmed: Sequence[tuple[Filming, Animals]],
        looking: Looking,
        progress: Callable[[str], None],
    ) -> "Sight":
        """From samples of all recordings. No label is used."""
        progress("Learning the videos' features")
        with ExitStack() as stack:
            sizes = [video.size for video in filmed[0][0].open(stack).videos]
        sight = cls(replace(looking, kinds=looking.kinds or [VideoFeature.HOG_HOF]), sizes, [])
        samples: list[list[Block]] = [[] for _ in sizes]
        most = max(_SAMPLED_FRAMES // _STRETCH // len(filmed), 1)
        for filming, animals in filmed:
            with ExitStack() as stack:
                for camera, view in enumerate(sight._opened(stack, filming, animals)):
                    samples[camera] += _samples(view, sight._framing(camera), most)
        # Copies, so that the blocks do not keep their flow.
        encoders = [
            [ENCODERS[kind].learnt(map(replace, own), 0) for kind in sight.looking.kinds]
            for own in samples
        ]
        return replace(sight, encoders=encoders)

    def _of_view(self, camera: int, view: _View) -> Extras:
        encoders = self.encoders[camera]
        names = [name for encoder in encoders for name in encoder.names]
        values = np.full((len(view.rows), len(names)), np.nan, np.float32)
        pictures = view.pictures(self._framing(camera), np.arange(len(view.rows)))
        with closing(prefetched(blocks_of(pictures, MARGIN), 1)) as blocks:  # type: ignore[type-var]
            for rows, block in blocks:
                values[rows] = np.hstack([encoder.encoded(block) for encoder in encoders])
        for doubt in view.video.warnings:
            warn(doubt)
        return Extras(names, view.rows.tracks, view.rows.frames, values, f"camera {camera + 1}")

    def features(self, filming: Filming, animals: Animals) -> list[Extras]:
        with ExitStack() as stack:
            return [self._of_view(*own) for own in enumerate(self._opened(stack, filming, animals))]

    def state(self) -> State:
        parts = [State({}, encoder.arrays) for own in self.encoders for encoder in own]
        return State({"looking": asdict(self.looking), "sizes": self.sizes}, State.arrays_of(parts))

    @classmethod
    def restored(cls, state: State) -> "Sight":
        looking = Looking(**state.settings["looking"])
        sizes, count = [(w, h) for w, h in state.settings["sizes"]], len(looking.kinds)
        encoders = [
            [
                ENCODERS[kind].restored(state.arrays_under(str(camera * count + index)))
                for index, kind in enumerate(looking.kinds)
            ]
            for camera in range(len(sizes))
        ]
        return cls(looking, sizes, encoders)
