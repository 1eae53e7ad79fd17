"""What the user may say of where and how to look in one camera's frames."""

from dataclasses import dataclass

from wingtrace.core.arrays import Image, Mask
from wingtrace.core.choices import Shade


@dataclass(frozen=True, eq=False)
class Search:
    """`watched` and `background` have the size of the frames, as they are delivered."""

    animals: Shade | None = None  # None finds both
    sensitivity: float = 1.0  # twice as much asks for half the evidence
    watched: Mask | None = None  # where animals may be
    background: Image | None = None  # the view without animals, in the frames' type
    top_view: bool = False

    @property
    def keeps_resting(self) -> bool:
        """Whether all that the background lacks is an animal, however still."""
        return self.top_view or self.background is not None
