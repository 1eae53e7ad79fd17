"""DLT coefficients (dltCoefs.csv), camera profiles, and the lens models of Tforms.mat files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.calib.lens import Lens
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.names import natural_key
from wingtrace.formats.containers import get_numbers, read_matlab
from wingtrace.formats.origins import StoredCoefficients
from wingtrace.formats.text.files import format_numbers
from wingtrace.formats.text.table import Table, read_table

_ARGUS_SBA_WIDTH = 17  # columns in Argus's sba-profile
_COLUMNS = "Each row needs: camera, focal length, width, height, cx, cy, 1, k1, k2, p1, p2, k3."


def _make_centered_lens(
    focal_px: tuple[float, float], cx: float, cy: float, terms: Sequence[float]
) -> Lens:
    """Make a lens whose image size is not recorded, and is guessed from its centre."""
    if not (cx > 0 and cy > 0):
        raise InputError(f"the principal point is ({cx:g}, {cy:g}).", "It must lie in the image.")
    return Lens((round(2 * cx), round(2 * cy)), focal_px, (cx, cy), tuple(terms))


def _lens_from_row(row: list[float]) -> Lens:
    if len(row) == _ARGUS_SBA_WIDTH:
        focal, cx, cy, aspect = row[:4]
        return _make_centered_lens((focal, focal * aspect), cx, cy, row[5:10])
    _, focal, width, height, cx, cy, aspect, *terms = row
    # Some files keep a primary-camera flag, 0 or 1, where Argus has the aspect ratio.
    focal_px = (focal, focal * (aspect or 1))
    return Lens((round(width), round(height)), focal_px, (cx, cy), tuple(terms))


def read_profile(table: Table) -> list[Lens]:
    """Read easyWand's and Argus's 7 or 12 columns, or Argus's sba-profile."""
    table = table.without_blank_rows()
    if table.width == 13:
        raise table.error(
            "13 columns describe Argus's omnidirectional lens, which is not supported.",
            "Calibrate with `size` and `fisheye=True` instead.",
        )
    if not len(table) or table.width not in (7, 9, 11, 12, _ARGUS_SBA_WIDTH):
        raise table.error(f"a camera profile has 7 or 12 columns, not {table.width}.", _COLUMNS)
    values, lenses = table.numbers(), []
    for index, row in enumerate(values):
        if np.isnan(row).any():
            raise table.error(f"column {np.isnan(row).argmax() + 1} is empty.", _COLUMNS, index)
        try:
            lenses.append(_lens_from_row(row.tolist()))
        except InputError as error:
            raise table.error(error.cause, _COLUMNS, index) from None
    if table.width == _ARGUS_SBA_WIDTH:
        return lenses
    return [lenses[index] for index in np.argsort(values[:, 0], kind="stable")]


def format_profile(lenses: Sequence[Lens]) -> str:
    rows = []
    for number, lens in enumerate(lenses, start=1):
        fx, fy = lens.focal_px
        rows.append([number, fx, *lens.size, *lens.center_px, fy / fx, *lens.distortion])
    return format_numbers(np.array(rows), delimiter=" ")


def lens_from_tform(tform: Any, path: Path) -> Lens | None:
    """Return the lens in a MATLAB transform structure; None for an empty one."""
    if not isinstance(tform, dict):
        return None
    is_plain = not isinstance(tform.get("tdata"), dict | list)
    data = get_numbers(tform, "tdata").ravel() if is_plain else np.zeros(0)
    if len(data) not in (9, 10):
        raise InputError(
            "this lens model is not the pinhole model that easyWand writes.",
            "Give the lenses as a camera profile with `profile`.",
            path,
        )
    fx, fy, cx, cy, *terms = data[:9].tolist()
    return _make_centered_lens((fx, fy), cx, cy, terms)


def lenses_path(path: Path) -> Path:
    """Name the file in which we put the distortion that coefficients cannot hold."""
    return path.with_name(f"{path.stem}_lenses.txt")


def _find_lenses_beside(path: Path, cameras: int) -> list[Lens | None]:
    """Read our file of lenses, or else each camera's `<prefix>camNTforms.mat`, as DLTdv 8 does."""
    if (ours := lenses_path(path)).exists():
        with blaming(ours):
            lenses = read_profile(read_table(ours))
        if len(lenses) == cameras:
            return list(lenses)
        warn(f"{ours} has {len(lenses)} lenses for {cameras} cameras, so it is not used.")
    prefix = re.split("(?i)dlt-?coef", path.stem)[0]
    pattern = re.compile(rf"{re.escape(prefix)}[-_]?cam[0-9]+_?tforms\.mat", re.IGNORECASE)
    names = sorted(
        filter(pattern.fullmatch, (p.name for p in path.parent.iterdir())), key=natural_key
    )
    if len(names) == cameras:
        files = [path.with_name(name) for name in names]
        return [lens_from_tform(read_matlab(file).get("camud"), file) for file in files]
    if names:
        warn(
            f"{path} has {cameras} cameras, but beside it are only {listing(names)}, so no lens "
            "distortion is applied. To apply it, give `profile`."
        )
    return [None] * cameras


def read_coefficients(table: Table, find_lenses: bool) -> StoredCoefficients:
    table = table.without_blank_rows().without_counters()
    values = table.numbers()
    if len(values) == 12 and (values[11] == 1).all():
        values = values[:11]
    elif len(values) != 11 and table.width == 11:
        values = values.T
    if len(values) != 11:
        planar = "8 rows calibrate one camera to a plane, and cannot give 3D. "
        raise table.error(
            f"DLT coefficients have 11 rows, not {len(values)}.",
            planar * (len(values) == 8) + "Give a dltCoefs.csv, easyWandData.mat or rig.toml.",
        )
    if np.isnan(values).any():
        row = int(np.isnan(table.numbers()).any(axis=1).argmax())
        raise table.error("a coefficient is missing.", "Export the calibration again.", row)
    cameras = values.shape[1]
    lenses = _find_lenses_beside(table.path, cameras) if find_lenses else [None] * cameras
    return StoredCoefficients(table.path, values.T, list(lenses))
