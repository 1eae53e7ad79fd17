"""A hovering hawkmoth in front of two cameras, with everything about it known."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Image, Mask
from wingtrace.core.errors import InputError
from wingtrace.simulate.moth import anatomy, filming
from wingtrace.simulate.moth.hovering import WINGBEAT_HZ, Hover
from wingtrace.simulate.rigs import camera_looking_at

LANDMARKS = ("head", "abdomen_tip", "left_wing_tip", "right_wing_tip")
_FPS = 400.0
_BATCH = 64  # frames whose surfaces are in memory at once


@dataclass(frozen=True, eq=False)
class MothScene:
    """The moth's head is near the world's origin, and it faces along x, into the wind."""

    rig: Rig
    fps: float
    points: Floats  # (frames, 4, 3) in the order of LANDMARKS, at mid-exposure
    hover: Hover
    seed: int

    @property
    def _time_s(self) -> Floats:
        return np.arange(len(self.points)) / self.fps

    @cached_property
    def _skin(self) -> anatomy.Skin:
        return anatomy.skin(self.hover.posture(np.zeros(1)))

    @property
    def wingbeat_hz(self) -> float:
        """The mean over the recording."""
        duration_s = len(self.points) / self.fps
        first, last = self.hover.beats(np.array([0.0, duration_s]))
        return float(last - first) / duration_s

    @property
    def stroke_amplitude_deg(self) -> float:
        """The mean angle at the hinge between a tip's places at the two ends of a stroke."""
        duration_s = max(len(self.points) / self.fps, 2 / WINGBEAT_HZ)
        time_s = np.arange(0, duration_s, 0.01 / WINGBEAT_HZ)
        half_beats = 2 * self.hover.beats(time_s)
        turns = np.arange(np.ceil(half_beats[0]), half_beats[-1])
        ends = anatomy.wing_directions(self.hover.posture(np.interp(turns, half_beats, time_s)))
        return float(np.degrees(np.arccos(np.sum(ends[:, 1:] * ends[:, :-1], axis=-1))).mean())

    def labels(self, camera: int) -> tuple[Floats, Mask]:
        """Return (frames, 4, 2) true pixels, and which of them the moth itself hides."""
        viewer, hidden = self.rig.cameras[camera], []
        for start in range(0, len(self.points), _BATCH):
            batch = slice(start, start + _BATCH)
            surfaces = anatomy.surface(self.hover.posture(self._time_s[batch]))
            hidden.append(filming.hidden(viewer, self._skin, surfaces, self.points[batch]))
        return viewer.project(self.points), np.concatenate(hidden)

    def film(self, camera: int, frames: Iterable[int] | None = None) -> Iterator[Image]:
        """Yield 8-bit grey frames, by default all. Each is the same whichever others are drawn."""
        viewer, count = self.rig.cameras[camera], len(self.points)
        key = [self.seed, 1 + self.rig.names.index(viewer.name)]
        rng = np.random.default_rng(key)
        empty = filming.draw_backdrop(rng, viewer)
        sensor = filming.SensorNoise(rng, viewer.lens.size)
        for frame in range(count) if frames is None else frames:
            if not 0 <= frame < count:
                raise InputError(f"the scene has no frame {frame}.", f"Ask for 0 to {count - 1}.")
            shutter_s = frame / self.fps + filming.EXPOSURE_S * np.array([-0.5, 0.5])
            surfaces = anatomy.surface(self.hover.posture(shutter_s))
            grey = filming.render_exposure(viewer, empty, self._skin, surfaces)
            yield sensor.read(np.random.default_rng([*key, 1 + frame]), grey)


def _tunnel_rig() -> Rig:
    """cam1 is behind the moth and a little to its right; cam2 is above it and to its left."""
    lens = replace(Lens.centered((800, 600), 1400.0), distortion=(-0.1,))
    views = {
        "cam1": ([-0.35, -0.05, 0.02], [0.0, 0.012, -0.008]),
        "cam2": ([-0.14, 0.23, 0.29], [-0.008, 0.0, -0.004]),
    }
    return Rig(tuple(camera_looking_at(name, lens, *np.array(views[name])) for name in views))


def hovering_moth(seed: int, frames: int = 800) -> MothScene:
    """Simulate a scene. A shorter one is the beginning of a longer one with the same seed."""
    if frames < 1:
        raise InputError(f"a scene cannot have {frames} frames.", "Ask for at least 1.")
    hover = Hover.sample(np.random.default_rng(seed))
    points = anatomy.landmarks(hover.posture(np.arange(frames) / _FPS))
    return MothScene(_tunnel_rig(), _FPS, points, hover, seed)
