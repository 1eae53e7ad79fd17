"""The HTML reports of calibrations, and their figures."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator

from wingtrace.calib.board.calibrate import BoardFit
from wingtrace.calib.refine import PathFit
from wingtrace.calib.rig import Rig
from wingtrace.calib.uncertainty import calibration_variances, in_view, unit_covariances
from wingtrace.calib.wand.result import WandFit
from wingtrace.core.arrays import Floats, finite_median, is_seen, norm, sample_evenly
from wingtrace.core.units import metres_in
from wingtrace.render import page
from wingtrace.render.colours import KEPT_COLOUR, REJECTED_COLOUR
from wingtrace.render.figures import Figure, escape_math, figure_bytes

# More are thinned out, which keeps a report small.
_MAX_DOTS = 3000
_MAX_WANDS = 1500
_MAP_CELLS = 70  # along each side of the map of expected errors


def _image(figure: Figure, description: str) -> str:
    return page.image(figure_bytes(figure), description)


def _expected_errors(rig: Rig, points: Floats, noise_px: float) -> Floats:
    """(2, n) root mean square distances: in all, and from the calibration. NaN if seen once."""
    seeing = in_view(rig, points)
    for camera, sees in zip(rig.cameras, seeing, strict=True):  # not by a fold of the lens model
        local = points @ camera.rotation.T + camera.translation
        rays = camera.lens.rays_from_pixels(camera.project(points))
        sees &= norm(rays * local[:, 2:] - local[:, :2]) < 1e-3 * np.abs(local[:, 2])
    rows, errors = np.flatnonzero(seeing.sum(axis=0) >= 2), np.full((2, len(points)), np.nan)
    weights = seeing[:, rows].astype(np.float64)
    of_pixels = noise_px**2 * np.einsum("nii->n", unit_covariances(rig, points[rows], weights))
    of_rig = calibration_variances(rig, points[rows], weights).sum(axis=1)
    errors[:, rows] = np.sqrt([of_pixels + of_rig, of_rig]) * metres_in(rig.unit)
    return errors


def _plot_errors(rig: Rig, points: Floats, noise_px: float) -> Figure:
    middle = np.median(points, axis=0)
    # As far beyond the targets as the cameras are before them, and a little more.
    landmarks = np.vstack([rig.positions, points, middle + 1.2 * (middle - rig.positions)])
    low, high = landmarks.min(axis=0), landmarks.max(axis=0)
    room = np.maximum(0.05 * (high - low).max(), (0.6 * (high - low).max() - (high - low)) / 2)
    ticks = np.linspace(low - room, high + room, _MAP_CELLS)
    along = int((high - low)[:2].argmax())
    usual = finite_median(_expected_errors(rig, points, noise_px)[0]) * 1000
    usual = usual if usual > 0 else 1.0
    figure, scale = Figure((11, 4.2), layout="constrained"), LogNorm(usual / 3, usual * 15)
    for axes, up in zip(figure.subplots(1, 2), (1 - along, 2), strict=True):
        grid = np.tile(middle, (_MAP_CELLS, _MAP_CELLS, 1))
        grid[..., along], grid[..., up] = np.meshgrid(ticks[:, along], ticks[:, up])
        errors = _expected_errors(rig, grid.reshape(-1, 3), noise_px)[0].reshape(grid.shape[:2])
        mesh = axes.pcolormesh(*ticks.T[[along, up]], 1000 * errors, norm=scale, cmap="YlOrRd")
        axes.plot(points[:, along], points[:, up], ".", color="0.25", markersize=1.5)
        axes.plot(rig.positions[:, along], rig.positions[:, up], "ks", markersize=5)
        for name, place in zip(rig.names, rig.positions, strict=True):
            axes.annotate(f" {escape_math(name)}", place[[along, up]], fontsize=8, va="bottom")
        labels = [f"{axis}, {rig.unit or 'm'}" for axis in "xyz"]
        axes.set(xlabel=labels[along], ylabel=labels[up], aspect="equal")
    bar = figure.colorbar(mesh, ax=figure.axes, label="expected error, mm", extend="both")
    bar.ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    bar.ax.minorticks_off()
    return figure


def _error_section(rig: Rig, points: Floats, noise_px: float) -> str:
    """`points` are the (n, 3) targets that the rig was calibrated with."""
    points = points[sample_evenly(np.flatnonzero(is_seen(points)), 600)]
    toward = np.median(points, axis=0) - rig.positions.mean(axis=0)
    places = {"Among the targets": points, "Twice as far": points + toward}
    rows = [
        [name, *(f"{1000 * finite_median(values):.3g} mm" for values in errors)]
        for name, place in places.items()
        if np.isfinite((errors := _expected_errors(rig, place, noise_px))[0]).any()
    ]
    known = "alone: the rig has no covariance" if rig.doubt is None else "and from the calibration"
    figure = _plot_errors(rig, points, noise_px)
    return page.section(
        "Expected error",
        f"The root mean square error of a point, from a noise of {noise_px:.2f} px {known}. The "
        "slices go through the middle of the targets (dots), and are blank where fewer than two "
        "cameras look." + " Millimetres suppose a rig in metres." * (not rig.unit),
        _image(figure, "The expected error from above and from the side"),
        page.table(("Where", "In all", "From the calibration"), rows),
    )


def plot_residuals(result: WandFit) -> Figure:
    """Each camera's image with its clicks, and the direction of their residuals."""
    across = min(len(result.rig), 3 if len(result.rig) != 4 else 2)
    down = -(-len(result.rig) // across)
    width, height = result.rig.cameras[0].lens.size
    figure = Figure(
        (10, down * (9 / across * min(height / width, 1.5) + 0.6)), layout="constrained"
    )
    figures, testable = result.camera_figures(), result.testable
    for index, camera in enumerate(result.rig.cameras):
        axes, (width, height) = figure.add_subplot(down, across, index + 1), camera.lens.size
        pixels = result.pixels[index].reshape(-1, 2)
        kept = sample_evenly(np.flatnonzero(result.kept[index]), _MAX_DOTS)
        misses = camera.project(result.ends.reshape(-1, 3)[kept]) - pixels[kept]
        gain = float(f"{0.025 * width / max(figures[index]['error_px'], 0.01):.1g}")
        in_pixels: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
        axes.quiver(*pixels[kept].T, *(gain * misses).T, color="0.55", width=0.003, **in_pixels)
        axes.plot(*pixels[kept].T, ".", color=KEPT_COLOUR, markersize=3)
        rejected = result.pixels[index][testable[index] & ~result.kept[index]]
        axes.plot(*rejected.T, "x", color=REJECTED_COLOUR, markersize=4)
        axes.set(xlim=(0, width), ylim=(height, 0), aspect="equal")
        axes.set_title(
            f"{escape_math(camera.name)}: residuals drawn {gain:g} times longer", fontsize=9
        )
        axes.tick_params(labelsize=7)
    return figure


def _plot_lengths(result: WandFit) -> Figure:
    """Every wand's length error by row; rejected ones that are off the scale sit at its edge."""
    figure = Figure(figsize=(10, 3), layout="constrained")
    by_row, spread = figure.subplots(1, 2, width_ratios=(3, 1), sharey=True)
    rows, kept = np.arange(len(result.lengths_m)) + 1, result.kept_wands
    fitted = 100 * (result.lengths_m / result.length_m - 1)
    held_out = 100 * (result.held_out_lengths_m / result.length_m - 1)
    edge = max(1.5 * float(np.nanmax(np.abs([fitted[kept], held_out[kept]]))), 0.01)
    rejected = result.measurable_wands & ~kept
    by_row.axhline(0, color="0.8", linewidth=1)
    by_row.plot(rows[kept], fitted[kept], ".", color=KEPT_COLOUR, label="kept")
    rings: dict[str, Any] = {"fillstyle": "none", "markersize": 5, "markeredgewidth": 0.5}
    by_row.plot(rows[kept], held_out[kept], "o", color="0.4", label="held out", **rings)
    by_row.plot(
        rows[rejected],
        fitted[rejected].clip(-edge, edge),
        "x",
        color=REJECTED_COLOUR,
        label="rejected",
    )
    by_row.set(xlabel="row", ylabel="length error, %", ylim=(-1.08 * edge, 1.08 * edge))
    by_row.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper left", ncols=3, frameon=False)
    spread.hist(
        fitted[kept], np.linspace(-edge, edge, 30), orientation="horizontal", color=KEPT_COLOUR
    )
    spread.set(xlabel="wands")
    return figure


def _scene(result: WandFit) -> str:
    def drawn(rows: Any) -> Any:
        return result.ends[sample_evenly(np.flatnonzero(rows), _MAX_WANDS)]

    rejected = np.all(is_seen(result.ends), axis=1) & ~result.kept_wands
    lines = [(ends, KEPT_COLOUR) for ends in drawn(result.kept_wands)]
    lines += [(ends, REJECTED_COLOUR) for ends in drawn(rejected)]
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


def _camera_rows(result: WandFit) -> Iterable[Sequence[object]]:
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


def wand_report(result: WandFit, source: str, warnings: Sequence[str]) -> str:
    corrections = result.corrections()
    header = ("Camera", "Residual, px", "Clicks", "Rejected", "Coverage")
    unit = result.rig.unit or "m"
    of_camera = ("Focal, px", "Centre, px", "Distortion", f"Position, {unit}")
    rejected = page.table(
        ("Points", "Row", "Action", "Reason"), (list(row.values()) for row in corrections)
    )
    return page.page(
        "Wand calibration",
        f"{source}, with a wand of {result.length_m / metres_in(unit):g} {unit}",
        warnings,
        page.table(("Figure", "Value", "Meaning"), _headlines(result.figures())),
        page.section(
            "The rig in 3D",
            "Drag to turn, scroll to zoom. Kept wands are blue, rejected ones red, background "
            "points grey.",
            _scene(result),
        ),
        _error_section(result.rig, result.ends[result.kept_wands].reshape(-1, 3), result.noise_px),
        _timing_section(result.camera_figures()),
        page.section(
            "Residuals and coverage per camera",
            "Coverage is the share of the image that the kept clicks span; the lens is unchecked "
            "outside it. Crosses are rejected clicks.",
            page.table(header + of_camera, _camera_rows(result)),
            _image(plot_residuals(result), "Clicks and residuals in each camera"),
        ),
        page.section("Wand lengths", "", _image(_plot_lengths(result), "Wand length error by row")),
        page.section(
            "Rejected and mended rows",
            "Rows count from 1, below the header. A mended row had its ends put right, or lost "
            "only the wrong clicks.",
            rejected if corrections else "<p>None.</p>",
        ),
    )


def _timing_section(cameras: Sequence[Mapping[str, Any]]) -> str:
    """The table of timings, or nothing if the cameras are in step."""

    def shown(camera: Mapping[str, Any], key: str) -> str:
        sigma = camera[f"{key}_sigma"]
        return f"{camera[key]:.3f}" + f" ± {sigma:.3f}" * bool(sigma > 0)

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


def plot_coverage(rig: Rig, pixels: Floats) -> Figure:
    """Each camera's image, with its (cameras, ..., 2) pixels as dots."""
    across = min(len(rig), 4)
    down = -(-len(rig) // across)
    figure = Figure((11, 2.6 * down), layout="constrained")
    for index, camera in enumerate(rig.cameras):
        axes, (width, height) = figure.add_subplot(down, across, index + 1), camera.lens.size
        view = pixels[index].reshape(-1, 2)
        dots = view[sample_evenly(np.flatnonzero(is_seen(view)), _MAX_DOTS)]
        axes.plot(*dots.T, ".", color=KEPT_COLOUR, markersize=2)
        axes.set(xlim=(0, width), ylim=(height, 0), aspect="equal", xticks=[], yticks=[])
        axes.set_title(escape_math(camera.name))
    return figure


def _coverage(rig: Rig, pixels: Floats) -> str:
    return _image(plot_coverage(rig, pixels), "Where in each image the points lie")


def board_report(result: BoardFit, warnings: Sequence[str]) -> str:
    fit, rig = result.rig.metadata["fit"], result.rig
    rows = (
        [
            row["name"],
            f"{row['error_px']:.2f}",
            row["frames"],
            f"{row['clicks']} / {row['rejected_clicks']}",
            f"{row['coverage']:.0%}",
            f"{row['focal_px']:.1f} ± {row['focal_sigma_percent']:.2f}%",
            ", ".join(f"{value:.1f}" for value in camera.lens.center_px),
            ", ".join(f"{value:.3g}" for value in camera.lens.distortion),
        ]
        for camera, row in zip(rig.cameras, fit["cameras"], strict=True)
    )
    header = ("Camera", "Residual px", "Frames", "Corners kept / rejected", "Coverage")
    table = page.table((*header, "Focal px", "Centre px", "Distortion"), rows)
    note = "A lens is unchecked where the board never went."
    parts = [page.section("Cameras", note, table, _coverage(rig, result.pixels))]
    if len(result.points):
        boards = result.points[sample_evenly(np.arange(len(result.points)), 100)]
        corners = boards.reshape(-1, 3)
        scene = page.scene(
            rig, [(board[[0, -1]], KEPT_COLOUR) for board in boards], corners[:_MAX_DOTS]
        )
        note = "Drag to turn, scroll to zoom. Lines are the boards' diagonals."
        parts.append(page.section("The rig in 3D", note, scene))
        parts.append(_error_section(rig, corners, fit["noise_px"]))
    side = f"{fit['square_m'] / metres_in(rig.unit):g} {rig.unit or 'm'}"
    subtitle = f"{fit['board']}, with squares of {side}"
    return page.page("Board calibration", subtitle, warnings, *parts)


def refinement_report(result: PathFit, warnings: Sequence[str]) -> str:
    fit, rig = result.rig.metadata["refined"], result.rig
    rows = (
        [
            row["name"] + " (moved)" * row["moved"],
            row["points"],
            *(f"{row[key]:.2f}" for key in ("error_before_px", "error_px", "turned_deg")),
            f"{row['shifted']:.3g}",
        ]
        for row in fit["cameras"]
    )
    header = ("Camera", "Points", "Residual before, px", "After", "Turned, degrees")
    table = page.table((*header, f"Shifted, {rig.unit or 'm'}"), rows)
    return page.page(
        "Refined rig",
        f"from {fit['points']} points on animals; geometry fitted: {fit['fitted']}",
        warnings,
        page.section("Cameras", "Residuals are medians.", table, _coverage(rig, result.pixels)),
        _timing_section(fit["cameras"]),
        _error_section(rig, result.points, fit["noise_px"]),
    )
