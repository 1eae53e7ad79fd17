"""One image of an overlay: the cameras side by side, close-ups below them, and the 3D scene."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig, Size
from wingtrace.calib.shifts import Shifts
from wingtrace.core.arrays import Floats, Image, is_seen, norm
from wingtrace.core.bouts import Bouts
from wingtrace.render import drawing
from wingtrace.render.colours import track_bgr
from wingtrace.render.page import frustum
from wingtrace.render.skeletons import Projection, Skeleton, Skeletons

_WHITE, _RED, _GRID, _NIGHT = (235, 235, 235), (90, 90, 255), (70, 62, 58), (28, 22, 20)  # BGR
_MOST_COLUMNS = 4
_LARGEST_PX = (3840, 2160)  # 4K, the most that browsers are sure to play
_PANEL_HEIGHTS_PX = (360, 640)  # the default's limits: legible labels against the file's size
_CLOSE_UP_SHARE = 0.5  # of a panel's height
_LEAST_CLOSE_UP_PX = 64  # of the video, so that a lone point keeps some surroundings
_ORBIT_RAD_PER_FRAME, _TILT_RAD = 0.002, 0.45  # of the 3D panel's point of view


class BehaviorCaptions:
    """What each animal is doing, in words."""

    def __init__(self, bouts: Bouts) -> None:
        self._names = bouts.table["behavior"].to_numpy()
        self._tracks, self._starts, self._stops = map(bouts.column, ("track", "start", "stop"))

    def at(self, frame: int) -> dict[int, str]:
        """The caption of each track that has a bout in this frame, EVERY_TRACK included."""
        now = (self._starts <= frame) & (frame < self._stops)
        names, tracks = self._names[now], self._tracks[now]
        return {track: ", ".join(dict.fromkeys(names[tracks == track])) for track in set(tracks)}


def _draw_skeletons(
    canvas: Image,
    skeletons: Iterable[Skeleton],
    bones: Sequence[tuple[int, int]],
    ring_px: float,
    filled: bool = False,
) -> None:
    for track, trail, keypoints in skeletons:
        colour = track_bgr(track)
        drawing.line(canvas, trail, colour)
        if len(keypoints) == 1:
            drawing.circle(canvas, trail[-1], ring_px, colour, filled=filled)
            continue
        for bone in bones:
            drawing.line(canvas, keypoints[list(bone)], colour)
        for point in keypoints:
            drawing.circle(canvas, point, 2.0, colour, filled=True)


@dataclass(frozen=True, eq=False)
class CameraPanel:
    """One camera's picture. `skeletons` are in pixels, or in space if there is a `camera`."""

    name: str
    skeletons: Skeletons
    camera: Camera | None
    shifts: Shifts
    trail: int
    captions: BehaviorCaptions
    paint_bodies: Callable[[Image, int, Projection], None] | None

    @cached_property
    def _widest_ray(self) -> float:
        assert self.camera
        lens = self.camera.lens
        return float(np.nanmax(norm(lens.rays_from_pixels(lens.grid(5)))))

    def project(self, points: Floats) -> Floats:
        if self.camera is None:
            return points
        # A polynomial lens would fold points far off its axis back into the image.
        local = points @ self.camera.rotation.T + self.camera.translation
        pixels = self.camera.project(points)
        pixels[norm(local[..., :2]) > 1.1 * self._widest_ray * local[..., 2]] = np.nan
        return pixels

    def annotate(self, canvas: Image, frame: int, from_frame: Projection, ring_px: float) -> Image:
        """Draw the animals on a canvas, to which `from_frame` maps the frame's pixels."""

        def to_canvas(pixels: Floats) -> Floats:
            return from_frame(self.shifts.add_to(frame, pixels))

        if self.paint_bodies:
            self.paint_bodies(canvas, frame, to_canvas)
        shown = [*self.skeletons.project(frame, self.trail, lambda p: to_canvas(self.project(p)))]
        _draw_skeletons(canvas, shown, self.skeletons.bones, ring_px)
        captions = self.captions.at(frame)
        for track, trail, _ in shown:
            colour, center = track_bgr(track), trail[-1]
            name = self.skeletons.individuals.get(track, str(track))
            beside = center + np.array([1, -1]) * ring_px
            if track in captions and np.all((center >= 0) & (center < canvas.shape[1::-1])):
                clear = beside + np.array([4, -8])  # the plate must not cover the animal
                drawing.text_on_plate(canvas, f"{name} {captions[track]}", clear, colour)
            else:
                drawing.text(canvas, name, beside, colour)
        return canvas

    def draw(self, image: Image, frame: int, factor: float) -> Image:
        canvas = drawing.resize_image(image, factor)
        drawing.text(canvas, self.name, (8, 18), _WHITE, 0.5)
        return self.annotate(
            canvas, frame, lambda pixels: drawing.scale_pixels(pixels, factor), 10.0
        )


