"""`calibrate_dlt`: from clicks on points whose positions are known."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api.calibrate.inputs import UnplacedCameras, file_of
from wingtrace.api.calibrate.result import Calibration, describe_cameras
from wingtrace.api.options.calibration import DltOptions
from wingtrace.api.result import Summary, command
from wingtrace.api.triangulate import read_points
from wingtrace.calib.known_points import KnownPointsFit, fit_known_points
from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError, blaming, warn
from wingtrace.core.track_table import pick_columns
from wingtrace.core.units import metres_in
from wingtrace.formats.origins import Layout
from wingtrace.formats.points import read_known_points


class DltCalibration(Calibration, KnownPointsFit):
    """A `Calibration` from `calibrate_dlt`.

    Attributes:
        residuals_px: (cameras, points) reprojection errors.
        kept: (cameras, points): which clicks were used.
    """

    _command = "calibrate dlt"

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield f"Reprojection error {summary['error_px']:.2f} px"
        yield from describe_cameras(summary)
        if len(summary["cameras"]) > 1:
            yield f"The known points are reconstructed to {summary['point_error_m']:.2g} m"


def _read_world(source: Any) -> Floats:
    if isinstance(source, Path):
        return read_known_points(source)
    table = pick_columns(getattr(source, "table", source), "xyz")
    try:
        return np.asarray(table, dtype=np.float64)
    except (ValueError, TypeError):
        raise InputError("`world` is not all numbers.", "Give the columns x, y and z.") from None


@command(DltOptions)
def calibrate_dlt(options: DltOptions) -> DltCalibration:
    """Calibrate each camera from clicks on an object whose points have known 3D positions.

    The direct linear transformation (DLT) is refined to the least reprojection error, without
    wrong clicks and with as much distortion as the points support. If the clicks are an array,
    the warnings are only kept in the result; otherwise each is also a DataWarning.

        rig = wingtrace.calibrate_dlt(pixels, world, size=(1280, 1024)).rig
    """
    world, pixels, path = _read_world(options.world), options.pixels, file_of(options.pixels)
    if is_array := isinstance(pixels, np.ndarray):
        cameras = UnplacedCameras.for_array(len(pixels), options)
    else:
        clicks = read_points(pixels, Layout(points=1, rows_are_frames=False))
        cameras = UnplacedCameras.for_table(clicks, options)
        if (count := (pixels := cameras.points(clicks)).shape[1]) != len(world):
            where = file_of(options.world) or "`world`"
            raise InputError(
                f"there are {count} points here, but {len(world)} in {where}.",
                "Give a row for each known point, in the same order, with NaN where it is unseen.",
                path,
            )
    with blaming(path):
        known = cameras.names, cameras.lenses, cameras.sizes
        world_m = world * metres_in(options.unit)
        fit = fit_known_points(pixels, world_m, *known, options.lens_terms, options.seed)
    for warning in () if is_array else fit.warnings:
        warn(warning)
    result = DltCalibration(**vars(fit))
    result._convert(options.unit)
    return result
