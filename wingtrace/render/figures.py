"""matplotlib figures that need no display, and that save as the same bytes every time."""

import io
from collections.abc import Sequence

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError

_UNDATED: dict[str, dict[str, None]] = {
    "png": {},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook, although pyplot has never heard of it."""

    def _repr_png_(self) -> bytes:
        return figure_bytes(self)


def figure_bytes(figure: matplotlib.figure.Figure, suffix: str = ".png") -> bytes:
    kind = suffix.casefold().lstrip(".")
    if kind not in _UNDATED:
        raise InputError(
            f"a plot cannot be saved as '{suffix}'.", "End its name in .png, .svg or .pdf."
        )
    data = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "wingtrace"}):
        figure.savefig(data, format=kind, dpi=110, metadata=_UNDATED[kind])
    return data.getvalue()


def escape_math(text: str) -> str:
    """A name that matplotlib will not take for mathematics."""
    return text.replace("$", r"\$")


def draw_confusion(axes: Axes, shares: Floats, classes: Sequence[str]) -> None:
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(shares):
        if share >= 0.005:
            colour = "w" if share > 0.5 else "k"
            axes.text(column, row, f"{share:.0%}", ha="center", va="center", size=8, color=colour)
    names = list(map(escape_math, classes))
    axes.set_xticks(range(len(names)), names, rotation=30, ha="right")
    axes.set_yticks(range(len(names)), names)
