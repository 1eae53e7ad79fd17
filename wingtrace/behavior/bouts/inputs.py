"""How a model sees a recording: the keypoints that it needs, and the signals made of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wingtrace.behavior.bouts.features.keypoints import (
    LONGEST_ABSENCE_S,
    Animals,
    Skeleton,
    skeleton_of,
)
from wingtrace.behavior.bouts.features.motion import signals_of
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.core.arrays import Floats, Ints, Singles
from wingtrace.core.bouts import EVERY_TRACK


@dataclass(frozen=True, eq=False)
class Extras:
    """More features for each frame. A row of `EVERY_TRACK` holds for all animals."""

    names: Sequence[str]
    tracks: Ints
    frames: Ints
    values: Floats | Singles  # (rows, names)
    source: str = "extra"

    @property
    def is_shared(self) -> bool:
        return bool((self.tracks == EVERY_TRACK).all())

    def on(self, rows: Rows) -> dict[str, Singles]:
        order = np.lexsort((self.frames, self.tracks))
        tracks = np.full(len(rows), EVERY_TRACK) if self.is_shared else rows.tracks
        found, is_there = Rows(self.tracks[order], self.frames[order]).find(tracks, rows.frames)
        return {
            f"{self.source}: {name}": np.where(is_there, own[order[found]], np.nan).astype(
                np.float32
            )
            for name, own in zip(self.names, self.values.T, strict=True)
        }


def has_company(animals: Animals) -> bool:
    """Whether there are often several at once, not only where a tracker stumbles."""
    return len(np.unique(animals.rows.frames)) < 0.95 * len(animals.rows)


@dataclass(frozen=True)
class Senses:
    """`is_pooled` if the labels belong to a whole group, and not to one of its animals."""

    skeleton: Skeleton | None  # None if the tracks themselves are not used
    is_social: bool
    is_pooled: bool

    @classmethod
    def of(
        cls, recordings: Sequence[Animals], keypoints: Sequence[str], by_animal: bool
    ) -> "Senses":
        is_social = any(map(has_company, recordings))
        skeleton = skeleton_of(recordings, keypoints) if keypoints else None
        return cls(skeleton, is_social, is_social and not by_animal)

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Senses":
        skeleton = stored["skeleton"] and Skeleton(**stored["skeleton"])
        return cls(skeleton, stored["is_social"], stored["is_pooled"])

    def signals(self, animals: Animals, extras: Sequence[Extras] = ()) -> Signals:
        signals = Signals(animals.rows, {})
        if self.skeleton:
            signals = signals_of(animals, self.skeleton, self.is_social)
        for own in extras:
            signals = signals if own.is_shared else signals.beside(own.on(signals.rows))
        if self.is_pooled:
            signals = signals.pooled(round(LONGEST_ABSENCE_S * animals.fps))
        for own in extras:
            signals = signals.beside(own.on(signals.rows)) if own.is_shared else signals
        return signals
