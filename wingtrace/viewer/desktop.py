"""The 3D scene in a window of Open3D."""

import os
import sys
import time
from typing import Any

import numpy as np
import open3d

from wingtrace.core.arrays import Floats, is_seen
from wingtrace.core.errors import InputError
from wingtrace.formats.labels import Mends
from wingtrace.render.colours import track_bgr
from wingtrace.viewer.payloads import describe_frame, describe_scene
from wingtrace.viewer.session import Session

KEYS = "Drag to orbit. Space plays, the left and right arrows step, and Q closes."
_SPACE, _RIGHT, _LEFT = 32, 262, 263  # GLFW's key codes
_FRUSTUM = [1, 2, 3, 4, 1, 0, 2, 3, 0, 4]  # one stroke along every edge; 0 is the apex
_TRAIL_FRAMES, _FRAME_S = 30, 1 / 30
Strokes = list[tuple[Floats, tuple[float, ...]]]  # each line's points, and its RGB


def _rgb(track: int, value: float = 1.0) -> tuple[float, ...]:
    return tuple(part / 255 for part in track_bgr(track, value)[::-1])


def fill(lines: Any, strokes: Strokes) -> None:
    """Put the strokes into a LineSet, with breaks at NaN."""
    points = np.vstack([np.zeros((0, 3)), *(line for line, _ in strokes)])
    owners = np.repeat(np.arange(len(strokes)), [len(line) for line, _ in strokes])
    seen = is_seen(points)
    firsts = np.flatnonzero((np.diff(owners) == 0) & seen[1:] & seen[:-1])
    colours = np.reshape([colour for _, colour in strokes], (-1, 3))
    lines.points = open3d.utility.Vector3dVector(points[seen])
    places = np.cumsum(seen)[firsts] - 1
    pairs = np.column_stack([places, places + 1]).astype(np.int32)
    lines.lines = open3d.utility.Vector2iVector(pairs)
    lines.colors = open3d.utility.Vector3dVector(colours[owners[firsts]].astype(np.float64))


def fixed_strokes(session: Session) -> Strokes:
    scene = describe_scene(session)
    cameras: Strokes = [(points[_FRUSTUM], (0.85,) * 3) for points in scene["cameras"]]
    return cameras + [(path["points"], _rgb(path["track"], 0.4)) for path in scene["paths"]]


def moving_strokes(session: Session, frame: int) -> Strokes:
    space = describe_frame(session, Mends(), frame, _TRAIL_FRAMES)["space"]
    strokes, bones = Strokes(), session.tracks[0].bones
    animals = zip(space["tracks"], space["trails"], space["keypoints"], strict=True)
    for track, trail, points in animals:
        strokes += [(line, _rgb(track)) for line in (trail, *(points[list(b)] for b in bones))]
    for track, outline in zip(space["posed"], space["outlines"], strict=True):
        strokes += [(line, _rgb(track)) for line in (outline[:2], *np.split(outline[6:], 2))]
    return strokes


class Window:
    def __init__(self, session: Session) -> None:
        if not session.in_space:
            raise InputError("there are no 3D tracks to show.", "Leave out `desktop`.")
        self._session, self._is_playing = session, True
        self._frame, self._drawn_at = int(session.tracks[0].frames[:1].sum()), 0.0
        self._window = window = open3d.visualization.VisualizerWithKeyCallback()
        open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
        # Without a screen Open3D would draw where nobody sees it.
        has_screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)
        if not has_screen or not window.create_window(f"wingtrace: {session.title}", 1280, 800):
            remedy = "It needs a screen with OpenGL. Leave out `desktop` to use a browser."
            raise InputError("no window can be opened.", remedy)
        fixed, self._moving = open3d.geometry.LineSet(), open3d.geometry.LineSet()
        fill(fixed, fixed_strokes(session))
        fill(self._moving, moving_strokes(session, self._frame))
        window.add_geometry(fixed)
        window.add_geometry(self._moving, reset_bounding_box=False)
        window.get_render_option().background_color = np.array([0.06, 0.07, 0.09])
        level, view = session.editor.level, window.get_view_control()
        view.set_up(level.apply([0, 0, 1]))
        view.set_front(level.apply([0.6, -0.6, 0.5]))
        window.register_key_callback(_SPACE, lambda _: self._toggle())
        window.register_key_callback(_RIGHT, lambda _: self._step(1, False))
        window.register_key_callback(_LEFT, lambda _: self._step(-1, False))
        window.register_animation_callback(lambda _: self._tick())

    def _toggle(self) -> bool:
        self._is_playing = not self._is_playing
        return False

    def _step(self, frames: int, is_playing: bool) -> bool:
        self._frame, self._is_playing = (self._frame + frames) % self._session.length, is_playing
        fill(self._moving, moving_strokes(self._session, self._frame))
        self._window.update_geometry(self._moving)
        return False

    def _tick(self) -> bool:
        time.sleep(max(self._drawn_at + _FRAME_S - time.monotonic(), 0))
        self._drawn_at = time.monotonic()
        return self._step(1, True) if self._is_playing else False

    def wait(self) -> None:
        self._window.run()

    def close(self) -> None:
        self._window.destroy_window()
