"""dltCoefs.csv: 11 rows, and a column for each camera."""

import re
from pathlib import Path

import numpy as np

from wingtrace.calib.lens import Lens
from wingtrace.core.errors import blaming, listing, warn
from wingtrace.core.names import natural_key
from wingtrace.formats.dltdv.lenses import lens_from_tform, read_profile
from wingtrace.formats.matlab import read_matlab
from wingtrace.formats.stored import StoredCoefficients
from wingtrace.formats.text.table import Table, read_table


def lenses_path(path: Path) -> Path:
    """Where `convert` puts the distortion that coefficients cannot hold."""
    return path.with_name(f"{path.stem}_lenses.txt")


def _lenses_beside(path: Path, cameras: int) -> list[Lens | None]:
    """Ours, or else `<prefix>camNTforms.mat` if there is one for each camera, as in DLTdv 8."""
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
            "distortion is applied. To apply it, give --profile."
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
    if not find_lenses:
        return StoredCoefficients(table.path, values.T, [None] * cameras)
    return StoredCoefficients(table.path, values.T, _lenses_beside(table.path, cameras))
