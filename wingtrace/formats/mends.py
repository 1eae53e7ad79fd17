"""A person's joins, splits and deletions, kept apart from the tracks that they apply to."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wingtrace.core.arrays import Ints
from wingtrace.core.errors import InputError

DELETED = -2  # -1 is a detection of no animal, or a label of every animal
_MOST_OVERLAP = 10


@dataclass(frozen=True, order=True)
class Piece:
    """The frames [start, stop) of the machine's `track` belong to the track `becomes`."""

    start: int
    stop: int
    track: int
    becomes: int


def identity_of(tracks: Ints, frames: Ints) -> str:
    """Changes when the numbers may mean other animals; a lone animal stays itself."""
    if not len(tracks) or tracks.min() == tracks.max():
        return "one animal"
    return hashlib.sha256(np.sort(frames * 1_000_003 + tracks).data).hexdigest()


@dataclass(frozen=True)
class Mends:
    """A track that has a piece here has all of its frames here. The others are as they were."""

    pieces: Sequence[Piece] = ()

    def numbers(self, tracks: Ints, frames: Ints) -> Ints:
        """Each row's track once mended, or DELETED. Frames between pieces go with the first."""
        numbers = tracks.copy()
        rows = np.flatnonzero(np.isin(tracks, [piece.track for piece in self.pieces]))
        own, when, met = tracks[rows], frames[rows], set()
        for piece in sorted(self.pieces):
            is_in = (own == piece.track) & ((when >= piece.start) | (piece.track not in met))
            numbers[rows[is_in]] = piece.becomes
            met.add(piece.track)
        return numbers

    def spans(self, track: int, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """What remains of these frames of a machine's track: each part's track, start and stop."""
        own = [piece for piece in self.pieces if piece.track == track]
        for piece in own or [Piece(start, stop, track, track)]:
            first, after = max(start, piece.start), min(stop, piece.stop)
            if first < after and piece.becomes != DELETED:
                yield piece.becomes, first, after


@dataclass(frozen=True)
class Mender:
    """`frames_of` gives a machine's track's frames in order; `count` is above all its numbers."""

    mends: Mends
    frames_of: Callable[[int], Ints]
    count: int

    def pieces_of(self, number: int) -> list[Piece]:
        if own := sorted(piece for piece in self.mends.pieces if piece.becomes == number):
            return own
        frames = self.frames_of(number)
        if not len(frames) or any(piece.track == number for piece in self.mends.pieces):
            raise InputError(f"there is no track {number}.", "Choose one from the list.")
        return [Piece(int(frames[0]), int(frames[-1]) + 1, number, number)]

    def _cut(self, number: int, frame: int) -> tuple[list[Piece], list[Piece]]:
        """Its pieces before the frame and from it on, each trimmed to frames that it has."""
        sides: tuple[list[Piece], list[Piece]] = ([], [])
        for piece in self.pieces_of(number):
            frames = self.frames_of(piece.track)
            frames = frames[(frames >= piece.start) & (frames < piece.stop)]
            for side, own in zip(
                sides, np.split(frames, [frames.searchsorted(frame)]), strict=True
            ):
                if len(own):
                    side.append(replace(piece, start=int(own[0]), stop=int(own[-1]) + 1))
        return sides

    def _with(self, numbers: Sequence[int], *parts: tuple[Sequence[Piece], int]) -> Mends:
        kept = [piece for piece in self.mends.pieces if piece.becomes not in numbers]
        new = [replace(piece, becomes=number) for pieces, number in parts for piece in pieces]
        return Mends(sorted(kept + new))

    def deleted(self, number: int) -> Mends:
        return self._with([number], (self.pieces_of(number), DELETED))

    def split(self, number: int, frame: int) -> tuple[Mends, int]:
        """And the new number, which the track has from `frame` on."""
        before, after = self._cut(number, frame)
        if not before or not after:
            raise InputError(
                f"track {number} does not go on both before and from frame {frame}.",
                "Go to the first frame that belongs to the other animal.",
            )
        new = max([self.count, *(piece.becomes + 1 for piece in self.mends.pieces)])
        return self._with([number], (before, number), (after, new)), new

    def joined(self, one: int, other: int) -> tuple[Mends, int]:
        """And the earlier one's number, which both get. It also keeps a few frames in common."""
        if one == other:
            raise InputError("a track cannot be joined to itself.", "Choose a second one.")
        first, second = sorted((one, other), key=lambda number: self.pieces_of(number)[0])
        kept, later = self.pieces_of(first), self.pieces_of(second)
        shared = sum(
            max(min(a.stop, b.stop) - max(a.start, b.start), 0) for a in kept for b in later
        )
        dropped, later = self._cut(second, kept[-1].stop) if shared else ([], later)
        if sum(piece.stop - piece.start for piece in dropped) > _MOST_OVERLAP or not later:
            raise InputError(
                f"tracks {first} and {second} are both there in {shared} frames.",
                "If they are one animal, first split one and delete what they share.",
            )
        return self._with([one, other], ([*kept, *later], first), (dropped, DELETED)), first
