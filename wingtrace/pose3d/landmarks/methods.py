"""What every landmark method takes and gives, and the table of the methods."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Protocol, Self

from wingtrace.core.arrays import Image
from wingtrace.core.choices import LandmarkMethod
from wingtrace.core.errors import needing_extra
from wingtrace.core.landmarks import LabelledImages, Peaks
from wingtrace.core.state import ModelState

_FINDERS = {
    LandmarkMethod.HEATMAP: ("networks.heatmap", "HeatmapFinder"),
    LandmarkMethod.VGG: ("networks.vgg", "VggFinder"),
    LandmarkMethod.PARTS: ("parts.training", "PartsFinder"),
    LandmarkMethod.MIXTURE: ("parts.training", "MixtureFinder"),
}


@dataclass(frozen=True, eq=False)
class Training:
    """The budget, options and callbacks of one training run.

    A method ends within `minutes`, and soon after `should_stop()`, with the best that it has.
    `steps` replaces the clock for networks, which makes their result repeatable. Networks also
    hand their state to `checkpoint` now and then, and go on from the one in `resume`.
    """

    minutes: float
    steps: int | None = None
    seed: int = 0
    options: Mapping[str, Any] = field(default_factory=dict)
    resume: ModelState | None = None
    progress: Callable[[str], None] = lambda _: None
    should_stop: Callable[[], bool] = lambda: False
    checkpoint: Callable[[ModelState], None] = lambda _: None


class LandmarkFinder(Protocol):
    """A trained landmark method. Images are 8-bit, grey or BGR."""

    @classmethod
    def trained(cls, labelled: LabelledImages, training: Training) -> Self: ...

    @classmethod
    def from_state(cls, state: ModelState) -> Self: ...

    def state(self) -> ModelState:
        """Return what to store. The setting `held_out_px` is the mean held-out error, or None."""

    def find(self, images: Iterable[Image]) -> Iterator[Peaks]:
        """Yield the peaks of all images in order, a few images at a time."""


def import_finder(method: LandmarkMethod) -> type[LandmarkFinder]:
    """Import a method only when it is asked for, since torch may be absent."""
    module, name = _FINDERS[method]
    with needing_extra("nn", str(method), '`method="parts"`'):
        finder: type[LandmarkFinder] = getattr(
            import_module(f"wingtrace.pose3d.landmarks.{module}"), name
        )
    return finder
