"""The figures of a wand calibration's report."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from wingtrace.calib.wand.result import WandCalibration
from wingtrace.core.arrays import spread_evenly
from wingtrace.render.colours import KEPT, REJECTED
from wingtrace.render.figures import figure_bytes, literal

_MOST_CLICKS = 3000


def camera_plot(result: WandCalibration) -> bytes:
    """Each camera's image with its clicks, and the direction of their residuals."""
    across = min(len(result.rig), 3 if len(result.rig) != 4 else 2)
    down = -(-len(result.rig) // across)
    width, height = result.rig.cameras[0].lens.size
    figure = Figure(
        figsize=(10, down * (9 / across * min(height / width, 1.5) + 0.6)), layout="constrained"
    )
    figures, testable = result.camera_figures(), result.testable
    for index, camera in enumerate(result.rig.cameras):
        axes, (width, height) = figure.add_subplot(down, across, index + 1), camera.lens.size
        pixels = result.pixels[index].reshape(-1, 2)
        kept = spread_evenly(np.flatnonzero(result.kept[index]), _MOST_CLICKS)
        misses = camera.project(result.ends.reshape(-1, 3)[kept]) - pixels[kept]
        gain = float(f"{0.025 * width / max(figures[index]['error_px'], 0.01):.1g}")
        axes.quiver(
            *pixels[kept].T,
            *(gain * misses).T,
            angles="xy",
            scale_units="xy",
            scale=1,
            color="0.55",
            width=0.003,
        )
        axes.plot(*pixels[kept].T, ".", color=KEPT, markersize=3)
        axes.plot(
            *result.pixels[index][testable[index] & ~result.kept[index]].T,
            "x",
            color=REJECTED,
            markersize=4,
        )
        axes.set(xlim=(0, width), ylim=(height, 0), aspect="equal")
        axes.set_title(f"{literal(camera.name)}: residuals drawn {gain:g} times longer", fontsize=9)
        axes.tick_params(labelsize=7)
    return figure_bytes(figure)


def length_plot(result: WandCalibration) -> bytes:
    """Every wand's length error by row; rejected ones that are off the scale sit at its edge."""
    figure = Figure(figsize=(10, 3), layout="constrained")
    by_row, spread = figure.subplots(1, 2, width_ratios=(3, 1), sharey=True)
    rows, kept = np.arange(len(result.lengths_m)) + 1, result.kept_wands
    fitted, held_out = (
        100 * (lengths / result.length_m - 1)
        for lengths in (result.lengths_m, result.held_out_lengths_m)
    )
    edge = max(1.5 * float(np.nanmax(np.abs([fitted[kept], held_out[kept]]))), 0.01)
    rejected = result.measurable_wands & ~kept
    by_row.axhline(0, color="0.8", linewidth=1)
    by_row.plot(rows[kept], fitted[kept], ".", color=KEPT, label="kept")
    by_row.plot(
        rows[kept],
        held_out[kept],
        "o",
        color="0.4",
        fillstyle="none",
        markersize=5,
        markeredgewidth=0.5,
        label="held out",
    )
    by_row.plot(
        rows[rejected], fitted[rejected].clip(-edge, edge), "x", color=REJECTED, label="rejected"
    )
    by_row.set(xlabel="row", ylabel="length error, %", ylim=(-1.08 * edge, 1.08 * edge))
    by_row.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper left", ncols=3, frameon=False)
    spread.hist(fitted[kept], np.linspace(-edge, edge, 30), orientation="horizontal", color=KEPT)
    spread.set(xlabel="wands")
    return figure_bytes(figure)
