"""The pictures that an overlay is made of.

One frame of an overlay: the cameras side by side, close views below, and the 3D scene.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import cv2
import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig, Size
from wingtrace.calib.shifts import Shifts
from wingtrace.core.arrays import Floats, Image, Ints, is_seen, length_of
from wingtrace.render import drawing
from wingtrace.render.colours import track_bgr
from wingtrace.render.overlay.animals import Behaviors, Figure, Figures, Projection, tag
from wingtrace.render.page import frustum

WHITE, _GRID, _NIGHT = (235, 235, 235), (70, 62, 58), (28, 22, 20)
Paint = Callable[[Image, int, Projection], None]  # bodies, on a canvas, at a frame
_LEAST_SPAN_PX = 64
_ORBIT, _TILT = 0.002, 0.45  # radians a frame; radians

_MOST_COLUMNS = 4
_LARGEST_PX = (3840, 2160)  # what browsers are sure to play
_HEIGHTS_PX = (360, 640)
_CLOSE_SHARE = 0.5


def _draw(
    canvas: Image, figures: Figures, shown: Iterable[Figure], ring_px: float, filled: bool
) -> None:
    for figure in shown:
        colour, center = track_bgr(figure.track), figure.trail[-1]
        drawing.line(canvas, figure.trail, colour)
        if len(figure.keypoints) == 1:
            drawing.circle(canvas, center, ring_px, colour, filled=filled)
        else:
            for bone in figures.bones:
                drawing.line(canvas, figure.keypoints[list(bone)], colour)
            for point in figure.keypoints:
                drawing.circle(canvas, point, 2.0, colour, filled=True)


def _name(
    canvas: Image,
    figures: Figures,
    shown: Iterable[Figure],
    ring_px: float,
    doing: Mapping[int, str],
) -> None:
    for figure in shown:
        colour, center = track_bgr(figure.track), figure.trail[-1]
        name = figures.names.get(figure.track, str(figure.track))
        beside = center + np.array([1, -1]) * ring_px
        if figure.track in doing and np.all((center >= 0) & (center < canvas.shape[1::-1])):
            # A tag's plate must clear the animal.
            tag(canvas, f"{name} {doing[figure.track]}", beside + np.array([4, -8]), colour)
        else:
            drawing.text(canvas, name, beside, colour)


def _seen_by(camera: Camera | None) -> Projection:
    if camera is None:
        return lambda pixels: pixels
    reach = np.nanmax(length_of(camera.lens.rays_from_pixels(camera.lens.grid(5))))

    def project(points: Floats) -> Floats:
        # A polynomial lens would fold points far off its axis back into the image.
        local = points @ camera.rotation.T + camera.translation
        pixels = camera.project(points)
        pixels[length_of(local[..., :2]) > 1.1 * reach * local[..., 2]] = np.nan
        return pixels

    return project


class CameraPanel:
    """`figures` are in pixels, or in space if there is a `camera` to see them."""

    def __init__(
        self,
        name: str,
        figures: Figures,
        camera: Camera | None,
        trail: int,
        paint: Paint | None,
        behaviors: Behaviors,
        shifts: Shifts,
    ) -> None:
        self.name, self._figures, self._trail, self._paint = name, figures, trail, paint
        self._project, self._behaviors, self._shifts = _seen_by(camera), behaviors, shifts

    def _drawn_on(self, canvas: Image, frame: int, from_frame: Projection, ring_px: float) -> Image:
        def onto_canvas(pixels: Floats) -> Floats:
            return from_frame(self._shifts.add_to(frame, pixels))

        if self._paint:
            self._paint(canvas, frame, onto_canvas)
        shown = list(
            self._figures.at(frame, self._trail, lambda points: onto_canvas(self._project(points)))
        )
        _draw(canvas, self._figures, shown, ring_px, filled=False)
        _name(canvas, self._figures, shown, ring_px, self._behaviors.at(frame))
        return canvas

    def whole(self, image: Image, frame: int, factor: float) -> Image:
        canvas = drawing.resized(image, factor)
        drawing.text(canvas, self.name, (8, 18), WHITE, 0.5)
        return self._drawn_on(canvas, frame, lambda pixels: drawing.scaled(pixels, factor), 10.0)

    def follower(self, track: int) -> "Follower":
        frames, centers, keypoints = self._figures.path_of(track)
        pixels = self._project(centers)
        reaches = length_of(self._project(keypoints) - pixels[:, None])
        span_px = max(
            2.6 * np.quantile(np.append(reaches[np.isfinite(reaches)], 0), 0.99), _LEAST_SPAN_PX
        )
        pixels = self._shifts.add_to(frames, pixels)
        return Follower(self, frames[is_seen(pixels)], pixels[is_seen(pixels)], float(span_px))

    def zoomed(
        self, image: Image, frame: int, center: Floats, zoom: float, size: tuple[int, int]
    ) -> Image:
        shift = (np.array(size) - 1) / 2 - zoom * center
        warp = np.array([[zoom, 0, shift[0]], [0, zoom, shift[1]]])
        canvas: Image = cv2.warpAffine(image, warp, size, flags=cv2.INTER_CUBIC)
        return self._drawn_on(canvas, frame, lambda pixels: zoom * pixels + shift, 4.0)


class Follower:
    """A close view that keeps one animal in its middle."""

    def __init__(self, panel: CameraPanel, frames: Ints, pixels: Floats, span_px: float) -> None:
        self._panel, self._frames, self._pixels, self._span_px = panel, frames, pixels, span_px

    def picture(self, image: Image, frame: int, size: tuple[int, int]) -> Image:
        if not len(self._frames):
            return np.zeros((size[1], size[0], 3), np.uint8)
        center = np.array([np.interp(frame, self._frames, values) for values in self._pixels.T])
        return self._panel.zoomed(image, frame, center, min(size) / self._span_px, size)


class ScenePanel:
    """The tracks and the cameras in parallel projection, from a slowly circling point of view."""

    def __init__(self, figures: Figures, rig: Rig, trail: int) -> None:
        self._figures, self._rig, self._trail = figures, rig, trail
        centers = figures.centers if len(figures.centers) else rig.positions
        landmarks = np.concatenate([np.quantile(centers, [0.02, 0.98], axis=0), rig.positions])
        low, high = landmarks.min(axis=0), landmarks.max(axis=0)
        self._middle, self._radius = (low + high) / 2, float(length_of(high - low)) / 2
        step = 10 ** np.floor(np.log10(0.6 * self._radius))
        self._step = step * (2 if self._radius > 8 * step else 1)
        xs, ys = (
            self._step * np.arange(low[axis] // self._step, high[axis] // self._step + 2)
            for axis in (0, 1)
        )
        self._grid = [np.array([[x, ys[0], low[2]], [x, ys[-1], low[2]]]) for x in xs]
        self._grid += [np.array([[xs[0], y, low[2]], [xs[-1], y, low[2]]]) for y in ys]
        looking = np.mean([camera.rotation[2] for camera in rig.cameras], axis=0)
        self._heading = np.arctan2(looking[0], looking[1]) + 0.6

    def picture(self, frame: int, size: tuple[int, int]) -> Image:
        canvas = np.full((size[1], size[0], 3), _NIGHT, np.uint8)
        cos, sin = np.cos(self._heading + _ORBIT * frame), np.sin(self._heading + _ORBIT * frame)
        axes = np.array(
            [[cos, -sin, 0], [-sin * np.sin(_TILT), -cos * np.sin(_TILT), -np.cos(_TILT)]]
        )
        axes *= 0.52 * min(size) / self._radius

        def project(points: Floats) -> Floats:
            pixels: Floats = (points - self._middle) @ axes.T + np.array(size) / 2
            return pixels

        for ends in self._grid:
            drawing.line(canvas, project(ends), _GRID)
        for camera in self._rig.cameras:
            apex, corners = project(camera.position), project(frustum(camera, 0.1 * self._radius))
            drawing.line(canvas, np.array([apex, *corners, corners[0]]), WHITE)
            for corner in corners[1:]:
                drawing.line(canvas, np.array([apex, corner]), WHITE)
        _draw(
            canvas, self._figures, self._figures.at(frame, self._trail, project), 2.5, filled=True
        )
        drawing.text(canvas, f"3D, grid {self._step:g} m", (8, 18), WHITE, 0.5)
        return canvas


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
