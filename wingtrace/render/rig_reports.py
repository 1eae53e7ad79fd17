"""The reports of a board's calibration and of a refinement, and the timing that all may have."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wingtrace.calib.board.calibrate import BoardCalibration
from wingtrace.calib.refine import Refinement
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, is_seen, spread_evenly
from wingtrace.render import page
from wingtrace.render.colours import KEPT
from wingtrace.render.error_map import error_section
from wingtrace.render.figures import Figure, figure_bytes, literal


def timing_section(cameras: Sequence[Mapping[str, Any]]) -> str:
    """Empty if the cameras are in step."""

    def shown(own: Mapping[str, Any], key: str) -> str:
        return f"{own[key]:.3f}" + f" ± {own[f'{key}_sigma']:.3f}" * bool(own[f"{key}_sigma"] > 0)

    if "offset" not in cameras[0]:
        return ""
    rows = (
        [c["name"], shown(c, "offset"), f"{c['rate']:.6f}", shown(c, "readout")] for c in cameras
    )
    return page.section(
        "Timing",
        "In each camera's own frames. Offsets hold only until a camera is stopped; rates and "
        "readouts stay.",
        page.table(("Camera", "Offset", "Frames for one common frame", "Readout"), rows),
    )


def _coverage(rig: Rig, pixels: Floats) -> str:
    across = min(len(rig), 4)
    figure = Figure((11, 2.6 * -(-len(rig) // across)), layout="constrained")
    for place, (camera, own) in enumerate(
        zip(rig.cameras, pixels.reshape(len(rig), -1, 2), strict=True), 1
    ):
        axes, (width, height) = (
            figure.add_subplot(-(-len(rig) // across), across, place),
            camera.lens.size,
        )
        axes.plot(
            *own[spread_evenly(np.flatnonzero(is_seen(own)), 3000)].T, ".", color=KEPT, markersize=2
        )
        axes.set(
            xlim=(0, width),
            ylim=(height, 0),
            aspect="equal",
            title=literal(camera.name),
            xticks=[],
            yticks=[],
        )
    return page.image(figure_bytes(figure), "Where in each image the points lie")


def board_report(result: BoardCalibration) -> str:
    fit, rig = result.rig.metadata["fit"], result.rig
    rows = (
        [
            own["name"],
            f"{own['error_px']:.2f}",
            own["frames"],
            f"{own['clicks']} / {own['rejected_clicks']}",
            f"{own['coverage']:.0%}",
            f"{own['focal_px']:.1f} ± {own['focal_sigma_percent']:.2f}%",
            ", ".join(f"{value:.1f}" for value in camera.lens.center_px),
            ", ".join(f"{value:.3g}" for value in camera.lens.distortion),
        ]
        for camera, own in zip(rig.cameras, fit["cameras"], strict=True)
    )
    header = (
        "Camera,Residual px,Frames,Corners kept / rejected,Coverage,Focal px,Centre px,Distortion"
    )
    note = "A lens is unchecked where the board never went."
    parts = [
        page.section(
            "Cameras", note, page.table(header.split(","), rows), _coverage(rig, result.pixels)
        )
    ]
    if len(result.points):
        points = result.points[spread_evenly(np.arange(len(result.points)), 100)]
        parts += [
            page.section(
                "The rig in 3D",
                "Drag to turn, scroll to zoom. Lines are the boards' diagonals.",
                page.scene(
                    rig, [(own[[0, -1]], KEPT) for own in points], points.reshape(-1, 3)[:3000]
                ),
            ),
            error_section(rig, points.reshape(-1, 3), fit["noise_px"]),
        ]
    subtitle = f"{fit['board']}, with squares of {fit['square_m']:g} m"
    return page.page("Board calibration", subtitle, result.warnings, *parts)


def refinement_report(result: Refinement) -> str:
    fit, rig = result.rig.metadata["refined"], result.rig
    rows = (
        [
            own["name"] + " (moved)" * own["moved"],
            own["points"],
            *(f"{own[key]:.2f}" for key in ("error_before_px", "error_px", "turned_deg")),
            f"{own['shifted']:.3g}",
        ]
        for own in fit["cameras"]
    )
    header = ("Camera", "Points", "Residual before, px", "After", "Turned, degrees", "Shifted")
    return page.page(
        "Refined rig",
        f"from {fit['points']} points on animals; geometry fitted: {fit['fitted']}",
        result.warnings,
        page.section(
            "Cameras",
            "Residuals are medians.",
            page.table(header, rows),
            _coverage(rig, result.pixels),
        ),
        timing_section(fit["cameras"]),
        error_section(rig, result.points, fit["noise_px"]),
    )
