"""rig.toml, which is Anipose's calibration.toml with our own facts under [metadata]."""

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy.spatial.transform import Rotation

from wingtrace.calib.camera import Camera
from wingtrace.calib.dlt import skew_px
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.names import natural_key
from wingtrace.core.units import Unit, find_unit
from wingtrace.core.version import __version__
from wingtrace.formats.text.files import read_toml

FORMAT_VERSION = 1
_RESTORE = "Calibrate the rig, or restore that line."
_BOOKKEEPING = ("format_version", "written_by", "unit", "dltdv_lenses", "timing", "covariance")
_MAX_SKEW_PX = 0.5  # less than this is lost in rounding to a pixel
_COVARIANCE_ROWS = (
    *(f"{kind}_{axis}" for kind in ("turn", "shift") for axis in "xyz"),
    *("focal", "aspect", "center_x", "center_y", *(f"distortion_{n}" for n in range(5))),
)


def _get_numbers(table: dict[str, Any], key: str, *counts: int) -> Floats:
    if key not in table:
        raise InputError(f"'{key}' is missing.", _RESTORE)
    try:
        values = np.asarray(table[key], dtype=np.float64).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) not in counts or not np.isfinite(values).all():
        cause = f"'{key}' is {table[key]}."[:200]  # a covariance has thousands of numbers
        raise InputError(cause, f"It must hold {counts[0]} finite numbers.")
    return values


def _parse_camera(key: str, table: dict[str, Any], dltdv_lenses: dict[str, Any]) -> Camera:
    name = str(table.get("name") or key)
    fx, skew, cx, below, fy, cy, *last_row = _get_numbers(table, "matrix", 9).tolist()
    if [below, *last_row] != [0, 0, 0, 1]:
        raise InputError(
            "'matrix' is not a camera matrix.", "Write [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]."
        )
    width, height = _get_numbers(table, "size", 2).astype(int).tolist()
    terms = tuple(_get_numbers(table, "distortions", 5, *range(15)))
    lens = Lens((width, height), (fx, fy), (cx, cy), terms, bool(table.get("fisheye")), skew)
    rotation = Rotation.from_rotvec(_get_numbers(table, "rotation", 3)).as_matrix()
    original = None
    if model := dltdv_lenses.get(name):
        (fx, fy), (cx, cy) = _get_numbers(model, "focal_px", 2), _get_numbers(model, "center_px", 2)
        original = Lens(lens.size, (fx, fy), (cx, cy), tuple(_get_numbers(model, "distortion", 5)))
    return Camera(name, lens, rotation, _get_numbers(table, "translation", 3), original)


def _add_timing(camera: Camera, table: dict[str, Any]) -> Camera:
    table = {"offset": 0, "rate": 1, "readout": [0, 0]} | table
    offset, rate = (_get_numbers(table, key, 1).item() for key in ("offset", "rate"))
    across, down = _get_numbers(table, "readout", 2).tolist()
    return replace(camera, timing=Timing(offset, rate, (across, down)))


def _add_covariance(camera: Camera, table: dict[str, Any]) -> Camera:
    modes = np.size(table.get(_COVARIANCE_ROWS[0], 0))
    root = np.array([_get_numbers(table, name, modes) for name in _COVARIANCE_ROWS])
    return replace(camera, doubt=root)


def _add_metadata(cameras: list[Camera], metadata: dict[str, Any], path: Path) -> list[Camera]:
    """Give the cameras the timing and the covariance that are stored under their names."""
    for key, add in (("timing", _add_timing), ("covariance", _add_covariance)):
        tables = metadata.get(key, {})
        if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
            cause = "this needs a table for each camera."
            raise InputError(cause, _RESTORE, path, f"[metadata.{key}]")
        if tables and (missing := listing(c.name for c in cameras if c.name not in tables)):
            warn(f"{path} has no {key} for {missing}. After renaming, rename it there too.")
        for index, camera in enumerate(cameras):
            if camera.name in tables:
                with blaming(path, f"[metadata.{key}.{camera.name}]"):
                    cameras[index] = add(camera, tables[camera.name])
    return cameras


