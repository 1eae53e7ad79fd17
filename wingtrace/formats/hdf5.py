"""Opening an HDF5 file that may be damaged."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from wingtrace.core.errors import InputError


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
