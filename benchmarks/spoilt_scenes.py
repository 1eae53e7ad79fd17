"""The simulated recordings of spoilt.py: varied scenes, and their way through the public API."""

import shutil
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import wingtrace as wt
from wingtrace.core.arrays import is_seen
from wingtrace.simulate import faults
from wingtrace.simulate.anatomy import WINGSPAN_M
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.rigs import arc_rig, field_rig, observe
from wingtrace.simulate.thermal import Sensor
from wingtrace.simulate.wands import place_wand, scatter, wand_session
from wingtrace.simulate.weather import Weather
from wingtrace.video.writer import write_video

SIZE, VIDEO_FRAMES, TABLE_FRAMES, MARGIN_FRAMES = (640, 512), 200, 400, 20
# The wingspan in metres, the wingbeat in Hz, and the frame rates. All have the shape of a bat.
SPECIES = {
    "bat": (WINGSPAN_M, 10, (131.5, 100, 60)),
    "bird": (0.7, 5, (60, 50)),
    "moth": (0.1, 25, (250, 200)),
}


def seeded(*keys):
    return np.random.default_rng(zlib.crc32(repr(keys).encode()))


class Scene:
    """A flock before a rig, all drawn from `seed`. Its recordings are kept in `cache`."""

    def __init__(self, cache, seed, cameras, species=None, fps=None, is_plain=False):
        self.key = seed, cameras, species, fps
        self.cache, rng = cache, seeded("scene", *self.key)
        self.species = species or str(rng.choice(["bat", "bat", "bird", "moth"]))
        self.span_m, wingbeat_hz, rates = SPECIES[self.species]
        self.fps, self.scale = fps or float(rng.choice(rates)), self.span_m / WINGSPAN_M
        self.crowd, self.is_row = int(rng.choice([3, 6, 15, 40])), rng.random() < 0.5
        self.rig, slower = self.draw_rig(rng, cameras, self.is_row), self.scale**0.5
        flock = simulate_emergence(
            rng,
            self.crowd,
            TABLE_FRAMES + 2 * MARGIN_FRAMES,
            self.fps * slower,
            spread_deg=rng.uniform(30, 90),
            wingbeat_hz=wingbeat_hz * slower,
        )
        self.flock = replace(faults.enlarge(flock, self.scale), fps=self.fps)
        self.noise_px, self.is_linked = rng.uniform(0.15, 0.6), rng.random() < 0.5
        self.sensor = Sensor(noise=rng.uniform(0.6, 2), dark=self.species == "bird")
        self.crf, self.is_exact = int(rng.integers(16, 24)), rng.random() < 0.2
        has_scenery = rng.random() < 0.3 and not is_plain
        self.weather = Weather(ground=0.2, seed=seed) if has_scenery else None

    def __str__(self):
        return (
            f"{self.crowd} {self.species}s at {self.fps:g} fps, {len(self.rig)} cameras in "
            f"{'a row' if self.is_row else 'an arc'}, {'exact' if self.is_exact else 'wand'} rig"
        )

    def draw_rig(self, rng, cameras, is_row):
        if is_row:
            rig = field_rig(rng, cameras, spacing_m=rng.uniform(3, 5) / (cameras - 1), size=SIZE)
        else:
            rig = arc_rig(rng, cameras, range_m=9, arc_deg=rng.uniform(40, 100), size=SIZE)
        return rig.reframed(np.eye(3), np.zeros(3), self.scale)

    @cached_property
    def wand(self):
        """The clicks of a careful user: 0.3 px of noise, and a few slips."""
        rng = seeded("wand", *self.key)
        ends = place_wand(rng, scatter(rng, 200, 2.2 * self.scale), self.scale)
        flaws = {"noise_px": 0.3, "missing": 0.05, "outliers": 0.01, "focal_error": 0.03}
        return wand_session(rng, self.rig, ends, background=40, **flaws)

    def calibrate(self, reference):
        wand = self.wand
        return wt.calibrate_wand(
            wand.wand, wand.length_m, wand.profile, background=wand.background, reference=reference
        )

    @cached_property
    def calibration(self):
        line = self.scale * np.array([[0, 0, -1.0], [0, 0, 1]])
        return self.calibrate(
            wt.Reference("plumb", observe(seeded(*self.key), self.rig, line, 0.3))
        )

    @cached_property
    def user_rig(self):
        """The wand's rig, with all its errors, laid into the true world without scaling."""
        if self.is_exact:
            return self.rig
        found, true = self.calibration.rig, self.wand.ends.reshape(-1, 3)
        placed = wt.triangulate(found, observe(seeded(), self.rig, true, 0.0), "linear").points
        true, placed = true[is_seen(placed)], placed[is_seen(placed)]
        turn = Rotation.align_vectors(true - true.mean(0), placed - placed.mean(0))[0]
        return found.reframed(turn.as_matrix(), placed.mean(0) - turn.inv().apply(true.mean(0)))

    def record(self, take, fps=None):
        """The path of a take's video at `fps`, or else of its table. It is made only once."""
        cameras = [take.camera, *(take.knock or ())[1:]]
        facts = [take.instants.tolist(), [c.packed.tolist() for c in cameras], self.weather, fps]
        name = seeded(*self.key, *facts, take.knock and take.knock[0]).integers(1 << 60)
        if (path := self.cache / f"{name:x}.{'mp4' if fps else 'csv'}").exists():
            return path
        rng = seeded("record", *self.key, take.camera.name)
        if fps:
            frames = take.film(rng, self.flock, self.sensor, self.weather)
            write_video(path, frames, fps, crf=self.crf, preset="ultrafast")
        else:
            table = take.detect(rng, self.flock, self.noise_px)
            numbers = rng.permutation(self.flock.tracks.max() + 1)  # each camera has its own
            table["track"] = numbers[table["track"]]
            (table if self.is_linked else table.drop(columns="track")).to_csv(path, index=False)
        return path


