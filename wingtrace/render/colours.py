"""The colours that every picture shares."""

import colorsys
from functools import lru_cache

KEPT_COLOUR, REJECTED_COLOUR = "#1f6f9f", "#d1495b"


@lru_cache(maxsize=4096)
def track_bgr(track: int, value: float = 1.0) -> tuple[int, int, int]:
    """A track's colour. Steps of the golden ratio keep neighbouring numbers' hues far apart."""
    red, green, blue = colorsys.hsv_to_rgb(0.618034 * track % 1, 0.72, value)
    return round(255 * blue), round(255 * green), round(255 * red)


def track_hex(track: int) -> str:
    """The same colour but darker, for a white page."""
    return "#{2:02x}{1:02x}{0:02x}".format(*track_bgr(track, 0.8))
