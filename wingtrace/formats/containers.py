"""Telling a file's container (MATLAB, HDF5, Parquet or text) by its content, and opening it."""

import io
import json
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import Enum, auto
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatReadError

from wingtrace.core.arrays import Floats
from wingtrace.core.errors import InputError, refusing
from wingtrace.core.files import require_file
from wingtrace.core.limits import require_rows
from wingtrace.formats.text.files import read_text

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".gz")
_MAX_TOML_BYTES = 10_000_000  # a larger file is not searched for a rig's tables
_MAX_DEPTH = 5  # of MATLAB's structures, which may refer to themselves
_PARQUET_FACTS = b"wingtrace"  # the key of our JSON in a Parquet file's metadata
_DAMAGE = (OSError, ValueError, TypeError, IndexError, KeyError, NotImplementedError, zlib.error)


class Container(Enum):
    MATLAB = auto()
    HDF5 = auto()
    PARQUET = auto()
    TOML = auto()
    TABLE = auto()


_SIGNATURES = {b"MATLAB": Container.MATLAB, b"\x89HDF": Container.HDF5, b"PAR1": Container.PARQUET}


def detect_container(path: Path) -> Container:
    require_file(path)
    with path.open("rb") as file:
        start = file.read(8)
    for signature, container in _SIGNATURES.items():
        if start.startswith(signature):
            return container
    is_small = path.stat().st_size < _MAX_TOML_BYTES
    if path.suffix.casefold() == ".toml" or (
        is_small and re.search(r"(?im)^\s*\[cam_?[0-9]+\]", read_text(path)[0])
    ):
        return Container.TOML
    return Container.TABLE


def holds_rig(path: Path) -> bool:
    """Whether a file is first of all a calibration. A DLTdv project counts as points."""
    container = detect_container(path)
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
        start = file.read(8)
    return path.suffix.casefold() in _TEXT_SUFFIXES or start.startswith(tuple(_SIGNATURES))


def _from_hdf5(node: Any, depth: int = 0) -> Any:
    """Convert a value of MATLAB 7.3 as scipy converts older ones, without text and objects."""
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" in node.attrs:
            starts = node["jc"][()].ravel().astype(np.int64)
            data, rows = (
                node[key][()].ravel() if key in node else np.zeros(0) for key in ("data", "ir")
            )
            shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
            return scipy.sparse.csc_array((data, rows.astype(np.int64), starts), shape=shape)
        keys = [key for key in node if key[0] != "#" and depth < _MAX_DEPTH]
        return {key: _from_hdf5(node[key], depth + 1) for key in keys}
    if node.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    if node.dtype == object:
        items = node[()].ravel() if depth < _MAX_DEPTH else []
        return [_from_hdf5(node.file[item], depth + 1) for item in items]
    return np.squeeze(node[()].T) if node.dtype.kind in "fiu" else None


def read_matlab(path: Path) -> dict[str, Any]:
    """Read a .mat file. Structures become dictionaries, and arrays lose axes of length one."""
    remedy = "It may be cut short. Copy or save it again."
    with refusing((*_DAMAGE, MatReadError), "this MATLAB file cannot be read ({}).", remedy, path):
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


def get_numbers(structure: dict[str, Any], key: str) -> Floats:
    """Return a MATLAB structure's field as floats; empty if it is absent."""
    value = structure.get(key)
    if scipy.sparse.issparse(value):
        dense: Floats = value.toarray()  # type: ignore[union-attr]
        return np.where(dense == 0, np.nan, dense)
    return np.asarray([] if value is None else value, dtype=np.float64)


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open an HDF5 file. Damage may show only on reading, so the whole block is guarded."""
    cause = "this HDF5 file cannot be read ({})."
    remedy = "It may be cut short, or compressed in an unusual way. Copy it again, or export a CSV."
    with refusing((OSError,), cause, remedy, path), h5py.File(path, "r") as file:
        yield file


def guard_parquet(path: Path) -> AbstractContextManager[None]:
    cause = "this Parquet file cannot be read ({})."
    remedy = "It may be cut short. Copy or write it again."
    return refusing((OSError, ValueError, pa.ArrowException), cause, remedy, path)


def read_parquet(path: Path, what: str, version: int) -> tuple[pa.Table, dict[str, Any]]:
    """Read a table and the facts that we stored with it, in format `version` or an older one."""
    with guard_parquet(path):
        require_rows(pyarrow.parquet.read_metadata(path).num_rows)
        table = pyarrow.parquet.read_table(path)
        facts = json.loads((table.schema.metadata or {}).get(_PARQUET_FACTS, b"{}"))
    if facts.get("format_version", version) > version:
        raise InputError(f"a newer wingtrace wrote these {what}.", "Update wingtrace.", path)
    return table, facts


def encode_parquet(table: pa.Table, facts: dict[str, Any]) -> bytes:
    table = table.replace_schema_metadata({_PARQUET_FACTS: json.dumps(facts)})
    pyarrow.parquet.write_table(table, data := io.BytesIO())
    return data.getvalue()