def read_toml_rig(path: Path) -> Rig:
    document = read_toml(path)
    metadata = document["metadata"] if isinstance(document.get("metadata"), dict) else {}
    version = metadata.get("format_version", FORMAT_VERSION)
    if not isinstance(version, int):
        remedy = "Write it as a whole number, without quotes."
        raise InputError(f"format_version is {version!r}.", remedy, path)
    if version > FORMAT_VERSION:
        raise InputError(
            f"this rig has format version {version}; this wingtrace reads up to {FORMAT_VERSION}.",
            "Update wingtrace.",
            path,
        )
    keys = [
        k for k in document if re.fullmatch("(?i)cam_?[0-9]+", k) and isinstance(document[k], dict)
    ]
    if not keys:
        raise InputError("there is no [cam_0] table.", "Give a rig.toml or calibration.toml.", path)
    cameras = []
    for key in sorted(keys, key=natural_key):
        with blaming(path, f"[{key}]"):
            cameras.append(_parse_camera(key, document[key], metadata.get("dltdv_lenses", {})))
    cameras = _add_metadata(cameras, metadata, path)
    stated = metadata.get("unit", metadata.get("units"))
    if not (unit := find_unit(stated)) and stated:
        warn(f"{path} has the unit {stated!r}, which is none of {listing(Unit)}, and is ignored.")
    return Rig(tuple(cameras), {k: v for k, v in metadata.items() if k not in _BOOKKEEPING}, unit)


def _describe_camera(camera: Camera) -> dict[str, Any]:
    lens = camera.lens
    return {
        "name": camera.name,
        "size": [int(side) for side in lens.size],
        "matrix": lens.matrix.tolist(),
        "distortions": list(lens.distortion),
        "rotation": Rotation.from_matrix(camera.rotation).as_rotvec().tolist(),
        "translation": camera.translation.tolist(),
        **({"fisheye": True} if lens.fisheye else {}),
    }


def _format_covariance(rig: Rig) -> str:
    """Format the covariance's root. tomli_w would give each of its many numbers a line."""
    lines = []
    for camera in rig.cameras:
        assert camera.doubt is not None
        lines += ["", tomli_w.dumps({"metadata": {"covariance": {camera.name: {}}}}).strip()]
        for name, row in zip(_COVARIANCE_ROWS, camera.doubt.tolist(), strict=True):
            lines.append(f"{name} = [{', '.join(repr(float(f'{value:.7g}')) for value in row)}]")
    return "\n".join(lines) + "\n"


def format_rig(rig: Rig) -> str:
    if (worst_px := max(skew_px(camera.lens) for camera in rig.cameras)) > _MAX_SKEW_PX:
        warn(
            "these cameras have skewed axes. wingtrace allows for that; OpenCV and Anipose do "
            f"not, and will misplace pixels by up to {worst_px:.1f} px."
        )
    metadata = {"format_version": FORMAT_VERSION, "written_by": f"wingtrace {__version__}"}
    originals = {
        camera.name: {key: asdict(lens)[key] for key in ("focal_px", "center_px", "distortion")}
        for camera in rig.cameras
        if (lens := camera.dltdv_lens)
    }
    metadata |= {"unit": rig.unit} if rig.unit else {}
    metadata |= {**rig.metadata, **({"dltdv_lenses": originals} if originals else {})}
    if rig.is_timed:
        metadata["timing"] = {camera.name: asdict(camera.timing) for camera in rig.cameras}
    # Anipose orders the tables as text, so beyond ten cameras the numbers need equal lengths.
    digits = len(str(len(rig) - 1))
    cameras = {
        f"cam_{index:0{digits}}": _describe_camera(camera)
        for index, camera in enumerate(rig.cameras)
    }
    text = tomli_w.dumps(cameras | {"metadata": metadata})
    return text if rig.doubt is None else text + _format_covariance(rig)