class _CloseUp:
    """A magnified part of a camera's picture, which keeps one animal in its middle."""

    def __init__(self, panel: CameraPanel, track: int) -> None:
        rows = panel.skeletons.tracks == track
        frames, pixels = panel.skeletons.frames[rows], panel.project(panel.skeletons.centers[rows])
        radii = norm(panel.project(panel.skeletons.keypoints[rows]) - pixels[:, None])
        radius_px = float(np.quantile(np.append(radii[np.isfinite(radii)], 0), 0.99))
        self._panel, self._span_px = panel, max(2.6 * radius_px, _LEAST_CLOSE_UP_PX)
        pixels = panel.shifts.add_to(frames, pixels)
        self._frames, self._pixels = frames[is_seen(pixels)], pixels[is_seen(pixels)]

    def draw(self, image: Image, frame: int, size: Size) -> Image:
        if not len(self._frames):
            return np.zeros((size[1], size[0], 3), np.uint8)
        center = np.array([np.interp(frame, self._frames, values) for values in self._pixels.T])
        zoom = min(size) / self._span_px
        shift = (np.array(size) - 1) / 2 - zoom * center
        warp = np.array([[zoom, 0, shift[0]], [0, zoom, shift[1]]])
        canvas: Image = cv2.warpAffine(image, warp, size, flags=cv2.INTER_CUBIC)
        return self._panel.annotate(canvas, frame, lambda pixels: zoom * pixels + shift, 4.0)


