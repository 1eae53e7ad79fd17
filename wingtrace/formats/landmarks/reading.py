"""Reading labelled images from any file that holds them."""

from collections.abc import Sequence
from pathlib import Path

from wingtrace.core.choices import Origin
from wingtrace.core.errors import blaming
from wingtrace.core.landmarks import Labelled
from wingtrace.formats.landmarks import deeplabcut
from wingtrace.formats.landmarks.assembling import assemble
from wingtrace.formats.text.table import read_table


def read_labels(
    path: Path,
    *,
    videos: Sequence[Path] = (),
    images: Path | None = None,
    origin: Origin | None = None,
    individual: str | None = None,
) -> Labelled:
    """Read labels with their images."""
    with blaming(path):
        files = sorted(path.rglob("CollectedData*.csv")) if path.is_dir() else [path]
        sheets = [deeplabcut.sheet_from_csv(read_table(file)) for file in files]
        rows = [row for sheet in sheets for row in deeplabcut.sheet_rows(sheet, images)]
        return assemble(rows, path, individual)