@dataclass
class Recording:
    """What a user has of a scene. It starts sound, and a fault changes its fields."""

    scene: Scene
    folder: Path
    is_filmed: bool
    options: dict = field(default_factory=dict)  # of `track`
    strangers: dict = field(default_factory=dict)  # by camera, the scene that it truly shows
    edit: object = None  # a function that changes the list of input files
    then: object = None  # a function of the tracked folder, which returns further results

    def __post_init__(self):
        self.frames = VIDEO_FRAMES if self.is_filmed else TABLE_FRAMES
        self.clock = MARGIN_FRAMES + np.arange(float(self.frames))
        self.takes = [faults.Take(camera, self.clock) for camera in self.scene.rig.cameras]
        self.rig, self.saved_fps = self.scene.user_rig, self.scene.fps

    def change(self, index, **fields):
        self.takes[index] = replace(self.takes[index], **fields)

    def write(self):
        paths = []
        for index, take in enumerate(self.takes):
            made = self.strangers.get(index, self.scene).record(
                take, self.is_filmed * self.saved_fps
            )
            paths.append(shutil.copy(made, self.folder / f"{take.camera.name}{made.suffix}"))
        if self.edit:
            self.edit(paths)
        return paths

    def run(self, **options):
        """Yield the tracking, and then any further results."""
        options |= {} if self.is_filmed else {"fps": self.saved_fps}
        if self.rig:
            wt.write_rig(options.setdefault("rig", self.folder / "rig.toml"), self.rig)
        yield wt.track(self.write(), self.folder / "tracked", **options | self.options)
        yield from self.then(self.folder / "tracked") if self.then else ()

    def measure(self, tracking):
        """The mean distance to a true animal at the same time, in wingspans, and the points.

        A point counts as one span at most. Any camera's clock may be the common one.
        """
        scene, tracks = self.scene, tracking.tracks
        if not len(tracks):
            return 1.0, 0
        frames = np.arange(tracks.frames.max() + 1)
        clocks = [MARGIN_FRAMES + frames * scene.fps / tracking.fps]
        if tracking.fps == scene.fps == self.saved_fps:
            steady = (t.instants for t in self.takes if np.diff(t.instants).all())
            clocks += [np.interp(frames, np.arange(len(own)), own) for own in steady]
        camera, errors = self.takes[0].camera, []
        span = scene.span_m if self.rig else camera.lens.focal_px[0] * WINGSPAN_M / 9
        for clock in np.unique(clocks, axis=0):
            true = faults.resample(scene.flock, clock)
            places = true.positions if self.rig else camera.project(true.positions)
            tree = KDTree(np.column_stack([places / span, 2 * true.frames])[is_seen(places)])
            apart = tree.query(np.column_stack([tracks.positions / span, 2 * tracks.frames]))[0]
            errors.append(np.minimum(apart, 1).mean())
        return min(errors), len(tracks)
