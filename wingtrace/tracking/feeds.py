"""Sources of one camera's detections, a table or a video, and the conditions of that video."""

import json
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from itertools import chain, islice
from typing import Any, Protocol, cast

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Mask
from wingtrace.core.errors import InputError, listing
from wingtrace.core.threads import prefetch
from wingtrace.tracking.detection.blobs import BLOB, CONTRAST, ROLE, SIGN, SIZE, Blobs, X, Y
from wingtrace.tracking.detection.detector import BlobDetector, Detector, run_detector
from wingtrace.tracking.detection.scene import Scene, SearchSettings, VideoContext
from wingtrace.tracking.detection.stabilising import OPENING_FRAMES
from wingtrace.tracking.detections import Detections
from wingtrace.video.reader import Video
from wingtrace.video.repeats import ChangeLog

# Times the least contrast in the clear part of the view: with animals to compare with, and without.
_BLIND_RATIO, _BLIND_RATIO_ALONE = 3.0, 8.0
_PREFETCH_FRAMES = 330  # a window and its margin, so that decoding goes on while one is matched


class Feed(Protocol):
    """A source of one camera's detections, which it hands out a window of frames at a time."""

    def window(self, start: int, stop: int) -> tuple[Detections, Blobs | None]:
        """The detections in these frames. Neither bound may fall from one call to the next."""

    def next_frame(self, start: int) -> int | None:
        """A frame from `start` on, with no detection between; None if there are no more."""


class TableFeed:
    def __init__(self, found: Detections) -> None:
        self._found = found

    def window(self, start: int, stop: int) -> tuple[Detections, None]:
        return self._found.between(start, stop), None

    def next_frame(self, start: int) -> int | None:
        frames = self._found.frames
        row = np.searchsorted(frames, start)
        return int(frames[row]) if row < len(frames) else None


class VideoFeed:
    """Takes each frame's number and blobs, and holds only those of the current window."""

    def __init__(self, source: Iterator[tuple[int, Blobs]], is_scored: bool = True) -> None:
        self._source, self._serial, self._is_scored = source, 0, is_scored
        self._held: deque[tuple[int, Blobs]] = deque()

    def _read_to(self, frame: int) -> None:
        while (not self._held or self._held[-1][0] < frame) and (item := next(self._source, None)):
            self._held.append(item)

    def window(self, start: int, stop: int) -> tuple[Detections, Blobs | None]:
        self._read_to(stop - 1)
        # The last frame stays, so that even an empty window has the right columns.
        while len(self._held) > 1 and self._held[0][0] < start:
            self._serial += len(self._held.popleft()[1].spots)
        if not self._held:
            return Detections.from_points(np.empty(0, np.int64), np.empty((0, 2))), None
        parts = [
            blobs if start <= frame < stop else replace(blobs, spots=blobs.spots[:0])
            for frame, blobs in self._held
        ]
        blobs = Blobs.joined(parts)
        spots, skeletons = blobs.spots, blobs.spots[:, BLOB + 1 :]
        counts = [len(part.spots) for part in parts]
        turns, shifts = np.repeat([part.motion for part in parts], counts, axis=0).T
        steady = (spots[:, X] + 1j * spots[:, Y] - shifts) / turns
        centers = np.column_stack([steady.real, steady.imag])
        shifts = spots[:, [X, Y]] - centers
        keypoints = None
        if points := skeletons.shape[1] // 2:
            keypoints = skeletons.reshape(-1, points, 2) - shifts[:, None]
        found = Detections(
            self._serial + np.arange(len(spots)),
            np.repeat([frame for frame, _ in self._held], counts),
            centers,
            spots[:, SIZE],
            spots[:, CONTRAST],
            spots[:, ROLE].astype(np.int64),
            keypoints=keypoints,
            features=spots[:, SIGN:BLOB] if self._is_scored else None,
            shifts=shifts,
            shots=np.repeat([part.shot for part in parts], counts),
        )
        return found, blobs

    def next_frame(self, start: int) -> int | None:
        self._read_to(start)
        return next((frame for frame, _ in self._held if frame >= start), None)


