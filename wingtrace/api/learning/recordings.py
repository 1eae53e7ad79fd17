"""A recording's tracks, frame rate, videos and extra features, and whether they suit a model."""

import hashlib
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api.footage import path_of
from wingtrace.api.learning.base import name_source
from wingtrace.api.learning.extra_features import (
    apply_reduction,
    fit_reduction,
    is_feature_array,
    read_extras,
)
from wingtrace.api.learning.video_features import RecordingVideos, VideoEncoder, VideoSettings
from wingtrace.api.options.learning import LabelOptions, RecordingOptions
from wingtrace.api.tracking import Pose, Tracking, resolve_tracking
from wingtrace.behavior.bouts.features.keypoints import KeypointSeries, gather_keypoints
from wingtrace.behavior.bouts.features.motion import ExtraFeatures
from wingtrace.core.bouts import UNSCORED, Bouts
from wingtrace.core.choices import VideoFeature, parse_choice
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.state import ModelState
from wingtrace.core.tracks import Tracks, replace_table
from wingtrace.core.vectors import Pca
from wingtrace.formats import results
from wingtrace.formats.containers import holds_points
from wingtrace.formats.frame_features import read_feature_array
from wingtrace.formats.points import as_tracks
from wingtrace.video.images import IMAGE_SUFFIXES
from wingtrace.video.reader import IN_MEMORY, Video, open_video

RATE_TOLERANCE = 0.002  # relative; lets 29.97 frames a second pass for 30
_SCENERY = "single"  # the animal under which DeepLabCut files unique body parts, such as a feeder
_FINGERPRINT_BYTES = 1 << 22  # the start of a video tells it apart, and is quick to read


@dataclass(frozen=True, eq=False)
class Schema:
    """What all recordings of one model have in common. Without tracks, `dimensions` is 0."""

    keypoints: Sequence[str]
    dimensions: int
    fps: float
    extras: Sequence[str] = ()
    reduction: Pca | None = None  # of the extra features, if they are very many
    video: VideoEncoder | None = None

    def to_state(self) -> ModelState:
        video = self.video.to_state() if self.video else ModelState({}, {})
        arrays = asdict(self.reduction) if self.reduction else {}  # "mean" and "axes"
        facts = {
            "keypoints": self.keypoints,
            "dimensions": self.dimensions,
            "fps": self.fps,
            "extras": self.extras,
            "sight": video.settings,
        }
        return ModelState(facts, ModelState.arrays_of([ModelState({}, arrays), video]))

    @classmethod
    def from_state(cls, state: ModelState) -> "Schema":
        facts, arrays = state.settings, state.arrays_under("0")
        video = ModelState(facts["sight"], state.arrays_under("1"))
        return cls(
            facts["keypoints"],
            facts["dimensions"],
            facts["fps"],
            facts["extras"],
            Pca(arrays["mean"], arrays["axes"]) if arrays else None,
            VideoEncoder.from_state(video) if video.settings else None,
        )


