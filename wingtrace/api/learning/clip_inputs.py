"""Labelled clips, and reading them into the descriptors of a method."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

from wingtrace.api.learning.base import Progress, name_source
from wingtrace.api.options.learning import ClipOptions, PredictClipsOptions
from wingtrace.behavior.clips.classifier import AUTOMATIC, METHODS, NO_CLASS, describe_clip
from wingtrace.behavior.clips.clip import Arrays, Clip, Survey, choose_follow_px, survey_clip
from wingtrace.behavior.video_features.framing import require_sizes, steady_path
from wingtrace.core.arrays import Ints
from wingtrace.core.choices import ClipMethod
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.names import natural_key
from wingtrace.core.threads import thread_pool
from wingtrace.formats.points import read_tracks
from wingtrace.formats.subjects import read_subjects
from wingtrace.video.images import IMAGE_SUFFIXES
from wingtrace.video.reader import open_video

_MOST_FRAMES = 3000  # of a clip; bounds time and memory
_NOT_VIDEOS = {
    *(".csv", ".tsv", ".txt", ".md", ".json", ".xml", ".toml", ".yaml", ".xlsx", ".pdf", ".html"),
    *(".h5", ".mat", ".npy", ".npz", ".parquet", ".db", ".ini", ".cih", ".cihx", ".chd", ".log"),
}

Item = TypeVar("Item")


def _list_folder(folder: Path) -> list[Path]:
    entries = (path for path in folder.iterdir() if not path.name.startswith((".", "__", "~")))
    return sorted(entries, key=lambda path: (natural_key(path.name), path.name))


def _list_clips(folder: Path) -> list[Path]:
    """Its videos and folders of images, without notes, tables and single pictures."""
    left_out = _NOT_VIDEOS | IMAGE_SUFFIXES - {".tif", ".tiff"}
    return [p for p in _list_folder(folder) if p.is_dir() or p.suffix.lower() not in left_out]


def expand_folder(source: Any) -> list[Any]:
    """A folder is one clip if it holds images, and else stands for the clips in it."""
    is_folder = isinstance(source, Path) and source.is_dir()
    if not is_folder or any(path.suffix.lower() in IMAGE_SUFFIXES for path in source.iterdir()):
        return [source]
    return [clip for path in _list_clips(source) for clip in expand_folder(path)] or [source]


def name_clips(clips: Sequence[object]) -> list[Path]:
    return [name_source(clip, "clip", number) for number, clip in enumerate(clips, 1)]


@dataclass(frozen=True, eq=False)
class LabelledClips:
    """Clips as `open_video` takes them, each with the index of its behaviour in `classes`."""

    clips: Sequence[Any]
    behaviors: Sequence[str]
    classes: Ints
    subjects: Sequence[str]  # empty if they are not known

    def require_examples(self) -> None:
        counts = Counter(self.classes.tolist())
        if len(self.behaviors) < 2:
            cause = f"there is just one class, {self.behaviors[0]}."
            raise InputError(cause, "Add a folder of clips for each of the others.")
        if lone := [name for kind, name in enumerate(self.behaviors) if counts[kind] < 2]:
            raise InputError(
                f"there is only one clip of {listing(lone)}, too few to learn and to test.",
                "Add more, ten or so if you can, or move its folder away.",
            )

    def still_class(self, name: str | None) -> int:
        """The index of the class that `still` names, as the classifier takes it."""
        if name is None:
            return AUTOMATIC
        if name not in self.behaviors and name.casefold() != "none":
            remedy = f"Give one of {listing(self.behaviors, 40)}, or none."
            raise InputError(f"`still` is '{name}', which is no class.", remedy)
        return self.behaviors.index(name) if name in self.behaviors else NO_CLASS


def _find_subjects(paths: Sequence[Path], options: ClipOptions) -> list[str]:
    if options.subject and options.subjects:
        raise InputError("the subjects are given twice.", "Give `subject` or `subjects`.")
    if options.subjects:
        return read_subjects(options.subjects, paths)
    if not options.subject:
        return []
    try:
        matches = [re.search(options.subject, path.stem) for path in paths]
    except re.error as error:
        remedy = "Give a regular expression, such as '^[^_]+' for all before the first _."
        raise InputError(f"`subject` is no pattern ({error}).", remedy) from error
    if missing := [path.name for path, match in zip(paths, matches, strict=True) if not match]:
        remedy = "Correct the pattern, or give a table with `subjects`."
        raise InputError(f"`subject` finds nothing in {listing(missing, 5)}.", remedy)
    return [match.group(match.lastindex or 0) for match in matches if match]


def list_labelled_clips(source: Path | Mapping[str, Any], options: ClipOptions) -> LabelledClips:
    """List a folder that has a folder for each class, or a dict of each class's videos."""
    remedy = "Give a folder that holds a folder of videos for each class."
    if not isinstance(source, Path):
        parse = PredictClipsOptions.fields["videos"].parse
        by_class = {str(name): parse(videos) for name, videos in source.items()}
    elif source.is_dir():
        by_class = {path.name: _list_clips(path) for path in _list_folder(source) if path.is_dir()}
    else:
        raise InputError("this is not a folder.", remedy)
    if empty := [name for name, clips in by_class.items() if not clips]:
        warn(f"there is no clip in the folder {listing(empty)}, which is left out.")
    if not (by_class := {name: clips for name, clips in by_class.items() if clips}):
        raise InputError("there are no folders of clips here.", remedy)
    clips = [clip for of_class in by_class.values() for clip in of_class]
    classes = np.repeat(np.arange(len(by_class)), list(map(len, by_class.values())))
    return LabelledClips(clips, list(by_class), classes, _find_subjects(name_clips(clips), options))


