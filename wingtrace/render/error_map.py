"""The error that a rig's points can be expected to have, over the volume that it sees."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, LogLocator

from wingtrace.calib.rig import Rig
from wingtrace.calib.uncertainty import calibration_variances, in_view, unit_covariances
from wingtrace.core.arrays import Floats, finite_median, is_seen, length_of, spread_evenly
from wingtrace.render import page
from wingtrace.render.figures import Figure, figure_bytes, literal

_STEPS = 70


def expected_errors(rig: Rig, points: Floats, noise_px: float) -> Floats:
    """(2, n) root mean square distances: in all, and from the calibration. NaN if seen once."""
    seeing = in_view(rig, points)
    for camera, sees in zip(rig.cameras, seeing, strict=True):  # not by a fold of the lens model
        local = points @ camera.rotation.T + camera.translation
        rays = camera.lens.rays_from_pixels(camera.project(points))
        sees &= length_of(rays * local[:, 2:] - local[:, :2]) < 1e-3 * np.abs(local[:, 2])
    rows, errors = np.flatnonzero(seeing.sum(axis=0) >= 2), np.full((2, len(points)), np.nan)
    weights = seeing[:, rows].astype(np.float64)
    of_pixels = noise_px**2 * np.einsum("nii->n", unit_covariances(rig, points[rows], weights))
    of_rig = calibration_variances(rig, points[rows], weights).sum(axis=1)
    errors[:, rows] = np.sqrt([of_pixels + of_rig, of_rig])
    return errors


def _plot(rig: Rig, points: Floats, noise_px: float) -> bytes:
    middle = np.median(points, axis=0)
    # As far beyond the targets as the cameras are before them, and a little more.
    landmarks = np.vstack([rig.positions, points, middle + 1.2 * (middle - rig.positions)])
    low, high = landmarks.min(axis=0), landmarks.max(axis=0)
    room = np.maximum(0.05 * (high - low).max(), (0.6 * (high - low).max() - (high - low)) / 2)
    ticks = np.linspace(low - room, high + room, _STEPS)
    along = int((high - low)[:2].argmax())
    usual = finite_median(expected_errors(rig, points, noise_px)[0]) * 1000
    usual = usual if usual > 0 else 1.0
    figure, norm = Figure((11, 4.2), layout="constrained"), LogNorm(usual / 3, usual * 15)
    for axes, up in zip(figure.subplots(1, 2), (1 - along, 2), strict=True):
        grid = np.tile(middle, (_STEPS, _STEPS, 1))
        grid[..., along], grid[..., up] = np.meshgrid(ticks[:, along], ticks[:, up])
        errors = 1000 * expected_errors(rig, grid.reshape(-1, 3), noise_px)[0].reshape(_STEPS, -1)
        mesh = axes.pcolormesh(ticks[:, along], ticks[:, up], errors, norm=norm, cmap="YlOrRd")
        axes.plot(points[:, along], points[:, up], ".", color="0.25", markersize=1.5)
        axes.plot(rig.positions[:, along], rig.positions[:, up], "ks", markersize=5)
        for name, place in zip(rig.names, rig.positions, strict=True):
            axes.annotate(f" {literal(name)}", place[[along, up]], fontsize=8, va="bottom")
        axes.set(xlabel="xyz"[along], ylabel="xyz"[up], aspect="equal")
    bar = figure.colorbar(mesh, ax=figure.axes, label="expected error, mm", extend="both")
    bar.ax.yaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)),
        major_formatter=FuncFormatter(lambda v, _: f"{v:g}"),
    )
    bar.ax.minorticks_off()
    return figure_bytes(figure)


def error_section(rig: Rig, points: Floats, noise_px: float) -> str:
    """`points` are the (n, 3) targets that the rig was calibrated with."""
    points = points[spread_evenly(np.flatnonzero(is_seen(points)), 600)]
    toward = np.median(points, axis=0) - rig.positions.mean(axis=0)
    places = {"Among the targets": points, "Twice as far": points + toward}
    rows = [
        [name, *(f"{1000 * finite_median(own):.3g} mm" for own in errors)]
        for name, own in places.items()
        if np.isfinite((errors := expected_errors(rig, own, noise_px))[0]).any()
    ]
    known = (
        "and from the calibration" if rig.doubt is not None else "alone: the rig has no covariance"
    )
    return page.section(
        "Expected error",
        f"The root mean square error of a point, from a noise of {noise_px:.2f} px {known}. The "
        "slices go through the middle of the targets (dots), and are blank where fewer than two "
        "cameras look. Millimetres suppose a rig in metres.",
        page.image(_plot(rig, points, noise_px), "The expected error from above and from the side"),
        page.table(("Where", "In all", "From the calibration"), rows),
    )
