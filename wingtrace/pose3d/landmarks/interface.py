"""What every landmark method takes and gives."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

from wingtrace.core.arrays import Image
from wingtrace.core.landmarks import Labelled, Peaks
from wingtrace.core.state import State


@dataclass(frozen=True, eq=False)
class Training:
    """The terms of one training run.

    A method ends within `minutes`, and soon after `should_stop()`, with the best that it has.
    `steps` replaces the clock for networks, which makes their result repeatable. Networks also
    hand their state to `checkpoint` now and then, and go on from the one in `resume`.
    """

    minutes: float
    steps: int | None = None
    seed: int = 0
    options: Mapping[str, Any] = field(default_factory=dict)
    resume: State | None = None
    progress: Callable[[str], None] = lambda _: None
    should_stop: Callable[[], bool] = lambda: False
    checkpoint: Callable[[State], None] = lambda _: None


class Finder(Protocol):
    """Images are 8-bit, grey or BGR."""

    @classmethod
    def trained(cls, labelled: Labelled, training: Training) -> Self: ...

    @classmethod
    def restored(cls, state: State) -> Self: ...

    def state(self) -> State:
        """Its settings hold `held_out_px`, the mean error on images kept out of a fit, or None."""

    def find(self, images: Iterable[Image]) -> Iterator[Peaks]:
        """The peaks of all images in order, a few images at a time."""