def _follow_tracks(survey: Survey, file: Path) -> Survey:
    """Replace the path that was guessed from the motion by the longest track of a file."""
    tracks, path = read_tracks(file), np.full_like(survey.path, np.nan)
    if "z" in tracks.axes or tracks.cameras[1:] or tracks.frames.max(initial=0) >= len(path):
        remedy = "Give the clip's own pixels, with its first frame as 0, or move the file away."
        raise InputError("these are not the tracks of the clip with this name.", remedy, file)
    longest = tracks.table[tracks.table["track"] == tracks.table["track"].mode().min()]
    middles = longest.groupby("frame")[["x", "y"]].mean()
    path[middles.index] = middles.to_numpy()
    return replace(survey, path=steady_path(path, survey.path[0]))


def _map_in_threads(work: Callable[..., Item], *columns: Sequence[object]) -> list[Item]:
    """The first item is done alone, so that the kernels are compiled once."""
    first = work(*(column[0] for column in columns))
    with thread_pool(numba.config.NUMBA_NUM_THREADS) as pool:
        return [first, *pool.map(work, *(column[1:] for column in columns))]


@dataclass(frozen=True, eq=False)
class ClipFeatures:
    """Each clip's descriptors, survey and frame rate, and the crop that was used."""

    descriptors: Sequence[Arrays]
    surveys: Sequence[Survey]
    rates: Sequence[float | None]
    follow_px: int

    @property
    def fingerprints(self) -> list[str]:
        """Hashes by which a model knows the clips that it learnt from, whatever their names."""
        facts = (np.append(survey.path, survey.area).round(3) for survey in self.surveys)
        return [hashlib.blake2b(values.data, digest_size=6).hexdigest() for values in facts]


@dataclass(frozen=True)
class ClipSettings:
    """How clips are described and classified. A `follow_px` of None is chosen from the clips."""

    method: ClipMethod = ClipMethod.COMBINED
    follow_px: int | None = None
    picture_size: int | None = None
    still: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_sizes(self.follow_px or 0, self.picture_size)

    def _survey(self, clip: Any, path: Path) -> tuple[Survey, float | None, list[str]]:
        with blaming(path), open_video(clip, threaded=False) as video:
            if len(video) < (least := METHODS[self.method].least_frames):
                fitting = [name for name, m in METHODS.items() if m.least_frames <= len(video)]
                other = f', or train with `method="{fitting[0]}"`' if fitting else ""
                raise InputError(
                    f"this clip has {len(video)} frames, too short for {self.method}, which needs "
                    f"{least}.",
                    f"Cut it longer or leave it out{other}.",
                )
            if len(video) > _MOST_FRAMES:
                raise InputError(
                    f"this clip has {len(video)} frames, and the limit is {_MOST_FRAMES}.",
                    "Cut it to one behaviour. `wingtrace behavior` finds bouts in long videos.",
                )
            survey = survey_clip(video.frames(), video.size)
        if self.follow_px and (file := path.with_suffix(".csv")).is_file():
            survey = _follow_tracks(survey, file)
        return survey, video.fps, list(video.warnings)

    def extract(self, clips: Sequence[Any], progress: Progress) -> ClipFeatures:
        """Read each clip twice: to find where its animal moves, and then to describe it."""
        progress(f"Reading {len(clips)} clips")
        surveyed_clips = _map_in_threads(self._survey, clips, name_clips(clips))
        surveys, rates, warnings = zip(*surveyed_clips, strict=True)
        for warning in chain.from_iterable(warnings):  # here, to keep the clips' order
            warn(warning)
        follow_px = choose_follow_px(surveys) if self.follow_px is None else self.follow_px

        def describe(source: Any, survey: Survey) -> Arrays:
            with open_video(source, threaded=False) as video:
                clip = Clip.of(video.frames(), survey, follow_px, self.picture_size)
            return describe_clip(clip, self.method)

        progress("Describing them")
        return ClipFeatures(_map_in_threads(describe, clips, surveys), surveys, rates, follow_px)
