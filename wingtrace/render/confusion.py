"""A confusion matrix as a picture."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from wingtrace.core.arrays import Floats
from wingtrace.render.figures import literal


def draw_confusion(axes: Axes, shares: Floats, classes: Sequence[str]) -> None:
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        if share >= 0.005:
            colour = "w" if share > 0.5 else "k"
            axes.text(column, row, f"{share:.0%}", ha="center", va="center", size=8, color=colour)
    names = list(map(literal, classes))
    axes.set_xticks(range(len(names)), names, rotation=30, ha="right")
    axes.set_yticks(range(len(names)), names)
