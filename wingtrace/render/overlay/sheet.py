"""One frame of an overlay: the cameras side by side, close views below, and the 3D scene."""

from collections.abc import Sequence

import numpy as np

from wingtrace.calib.rig import Size
from wingtrace.core.arrays import Image
from wingtrace.render import drawing
from wingtrace.render.overlay.behaviors import tag
from wingtrace.render.overlay.panels import WHITE, CameraPanel, ScenePanel

_MOST_COLUMNS = 4
_LARGEST_PX = (3840, 2160)  # what browsers are sure to play
_HEIGHTS_PX = (360, 640)
_CLOSE_SHARE = 0.5


class Sheet:
    def __init__(
        self,
        panels: Sequence[CameraPanel],
        sizes: Sequence[Size],
        scene: ScenePanel | None,
        follow: int | None,
        height_px: int | None,
    ) -> None:
        self._panels, self._scene = panels, scene
        self._followers = [] if follow is None else [panel.follower(follow) for panel in panels]
        rows = -(-len(panels) // _MOST_COLUMNS)
        self._columns = -(-len(panels) // rows)
        aspect, stack = max(w / h for w, h in sizes), 1 + _CLOSE_SHARE * (follow is not None)
        extent = np.array([self._columns * aspect + (scene is not None) * stack, rows * stack])
        tallest = max(h for _, h in sizes)
        wanted = height_px or (
            np.clip(tallest, *_HEIGHTS_PX) if len(panels) > 1 else max(tallest, _HEIGHTS_PX[0])
        )
        height = int(min(wanted, *(np.array(_LARGEST_PX) - 8) / extent))
        self._cell, self._close_px = (round(height * aspect), height), round(height * (stack - 1))
        self._factors = [height / h for _, h in sizes]
        self._scene_size = (
            (height + self._close_px) * (scene is not None),
            rows * (height + self._close_px),
        )

    def picture(
        self, frame: int, images: Sequence[Image], notes: Sequence[str], caption: str, doing: str
    ) -> Image:
        """`images` are BGR. A note is written across a camera that lacks this frame.

        `doing` names the behaviours that belong to no one animal.
        """
        (width, height), (scene_width, total) = self._cell, self._scene_size
        sheet = np.zeros((total, self._columns * width + scene_width, 3), np.uint8)
        for index, (panel, image) in enumerate(zip(self._panels, images, strict=True)):
            row, column = divmod(index, self._columns)
            cell = sheet[row * (height + self._close_px) :, column * width :]
            whole = panel.whole(image, frame, self._factors[index])[:height, :width]
            drawing.text(whole, notes[index], (8, 40), (90, 90, 255), 0.5)
            cell[: whole.shape[0], : whole.shape[1]] = whole
            if self._followers:
                close = self._followers[index].picture(
                    image, frame, (width - 2, self._close_px - 2)
                )
                cell[height + 2 : height + self._close_px, : width - 2] = close
        if self._scene:
            sheet[:, -scene_width:] = self._scene.picture(frame, self._scene_size)
        drawing.text(sheet, caption, (8, height - 10), WHITE, 0.5)
        if doing:
            tag(sheet, doing, np.array([6, height - 34]), WHITE)
        return sheet
