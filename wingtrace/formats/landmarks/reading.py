"""Reading labelled images from any file that holds them."""

from collections.abc import Sequence
from pathlib import Path

from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, blaming, warn
from wingtrace.core.files import require_file
from wingtrace.core.landmarks import Labelled
from wingtrace.formats.containers import Container, container_of, opened_hdf5
from wingtrace.formats.landmarks import coco, deeplabcut, sleap
from wingtrace.formats.landmarks.clicks import click_rows
from wingtrace.formats.landmarks.deeplabcut import project_rows
from wingtrace.formats.landmarks.images import assemble
from wingtrace.formats.landmarks.rows import Row

_VIDEO_SUFFIXES = (".mp4", ".avi", ".mov", ".mkv", ".cine")


def _sleap_project(path: Path, videos: Sequence[Path], images: Path | None) -> list[Row] | None:
    if path.is_dir() or container_of(path) is not Container.HDF5:
        return None
    with opened_hdf5(path) as file:
        is_project = sleap.is_sleap_project(file)
        return sleap.sleap_rows(path, file, videos, images) if is_project else None


def _image_files(path: Path, images: Path | None, individual: str | None) -> list[Row] | None:
    """The rows of a format that names an image file in each; None for any other."""
    if path.is_dir():
        rows = project_rows(path, images)
    elif path.suffix.casefold() in (".yaml", ".yml"):
        rows = project_rows(path.parent, images)
    elif coco.is_json(path):
        return coco.coco_rows(path, images)
    elif (sheet := deeplabcut.read_sheet(path)) and not sheet.counts_frames:
        rows = deeplabcut.sheet_rows(sheet, images)
    else:
        return None
    return deeplabcut.without_scenery(rows, path) if individual is None else rows


def _rows(
    path: Path,
    videos: Sequence[Path],
    images: Path | None,
    origin: Origin | None,
    individual: str | None,
) -> list[Row]:
    rows = _sleap_project(path, videos, images)
    if rows is None:
        rows = _image_files(path, images, individual)
        if rows is None:
            clicked = click_rows(path, videos, origin)
            if images:
                warn(f"--images is not used: the images of {path} come from --video.")
            return clicked
        if videos:
            warn(f"--video is not used: {path} names its own images.")
    if origin not in (None, Origin.OPENCV, Origin.TOP_LEFT):
        raise InputError(
            f"--origin is {origin}, but this format always counts pixels from the top left.",
            "Leave out --origin, which is for DLTdv's clicks.",
        )
    return rows


def read_labels(
    path: Path,
    *,
    videos: Sequence[Path] = (),
    images: Path | None = None,
    origin: Origin | None = None,
    individual: str | None = None,
) -> Labelled:
    """Read labels of any known format, or a DeepLabCut project's folder, with their images.

    Clicks and tracks need `videos`, one for each camera, and count their pixels from `origin`.
    `images` is the folder to which images or videos have moved. `individual` keeps one animal.
    """
    if not path.is_dir():
        require_file(path)
        if path.suffix.casefold() in _VIDEO_SUFFIXES:
            remedy = "Name the file of labels, and give the video with --video."
            raise InputError("this is a video, not its labels.", remedy, path)
    if images and not images.is_dir():
        raise InputError("there is no such folder.", "Give --images a folder of images.", images)
    with blaming(path):
        return assemble(_rows(path, videos, images, origin, individual), path, individual)
