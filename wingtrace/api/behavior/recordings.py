"""A recording's tracks, frame rate, videos and extra features, and whether they suit a model."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from wingtrace.api.behavior.extras import read_extras, reduced, reduction_for
from wingtrace.api.behavior.video_features import Filming, Looking, Sight
from wingtrace.behavior.bouts.features.keypoints import Animals, animals_of
from wingtrace.behavior.bouts.features.motion import Extras
from wingtrace.core.bouts import UNSCORED, Bouts
from wingtrace.core.errors import InputError, blaming, listing, require_positive, warn
from wingtrace.core.state import State
from wingtrace.core.tracks import Tracks
from wingtrace.core.vectors import Projection
from wingtrace.formats import results
from wingtrace.formats.containers import holds_points
from wingtrace.formats.frame_features import is_array, read_feature_array
from wingtrace.formats.points import read_tracks
from wingtrace.video.images import IMAGE_SUFFIXES

_SAME_RATE, _SCENERY = 0.002, "single"


@dataclass(frozen=True, eq=False)
class Shape:
    """What all recordings of one model have in common. Without tracks, `dimensions` is 0."""

    keypoints: Sequence[str]
    dimensions: int
    fps: float
    extras: Sequence[str]
    reduction: Projection | None = None  # of the extra features, if they are very many
    sight: Sight | None = None

    def state(self) -> State:
        sight = self.sight.state() if self.sight else State({}, {})
        reduction = State({}, asdict(self.reduction) if self.reduction else {})
        facts = {key: vars(self)[key] for key in ("keypoints", "dimensions", "fps", "extras")}
        return State(facts | {"sight": sight.settings}, State.arrays_of([reduction, sight]))

    @classmethod
    def restored(cls, state: State) -> "Shape":
        facts, reduction = dict(state.settings), state.arrays_under("0")
        sight = State(facts.pop("sight"), state.arrays_under("1"))
        return cls(
            **facts,
            reduction=Projection(**reduction) if reduction else None,
            sight=Sight.restored(sight) if sight.settings else None,
        )


@dataclass(frozen=True, eq=False)
class Recording:
    path: Path
    shape: Shape
    animals: Animals
    length: int
    individuals: dict[int, str] = field(default_factory=dict)
    extras: Sequence[Extras] = ()
    tracked: range | None = None  # the only frames that `track` looked at, if not all

    def within_tracked(self, bouts: Bouts) -> Bouts:
        """Cut to the frames that were looked at. The others are unscored, and not empty."""
        if not (tracked := self.tracked):
            return bouts
        ends = bouts.table[["start", "stop"]].clip(tracked.start, tracked.stop)
        table = bouts.table.assign(**ends)[ends["start"] < ends["stop"]]
        gaps = [own for own in ((0, tracked.start), (tracked.stop, self.length)) if own[0] < own[1]]
        unscored = Bouts.of([UNSCORED] * len(gaps), *np.transpose(gaps)).table
        table = pd.concat([table, unscored]).sort_values("start", kind="stable", ignore_index=True)
        return replace(
            bouts, table=table, behaviors=tuple(dict.fromkeys([*bouts.behaviors, UNSCORED]))
        )

    @property
    def fingerprint(self) -> str:
        """By which a model knows the recordings that it learnt from, whatever they are called."""
        if self.shape.dimensions:
            return hashlib.blake2b(self.animals.points[0].data, digest_size=8).hexdigest()
        file = max(self.path.iterdir()) if self.path.is_dir() else self.path
        with file.open("rb") as opened:
            return hashlib.blake2b(opened.read(1 << 22), digest_size=8).hexdigest()


def _rate(
    path: Path, given: float | None, stated: float | None, like: Shape | None, whose: str
) -> float:
    if given and stated and abs(given / stated - 1) > _SAME_RATE:
        warn(f"--fps {given:g} is used, though {path} says {stated:g} frames a second.")
    if not (fps := given or stated):
        if not like:
            raise InputError("the frame rate is not known.", "Give the camera's own with --fps.")
        warn(
            f"{path} has no frame rate, so it is taken to be that of "
            f"{whose}: {like.fps:g}. --fps says it."
        )
        return like.fps
    if like and abs(fps / like.fps - 1) > _SAME_RATE:
        raise InputError(
            f"these tracks have {fps:g} frames a second, but {whose} has {like.fps:g}.",
            "A model serves one frame rate. Check --fps, or train one on recordings of this rate.",
        )
    return fps


def _require_alike(own: Shape, like: Shape, whose: str) -> None:
    if bool(own.dimensions) != bool(like.dimensions):
        raise InputError(
            f"this is {'not ' * bool(like.dimensions)}a file of tracks, unlike what {whose} has.",
            "Give recordings of one kind.",
        )
    if own.dimensions != like.dimensions:
        raise InputError(
            f"these tracks are {own.dimensions}D, but {whose} is {like.dimensions}D.",
            "Give tracks of one kind.",
        )
    if missing := [name for name in like.keypoints if name not in own.keypoints]:
        raise InputError(
            f"these tracks lack the keypoints {listing(missing)}, which {whose} has.",
            f"They have {listing(own.keypoints, 30)}. Rename them, or train with --keypoints on "
            "those in common. A folder of `track` has its keypoints once `pose` has run.",
        )


def _without_scenery(tracks: Tracks) -> Tracks:
    """DeepLabCut files its unique body parts, such as a feeder, under one more animal."""
    names = list(tracks.individuals.values())
    if _SCENERY not in names or len(names) == 1:
        return tracks
    return replace(tracks, table=tracks.table[tracks.table["individual"] != _SCENERY])


def _of_tracks(
    path: Path,
    fps: float | None,
    like: Shape | None,
    whose: str,
    keypoints: Sequence[str],
    filmed_at: float | None,
) -> Recording:
    """From a file of tracks or a folder of `track`. Without `like`, `keypoints` picks some."""
    stated, length, file, tracked = None, 0, path, None
    if path.is_dir():
        folder = results.read_recording(path)
        wanted = list(like.keypoints if like else keypoints)
        is_posed = wanted != ["center"] and results.has_pose(path)
        stated, length = folder.fps, folder.frames
        if folder.start or (folder.stop or length) < length:
            tracked = range(folder.start, min(folder.stop or length, length))
        file = path / (results.KEYPOINTS if is_posed else results.TRACKS)
    tracks = _without_scenery(read_tracks(file))
    with blaming(path):
        if len(tracks.cameras) > 1:
            raise InputError(
                "these are several cameras' pixels.", "Give 3D tracks, or one camera's."
            )
        with suppress(*[InputError] * bool(fps)):
            stated = stated or tracks.fps
        rate = _rate(path, fps, stated or filmed_at, like, whose)
        counts = np.bincount(tracks.table["keypoint"].cat.codes, minlength=len(tracks.keypoints))
        seen = [name for name, count in zip(tracks.keypoints, counts, strict=True) if count]
        if unknown := [name for name in keypoints if name not in seen and not like]:
            raise InputError(
                f"there is no keypoint {listing(unknown)}.", f"There are {listing(seen, 40)}."
            )
        if like and len(tracks):
            _require_alike(
                Shape(tracks.keypoints, len(tracks.axes), rate, like.extras), like, whose
            )
            if unseen := [name for name in like.keypoints if name not in seen]:
                warn(f"{listing(unseen)} is never seen in {path}, which makes its bouts less sure.")
        used = like.keypoints if like else keypoints or seen
        animals = animals_of(tracks, used, rate) if len(tracks) else None
        if not animals or not len(animals.rows):
            raise InputError(
                "there is no point here that was seen with confidence.", "Check the tracking."
            )
    shape = Shape(used, len(tracks.axes), rate, [])
    return Recording(
        path, shape, animals, max(length, tracks.length), tracks.individuals, tracked=tracked
    )


def _is_folder(path: Path) -> bool:
    """Of `track`, or else of nothing that could be a video."""
    return path.is_dir() and (
        (path / results.RECORDING).exists()
        or not any(own.suffix.lower() in IMAGE_SUFFIXES for own in path.iterdir())
    )


def _is_video(path: Path) -> bool:
    return not (_is_folder(path) or is_array(path) or holds_points(path))


def one_for_each(files: Sequence[Path], recordings: int, option: str) -> Sequence[Path]:
    if len(files) != recordings:
        raise InputError(
            f"there are {recordings} recordings, and {option} is given {len(files)} times.",
            f"Give {option} once for each recording, in the same order.",
        )
    return files


@dataclass(frozen=True)
class RecordingFiles:
    """Each of `tracks` may also be a video, or a .npy file of features.

    `videos` are more cameras: equally many for each recording, one recording after the other.
    """

    tracks: Sequence[Path]
    fps: float | None = None
    features: Sequence[Path] = ()
    keypoints: Sequence[str] = ()
    videos: Sequence[Path] = ()
    looking: Looking = field(default_factory=Looking)
    rig: Path | None = None

    @property
    def paths(self) -> list[Path]:
        """Every file that is read."""
        folders = [path for path in self.tracks if _is_folder(path)]
        within = (results.TRACKS, results.KEYPOINTS, results.POSE)
        inner = [folder / name for folder in folders for name in within]
        return [*self.tracks, *self.features, *self.videos, *inner]

    def _filmings(self, is_needed: bool) -> list[Filming | None]:
        each, spare = divmod(len(self.videos), len(self.tracks))
        if spare:
            raise InputError(
                f"there are {len(self.tracks)} recordings, and {len(self.videos)} of --video.",
                "Give each camera of the first recording, then each of the second, and so on.",
            )
        filmings: list[Filming | None] = []
        for index, path in enumerate(self.tracks):
            videos = [*[path] * _is_video(path), *self.videos[index * each : (index + 1) * each]]
            if not videos and is_needed and not _is_folder(path):
                raise InputError("features of its video are needed.", "Give --video.", path)
            filmings.append(Filming(path, videos, self.rig) if videos or is_needed else None)
        return filmings

    def _read_one(
        self,
        path: Path,
        filming: Filming | None,
        table: Path | None,
        like: Shape | None,
        whose: str,
    ) -> Recording:
        length, filmed_at = 0, None
        if filming:
            with ExitStack() as stack:
                opened = filming.open(stack)
                length, filmed_at = min(opened.lengths), None if self.fps else opened.shared_fps()
        if is_array(path) or _is_video(path):
            if is_array(path):
                if table:
                    raise InputError("these are features already.", "Leave out --features.", path)
                length, table = len(read_feature_array(path)), path
            with blaming(path):
                shape = Shape([], 0, _rate(path, self.fps, filmed_at, like, whose), [])
                _require_alike(shape, like or shape, whose)
            recording = Recording(path, shape, Animals.unseen(length, shape.fps), length)
        else:
            recording = _of_tracks(path, self.fps, like, whose, self.keypoints, filmed_at)
        with blaming(path):
            if table and like and not like.extras:
                raise InputError(f"{whose} has no extra features.", "Leave out --features.")
            wanted = like.extras if like else None
            extras = (
                [read_extras(table, recording.animals, recording.length, wanted)] if table else []
            )
            names = extras[0].names if extras else []
            if missing := [name for name in wanted or [] if name not in names]:
                raise InputError(
                    f"{whose} has the extra features {listing(missing, 5)}, and this does not.",
                    "Give them with --features.",
                )
        return replace(recording, shape=replace(recording.shape, extras=names), extras=extras)

    def read(
        self, like: Shape | None = None, progress: Callable[[str], None] = lambda _: None
    ) -> list[Recording]:
        """All alike: like a model, or else like the first."""
        require_positive(self.fps, "the frame rate")
        count, recordings = len(self.tracks), list[Recording]()
        tables = (
            one_for_each(self.features, count, "--features") if self.features else [None] * count
        )
        filmings = self._filmings(bool(like.sight) if like else self.looking != Looking())
        if like and not like.sight and self.videos:
            raise InputError("the model has no features of video.", "Leave out --video.")
        whose = "the model" if like else str(self.tracks[0])
        for path, filming, table in zip(self.tracks, filmings, tables, strict=True):
            first = recordings[0].shape if recordings else None
            recordings.append(self._read_one(path, filming, table, like or first, whose))
        filmed = [(f, own.animals) for f, own in zip(filmings, recordings, strict=True) if f]
        shape = like or replace(
            recordings[0].shape,
            reduction=reduction_for([own for each in recordings for own in each.extras]),
            sight=Sight.learnt(filmed, self.looking, progress) if filmed else None,
        )
        for index, own in enumerate(recordings):
            extras = [reduced(table, shape.reduction) for table in own.extras]
            if shape.sight:
                progress(f"Looking at {own.path}")
                extras += shape.sight.features(*filmed[index])
            recordings[index] = replace(own, shape=replace(shape, fps=own.shape.fps), extras=extras)
        return recordings
