"""A wand calibration as one HTML file that needs no network."""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.calib.wand.result import WandCalibration
from wingtrace.core.arrays import Floats, is_seen, length_of, spread_evenly
from wingtrace.render.calibration_plots import camera_plot, length_plot

_MOST_DRAWN = 1500


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>\n"

    return f"<table>\n{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _corners(camera: Camera, depth: float) -> Floats:
    half = np.minimum(np.array(camera.lens.size) / 2 / np.abs(camera.lens.focal_px), 1.5)
    local = np.column_stack([np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * half, np.ones(4)])
    corners: Floats = camera.position + depth * local @ camera.rotation
    return corners


def _scene(result: WandCalibration) -> str:
    def drawn(rows: Any) -> Any:
        return result.ends[spread_evenly(np.flatnonzero(rows), _MOST_DRAWN)].round(5)

    wands = drawn(result.kept_wands)
    depth = 0.1 * float(np.median(length_of(result.rig.positions - wands.mean(axis=(0, 1)))))
    scene = {
        "cameras": [
            {
                "name": camera.name,
                "position": camera.position.round(5).tolist(),
                "corners": _corners(camera, depth).round(5).tolist(),
            }
            for camera in result.rig.cameras
        ],
        "wands": wands.tolist(),
        "rejected": drawn(np.all(is_seen(result.ends), axis=1) & ~result.kept_wands).tolist(),
        "background": drawn(~result.is_wand & result.kept.any(axis=(0, 2)))[:, 0].tolist(),
        "axis": float(f"{2 * depth:.1g}"),
    }
    return json.dumps(scene).replace("<", "\\u003c")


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
    assets, corrections = files("wingtrace.render"), result.corrections()
    doubts = "".join(f"<li>{escape(text[0].upper() + text[1:])}</li>" for text in result.warnings)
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
    rejected = _table(
        ("Points", "Row", "Action", "Reason"), (list(row.values()) for row in corrections)
    )
    return Template(assets.joinpath("report.html").read_text("utf-8")).substitute(
        source=escape(source),
        length=f"{result.length_m:g}",
        verdict=f'<ul class="doubts">{doubts}</ul>'
        if doubts
        else '<p class="clear">No check raised a doubt.</p>',
        headlines=_table(("Figure", "Value", "Meaning"), _headlines(result.summary())),
        cameras=_table(header, _camera_rows(result)),
        camera_plot=_image(camera_plot(result), "Clicks and residuals in each camera"),
        length_plot=_image(length_plot(result), "Wand length error by row"),
        rejected=rejected if corrections else "<p>None.</p>",
        scene=_scene(result),
        script=assets.joinpath("scene.js").read_text("utf-8"),
    )
