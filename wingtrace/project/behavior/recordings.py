"""A recording's tracks, frame rate and extra features, and whether they suit a model."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wingtrace.behavior.bouts.features.animals import Animals, animals_of
from wingtrace.behavior.bouts.senses import Extras
from wingtrace.behavior.kinematics.clock import rate_of
from wingtrace.core.bouts import EVERY_TRACK
from wingtrace.core.errors import InputError, blaming, listing, require_positive, warn
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.frame_features import read_frame_features
from wingtrace.formats.points import read_tracks

_SAME_RATE, _SCENERY = 0.002, "single"


@dataclass(frozen=True)
class Shape:
    """What all recordings of one model have in common."""

    keypoints: Sequence[str]
    dimensions: int
    fps: float
    extras: Sequence[str]


@dataclass(frozen=True, eq=False)
class Recording:
    path: Path
    shape: Shape
    animals: Animals
    length: int
    individuals: dict[int, str]
    extras: Extras | None

    @property
    def fingerprint(self) -> str:
        """By which a model knows the recordings that it learnt from, whatever they are called."""
        return hashlib.blake2b(self.animals.points[0].data, digest_size=8).hexdigest()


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
    if missing := [name for name in like.extras if name not in own.extras]:
        raise InputError(
            f"{whose} has the extra features {listing(missing)}, and these tracks do not.",
            "Give their table with --features.",
        )


def _without_scenery(tracks: Tracks) -> Tracks:
    """DeepLabCut files its unique body parts, such as a feeder, under one more animal."""
    names = list(tracks.individuals.values())
    if _SCENERY not in names or len(names) == 1:
        return tracks
    return replace(tracks, table=tracks.table[tracks.table["individual"] != _SCENERY])


def _extras(path: Path, animals: Animals, length: int, wanted: Sequence[str] | None) -> Extras:
    names, tracks, frames, values = read_frame_features(path)
    kept = [index for index, name in enumerate(names) if wanted is None or name in wanted]
    extras = Extras([names[index] for index in kept], tracks, frames, values[:, kept])
    joined = list(
        Extras(["row"], tracks, frames, np.zeros((len(frames), 1))).on(animals.rows).values()
    )
    if (share := np.isfinite(joined).mean()) < 0.5 or frames.max() >= 1.1 * length + animals.fps:
        by = "frame" if (tracks == EVERY_TRACK).all() else "frame and track"
        raise InputError(
            f"these features run from frame {frames.min()} to "
            f"{frames.max()}, and cover {share:.0%} "
            f"of the tracks, which have {length} frames.",
            f"They are joined on {by}. Check that the table is this recording's.",
            path,
        )
    return extras


def read_recording(
    path: Path,
    fps: float | None,
    features: Path | None = None,
    like: Shape | None = None,
    whose: str = "the model",
    keypoints: Sequence[str] = (),
) -> Recording:
    """From a file of tracks or a folder of `track`. Without `like`, `keypoints` picks some."""
    require_positive(fps, "the frame rate")
    stated, length, file = None, 0, path
    if path.is_dir():
        folder = results.read_recording(path)
        wanted = list(like.keypoints if like else keypoints)
        is_posed = wanted != ["center"] and results.has_pose(path)
        stated, length = folder.fps, folder.frames
        file = path / (results.KEYPOINTS if is_posed else results.TRACKS)
    tracks = _without_scenery(read_tracks(file))
    with blaming(path):
        if len(tracks.cameras) > 1:
            raise InputError(
                "these are several cameras' pixels.", "Give 3D tracks, or one camera's."
            )
        with suppress(*[InputError] * bool(fps)):
            stated = stated or rate_of(tracks)
        rate = _rate(path, fps, stated, like, whose)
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
        length = max(length, tracks.length)
        if features and like and not like.extras:
            raise InputError(f"{whose} has no extra features.", "Leave out --features.")
        extras = (
            _extras(features, animals, length, like.extras if like else None) if features else None
        )
        shape = Shape(used, len(tracks.axes), rate, extras.names if extras else [])
        if like:
            _require_alike(shape, like, whose)
    return Recording(path, shape, animals, length, tracks.individuals, extras)


def one_for_each(files: Sequence[Path], recordings: int, option: str) -> Sequence[Path]:
    if len(files) != recordings:
        raise InputError(
            f"there are {recordings} recordings, and {option} is given {len(files)} times.",
            f"Give {option} once for each recording, in the same order.",
        )
    return files


@dataclass(frozen=True)
class RecordingFiles:
    tracks: Sequence[Path]
    fps: float | None = None
    features: Sequence[Path] = ()
    keypoints: Sequence[str] = ()

    def read(self, like: Shape | None = None) -> list[Recording]:
        """All alike: like a model, or else like the first."""
        count, recordings = len(self.tracks), list[Recording]()
        features = (
            one_for_each(self.features, count, "--features") if self.features else [None] * count
        )
        whose = "the model" if like else str(self.tracks[0])
        for path, table in zip(self.tracks, features, strict=True):
            recordings.append(read_recording(path, self.fps, table, like, whose, self.keypoints))
            like = like or recordings[0].shape
        return recordings
