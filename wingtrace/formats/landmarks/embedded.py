"""Frames that SLEAP keeps in an HDF5 dataset: encoded images in a package, or bare pixels."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np

from wingtrace.core.arrays import Image
from wingtrace.core.errors import InputError
from wingtrace.formats.hdf5 import opened_hdf5
from wingtrace.video.images import decode_image

_EXPORT_AGAIN = "Export the package again with its labelled frames, or give the video with --video."
_FIRST_RGB_VERSION = 1.4


def _decoded(dataset: h5py.Dataset, index: int) -> Image:
    image = decode_image(dataset[index].tobytes(), upright=False)
    # "BGR" marks an RGB array that OpenCV encoded as it was, with red and blue exchanged.
    version = dataset.file["metadata"].attrs["format_id"] if "metadata" in dataset.file else 0
    order = dataset.attrs.get("channel_order", "BGR" if version < _FIRST_RGB_VERSION else "RGB")
    return image[..., ::-1] if image.ndim == 3 and order in ("BGR", b"BGR") else image


def _bare(dataset: h5py.Dataset, index: int) -> Image:
    image: Image = dataset[index]
    if image.ndim != 3 or image.shape[2] not in (1, 3) or image.dtype not in (np.uint8, np.uint16):
        raise InputError(
            f"its frames are {image.dtype} of shape {image.shape}, not height x width x channels "
            "of 8 or 16 bits.",
            _EXPORT_AGAIN,
        )
    return image[..., 0] if image.shape[2] == 1 else image[..., ::-1]


def embedded_frames(path: Path, name: str, frames: Sequence[int]) -> Iterator[Image]:
    """Grey or BGR. A package holds only some frames, and lists their numbers in the video."""
    with opened_hdf5(path) as file:
        if not isinstance(dataset := file.get(name), h5py.Dataset):
            raise InputError(f"{path.name} has no frames under '{name}'.", _EXPORT_AGAIN)
        listed = dataset.parent.get("frame_numbers")
        numbers = range(len(dataset)) if listed is None else listed[()]
        places = {int(number): index for index, number in enumerate(numbers)}
        for frame in frames:
            if frame not in places:
                raise InputError(f"{path.name} does not hold that frame.", _EXPORT_AGAIN)
            read = _decoded if dataset.ndim <= 2 else _bare
            yield np.ascontiguousarray(read(dataset, places[frame]))
