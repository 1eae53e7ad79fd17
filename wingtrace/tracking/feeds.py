"""One camera's detections, from a video or a table, handed out a window at a time."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from wingtrace.tracking.detection.blobs import BLOB, CONTRAST, ROLE, SIGN, SIZE, Blobs, X, Y
from wingtrace.tracking.detections import Detections


class Feed(Protocol):
    def window(self, start: int, stop: int) -> tuple[Detections, Blobs | None]:
        """Neither `start` nor `stop` may fall from one call to the next."""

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

    def __init__(self, source: Iterator[tuple[int, Blobs]], is_judged: bool = True) -> None:
        self._source, self._serial, self._is_judged = source, 0, is_judged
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
            return Detections.of_points(np.empty(0, np.int64), np.empty((0, 2))), None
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
        found = Detections(
            self._serial + np.arange(len(spots)),
            np.repeat([frame for frame, _ in self._held], counts),
            centers,
            spots[:, SIZE],
            spots[:, CONTRAST],
            spots[:, ROLE].astype(np.int64),
            keypoints=skeletons.reshape(-1, points, 2) - shifts[:, None]
            if (points := skeletons.shape[1] // 2)
            else None,
            looks=spots[:, SIGN:BLOB] if self._is_judged else None,
            shifts=shifts,
            shots=np.repeat([part.shot for part in parts], counts),
        )
        return found, blobs

    def next_frame(self, start: int) -> int | None:
        self._read_to(start)
        return next((frame for frame, _ in self._held if frame >= start), None)
