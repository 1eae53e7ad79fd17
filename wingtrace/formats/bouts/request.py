"""What the user says about a file of labels: its frame rate, and which part to read."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from wingtrace.core.errors import InputError, listing


def is_same_rate(one: float, other: float) -> bool:
    """29.97 is 30000/1001, but not 30."""
    return math.isclose(one, other, rel_tol=2e-4)


def _picked(wanted: str, names: list[str], what: str) -> str:
    alike = [name for name in names if name.casefold() == wanted.strip().casefold()]
    if wanted not in names and len(alike) != 1:
        has = f"It has {listing(map(repr, names), 30)}" if names else "It has none"
        raise InputError(f"there is no {what} '{wanted}'.", f"{has}. Check --{what}.")
    return wanted if wanted in names else alike[0]


@dataclass
class Request:
    """`heeded` collects the choices that a reader looked at, so that none is dropped silently."""

    fps: float | None = None
    observation: str | None = None
    channel: str | None = None
    instants: bool = False  # whether single frames may stand for labels
    heeded: tuple[str, ...] = ()

    def rate_for_seconds(self, stated: float | None) -> float:
        if rate := self.fps or stated:
            return rate
        raise InputError(
            "these labels are in seconds, and the file does not tell one frame rate.",
            "Give the video's with --fps.",
        )

    def rate_for_frames(self, stated: float | None) -> float | None:
        if self.fps and stated and not is_same_rate(self.fps, stated):
            raise InputError(
                f"these labels count frames at {stated:g} a second, not at {self.fps:g}.",
                "Check --fps, and that the labels were made on the video that was tracked.",
            )
        return stated

    def one_observation(self, names: Iterable[str]) -> str:
        self.heeded += ("observation",)
        known = list(dict.fromkeys(names))
        if self.observation is not None:
            return _picked(self.observation, known, "observation")
        if len(known) > 1:
            raise InputError(
                f"there are {len(known)} observations: {listing(map(repr, known), 30)}.",
                "Choose one with --observation.",
            )
        return known[0] if known else ""

    def channels(self, names: Iterable[str]) -> list[str]:
        """All of them, unless one was asked for."""
        self.heeded += ("channel",)
        known = list(dict.fromkeys(names))
        return known if self.channel is None else [_picked(self.channel, known, "channel")]

    @property
    def unheeded(self) -> list[str]:
        given = {"observation": self.observation, "channel": self.channel}
        return [name for name in given if given[name] is not None and name not in self.heeded]
