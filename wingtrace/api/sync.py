"""`sync_videos`: by how much videos are out of step, from their sound or a flash."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cv2
import numpy as np
import pandas as pd

from wingtrace.api.footage import path_of, require_distinct
from wingtrace.api.options.calibration import SyncOptions
from wingtrace.api.result import Contents, Result, Summary, command, format_table
from wingtrace.calib.timing import sync
from wingtrace.calib.timing.sync import Match, find_flashes, match_flashes
from wingtrace.core.arrays import Floats, Singles
from wingtrace.core.checks import check, report
from wingtrace.core.choices import SyncCue
from wingtrace.core.errors import InputError, listing
from wingtrace.formats.text.files import encode_table
from wingtrace.video.reader import IN_MEMORY, open_video
from wingtrace.video.sound import read_sound

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLOCKS = (32, 24)  # a frame is averaged over so many blocks, in one of which a lamp still shows
_SURE_CONFIDENCE = 0.8  # of a match; less draws a warning


class Synchronization(Result):
    """When each video shows the first one's frame 0, from `sync_videos`.

    Attributes:
        offsets: In each video's frames, as other functions take them; None without frame rates.
        table: A DataFrame with a row for each video: file, fps, offset_s, offset_frames,
            drift_ppm, confidence from 0 to 1, and by, which is sound or flash.
    """

    def __init__(self, cameras: list[Summary]) -> None:
        frames = [camera["offset_frames"] for camera in cameras]
        self.offsets = None if None in frames else [round(float(frame), 3) for frame in frames]
        self.table, self._cameras = pd.DataFrame(cameras), cameras

    def _summarize(self) -> Summary:
        return {
            "cameras": self._cameras,
            "offsets_s": [camera["offset_s"] for camera in self._cameras],
            "offsets": self.offsets and ",".join(f"{frame:.12g}" for frame in self.offsets),
        }

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        digits = {"offset_s": 4, "offset_frames": 2, "drift_ppm": 0, "confidence": 2}
        rows = (
            [
                camera["file"],
                *(
                    "" if camera[key] is None else f"{camera[key]:.{n}f}"
                    for key, n in digits.items()
                ),
                camera["by"] or "",
            ]
            for camera in summary["cameras"]
        )
        header = ("video", "offset s", "frames", "drift ppm", "confidence", "by")
        yield from format_table(header, rows)
        if summary["offsets"]:
            yield f"Give the other commands `offsets=[{summary['offsets']}]`"
        if any(camera["by"] == SyncCue.SOUND for camera in summary["cameras"]):
            yield "Sound is 3 ms late for each metre that a camera is farther from its source"

    def __repr__(self) -> str:
        return f"<Synchronization: offsets {listing(self.table['offset_s'].round(4))} s>"

    def plot(self) -> "Figure":
        """Draw each video's offset, and the confidence of its match."""
        from wingtrace.render.plots import plot_bars  # matplotlib is slow to import

        names = [f"{row + 1}: {Path(file).name}" for row, file in enumerate(self.table["file"])]
        return plot_bars(self.table[["offset_s", "confidence"]].set_axis(names))

    def _contents(self, path: Path) -> Contents:
        return {path: encode_table(self.table, path)}


@dataclass(eq=False)
class _Recording:
    """A video or a sound file, of which only what is needed gets read."""

    source: Any
    given_fps: float | None
    longest_s: float

    @property
    def path(self) -> Path:
        return path_of(self.source)

    @cached_property
    def fps(self) -> float | None:
        """None if it is unknown, or if the file has only sound."""
        if self.given_fps:
            return self.given_fps
        try:
            with open_video(self.source) as video:
                return video.fps
        except InputError:
            if self.sound is None:
                raise
            return None

    @cached_property
    def sound(self) -> tuple[Singles, float] | None:
        """The whitened samples, and the time of the first in seconds."""
        if self.path == IN_MEMORY:
            return None
        found = read_sound(self.path, sync.RATE, self.longest_s)
        return found and (sync.whiten(found[0]), found[1])

    @cached_property
    def flashes_s(self) -> Floats:
        if not self.fps:
            if self.sound:
                return np.zeros(0)
            raise InputError("its frame rate is not known.", "Give `fps`.", self.path)
        with open_video(self.source) as video:
            frames = islice(video.frames(), round(self.longest_s * self.fps))
            small = [
                cv2.resize(frame, _BLOCKS, interpolation=cv2.INTER_AREA).ravel() for frame in frames
            ]
            found = find_flashes(np.array(small, np.float32))
            return np.interp(found, np.arange(len(video)), video.ticks) / self.fps


