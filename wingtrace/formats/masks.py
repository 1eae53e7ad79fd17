"""A black and white image that says which pixels to watch."""

from pathlib import Path

import cv2
import numpy as np

from wingtrace.core.arrays import Image, Mask
from wingtrace.core.errors import InputError
from wingtrace.core.files import require_file
from wingtrace.video.backend import DamagedFrameError
from wingtrace.video.images import IMAGE_SUFFIXES, decode_image
from wingtrace.video.pixels import grey

_FRINGE_PX = 8  # JPEG's ringing stays within a block of this size
_PURE, _NEARLY_PURE = 0.04, 0.1  # distances from black or white, as shares of white
_MOST_IMPURE = 0.005  # the share of pixels that may be grey away from any edge
_REMEDY = "Paint what is to be watched pure white and the rest pure black, and save it as PNG."


def is_mask(path: Path) -> bool:
    return path.suffix.casefold() in {*IMAGE_SUFFIXES, ".gif"}


def _white_of(image: Image) -> int:
    """Programs that save labels write 1 for white, and some write 255 into 16 bits."""
    return next((white for white in (1, 255) if image.max() <= white), 65535)


def _is_black_and_white(shares: Image, mask: Mask) -> bool:
    """Grey is allowed only along the edges, where smoothing and JPEG put it."""
    impurity, block = np.abs(shares - mask), np.ones((2 * _FRINGE_PX + 1,) * 2, np.uint8)
    is_flat = cv2.morphologyEx(mask.astype(np.uint8), cv2.MORPH_GRADIENT, block) == 0
    return bool(np.mean(is_flat & (impurity > _PURE)) <= _MOST_IMPURE) and all(
        np.median(impurity[part]) < _NEARLY_PURE for part in (mask, ~mask) if part.any()
    )


def read_mask(path: Path) -> Mask:
    """(height, width), true where the image is white."""
    require_file(path)
    data = path.read_bytes()
    try:
        image = decode_image(data)
    except DamagedFrameError:
        raise InputError("this image cannot be read.", "Save it again, as PNG.", path) from None
    stored = np.atleast_3d(cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED))
    alpha = stored[..., 3:]
    if alpha.size and (alpha < _white_of(alpha) / 2).any():
        cause = "the mask has transparent parts, which are neither black nor white."
        raise InputError(cause, _REMEDY, path)
    shares = grey(image.astype(np.float32)) / _white_of(image)
    mask: Mask = shares > 0.5
    if not _is_black_and_white(shares, mask):
        raise InputError("this is no mask: it has greys or colours, as a photo has.", _REMEDY, path)
    return mask
