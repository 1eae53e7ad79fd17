"""DLTdv 8's dvProject.mat: clicks, 3D points, coefficients and lens models."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from wingtrace.calib.rig import Size
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError
from wingtrace.formats.containers import get_numbers
from wingtrace.formats.dltdv import tables
from wingtrace.formats.dltdv.calibration import lens_from_tform
from wingtrace.formats.dltdv.points import add_residuals
from wingtrace.formats.origins import Layout, StoredCoefficients, StoredPoints


def _get_data(project: dict[str, Any]) -> dict[str, Any]:
    data = project.get("data")
    if not isinstance(data, dict) or not {"xypts", "nvid"} <= set(data):
        raise InputError("this DLTdv project holds no points.", "Save it again in DLTdv 8.")
    return data


def _get_sparse(data: dict[str, Any], key: str) -> tables.Sparse:
    if scipy.sparse.issparse(data.get(key)):
        return data[key]
    return scipy.sparse.coo_array(np.nan_to_num(np.atleast_2d(get_numbers(data, key))))


def _get_sizes(data: dict[str, Any]) -> list[Size] | None:
    sizes = get_numbers(data, "movsizes")
    if sizes.size != 2 * int(data["nvid"]) or not (sizes >= 1).all():
        return None
    return [(int(width), int(height)) for height, width in sizes.reshape(-1, 2)]


def read_project_points(path: Path, project: dict[str, Any], in_space: bool) -> StoredPoints:
    """Return the clicks, or with `in_space` DLTdv's own 3D points."""
    data = _get_data(project)
    if in_space:
        matrix = _get_sparse(data, "dltpts")
        labels = tables.label_columns(tables.numbered_points(matrix.shape[1] // 3), None)
        tracks = tables.tracks_from_sparse(matrix, labels, 3)
        return StoredPoints(path, add_residuals(tracks, _get_sparse(data, "dltres")))
    matrix = _get_sparse(data, "xypts")
    cameras = tables.count_cameras(matrix.shape[1], Layout(cameras=int(data["nvid"])))
    points = tables.numbered_points(matrix.shape[1] // (2 * cameras))
    tracks = tables.tracks_from_sparse(matrix, tables.label_columns(points, cameras), 2)
    offsets, ratios = _get_sparse(data, "offset").toarray(), get_numbers(data, "movFrameRateRatios")
    known_ratios = ratios.ravel() if ratios.size == cameras and (ratios > 0).all() else None
    return StoredPoints(path, tracks, Origin.TOP_LEFT, _get_sizes(data), offsets, known_ratios)


def read_project_coefficients(path: Path, project: dict[str, Any]) -> StoredCoefficients:
    data = _get_data(project)
    coefficients, cameras = get_numbers(data, "dltcoef"), int(data["nvid"])
    if coefficients.ndim != 2 or len(coefficients) != 11 or coefficients.shape[1] < cameras:
        raise InputError(
            "this DLTdv project holds no 3D calibration.",
            "Give its dltCoefs.csv or easyWandData.mat as the rig.",
        )
    stored = data.get("camud")
    models = [*(stored if isinstance(stored, list | np.ndarray) else []), *[None] * cameras]
    lenses = [lens_from_tform(model, path) for model in models[:cameras]]
    return StoredCoefficients(path, coefficients.T[:cameras], lenses, _get_sizes(data))