def _match_pair(one: _Recording, other: _Recording, cue: SyncCue) -> Match | None:
    """None if one of them has no such cue."""
    if cue is SyncCue.FLASH:
        if not (len(one.flashes_s) and len(other.flashes_s) and one.fps and other.fps):
            return None
        return match_flashes(one.flashes_s, other.flashes_s, 1 / min(one.fps, other.fps))
    if not (one.sound and other.sound):
        return None
    match = sync.match_sounds(one.sound[0], other.sound[0])
    return replace(match, offset_s=match.offset_s + other.sound[1] - one.sound[1])


def _no_match_error(lost: _Recording, tried: Sequence[tuple[SyncCue, Match | None]]) -> InputError:
    reasons = []
    for cue in dict.fromkeys(cue for cue, _ in tried):
        matches = [match for kind, match in tried if kind is cue and match]
        if not matches:
            reasons.append(f"it or the others have no {cue}")
        elif any(match.is_ambiguous for match in matches):
            reasons.append(f"its {cue} fits theirs at several offsets")
        else:
            reasons.append(f"its {cue} does not match theirs")
    return InputError(
        f"no match with the other videos is found: {listing(reasons)}.",
        f"Check that they overlap within their first {lost.longest_s / 60:g} minutes (`minutes`). "
        "A few claps or flashes at uneven intervals are easiest to match.",
        lost.path,
    )


def _place(
    recording: _Recording, placed: Sequence[tuple[_Recording, Match]], cues: Sequence[SyncCue]
) -> tuple[Match, SyncCue]:
    """Match a recording to the first one, if need be by way of another that is placed."""
    tried = []
    for cue in cues:
        for other, theirs in placed:
            tried.append((cue, match := _match_pair(other, recording, cue)))
            if match and match.confidence > 0.5:
                drifts = [drift for drift in (match.drift, theirs.drift) if drift is not None]
                drift = sum(drifts) if len(drifts) == 2 else None
                offset_s = match.offset_s + (1 + (match.drift or 0)) * theirs.offset_s
                return Match(offset_s, min(match.confidence, theirs.confidence), drift), cue
    raise _no_match_error(recording, tried)


@command(SyncOptions)
def sync_videos(options: SyncOptions) -> Synchronization:
    """Find by how much videos are out of step, from their sound or a flash.

    Its `save` writes the table as CSV.

        offsets = wingtrace.sync_videos(videos).offsets
        tracking = wingtrace.track(videos, rig=rig, offsets=offsets)
    """
    if len(videos := options.videos) < 2:
        raise InputError("there is nothing to compare one video with.", "Give two or more.")
    require_distinct([], videos)
    first, *waiting = recordings = [
        _Recording(v, options.fps, 60 * options.minutes) for v in videos
    ]
    rates = [recording.fps for recording in recordings]
    placed, cues = {first: Match(0.0, 1.0, 0.0)}, {}
    while waiting:
        failure, count = None, len(waiting)
        for recording in list(waiting):
            options.progress(f"Matching {recording.path.name}")
            try:
                placed[recording], cues[recording] = _place(
                    recording, list(placed.items()), [options.by] if options.by else list(SyncCue)
                )
                waiting.remove(recording)
            except InputError as error:
                failure = failure or error
        if failure and len(waiting) == count:
            raise failure
    unsure = listing(r.path for r, match in placed.items() if match.confidence < _SURE_CONFIDENCE)
    weak = f"the match of {unsure} rests on little. Look at a frame of each to check it."
    report(
        check("confidence of the match", placed[r].confidence, weak, least=_SURE_CONFIDENCE, of=of)
        for r, of in ((r, f"{n}: {r.path.name}") for n, r in enumerate(recordings[1:], 2))
    )
    matches = [placed[recording] for recording in recordings]
    cameras = [
        {
            "file": str(recording.path),
            "fps": rate,
            "offset_s": match.offset_s,
            "offset_frames": rate and match.offset_s * rate,
            "drift_ppm": None if match.drift is None else 1e6 * match.drift,
            "confidence": match.confidence,
            "by": cues.get(recording),
        }
        for recording, rate, match in zip(recordings, rates, matches, strict=True)
    ]
    return Synchronization(cameras)