@dataclass(frozen=True, eq=False)
class Conditions:
    """What one camera did and could see. Frame numbers are the video's own.

    The fields' names are the keys of a part's conditions.json, so they must not change.
    """

    size: tuple[int, int]
    frames: int
    detections: int  # in a track or not
    swamped: int  # frames in which too much changed to look at all of it
    unfit_from: int | None  # the frame from which the user's background is no use
    shake_px: float
    drift_px: float
    measured: float  # the share of the frames in which the motion was
    cuts: list[int]
    least_contrast: Floats  # grey levels, on a grid of tiles; NaN where nothing is watched
    turned_at: int | None = None  # the frame from which it had turned far
    unsteady: int = 0  # frames that no background fitted

    @classmethod
    def joined(cls, parts: Sequence["Conditions"]) -> "Conditions":
        """Combine the conditions of consecutive parts of a recording."""

        def mean(values: list[Any]) -> Any:
            return np.average(values, axis=0, weights=[part.frames for part in filmed])

        filmed = [part for part in parts if part.frames] or [replace(parts[0], frames=1)]
        return cls(
            parts[0].size,
            sum(part.frames for part in parts),
            sum(part.detections for part in parts),
            sum(part.swamped for part in parts),
            next((part.unfit_from for part in parts if part.unfit_from is not None), None),
            float(np.sqrt(mean([part.shake_px**2 for part in filmed]))),
            max(part.drift_px for part in parts),
            float(mean([part.measured for part in filmed])),
            sorted({cut for part in parts for cut in part.cuts}),
            mean([part.least_contrast for part in filmed]),
            next((part.turned_at for part in parts if part.turned_at is not None), None),
            sum(part.unsteady for part in parts),
        )

    @property
    def clear_contrast(self) -> float:
        """The least contrast in the clear part of the view, which may be less than half of it."""
        return float(np.nanquantile(self.least_contrast, 0.25))

    def blind_tiles(self, animal_contrast: float) -> Mask:
        """The tiles in which an animal of this contrast (NaN if unknown) would be missed."""
        if np.isnan(animal_contrast):
            return self.least_contrast > _BLIND_RATIO_ALONE * self.clear_contrast
        return self.least_contrast > max(_BLIND_RATIO * self.clear_contrast, animal_contrast)

    def box_around(self, tiles: Mask) -> Floats:
        """(2, 2) the first and last pixel of the largest connected area of `tiles`."""
        areas = cv2.connectedComponentsWithStats(tiles.astype(np.uint8))[2][1:]
        corner, sides = areas[areas[:, cv2.CC_STAT_AREA].argmax(), :4].reshape(2, 2)
        box: Floats = np.array([corner, corner + sides]) * self.size / tiles.shape[::-1]
        return box - [[0], [1]]

    def summary(self, animal_contrast: float) -> dict[str, Any]:
        watched = max(np.count_nonzero(np.isfinite(self.least_contrast)), 1)
        return {
            "shake_px": round(self.shake_px, 2),
            "drift_px": round(self.drift_px, 2),
            "cuts": self.cuts,
            "measured": round(self.measured, 3),
            "blind": round(float(self.blind_tiles(animal_contrast).sum() / watched), 3),
        }


def format_conditions(cameras: Sequence[Conditions]) -> str:
    return json.dumps(list(map(asdict, cameras)), default=np.ndarray.tolist)


def parse_conditions(text: str) -> list[Conditions]:
    cameras = [Conditions(**facts) for facts in json.loads(text)]
    return [
        replace(c, size=(c.size[0], c.size[1]), least_contrast=np.array(c.least_contrast))
        for c in cameras
    ]


