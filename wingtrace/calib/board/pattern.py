"""The printed board: where its corners are, and which of its turns look the same."""

from dataclasses import dataclass

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.errors import InputError, require_positive


@dataclass(frozen=True)
class Pattern:
    """`corners` counts the inner ones, across and down. A ChArUco board has a `marker_m`."""

    corners: tuple[int, int]
    square_m: float
    marker_m: float | None = None
    dictionary: str = ""
    inverted: bool = False
    legacy: bool = False

    def __post_init__(self) -> None:
        require_positive(self.square_m, "the side of a square")
        if not (2 + (not self.marker_m) <= min(self.corners) <= max(self.corners) <= 100):
            raise InputError(
                "this board is too small or too large.",
                "--charuco counts squares, from 3x3; --checker counts inner corners, from 3x3.",
            )
        if self.marker_m is not None and not 0.2 < self.marker_m / self.square_m < 1:
            raise InputError(
                f"a marker of {self.marker_m:g} does not suit a square of {self.square_m:g}.",
                "Give the side of each in metres; a marker is about 3/4 of its square.",
            )

    @property
    def points(self) -> Floats:
        """(corners, 3), row by row, about the board's middle."""
        x, y = np.meshgrid(*(np.arange(count) - (count - 1) / 2 for count in self.corners))
        points: Floats = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]) * self.square_m
        return points

    @property
    def symmetries(self) -> list[tuple[Ints, Floats]]:
        """For each way in which corners may be misnumbered: their order, and that turn.

        A plain board's colours would tell some apart, but not every detector heeds them.
        """
        across, down = self.corners
        quarters = [0] if self.marker_m else range(0, 4, 1 if across == down else 2)
        orders = (
            np.rot90(np.arange(across * down).reshape(down, across), q).ravel() for q in quarters
        )
        return [(order, self._turn(order)) for order in orders]

    def _turn(self, order: Ints) -> Floats:
        """What takes each corner to the one that `order` puts in its place."""
        turn = np.eye(3)
        turn[:2, :2] = np.linalg.lstsq(self.points[:, :2], self.points[order, :2], rcond=None)[0].T
        return turn.round()

    @property
    def options(self) -> str:
        """As it is given on the command line."""
        across, down = self.corners
        if not self.marker_m:
            return f"--checker {across}x{down}"
        return f"--charuco {across + 1}x{down + 1} --dictionary {self.dictionary}"
