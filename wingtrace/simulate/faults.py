"""Ways to spoil a recording: cameras that moved, clocks that slipped, and frames that repeat."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Image, Ints, is_seen
from wingtrace.simulate.flocks import Flock
from wingtrace.simulate.rigs import observe
from wingtrace.simulate.thermal import Sensor, film
from wingtrace.simulate.weather import Weather

_WING_SHARE = 0.3  # of the way from the trunk to the mean of the surface, where a blob's centre is


def nudge(camera: Camera, right_px: float, down_px: float, roll_px: float = 0.0) -> Camera:
    """Turn a camera on the spot, so that its picture's middle and its corners move so far."""
    focal_px, corner_px = camera.lens.focal_px[0], np.hypot(*camera.lens.size) / 2
    angles = [-down_px / focal_px, right_px / focal_px, roll_px / corner_px]
    turn = Rotation.from_rotvec(angles).as_matrix()
    return replace(camera, rotation=turn @ camera.rotation, translation=turn @ camera.translation)


def slide(camera: Camera, step: Floats) -> Camera:
    """Move a camera by a (3,) step in the world, without turning it."""
    return replace(camera, translation=camera.translation - camera.rotation @ step)


def zoom(camera: Camera, factor: float) -> Camera:
    return replace(camera, lens=camera.lens.scaled_focal(factor))


def repeat_evenly(count: int, filmed_fps: float, saved_fps: float, phase: float = 0.0) -> Ints:
    """Which of `count` frames each saved one shows, after a change to a higher frame rate.

    `phase`, from 0 to 1, says where in the pattern the video begins.
    """
    step = filmed_fps / saved_fps
    shown: Ints = (np.arange(int(count / step) + 1) * step + phase * step + 1e-9).astype(np.int64)
    return shown[shown < count]


def stall(rng: np.random.Generator, count: int, stalls: int, longest: int = 3) -> Ints:
    """Which frame each saved one shows, if a recorder writes its last frame for those it misses."""
    is_fresh = np.ones(count, bool)
    for first in rng.choice(np.arange(1, count), stalls, replace=False):
        is_fresh[first : first + rng.integers(1, longest + 1)] = False
    return np.maximum.accumulate(np.arange(count) * is_fresh)


def resample(flock: Flock, instants: Floats) -> Flock:
    """The flock whose frame n shows this one at `instants[n]`, which may lie between frames."""
    whole = np.floor(instants).astype(np.int64)
    firsts, stops = np.searchsorted(flock.frames, [whole, whole + 1])
    frames = np.arange(len(instants)).repeat(stops - firsts)
    before = np.concatenate([np.arange(*ends) for ends in zip(firsts, stops, strict=True)])
    rows = pd.MultiIndex.from_arrays([flock.frames, flock.tracks])
    share = (instants - whole)[frames]
    after = rows.get_indexer([*zip(whole[frames] + (share > 0), flock.tracks[before], strict=True)])
    frames, before, after, share = (part[after >= 0] for part in (frames, before, after, share))
    between = {
        name: (values[before].T * (1 - share) + values[after].T * share).T
        for name in ("positions", "world_from_body", "cycles", "amplitude", "span_m")
        for values in [getattr(flock, name)]
    }
    return Flock(flock.fps, len(instants), frames, flock.tracks[before], **between)


def enlarge(flock: Flock, factor: float) -> Flock:
    """Animals and paths `factor` times as large, and slower by its root, as gravity demands."""
    positions, span_m = factor * flock.positions, factor * flock.span_m
    return replace(flock, fps=flock.fps / factor**0.5, positions=positions, span_m=span_m)


@dataclass(frozen=True, eq=False)
class Take:
    """What one camera truly recorded of a flock, whatever the rig and the file say.

    Example:
        late = Take(nudge(camera, 3, 0), np.arange(200) + 0.4)
        write_video(path, late.film(rng, flock), flock.fps)
    """

    camera: Camera
    instants: Floats  # the flock's frame that each of its own frames shows
    knock: tuple[int, Camera] | None = None  # from this frame on, it is that camera

    def _stretches(self) -> Iterator[tuple[int, Camera, Floats]]:
        at, later = self.knock or (len(self.instants), self.camera)
        yield 0, self.camera, self.instants[:at]
        if at < len(self.instants):
            yield at, later, self.instants[at:]

    def film(
        self,
        rng: np.random.Generator,
        flock: Flock,
        sensor: Sensor | None = None,
        weather: Weather | None = None,
    ) -> Iterator[Image]:
        """Yield its frames. An instant that comes twice is a copy, noise and all.

        A knock moves the animals and not the scenery, so it needs a plain sky.
        """
        for _, camera, instants in self._stretches():
            distinct, copies = np.unique(instants, return_counts=True)
            frames = film(deepcopy(rng), resample(flock, distinct), camera, sensor, weather)
            for frame, count in zip(frames, copies, strict=True):
                yield from [frame] * count

    def detect(
        self, rng: np.random.Generator, flock: Flock, noise_px: float = 0.3, missing: float = 0.03
    ) -> pd.DataFrame:
        """A detector's table of frame, track, x and y. Its centres sway with the wings."""
        tables = []
        for first, camera, instants in self._stretches():
            seen = resample(flock, instants)
            sway = seen.surfaces(slice(None)).mean(axis=1) - seen.positions
            centers = seen.positions + _WING_SHARE * sway
            pixels = observe(rng, Rig((camera,)), centers, noise_px, missing)[0]
            table = pd.DataFrame({"frame": first + seen.frames, "track": seen.tracks})
            tables.append(table.assign(x=pixels[:, 0], y=pixels[:, 1])[is_seen(pixels)])
        return pd.concat(tables, ignore_index=True)
