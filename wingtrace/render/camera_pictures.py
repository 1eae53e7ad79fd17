"""One camera in the report of `track`: its tracks, and a map of what it could see."""

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Mask
from wingtrace.render import drawing, page
from wingtrace.render.colours import track_bgr

_PICTURE_PX, _HATCH_PX, _LEGEND_PX = 800, 12, 44
_GREY, _BLACK, _WHITE = (190, 190, 190), (0, 0, 0), (255, 255, 255)
_IGNORED, _BLIND = (200, 120, 40), (60, 60, 255)  # BGR
_DOUBLINGS = 7  # that the map's colours span
_MAP_OPACITY = 0.75


@dataclass(frozen=True, eq=False)
class CameraPicture:
    """`kept` and `rejected` are some tracks' pixels. `least_contrast` and `blind` are by tile."""

    name: str
    frame: Image
    watched: Mask | None
    kept: Mapping[int, Floats]
    rejected: Mapping[int, Floats]
    least_contrast: Floats
    blind: Mask
    animal_contrast: float

    @property
    def _factor(self) -> float:
        return float(_PICTURE_PX / max(self.frame.shape))

    def _canvas(self) -> Image:
        return drawing.Levels.of(self.frame).shown(drawing.resized(self.frame, self._factor))

    def _hatch_ignored(self, canvas: Image) -> None:
        if self.watched is not None:
            ignored = _enlarged(~self.watched, canvas) > 0
            y, x = np.indices(ignored.shape)
            canvas[ignored] //= 2
            canvas[ignored & ((x + y) % _HATCH_PX < 2)] = _IGNORED

    def tracks_figure(self) -> str:
        canvas = self._canvas()
        self._hatch_ignored(canvas)
        lines = [(pixels, _GREY) for pixels in self.rejected.values()]
        lines += [(pixels, track_bgr(track)) for track, pixels in self.kept.items()]
        for pixels, colour in lines:
            points = drawing.scaled(pixels, self._factor)
            drawing.line(canvas, points, _BLACK, 2)  # so that it shows on any grey
            drawing.line(canvas, points, colour)
            drawing.circle(canvas, points[0], 4, _BLACK)
            drawing.circle(canvas, points[0], 3, colour)
        return _figure(canvas, f"Tracks in {self.name}")

    def sight_figure(self) -> str:
        lowest = 2.0 ** np.floor(np.log2(max(np.nanmin(self.least_contrast), 1.0)))
        shares = np.log2(np.fmax(self.least_contrast / lowest, 1)) / _DOUBLINGS
        canvas = self._canvas()
        tiles = _enlarged(_coloured(shares), canvas)
        canvas = cv2.addWeighted(tiles, _MAP_OPACITY, canvas, 1 - _MAP_OPACITY, 0)
        outlines = cv2.findContours(
            _enlarged(self.blind, canvas), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE
        )[0]
        cv2.drawContours(canvas, outlines, -1, _BLIND, 2)
        self._hatch_ignored(canvas)
        caption = f"Least contrast in {self.name}"
        if np.isfinite(self.animal_contrast):
            caption += f"; its animals have about {self.animal_contrast:.0f}"
        return _figure(np.vstack([canvas, _legend(lowest, canvas.shape[1])]), caption)


def _enlarged(tiles: Image | Mask, canvas: Image) -> Image:
    size = canvas.shape[1::-1]
    image: Image = cv2.resize(tiles.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT)
    return image


def _coloured(shares: Floats) -> Image:
    levels = np.rint(255 * shares.clip(0, 1)).astype(np.uint8)
    image: Image = cv2.applyColorMap(levels, cv2.COLORMAP_VIRIDIS)
    return image


def _legend(lowest: float, width: int) -> Image:
    """The colours from `lowest` on, with a number at each doubling."""
    legend = _coloured(np.tile(np.linspace(0, 1, width), (_LEGEND_PX, 1)))
    legend[:4] = _WHITE
    legend[_LEGEND_PX // 2 - 2 :] = _BLACK
    for step in range(_DOUBLINGS + 1):
        label = f"{lowest * 2**step:g}" + "+" * (step == _DOUBLINGS)
        room = 14 * len(label)
        x = np.clip(step * width / _DOUBLINGS - room / 2, 2, width - room - 2)
        drawing.text(legend, label, (x, _LEGEND_PX - 5), _WHITE, 0.6)
    return legend


def _figure(canvas: Image, caption: str) -> str:
    jpeg = cv2.imencode(".jpg", canvas, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes()
    return f"{page.image(jpeg, caption, 'jpeg')}<br>{escape(caption)}"
