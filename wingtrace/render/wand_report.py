"""A wand calibration as one HTML file that needs no network.

The figures of a wand calibration's report.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from wingtrace.calib.wand.result import WandCalibration
from wingtrace.core.arrays import is_seen, spread_evenly
from wingtrace.render import page
from wingtrace.render.colours import KEPT, REJECTED
from wingtrace.render.error_map import error_section
from wingtrace.render.figures import Figure, figure_bytes, literal
from wingtrace.render.rig_reports import timing_section

_MOST_CLICKS = 3000

_MOST_DRAWN = 1500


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


def _scene(result: WandCalibration) -> str:
    def drawn(rows: Any) -> Any:
        return result.ends[spread_evenly(np.flatnonzero(rows), _MOST_DRAWN)]

    rejected = np.all(is_seen(result.ends), axis=1) & ~result.kept_wands
    lines = [(ends, KEPT) for ends in drawn(result.kept_wands)]
    lines += [(ends, REJECTED) for ends in drawn(rejected)]
    dots = drawn(~result.is_wand & result.kept.any(axis=(0, 2)))[:, 0]
    return page.scene(result.rig, lines, dots)


def _headlines(fit: dict[str, Any]) -> Iterable[tuple[str, str, str]]:
    yield (
        "Wand score",
        f"{fit['wand_score_percent']:.2f}%",
        "Scatter of the kept lengths, as in easyWand. About 1% or less is good.",
    )
    yield (
        "Cross-validated wand error",
        f"{fit['held_out_error_percent']:.2f}%",
        "Each length, measured by a rig refitted without it (five folds).",
    )
    yield (
        "Wand positions kept",
        f"{fit['wand_pairs_kept']} of {fit['wand_pairs']}",
        "Of those with both ends in two cameras.",
    )
    yield (
        "Reprojection error",
        f"{fit['error_px']:.2f} px",
        "Root mean square. A small one alone proves little.",
    )
    yield (
        "Uncertainty of the rig",
        f"{fit['length_uncertainty_percent']:.2f}%",
        "What it adds to a length in or near the wand's volume.",
    )
    yield (
        "Angle between rays",
        f"{fit['ray_angle_deg']:.0f}°",
        "The narrower it is, the less sure is depth.",
    )
    yield (
        "Lens terms fitted",
        ", ".join(fit["lens_terms"]) or "none",
        "The others keep their starting values.",
    )
    yield "Alignment", fit["alignment"], "What sets the origin and the axes."
    if "gravity_m_s2" in fit:
        yield (
            "Fitted g",
            f"{fit['gravity_m_s2']:.2f} m/s²",
            "Should be 9.81. It checks the wand's length and the frame rate.",
        )


def _camera_rows(result: WandCalibration) -> Iterable[Sequence[object]]:
    for camera, figures in zip(result.rig.cameras, result.camera_figures(), strict=True):
        yield (
            camera.name,
            f"{figures['error_px']:.2f}",
            figures["clicks"],
            figures["rejected_clicks"],
            f"{figures['coverage']:.0%}",
            f"{figures['focal_px']:.1f}",
            ", ".join(f"{value:.1f}" for value in camera.lens.center_px),
            ", ".join(f"{value:.3g}" for value in camera.lens.distortion),
            ", ".join(f"{value:.2f}" for value in camera.position),
        )


def wand_report(result: WandCalibration, source: str) -> str:
    corrections = result.corrections()
    header = (
        "Camera",
        "Residual, px",
        "Clicks",
        "Rejected",
        "Coverage",
        "Focal, px",
        "Centre, px",
        "Distortion",
        "Position, m",
    )
    rejected = page.table(
        ("Points", "Row", "Action", "Reason"), (list(row.values()) for row in corrections)
    )
    return page.page(
        "Wand calibration",
        f"{source}, with a wand of {result.length_m:g} m",
        result.warnings,
        page.table(("Figure", "Value", "Meaning"), _headlines(result.summary())),
        page.section(
            "The rig in 3D",
            "Drag to turn, scroll to zoom. Kept wands are blue, rejected ones red, background "
            "points grey.",
            _scene(result),
        ),
        error_section(result.rig, result.ends[result.kept_wands].reshape(-1, 3), result.noise_px),
        timing_section(result.camera_figures()),
        page.section(
            "Residuals and coverage per camera",
            "Coverage is the share of the image that the kept clicks span; the lens is unchecked "
            "outside it. Crosses are rejected clicks.",
            page.table(header, _camera_rows(result)),
            page.image(camera_plot(result), "Clicks and residuals in each camera"),
        ),
        page.section(
            "Wand lengths", "", page.image(length_plot(result), "Wand length error by row")
        ),
        page.section(
            "Rejected and mended rows",
            "Rows count from 1, below the header. A mended row had its ends put right, or lost "
            "only the wrong clicks.",
            rejected if corrections else "<p>None.</p>",
        ),
    )
