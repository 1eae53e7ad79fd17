"""A wand calibration as one HTML file that needs no network."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from wingtrace.calib.wand.result import WandCalibration
from wingtrace.core.arrays import is_seen, spread_evenly
from wingtrace.render import page
from wingtrace.render.calibration_plots import camera_plot, length_plot
from wingtrace.render.colours import KEPT, REJECTED
from wingtrace.render.error_map import error_section
from wingtrace.render.rig_reports import timing_section

_MOST_DRAWN = 1500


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
