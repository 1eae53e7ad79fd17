"""The work of `wingtrace sync`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from wingtrace.api.footage import require_distinct
from wingtrace.calib.timing import sync
from wingtrace.calib.timing.sync import Match, flashes_in, match_flashes
from wingtrace.core.arrays import Floats, Singles
from wingtrace.core.choices import Cue
from wingtrace.core.errors import InputError, listing, require_positive, warn
from wingtrace.video.reader import open_video
from wingtrace.video.sound import read_sound

_BLOCKS = (32, 24)


@dataclass(eq=False)
class _Recording:
    path: Path
    given_fps: float | None
    longest_s: float

    @cached_property
    def fps(self) -> float | None:
        """None for a recorder without a picture, too."""
        if self.given_fps:
            return self.given_fps
        try:
            with open_video(self.path) as video:
                return video.fps
        except InputError:
            if self.sound is None:
                raise
            return None

    @cached_property
    def sound(self) -> tuple[Singles, float] | None:
        found = read_sound(self.path, sync.RATE, self.longest_s)
        return found and (sync.whitened(found[0]), found[1])

    @cached_property
    def flashes_s(self) -> Floats:
        if not self.fps:
            if self.sound:
                return np.zeros(0)
            raise InputError("its frame rate is not known.", "Give --fps.", self.path)
        with open_video(self.path) as video:
            frames = islice(video.frames(), round(self.longest_s * self.fps))
            small = [
                cv2.resize(own, _BLOCKS, interpolation=cv2.INTER_AREA).ravel() for own in frames
            ]
            found = flashes_in(np.array(small, np.float32))
            return np.interp(found, np.arange(len(video)), video.ticks) / self.fps


def _matched(one: _Recording, other: _Recording, cue: Cue) -> Match | None:
    """None if one of them has nothing of that kind."""
    if cue is Cue.FLASH:
        if not (len(one.flashes_s) and len(other.flashes_s) and one.fps and other.fps):
            return None
        return match_flashes(one.flashes_s, other.flashes_s, 1 / min(one.fps, other.fps))
    if not (one.sound and other.sound):
        return None
    match = sync.match_sounds(one.sound[0], other.sound[0])
    return replace(match, offset_s=match.offset_s + other.sound[1] - one.sound[1])


def _refusal(lost: _Recording, tried: Sequence[tuple[Cue, Match | None]]) -> InputError:
    reasons = []
    for cue in dict.fromkeys(cue for cue, _ in tried):
        matches = [match for own, match in tried if own is cue and match]
        if not matches:
            reasons.append(f"it or the others have no {cue}")
        elif any(match.is_ambiguous for match in matches):
            reasons.append(f"its {cue} fits theirs at several offsets")
        else:
            reasons.append(f"its {cue} does not match theirs")
    return InputError(
        f"no match with the other videos is found: {listing(reasons)}.",
        f"Check that they overlap within their first {lost.longest_s / 60:g} minutes (--minutes). "
        "A few claps or flashes at uneven intervals are easiest to match.",
        lost.path,
    )


def _joined(
    recording: _Recording, placed: Sequence[tuple[_Recording, Match]], cues: Sequence[Cue]
) -> tuple[Match, Cue]:
    """Against the first recording, if need be by way of another."""
    tried = []
    for cue in cues:
        for other, theirs in placed:
            tried.append((cue, match := _matched(other, recording, cue)))
            if match and match.confidence > 0.5:
                drift = (
                    None
                    if None in (match.drift, theirs.drift)
                    else (match.drift or 0) + (theirs.drift or 0)
                )
                offset_s = match.offset_s + (1 + (match.drift or 0)) * theirs.offset_s
                return Match(offset_s, min(match.confidence, theirs.confidence), drift), cue
    raise _refusal(recording, tried)


def sync_files(
    paths: Sequence[Path],
    cue: Cue | None = None,
    fps: float | None = None,
    minutes: float = 10.0,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """When each video shows the first one's frame 0. Returns a summary."""
    require_positive(fps, "the frame rate")
    require_positive(minutes, "--minutes")
    if len(paths) < 2:
        raise InputError("there is nothing to compare one video with.", "Give two or more.")
    require_distinct([], paths)
    first, *waiting = recordings = [_Recording(path, fps, 60 * minutes) for path in paths]
    rates, placed, cues = [own.fps for own in recordings], {first: Match(0.0, 1.0, 0.0)}, {}
    while waiting:
        failure, count = None, len(waiting)
        for recording in list(waiting):
            progress(f"Matching {recording.path.name}")
            try:
                placed[recording], cues[recording] = _joined(
                    recording, list(placed.items()), [cue] if cue else list(Cue)
                )
                waiting.remove(recording)
            except InputError as error:
                failure = failure or error
        if failure and len(waiting) == count:
            raise failure
    if unsure := [own.path for own, match in placed.items() if match.confidence < 0.8]:
        warn(
            f"the match of {listing(unsure)} rests on little. Look at a frame of each to check it."
        )
    cameras: list[dict[str, Any]] = [
        {
            "file": str(own.path),
            "fps": rate,
            "offset_s": placed[own].offset_s,
            "offset_frames": rate and placed[own].offset_s * rate,
            "drift_ppm": None if placed[own].drift is None else 1e6 * (placed[own].drift or 0),
            "confidence": placed[own].confidence,
            "by": cues.get(own),
        }
        for own, rate in zip(recordings, rates, strict=True)
    ]
    frames = [own["offset_frames"] for own in cameras]
    listed = ",".join(f"{round(own, 3):.12g}" for own in frames) if None not in frames else None
    return {
        "cameras": cameras,
        "offsets_s": [own["offset_s"] for own in cameras],
        "offsets": listed,
    }