@dataclass(frozen=True, eq=False)
class Recording:
    """One recording as a model sees it. If it has no file, `path` only names it in messages."""

    path: Path
    source: Any  # as it was given
    schema: Schema
    animals: KeypointSeries
    length: int
    individuals: dict[int, str] = field(default_factory=dict)
    extras: Sequence[ExtraFeatures] = ()
    tracked: range | None = None  # the only frames that `track` looked at, if not all

    def clip_to_tracked(self, bouts: Bouts) -> Bouts:
        """Cut bouts to the frames that were tracked. The others become unscored, not empty."""
        if not (tracked := self.tracked):
            return bouts
        ends = bouts.table[["start", "stop"]].clip(tracked.start, tracked.stop)
        table = bouts.table.assign(**ends)[ends["start"] < ends["stop"]]
        gaps = [gap for gap in ((0, tracked.start), (tracked.stop, self.length)) if gap[0] < gap[1]]
        unscored = Bouts.of([UNSCORED] * len(gaps), *np.transpose(gaps)).table
        table = pd.concat([table, unscored]).sort_values("start", kind="stable", ignore_index=True)
        behaviors = tuple(dict.fromkeys([*bouts.behaviors, UNSCORED]))
        return replace(bouts, table=table, behaviors=behaviors)

    @property
    def fingerprint(self) -> str:
        """A hash by which a model knows the recordings that it learnt from, whatever their name."""
        if self.schema.dimensions:
            data = self.animals.points[0].tobytes()
        elif path_of(self.source) != IN_MEMORY:
            with (max(self.path.iterdir()) if self.path.is_dir() else self.path).open("rb") as file:
                data = file.read(_FINGERPRINT_BYTES)
        else:
            data = self.source[:: max(self.length // 16, 1)].tobytes()
        return hashlib.blake2b(data, digest_size=8).hexdigest()


def _is_tracking(source: object) -> bool:
    """A folder is taken for one of `track` unless it holds images, which make it a video."""
    if not isinstance(source, Path):
        return isinstance(source, Tracking | Pose)
    return source.is_dir() and (
        (source / results.RECORDING).exists()
        or not any(file.suffix.lower() in IMAGE_SUFFIXES for file in source.iterdir())
    )


def _is_video(source: object) -> bool:
    if not isinstance(source, Path):
        return isinstance(source, Video)
    return not (_is_tracking(source) or is_feature_array(source) or holds_points(source))


def _without_scenery(tracks: Tracks) -> Tracks:
    names = list(tracks.individuals.values())
    if _SCENERY not in names or len(names) == 1:
        return tracks
    return replace_table(tracks, tracks.table[tracks.table["individual"] != _SCENERY])


@dataclass(frozen=True, eq=False)
class _Reader:
    """Reads a recording, which must have the `schema` of a model or of the first, its `owner`."""

    fps: float | None
    keypoints: Sequence[str]  # empty for all that were seen
    schema: Schema | None
    owner: str

    def _frame_rate(self, path: Path, stated: float | None) -> float:
        given = self.fps
        if given and stated and abs(given / stated - 1) > RATE_TOLERANCE:
            warn(f"`fps={given:g}` is used, though {path} says {stated:g} frames a second.")
        fps, expected = given or stated, self.schema and self.schema.fps
        if not fps:
            if not expected:
                raise InputError("the frame rate is not known.", "Give the camera's with `fps`.")
            warn(
                f"{path} has no frame rate, so it is taken to be that of {self.owner}: "
                f"{expected:g}. `fps` says it."
            )
            return expected
        if expected and abs(fps / expected - 1) > RATE_TOLERANCE:
            raise InputError(
                f"these tracks have {fps:g} frames a second, but {self.owner} has {expected:g}.",
                "A model serves one frame rate. Check `fps`, or train one at this rate.",
            )
        return fps

    def _check_tracks(self, keypoints: Sequence[str], dimensions: int) -> None:
        if not (schema := self.schema):
            return
        if bool(dimensions) != bool(schema.dimensions):
            cause = f"this is {'not ' * (not dimensions)}a file of tracks, unlike what {self.owner}"
            raise InputError(f"{cause} has.", "Give recordings of one kind.")
        if dimensions != schema.dimensions:
            cause = f"these tracks are {dimensions}D, but {self.owner} is {schema.dimensions}D."
            raise InputError(cause, "Give tracks of one kind.")
        if missing := [name for name in schema.keypoints if name not in keypoints]:
            raise InputError(
                f"these tracks lack the keypoints {listing(missing)}, which {self.owner} has.",
                f"They have {listing(keypoints, 30)}. Rename them, or train with `keypoints` on "
                "those in common. A folder of `track` has its keypoints once `pose` has run.",
            )

    def _read_tracks(self, path: Path, source: Any, video_fps: float | None) -> Recording:
        keypoints = self.schema.keypoints if self.schema else self.keypoints
        stated, length, tracked, points = None, 0, None, source
        if tracking := resolve_tracking(source):
            facts, points = tracking._recording, tracking
            stated, length = facts.fps, facts.frames
            if facts.start or (facts.stop or length) < length:
                tracked = range(facts.start, min(facts.stop or length, length))
            if list(keypoints) != ["center"]:
                points = source if isinstance(source, Pose) else tracking.pose or tracking
        tracks = _without_scenery(points.tracks if tracking else as_tracks(source))
        if "z" in tracks.axes:  # so that a model serves recordings in any unit
            tracks = tracks.in_unit("m")
        if len(tracks.cameras) > 1:
            remedy = "Give 3D tracks, or one camera's."
            raise InputError("these are several cameras' pixels.", remedy)
        with suppress(*[InputError] * bool(self.fps)):  # a given rate overrules uneven times
            stated = stated or tracks.fps
        fps = self._frame_rate(path, stated or video_fps)
        counts = np.bincount(tracks.table["keypoint"].cat.codes, minlength=len(tracks.keypoints))
        seen = [name for name, count in zip(tracks.keypoints, counts, strict=True) if count]
        unseen = listing(name for name in keypoints if name not in seen)
        if unseen and not self.schema:
            raise InputError(f"there is no keypoint {unseen}.", f"There are {listing(seen, 40)}.")
        if len(tracks):
            self._check_tracks(tracks.keypoints, len(tracks.axes))
            if unseen:
                warn(f"{unseen} is never seen in {path}, which makes its bouts less sure.")
        animals = gather_keypoints(tracks, keypoints or seen, fps) if len(tracks) else None
        if not animals or not len(animals.rows):
            cause = "there is no point here that was seen with confidence."
            raise InputError(cause, "Check the tracking.")
        schema, length = (
            Schema(keypoints or seen, len(tracks.axes), fps),
            max(length, tracks.length),
        )
        return Recording(path, source, schema, animals, length, tracks.individuals, tracked=tracked)

    def _add_extras(self, recording: Recording, features: Any) -> Recording:
        wanted = self.schema.extras if self.schema else None
        extras = []
        if features is not None:
            if self.schema and not wanted:
                raise InputError(f"{self.owner} has no extra features.", "Leave out `features`.")
            extras = [read_extras(features, recording.animals, recording.length, wanted)]
        names = extras[0].names if extras else []
        if missing := [name for name in wanted or [] if name not in names]:
            raise InputError(
                f"{self.owner} has the extra features {listing(missing, 5)}, and this does not.",
                "Give them with `features`.",
            )
        return replace(recording, schema=replace(recording.schema, extras=names), extras=extras)

    def read(
        self, path: Path, source: Any, videos: RecordingVideos | None, features: Any
    ) -> Recording:
        length, video_fps = 0, None
        if videos:
            with ExitStack() as stack:
                opened = videos.open(stack)
                length, video_fps = min(opened.lengths), None if self.fps else opened.shared_fps()
        if is_feature_array(source):
            if features is not None:
                raise InputError("these are features already.", "Leave out `features`.")
            features = source
            length = len(read_feature_array(path) if source is path else np.atleast_1d(source))
        if is_feature_array(source) or _is_video(source):
            schema = Schema([], 0, self._frame_rate(path, video_fps))
            self._check_tracks([], 0)
            recording = Recording(
                path, source, schema, KeypointSeries.unseen(length, schema.fps), length
            )
        else:
            recording = self._read_tracks(path, source, video_fps)
        return self._add_extras(recording, features)


def require_one_each(items: Sequence[object], recordings: int, name: str) -> None:
    if len(items) != recordings:
        raise InputError(
            f"there are {recordings} recordings, and `{name}` is given {len(items)} times.",
            f"Give `{name}` once for each recording, in the same order.",
        )


def _share_out_videos(
    paths: Sequence[Path], sources: Sequence[Any], options: RecordingOptions, are_needed: bool
) -> list[RecordingVideos | None]:
    """`videos` holds equally many cameras for each recording, one recording after the other."""
    each, spare = divmod(len(options.videos), len(sources))
    if spare:
        raise InputError(
            f"there are {len(sources)} recordings, and {len(options.videos)} of `videos`.",
            "Give each camera of the first recording, then each of the second, and so on.",
        )
    shares: list[RecordingVideos | None] = []
    for index, (path, source) in enumerate(zip(paths, sources, strict=True)):
        videos = [source] * _is_video(source) + options.videos[index * each : (index + 1) * each]
        tracking = resolve_tracking(source) if are_needed and _is_tracking(source) else None
        if are_needed and not (videos or tracking):
            raise InputError("features of its video are needed.", "Give `videos`.", path)
        is_filmed = videos or are_needed
        shares.append(RecordingVideos(path, videos, options.rig, tracking) if is_filmed else None)
    return shares


def read_recordings(
    given: Sequence[Any], options: RecordingOptions, schema: Schema | None = None
) -> list[Recording]:
    """Read recordings that are all alike: like a model's `schema`, or else like the first."""
    sources = [
        open_video(source) if isinstance(source, np.ndarray) and source.ndim > 2 else source
        for source in given
    ]
    paths = [name_source(source, "recording", n) for n, source in enumerate(sources, 1)]
    keypoints, settings = list[str](), VideoSettings()
    if isinstance(options, LabelOptions):
        kinds = [parse_choice(VideoFeature, name.casefold()) for name in options.video_features]
        settings = VideoSettings(kinds, options.follow, options.picture_size, options.video_only)
        keypoints = options.keypoints
    if options.features:
        require_one_each(options.features, len(sources), "features")
    needs_video = bool(schema.video) if schema else settings != VideoSettings()
    videos = _share_out_videos(paths, sources, options, needs_video)
    if schema and not schema.video and options.videos:
        raise InputError("the model has no features of video.", "Leave out `videos`.")
    reader, recordings = _Reader(options.fps, keypoints, schema, "the model"), []
    features = options.features or [None] * len(sources)
    for path, source, filmed, table in zip(paths, sources, videos, features, strict=True):
        with blaming(path):
            recordings.append(reader.read(path, source, filmed, table))
        if not reader.schema:
            reader = replace(reader, schema=recordings[0].schema, owner=str(path))
    footage = [(v, recording.animals) for v, recording in zip(videos, recordings, strict=True) if v]
    schema = schema or replace(
        recordings[0].schema,
        reduction=fit_reduction([table for recording in recordings for table in recording.extras]),
        video=VideoEncoder.fit(footage, settings, options.progress) if footage else None,
    )
    for index, recording in enumerate(recordings):
        extras = [apply_reduction(table, schema.reduction) for table in recording.extras]
        if schema.video:
            options.progress(f"Looking at {recording.path}")
            extras += schema.video.encode(*footage[index])
        at_its_rate = replace(schema, fps=recording.schema.fps)
        recordings[index] = replace(recording, schema=at_its_rate, extras=extras)
    return recordings
