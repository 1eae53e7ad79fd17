"""Cutting endless streams of pictures into blocks, so that memory does not grow with them."""

from collections.abc import Iterable, Iterator

import numpy as np

from wingtrace.behavior.visual.encoders import Block
from wingtrace.core.arrays import Image, Ints

CORE = 192


class _Stream:
    def __init__(self, margin: int) -> None:
        self.rows: list[int] = []
        self.pictures: list[Image] = []
        self._margin, self._done = margin, 0

    @property
    def is_full(self) -> bool:
        return len(self.rows) == self._done + CORE + self._margin

    def taken(self, is_last: bool) -> tuple[Ints, Block]:
        core = range(self._done, len(self.rows) if is_last else self._done + CORE)
        taken = np.array(self.rows[core.start : core.stop]), Block(np.array(self.pictures), core)
        del self.rows[: core.stop - self._margin], self.pictures[: core.stop - self._margin]
        self._done = self._margin
        return taken


def blocks_of(
    frames: Iterable[Iterable[tuple[int, int, Image]]], margin: int
) -> Iterator[tuple[Ints, Block]]:
    """Each block, and the rows of its core, from every frame's streams, rows and pictures.

    A stream ends at the first frame that lacks it, and may begin anew later.
    """
    streams: dict[int, _Stream] = {}
    for pictures in frames:
        absent = dict(streams)
        for key, row, picture in pictures:
            stream = absent.pop(key, None) or streams.setdefault(key, _Stream(margin))
            if stream.is_full:
                yield stream.taken(is_last=False)
            stream.rows.append(row)
            stream.pictures.append(picture)
        for key in absent:
            yield streams.pop(key).taken(is_last=True)
    for stream in streams.values():
        yield stream.taken(is_last=True)
