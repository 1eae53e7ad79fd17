"""What kind of file this is, told from its content.

MATLAB's files: version 7.3 is HDF5, and scipy reads the older ones.

Opening an HDF5 file that may be damaged.
"""

import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError
from wingtrace.core.files import require_file
from wingtrace.formats.text.decoding import read_text

_DAMAGE = (OSError, ValueError, TypeError, IndexError, KeyError, NotImplementedError, zlib.error)


def _from_hdf5(node: Any, depth: int = 0) -> Any:
    """The value as scipy would give it, except that text and objects are left out."""
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" in node.attrs:
            starts = node["jc"][()].ravel().astype(np.int64)
            data, rows = (
                node[key][()].ravel() if key in node else np.zeros(0) for key in ("data", "ir")
            )
            shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
            return scipy.sparse.csc_array((data, rows.astype(np.int64), starts), shape=shape)
        return {
            key: _from_hdf5(node[key], depth + 1) for key in node if depth < 5 and key[0] != "#"
        }
    if node.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    if node.dtype == object:
        return [_from_hdf5(node.file[item], depth + 1) for item in node[()].ravel() if depth < 5]
    return np.squeeze(node[()].T) if node.dtype.kind in "fiu" else None


def read_matlab(path: Path) -> dict[str, Any]:
    """Structures become dictionaries, and arrays lose their axes of length one."""
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                # A DLTdv project also holds video frames and whole networks.
                if "udExport/data" in file:
                    wanted = {"data", "DLTdv_version"} & set(file["udExport"])
                    return {"udExport": {key: _from_hdf5(file["udExport"][key]) for key in wanted}}
                return dict(_from_hdf5(file))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about function handles, which are not needed
            return dict(scipy.io.loadmat(path, simplify_cells=True))
    except (*_DAMAGE, scipy.io.matlab.MatReadError) as error:
        raise InputError(
            f"this MATLAB file cannot be read ({error}).",
            "It may be cut short. Copy or save it again.",
            path,
        ) from error


def numbers_in(structure: dict[str, Any], key: str) -> Floats:
    """A field as floats; empty if it is absent."""
    value = structure.get(key)
    if scipy.sparse.issparse(value):
        dense: Floats = value.toarray()  # type: ignore[union-attr]
        return np.where(dense == 0, np.nan, dense)
    return np.asarray([] if value is None else value, dtype=np.float64)


class Container(Enum):
    MATLAB = auto()
    HDF5 = auto()
    PARQUET = auto()
    TOML = auto()
    TABLE = auto()


_SIGNATURES = {b"MATLAB": Container.MATLAB, b"\x89HDF": Container.HDF5, b"PAR1": Container.PARQUET}
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".gz")


def container_of(path: Path) -> Container:
    require_file(path)
    with path.open("rb") as file:
        start = file.read(8)
    for signature, container in _SIGNATURES.items():
        if start.startswith(signature):
            return container
    is_small = path.stat().st_size < 10_000_000
    if path.suffix.casefold() == ".toml" or (
        is_small and re.search(r"(?im)^\s*\[cam_?[0-9]+\]", read_text(path)[0])
    ):
        return Container.TOML
    return Container.TABLE


def holds_rig(path: Path) -> bool:
    """Whether a file is first of all a calibration. A DLTdv project counts as points."""
    container = container_of(path)
    if container is Container.MATLAB:
        return "easyWandData" in read_matlab(path)
    is_named_so = bool(re.search("(?i)dlt[-_]?coef", path.name))
    return container is Container.TOML or (container is Container.TABLE and is_named_so)


def holds_points(path: Path) -> bool:
    """Whether something that may be a video is a table instead."""
    if path.is_dir():
        return False
    require_file(path)
    with path.open("rb") as file:
        return path.suffix.casefold() in _TEXT_SUFFIXES or file.read(8).startswith(
            tuple(_SIGNATURES)
        )


@contextmanager
def opened_hdf5(path: Path) -> Iterator[h5py.File]:
    """Damage may show only when a dataset is read, so the whole block is guarded."""
    try:
        with h5py.File(path, "r") as file:
            yield file
    except OSError as error:
        raise InputError(
            f"this HDF5 file cannot be read ({error}).",
            "It may be cut short, or compressed in an unusual way. Copy it again, or export a CSV.",
            path,
        ) from error