class CameraDetector:
    """Decodes one video, or its frames `searched`, and detects animals in a thread of its own.

    Its statistics are of the `counted` frames among those: the others are margins.
    A camera that `is_calibrated` is taken to have been so as it stood when the video began.
    """

    def __init__(
        self,
        video: Video,
        offset: int,
        search: SearchSettings,
        searched: range | None = None,
        detector: Detector | None = None,
        is_calibrated: bool = False,
        counted: range | None = None,
    ) -> None:
        self.video, self._offset, self.search, self._detector = video, offset, search, detector
        ends = (searched.start, searched.stop) if searched else (0, video.ticks[-1] + 1)
        self.first, self._stop = video.ticks.searchsorted(ends).tolist()
        ends = (counted.start, counted.stop) if counted else ends
        self._counted = range(*video.ticks.searchsorted(ends).tolist())
        opening = video.frames(0, min(self.first, OPENING_FRAMES) * is_calibrated)
        context = VideoContext(self._spread_frames, video.cheap_frames, opening)
        self.scene = Scene(search, context, self._counted.stop - self.first)
        self.blob_detector = BlobDetector(self.scene)
        self.changes = ChangeLog()
        self.first_frame: Image | None = None
        self.frames_read = self.first  # with those that were passed over
        self.ignored = 0  # spots outside the watched pixels
        self._detections = self._swamped = 0
        self._failure: InputError | None = None

    def _spread_frames(self, count: int) -> list[Image]:
        try:
            return self.video.spread(count)
        except InputError:  # streaming will meet the same fault, and tell of it
            return []

    def _frames(self) -> Iterator[Image]:
        try:
            for frame in self.video.frames(self.first, self._stop):
                self.first_frame = frame if self.first_frame is None else self.first_frame
                self.frames_read += 1
                self.changes.add(frame)
                yield frame
        except InputError as error:
            if not self.frames_read:
                raise
            self._failure = error

    def _count(self, found: Iterator[Blobs]) -> Iterator[Blobs]:
        """Count the spots, and pass on those in the watched pixels."""
        watched, swamped = self.search.watched, 0
        for frame, blobs in enumerate(found, self.first):
            kept = blobs if watched is None else blobs.within(watched)
            if frame in self._counted:
                self.ignored += len(blobs.spots) - len(kept.spots)
                self._detections += len(kept.spots)
                self._swamped += self.blob_detector.swamped - swamped
            swamped = self.blob_detector.swamped
            yield kept

    def _detect(self) -> Iterator[Blobs]:
        frames = self._frames()
        if self._detector:
            found = run_detector(self._detector, self.scene, frames)
        else:
            found = self.blob_detector.detect(frames)
        watched_only = self._count(found)
        opening = list(islice(watched_only, OPENING_FRAMES))  # only then is the camera's rest known
        for blobs in chain(opening, watched_only):
            yield replace(blobs, motion=blobs.motion.since(self.scene.motion_log.rest))

    def stream(self) -> "closing[Any]":
        """An iterator of each frame's common number and blobs, to be closed after use."""
        frames = (int(tick) - self._offset for tick in self.video.ticks[self.first :])
        found: Iterator[tuple[int, Blobs]] = zip(frames, self._detect(), strict=False)
        return closing(cast(Any, prefetch(found, _PREFETCH_FRAMES)))

    @property
    def length(self) -> int:
        """How many common frames have been read, counting those that the camera dropped."""
        last = self.frames_read - 1
        return int(self.video.ticks[last]) + 1 - self._offset if self.frames_read else 0

    @property
    def jumps(self) -> list[int]:
        return [self.first + frame for frame in self.scene.jumps]

    def conditions(self, with_earlier_cuts: bool = True) -> Conditions:
        """Call this after the last frame. A cut before the counted frames bears on them too."""
        scene, log, counted = self.scene, self.scene.motion_log, self._counted
        least = scene.contrast_map.least_contrast.astype(np.float64)
        if self.search.watched is not None:
            watched = self.search.watched.astype(np.float32)
            shares = cv2.resize(watched, least.shape[::-1], interpolation=cv2.INTER_AREA)
            least[shares < 0.5 * shares.max()] = np.nan
        cuts = (self.first + cut for cut in log.cuts)
        return Conditions(
            self.video.size,
            len(range(counted.start, min(counted.stop, self.frames_read))),
            self._detections,
            self._swamped,
            None if scene.unfit_from is None else max(self.first + scene.unfit_from, counted.start),
            log.shake_px,
            float(log.drift_px),
            log.measured / max(log.frames, 1),
            [cut for cut in cuts if counted.start * (not with_earlier_cuts) <= cut < counted.stop],
            least,
            None if log.turned_at is None else self.first + log.turned_at,
            scene.unsteady,
        )

    def warnings(self) -> Iterator[str]:
        yield from self.video.warnings
        path, jumps = self.video.path, self.jumps
        if self._failure:
            yield f"{self._failure}\nOnly the {self.frames_read} frames before it are tracked."
        if self.scene.large_jumps > 2 + (self.frames_read - self.first) / 300:
            yield (
                f"the background of {path} changes abruptly {len(jumps)} times (frames "
                f"{listing(jumps, 5)}), and animals may be missed just after each. Turn off the "
                "camera's automatic exposure and gain, and keep the light steady."
            )
