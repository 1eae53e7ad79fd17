"""What each animal is doing in a frame, in words."""

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image
from wingtrace.core.bouts import Bouts
from wingtrace.render.drawing import Colour

_FONT, _SIZE, _MARGIN_PX = cv2.FONT_HERSHEY_SIMPLEX, 0.5, 2


class Behaviors:
    def __init__(self, bouts: Bouts) -> None:
        self._names = bouts.table["behavior"].to_numpy()
        self._tracks, self._starts, self._stops = map(bouts.column, ("track", "start", "stop"))

    def at(self, frame: int) -> dict[int, str]:
        """For each track that has a bout then, EVERY_TRACK included."""
        now = (self._starts <= frame) & (frame < self._stops)
        names, tracks = self._names[now], self._tracks[now]
        return {track: ", ".join(dict.fromkeys(names[tracks == track])) for track in set(tracks)}


def tag(canvas: Image, words: str, point: Floats, colour: Colour) -> None:
    """Text on a dark plate, which reads on any footage, moved from `point` so that it fits."""
    (width, rise), drop = cv2.getTextSize(words, _FONT, _SIZE, 1)
    size = np.array([width, rise + drop]) + 2 * _MARGIN_PX
    room = np.array(canvas.shape[1::-1]) - size
    left, top = np.maximum(np.minimum(np.rint(point - [0, rise]), room), 0).astype(int).tolist()
    canvas[top : top + size[1], left : left + size[0]] //= 4
    corner = (left + _MARGIN_PX, top + _MARGIN_PX + rise)
    cv2.putText(canvas, words, corner, _FONT, _SIZE, colour, 1, cv2.LINE_AA)
