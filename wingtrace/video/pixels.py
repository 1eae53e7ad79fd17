"""Converting pixels as they are stored into pixels as they are delivered."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Image

# TIFF and EXIF orientation: whether to mirror left and right, then clockwise degrees.
ORIENTATIONS = {
    1: (False, 0),
    2: (True, 0),
    3: (False, 180),
    4: (True, 180),
    5: (True, 270),
    6: (False, 90),
    7: (True, 90),
    8: (False, 270),
}


def orient(image: Image, mirrored: bool, rotation: int) -> Image:
    """Mirror left to right if asked, then turn clockwise. The result is C-contiguous."""
    if mirrored:
        image = image[:, ::-1]
    if rotation:
        import cv2  # several times faster than copying numpy's rotated view

        turn = {90: cv2.ROTATE_90_CLOCKWISE, 180: cv2.ROTATE_180}
        image = cv2.rotate(image, turn.get(rotation, cv2.ROTATE_90_COUNTERCLOCKWISE))
    return np.ascontiguousarray(image)


def to_grey(image: Image) -> Image:
    if image.ndim == 2:
        return image
    import cv2

    luma: Image = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
    return luma


def to_uint8(image: Image) -> Image:
    """Stretch a 16-bit image to 8 bits, from its darkest to its brightest but for stray pixels."""
    if image.dtype == np.uint8:
        return image
    import cv2

    steady = cv2.medianBlur(image, 3)
    low, high = float(steady.min()), float(steady.max())
    stretched = (image.astype(np.float32) - low) * (255 / max(high - low, 1.0)) + 0.5
    return stretched.clip(0, 255).astype(np.uint8)


def demosaic(mosaic: Image, pattern: str) -> Image:
    """Make BGR from a Bayer mosaic whose top left 2 x 2 pixels are `pattern`, such as 'GBRG'."""
    import cv2

    image: Image = cv2.cvtColor(mosaic, getattr(cv2, f"COLOR_Bayer{pattern}2BGR"))
    return image


def unpack_samples(data: NDArray[np.uint8], bits: int) -> Image:
    """Unpack samples of 8 or 16 bits (little-endian), or of 10 or 12 with the high bit first."""
    if bits in (8, 16):
        return data.view(np.uint8 if bits == 8 else np.uint16)
    samples, size = {10: (4, 5), 12: (2, 3)}[bits]
    groups = data.reshape(-1, size)
    values = np.empty((len(groups), samples), np.uint16)
    for sample in range(samples):
        byte, skipped = divmod(sample * bits, 8)
        word = groups[:, byte : byte + 2].view(">u2")[:, 0]
        values[:, sample] = (word >> (16 - bits - skipped)) & (2**bits - 1)
    return values.ravel()


def choose_levels(samples: Iterable[Image]) -> tuple[float, float]:
    """Choose the values for 0 and 65535: the samples' range, and as much again on either side."""
    low, high = np.inf, -np.inf
    for image in samples:
        finite = image[np.isfinite(image)]
        if finite.size:
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
    if low > high:
        low = high = 0.0
    span = high - low or max(abs(high), 1.0)
    return low - span, high + span


def quantize(image: Image, levels: tuple[float, float]) -> tuple[Image, bool]:
    """Convert to uint16, with NaN as 0. Also tells whether any value lay outside the levels."""
    low, high = levels
    scaled = np.rint((image.astype(np.float64) - low) * (65535 / (high - low)))
    scaled[np.isnan(scaled)] = 0
    clipped = bool(scaled.min() < 0 or scaled.max() > 65535)
    return scaled.clip(0, 65535).astype(np.uint16), clipped
