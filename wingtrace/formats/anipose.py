"""rig.toml, which is Anipose's calibration.toml with our own facts under [metadata]."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy.spatial.transform import Rotation

from wingtrace import __version__
from wingtrace.calib.camera import Camera
from wingtrace.calib.dlt import skew_px
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError, warn
from wingtrace.core.names import natural_key
from wingtrace.formats.text.toml import read_toml

FORMAT_VERSION = 1
_BOOKKEEPING = ("format_version", "written_by", "dltdv_lenses")


def _numbers(table: dict[str, Any], key: str, *counts: int) -> Floats:
    if key not in table:
        raise InputError(f"'{key}' is missing.", "Calibrate the rig, or restore that line.")
    try:
        values = np.asarray(table[key], dtype=np.float64).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if len(values) not in counts or not np.isfinite(values).all():
        raise InputError(f"'{key}' is {table[key]}.", f"It must hold {counts[0]} finite numbers.")
    return values


def _camera(key: str, table: dict[str, Any], dltdv_lenses: dict[str, Any]) -> Camera:
    name = str(table.get("name") or key)
    fx, skew, cx, below, fy, cy, *last_row = _numbers(table, "matrix", 9).tolist()
    if [below, *last_row] != [0, 0, 0, 1]:
        raise InputError(
            "'matrix' is not a camera matrix.", "Write [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]."
        )
    width, height = _numbers(table, "size", 2).astype(int).tolist()
    terms = tuple(_numbers(table, "distortions", 5, *range(15)))
    lens = Lens((width, height), (fx, fy), (cx, cy), terms, bool(table.get("fisheye")), skew)
    rotation = Rotation.from_rotvec(_numbers(table, "rotation", 3)).as_matrix()
    original = None
    if model := dltdv_lenses.get(name):
        fx, fy, cx, cy = np.append(_numbers(model, "focal_px", 2), _numbers(model, "center_px", 2))
        original = Lens(lens.size, (fx, fy), (cx, cy), tuple(_numbers(model, "distortion", 5)))
    return Camera(name, lens, rotation, _numbers(table, "translation", 3), original)


def read_toml_rig(path: Path) -> Rig:
    document = read_toml(path)
    metadata = document["metadata"] if isinstance(document.get("metadata"), dict) else {}
    version = metadata.get("format_version", FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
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
        try:
            cameras.append(_camera(key, document[key], metadata.get("dltdv_lenses", {})))
        except InputError as error:
            raise InputError(error.cause, error.remedy, path, f"[{key}]") from None
    return Rig(tuple(cameras), {k: v for k, v in metadata.items() if k not in _BOOKKEEPING})


def _table(camera: Camera) -> dict[str, Any]:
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


def toml_text(rig: Rig) -> str:
    if (worst_px := max(skew_px(camera.lens) for camera in rig.cameras)) > 0.5:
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
    metadata |= {**rig.metadata, **({"dltdv_lenses": originals} if originals else {})}
    # Anipose orders the tables as text, so beyond ten cameras the numbers need equal lengths.
    digits = len(str(len(rig) - 1))
    cameras = {f"cam_{index:0{digits}}": _table(camera) for index, camera in enumerate(rig.cameras)}
    return tomli_w.dumps(cameras | {"metadata": metadata})
