"""How a model sees a recording: the keypoints that it needs, and the signals made of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.behavior.bouts.features.animals import LONGEST_ABSENCE_S, Animals
from wingtrace.behavior.bouts.features.motion import signals_of
from wingtrace.behavior.bouts.features.signals import Signals
from wingtrace.behavior.bouts.features.skeleton import Skeleton, skeleton_of
from wingtrace.behavior.bouts.rows import Rows
from wingtrace.core.arrays import Floats, Ints, Singles
from wingtrace.core.bouts import EVERY_TRACK


@dataclass(frozen=True, eq=False)
class Extras:
    """The user's own per-frame features. A row of `EVERY_TRACK` holds for all animals."""

    names: Sequence[str]
    tracks: Ints
    frames: Ints
    values: Floats  # (rows, names)

    def on(self, rows: Rows) -> dict[str, Singles]:
        order = np.lexsort((self.frames, self.tracks))
        is_shared = bool((self.tracks == EVERY_TRACK).all())
        tracks = np.full(len(rows), EVERY_TRACK) if is_shared else rows.tracks
        found, is_there = Rows(self.tracks[order], self.frames[order]).find(tracks, rows.frames)
        return {
            f"extra: {name}": np.where(is_there, own[order[found]], np.nan).astype(np.float32)
            for name, own in zip(self.names, self.values.T, strict=True)
        }


def has_company(animals: Animals) -> bool:
    """Whether there are often several at once, not only where a tracker stumbles."""
    return len(np.unique(animals.rows.frames)) < 0.95 * len(animals.rows)


@dataclass(frozen=True)
class Senses:
    """`is_pooled` if the labels belong to a whole group, and not to one of its animals."""

    skeleton: Skeleton
    is_social: bool
    is_pooled: bool

    @classmethod
    def of(
        cls, recordings: Sequence[Animals], keypoints: Sequence[str], by_animal: bool
    ) -> "Senses":
        is_social = any(map(has_company, recordings))
        return cls(skeleton_of(recordings, keypoints), is_social, is_social and not by_animal)

    def signals(self, animals: Animals, extras: Extras | None = None) -> Signals:
        signals = signals_of(animals, self.skeleton, self.is_social)
        signals = signals.beside(extras.on(signals.rows)) if extras else signals
        return signals.pooled(round(LONGEST_ABSENCE_S * animals.fps)) if self.is_pooled else signals
