"""MATLAB's files: version 7.3 is HDF5, and scipy reads the older ones."""

import warnings
import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError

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
