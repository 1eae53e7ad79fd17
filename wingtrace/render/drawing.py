"""Drawing on frames."""

from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, is_seen

Colour = tuple[int, int, int]
_BITS = 4  # of a pixel's fraction
_FONT = cv2.FONT_HERSHEY_SIMPLEX


def usual_range(frame: Image) -> tuple[float, float]:
    """The values to show as black and white."""
    low, high = np.quantile(frame[::3, ::3], [0.001, 0.999]).tolist()
    # Warm animals are rare, and lie beyond the rest.
    return max(low - 0.1 * (high - low), 0), min(
        high + 0.35 * (high - low), np.iinfo(frame.dtype).max
    )


@dataclass(frozen=True, eq=False)
class Levels:
    """One stretch of the grey values for a whole video, so that it does not flicker."""

    table: Image

    @classmethod
    def of(cls, frame: Image) -> "Levels":
        values = np.arange(np.iinfo(frame.dtype).max + 1)
        low, high = usual_range(frame)
        if frame.dtype == np.uint8:
            return cls(values.astype(np.uint8))
        shares = np.clip((values - low) / max(high - low, 1), 0, 1)
        return cls(np.rint(255 * shares**0.8).astype(np.uint8))

    def shown(self, frame: Image) -> Image:
        """8-bit BGR, free to be drawn on."""
        eight = frame if frame.dtype == np.uint8 else self.table[frame]
        return eight.copy() if eight.ndim == 3 else cv2.cvtColor(eight, cv2.COLOR_GRAY2BGR)


def _fixed(points: Floats) -> Image:
    return np.rint(np.clip(points, -30_000, 30_000) * (1 << _BITS)).astype(np.int32)


def line(canvas: Image, points: Floats, colour: Colour, thickness: int = 1) -> None:
    """Through (n, 2) points, with breaks at NaN."""
    seen = is_seen(points)
    pieces = [points] if seen.all() else np.split(points, np.flatnonzero(~seen))
    drawn = [_fixed(piece[is_seen(piece)]) for piece in pieces]
    cv2.polylines(
        canvas, [p for p in drawn if len(p) > 1], False, colour, thickness, cv2.LINE_AA, _BITS
    )


def circle(
    canvas: Image, point: Floats, radius: float, colour: Colour, filled: bool = False
) -> None:
    if np.isfinite(point).all():
        size = round(radius * (1 << _BITS))
        cv2.circle(
            canvas, _fixed(point).tolist(), size, colour, -1 if filled else 1, cv2.LINE_AA, _BITS
        )


def text(
    canvas: Image,
    words: str,
    point: Floats | tuple[float, float],
    colour: Colour,
    size: float = 0.4,
) -> None:
    if abs(point[0]) < 30_000 and abs(point[1]) < 30_000:
        x, y = round(point[0]), round(point[1])
        cv2.putText(canvas, words, (x + 1, y + 1), _FONT, size, (0, 0, 0), 1, cv2.LINE_AA)
        cv2.putText(canvas, words, (x, y), _FONT, size, colour, 1, cv2.LINE_AA)


def scaled(pixels: Floats, factor: float) -> Floats:
    """Where pixels lie once their image is resized."""
    return (pixels + 0.5) * factor - 0.5


def resized(image: Image, factor: float) -> Image:
    how = cv2.INTER_AREA if factor < 1 else cv2.INTER_LINEAR
    result: Image = cv2.resize(image, None, fx=factor, fy=factor, interpolation=how)
    return result


def png_bytes(image: Image) -> bytes:
    return bytes(cv2.imencode(".png", image)[1].tobytes())
