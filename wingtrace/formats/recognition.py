"""What kind of file this is, told from its content."""

import re
from enum import Enum, auto
from pathlib import Path

from wingtrace.core.files import require_file
from wingtrace.formats.matlab import read_matlab
from wingtrace.formats.text.decoding import read_text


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