class ScenePanel:
    """The tracks and the cameras in parallel projection, from a slowly circling point of view."""

    def __init__(self, skeletons: Skeletons, rig: Rig, trail: int) -> None:
        self._skeletons, self._rig, self._trail = skeletons, rig, trail
        centers = skeletons.centers if len(skeletons.centers) else rig.positions
        extremes = np.concatenate([np.quantile(centers, [0.02, 0.98], axis=0), rig.positions])
        low, high = extremes.min(axis=0), extremes.max(axis=0)
        self._middle, self._radius = (low + high) / 2, float(norm(high - low)) / 2
        step = 10 ** np.floor(np.log10(0.6 * self._radius))
        self._step = step = step * (2 if self._radius > 8 * step else 1)
        xs, ys = (step * np.arange(low[axis] // step, high[axis] // step + 2) for axis in (0, 1))
        self._grid = [np.array([[x, ys[0], low[2]], [x, ys[-1], low[2]]]) for x in xs]
        self._grid += [np.array([[xs[0], y, low[2]], [xs[-1], y, low[2]]]) for y in ys]
        looking = np.mean([camera.rotation[2] for camera in rig.cameras], axis=0)
        self._heading = np.arctan2(looking[0], looking[1]) + 0.6

    def draw(self, frame: int, size: Size) -> Image:
        canvas = np.full((size[1], size[0], 3), _NIGHT, np.uint8)
        heading = self._heading + _ORBIT_RAD_PER_FRAME * frame
        cos, sin = np.cos(heading), np.sin(heading)
        down = [-sin * np.sin(_TILT_RAD), -cos * np.sin(_TILT_RAD), -np.cos(_TILT_RAD)]
        axes = np.array([[cos, -sin, 0], down]) * (0.52 * min(size) / self._radius)

        def project(points: Floats) -> Floats:
            pixels: Floats = (points - self._middle) @ axes.T + np.array(size) / 2
            return pixels

        for ends in self._grid:
            drawing.line(canvas, project(ends), _GRID)
        for camera in self._rig.cameras:
            apex, corners = project(camera.position), project(frustum(camera, 0.1 * self._radius))
            drawing.line(canvas, np.array([apex, *corners, corners[0]]), _WHITE)
            for corner in corners[1:]:
                drawing.line(canvas, np.array([apex, corner]), _WHITE)
        shown = self._skeletons.project(frame, self._trail, project)
        _draw_skeletons(canvas, shown, self._skeletons.bones, 2.5, filled=True)
        drawing.text(
            canvas, f"3D, grid {self._step:g} {self._rig.unit or 'm'}", (8, 18), _WHITE, 0.5
        )
        return canvas


class Mosaic:
    """Lays the panels out in one image. The track `follow` gets a close-up in each camera."""

    def __init__(
        self,
        panels: Sequence[CameraPanel],
        sizes: Sequence[Size],
        scene: ScenePanel | None,
        follow: int | None,
        height_px: int | None,
    ) -> None:
        self._panels, self._scene = panels, scene
        self._close_ups = [] if follow is None else [_CloseUp(panel, follow) for panel in panels]
        rows = -(-len(panels) // _MOST_COLUMNS)
        self._columns = -(-len(panels) // rows)
        # The next three are in units of a panel's height.
        aspect = max(w / h for w, h in sizes)
        row_height = 1 + _CLOSE_UP_SHARE * (follow is not None)
        extent = np.array([self._columns * aspect + bool(scene) * row_height, rows * row_height])
        usual = max(*(h for _, h in sizes), _PANEL_HEIGHTS_PX[0])
        wanted = height_px or (min(usual, _PANEL_HEIGHTS_PX[1]) if len(panels) > 1 else usual)
        height = int(min(wanted, *(np.array(_LARGEST_PX) - 8) / extent))
        self._panel_size = round(height * aspect), height
        self._row_px = height + round(height * (row_height - 1))
        self._factors = [height / h for _, h in sizes]
        self._scene_size = self._row_px * bool(scene), rows * self._row_px

    def draw(
        self, frame: int, views: Sequence[tuple[Image, str]], caption: str, behaviors: str
    ) -> Image:
        """Each view is a BGR image and a note on it. `behaviors` belong to no one animal."""
        (width, height), (scene_width, total) = self._panel_size, self._scene_size
        canvas = np.zeros((total, self._columns * width + scene_width, 3), np.uint8)
        for index, (panel, (image, note)) in enumerate(zip(self._panels, views, strict=True)):
            row, column = divmod(index, self._columns)
            cell = canvas[row * self._row_px :, column * width :]
            whole = panel.draw(image, frame, self._factors[index])[:height, :width]
            drawing.text(whole, note, (8, 40), _RED, 0.5)
            cell[: whole.shape[0], : whole.shape[1]] = whole
            if self._close_ups:
                size = width - 2, self._row_px - height - 2
                close_up = self._close_ups[index].draw(image, frame, size)
                cell[height + 2 : self._row_px, : width - 2] = close_up
        if self._scene:
            canvas[:, -scene_width:] = self._scene.draw(frame, self._scene_size)
        drawing.text(canvas, caption, (8, height - 10), _WHITE, 0.5)
        if behaviors:
            drawing.text_on_plate(canvas, behaviors, np.array([6, height - 34]), _WHITE)
        return canvas
