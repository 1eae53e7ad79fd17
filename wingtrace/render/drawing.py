"""Making frames fit to be shown, and drawing on them with sub-pixel precision."""

from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, is_seen

Colour = tuple[int, int, int]
_BITS = 4  # OpenCV takes coordinates in fixed point, with so many bits for the fraction
_FAR_PX = 30_000  # beyond any image, yet far from overflowing in fixed point
_FONT = cv2.FONT_HERSHEY_SIMPLEX


def display_range(frame: Image) -> tuple[float, float]:
    """The grey values to show as black and as white."""
    low, high = np.quantile(frame[::3, ::3], [0.001, 0.999]).tolist()
    # Warm animals are rare, and lie beyond the rest.
    white = min(high + 0.35 * (high - low), np.iinfo(frame.dtype).max)
    return max(low - 0.1 * (high - low), 0), white


@dataclass(frozen=True, eq=False)
class ContrastStretch:
    """One stretch of the grey values for a whole video, so that it does not flicker."""

    table: Image

    @classmethod
    def of(cls, frame: Image) -> "ContrastStretch":
        values = np.arange(np.iinfo(frame.dtype).max + 1)
        if frame.dtype == np.uint8:
            return cls(values.astype(np.uint8))
        low, high = display_range(frame)
        shares = np.clip((values - low) / max(high - low, 1), 0, 1)
        return cls(np.rint(255 * shares**0.8).astype(np.uint8))

    def shown(self, frame: Image) -> Image:
        """Give an 8-bit BGR copy, which may be drawn on."""
        eight = frame if frame.dtype == np.uint8 else self.table[frame]
        return eight.copy() if eight.ndim == 3 else cv2.cvtColor(eight, cv2.COLOR_GRAY2BGR)


def _to_fixed_point(points: Floats) -> Image:
    return np.rint(np.clip(points, -_FAR_PX, _FAR_PX) * (1 << _BITS)).astype(np.int32)


def line(canvas: Image, points: Floats, colour: Colour, thickness: int = 1) -> None:
    """Draw a line through (n, 2) points, with breaks at NaN."""
    seen = is_seen(points)
    pieces = [points] if seen.all() else np.split(points, np.flatnonzero(~seen))
    drawn = [_to_fixed_point(piece[is_seen(piece)]) for piece in pieces]
    drawn = [piece for piece in drawn if len(piece) > 1]
    cv2.polylines(canvas, drawn, False, colour, thickness, cv2.LINE_AA, _BITS)


def circle(
    canvas: Image, point: Floats, radius: float, colour: Colour, filled: bool = False
) -> None:
    if np.isfinite(point).all():
        center, size = _to_fixed_point(point).tolist(), round(radius * (1 << _BITS))
        cv2.circle(canvas, center, size, colour, -1 if filled else 1, cv2.LINE_AA, _BITS)


def text(
    canvas: Image,
    words: str,
    point: Floats | tuple[float, float],
    colour: Colour,
    size: float = 0.4,
) -> None:
    if abs(point[0]) < _FAR_PX and abs(point[1]) < _FAR_PX:
        x, y = round(point[0]), round(point[1])
        cv2.putText(canvas, words, (x + 1, y + 1), _FONT, size, (0, 0, 0), 1, cv2.LINE_AA)
        cv2.putText(canvas, words, (x, y), _FONT, size, colour, 1, cv2.LINE_AA)


def text_on_plate(canvas: Image, words: str, point: Floats, colour: Colour) -> None:
    """Write on a dark plate, which reads on any footage. It moves from `point` so as to fit."""
    (width, rise), drop = cv2.getTextSize(words, _FONT, 0.5, 1)
    size = np.array([width, rise + drop]) + 4  # two pixels of margin
    room = np.array(canvas.shape[1::-1]) - size
    left, top = np.maximum(np.minimum(np.rint(point - [0, rise]), room), 0).astype(int).tolist()
    canvas[top : top + size[1], left : left + size[0]] //= 4
    cv2.putText(canvas, words, (left + 2, top + 2 + rise), _FONT, 0.5, colour, 1, cv2.LINE_AA)


def scale_pixels(pixels: Floats, factor: float) -> Floats:
    """Where pixels lie once their image is resized."""
    return (pixels + 0.5) * factor - 0.5


def resize_image(image: Image, factor: float) -> Image:
    how = cv2.INTER_AREA if factor < 1 else cv2.INTER_LINEAR
    result: Image = cv2.resize(image, None, fx=factor, fy=factor, interpolation=how)
    return result


def encode_png(image: Image) -> bytes:
    return bytes(cv2.imencode(".png", image)[1].tobytes())
