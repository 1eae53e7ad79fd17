"""Reading clips for a method."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numba
import numpy as np

from wingtrace.behavior.clips.classifier import METHODS, described
from wingtrace.behavior.clips.clip import Arrays, Clip, Survey, follow_px_for, surveyed
from wingtrace.behavior.video_features.framing import require_sizes, steadied
from wingtrace.core.choices import ClipMethod
from wingtrace.core.errors import InputError, blaming, require_seed, warn
from wingtrace.core.threads import thread_pool
from wingtrace.formats.points import read_tracks
from wingtrace.video.reader import open_video

MOST_FRAMES = 3000
Result = TypeVar("Result")


def _along_tracks(survey: Survey, file: Path) -> Survey:
    tracks, path = read_tracks(file), np.full_like(survey.path, np.nan)
    if "z" in tracks.axes or tracks.cameras[1:] or tracks.frames.max(initial=0) >= len(path):
        remedy = "Give the clip's own pixels, with its first frame as 0, or move the file away."
        raise InputError("these are not the tracks of the clip with this name.", remedy, file)
    longest = tracks.table[tracks.table["track"] == tracks.table["track"].mode().min()]
    middles = longest.groupby("frame")[["x", "y"]].mean()
    path[middles.index] = middles.to_numpy()
    return replace(survey, path=steadied(path, survey.path[0]))


def _each(work: Callable[..., Result], *items: Sequence[object]) -> list[Result]:
    """The first alone, so that the kernels are compiled once."""
    first = work(*(own[0] for own in items))
    with thread_pool(numba.config.NUMBA_NUM_THREADS) as pool:
        return [first, *pool.map(work, *(own[1:] for own in items))]


@dataclass(frozen=True)
class Reading:
    """How clips are looked at. A `follow_px` of None is settled by the first ones that are read."""

    method: ClipMethod = ClipMethod.COMBINED
    follow_px: int | None = None
    size: int | None = None
    still: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_sizes(self.follow_px or 0, self.size)
        require_seed(self.seed)

    def _surveyed(self, path: Path) -> tuple[Survey, float | None, list[str]]:
        with open_video(path, threaded=False) as video, blaming(path):
            if len(video) < (least := METHODS[self.method].least_frames):
                fitting = [name for name, own in METHODS.items() if own.least_frames <= len(video)]
                other = f", or train with --method {fitting[0]}" if fitting else ""
                raise InputError(
                    f"this clip has {len(video)} frames, too short for {self.method}, which needs "
                    f"{least}.",
                    f"Cut it longer or leave it out{other}.",
                )
            if len(video) > MOST_FRAMES:
                raise InputError(
                    f"this clip has {len(video)} frames, and the limit is {MOST_FRAMES}.",
                    "Cut it to one behaviour. `wingtrace behavior` finds bouts in long videos.",
                )
            survey = surveyed(video.frames(), video.size)
        if self.follow_px and (file := path.with_suffix(".csv")).is_file():
            survey = _along_tracks(survey, file)
        return survey, video.fps, list(video.warnings)

    def read(self, paths: Sequence[Path], progress: Callable[[str], None]) -> "Described":
        progress(f"Reading {len(paths)} clips")
        surveys, rates, doubts = zip(*_each(self._surveyed, paths), strict=True)
        for doubt in (doubt for own in doubts for doubt in own):
            warn(doubt)
        follow_px = follow_px_for(surveys) if self.follow_px is None else self.follow_px

        def describe(path: Path, survey: Survey) -> Arrays:
            with open_video(path, threaded=False) as video:
                clip = Clip.of(video.frames(), survey, follow_px, self.size)
            return described(clip, self.method)

        progress("Describing them")
        return Described(_each(describe, paths, surveys), surveys, rates, follow_px)


@dataclass(frozen=True, eq=False)
class Described:
    """One of each for every clip."""

    clips: Sequence[Arrays]
    surveys: Sequence[Survey]
    rates: Sequence[float | None]
    follow_px: int

    @property
    def fingerprints(self) -> list[str]:
        """By which a clip is known, whatever it is called."""
        facts = (np.append(own.path, own.area) for own in self.surveys)
        return [hashlib.blake2b(own.round(3).data, digest_size=6).hexdigest() for own in facts]
