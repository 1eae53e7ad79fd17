"""What a user chooses about a detector of starts."""

from dataclasses import dataclass

from wingtrace.core.choices import Loss, OnsetMethod
from wingtrace.core.errors import InputError, require_positive, require_seed

MOST_TOLERANCE = 10_000


def require_tolerance(frames: int) -> None:
    if not 1 <= frames <= MOST_TOLERANCE:
        raise InputError(f"--tolerance is {frames}.", f"Give 1 to {MOST_TOLERANCE} frames.")


def require_threshold(score: float | None) -> None:
    if score is not None and not 0 < score < 1:
        raise InputError(f"--threshold is {score:g}.", "Give one between 0 and 1.")


@dataclass(frozen=True)
class Settings:
    """None leaves a choice to the method, or to the data."""

    method: OnsetMethod = OnsetMethod.BLEND
    loss: Loss | None = None
    tolerance: int = 10
    hidden: int | None = None
    steps: int | None = None
    threshold: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_tolerance(self.tolerance)
        require_positive(self.steps, "--steps")
        if self.hidden is not None and not 2 <= self.hidden <= 2048:
            raise InputError(f"--hidden is {self.hidden}.", "Give 2 to 2048 units.")
        require_threshold(self.threshold)
        if self.method is OnsetMethod.TREES and (self.loss or self.hidden or self.steps):
            raise InputError("trees have no --loss, --hidden or --steps.", "Leave them out.")
        require_seed(self.seed)

    @property
    def is_recurrent(self) -> bool:
        return self.method in (OnsetMethod.LSTM, OnsetMethod.FORWARD_LSTM)

    @property
    def chosen_loss(self) -> Loss:
        return self.loss or (Loss.WASSERSTEIN if self.is_recurrent else Loss.ENTROPY)

    @property
    def units(self) -> int:
        return self.hidden or (256 if self.is_recurrent else 48)

    @property
    def stride(self) -> int:
        """Frames in a cell. Five cells or more span the tolerance."""
        return max(self.tolerance // 5, 1)
