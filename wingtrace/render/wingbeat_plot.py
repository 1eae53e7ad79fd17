"""Each track's signal beside its spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from wingtrace.core.arrays import Floats
from wingtrace.render.colours import KEPT, REJECTED
from wingtrace.render.figures import figure_bytes, literal


@dataclass(frozen=True, eq=False)
class Panel:
    """Rates are cycles a frame. Without a beat, `rate` is NaN and `wave` may be empty."""

    title: str
    first: int
    wave: Floats
    gliding: Floats  # 1 in those rows
    rates: Floats
    power: Floats
    rate: float


def wingbeat_plot(panels: Sequence[Panel], fps: float | None, suffix: str = ".png") -> bytes:
    figure, scale = (
        Figure(figsize=(9.5, 0.6 + 1.5 * max(len(panels), 1)), layout="constrained"),
        fps or 1.0,
    )
    rows = figure.subplots(max(len(panels), 1), 2, width_ratios=(2, 1), squeeze=False)
    for (signal, spectrum), panel in zip(rows, panels, strict=False):
        time = (panel.first + np.arange(len(panel.wave))) / scale
        signal.plot(time, panel.wave, color=KEPT, linewidth=1)
        if len(time):
            signal.fill_between(
                time,
                0,
                1,
                where=panel.gliding == 1,
                color="0.9",
                transform=signal.get_xaxis_transform(),
            )
        signal.set_title(literal(panel.title), loc="left", fontsize=9)
        spectrum.plot(scale * panel.rates, np.sqrt(panel.power), color=KEPT, linewidth=1)
        spectrum.axvline(scale * panel.rate, color=REJECTED, linewidth=0.8)
        spectrum.set_xlim(0, scale * np.fmin(5 * panel.rate, 0.5))
        for axes in (signal, spectrum):
            axes.set_yticks([])
    rows[-1, 0].set_xlabel("Seconds (glides are grey)" if fps else "Frame (glides are grey)")
    rows[-1, 1].set_xlabel("Hz" if fps else "Cycles a frame")
    return figure_bytes(figure, suffix)
