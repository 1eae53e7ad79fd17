"""Bats that fly through the world's origin on crossing paths, with everything about them known."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.body.model import KEYPOINTS
from wingtrace.calib.alignment import GRAVITY
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, Mask
from wingtrace.core.tracks import Label, Tracks
from wingtrace.simulate import anatomy

_PASSAGE_S = 1.3  # a bat exists for this long either side of its passage
_IN_VIEW_S = 1.15  # about how long `field_rig` sees one


@dataclass(frozen=True, eq=False)
class Flock:
    """One row for each bat in each frame, sorted by frame."""

    fps: float
    frame_count: int
    frames: Ints
    tracks: Ints
    positions: Floats  # (rows, 3), the middle of the trunk
    world_from_body: Floats  # (rows, 3, 3)
    cycles: Floats  # wingbeats since some top of a stroke
    amplitude: Floats  # half the stroke, in radians
    span_m: Floats

    def rows_at(self, frame: int) -> slice:
        return slice(*np.searchsorted(self.frames, [frame, frame + 1]))

    def _to_world(self, local: Floats, rows: slice) -> Floats:
        turned = local @ self.world_from_body[rows].transpose(0, 2, 1)
        placed: Floats = self.positions[rows, None] + self.span_m[rows, None, None] * turned
        return placed

    def surfaces(self, rows: slice) -> Floats:
        return self._to_world(anatomy.surface(self.cycles[rows], self.amplitude[rows]), rows)

    def keypoints(self) -> Floats:
        """Return the (rows, 6, 3) KEYPOINTS in the world."""
        return self._to_world(anatomy.keypoints(self.cycles, self.amplitude), slice(None))

    def keypoint_tracks(self) -> Tracks:
        """Every bat's keypoints, as a perfect `pose` would find them."""
        tracks = range(self.tracks.max(initial=-1) + 1)
        labels = [Label(name, track) for track in tracks for name in KEYPOINTS]
        series = (len(KEYPOINTS) * self.tracks[:, None] + np.arange(len(KEYPOINTS))).ravel()
        frames, points = self.frames.repeat(len(KEYPOINTS)), self.keypoints().reshape(-1, 3)
        return Tracks.from_entries(labels, series, frames, points, self.frame_count).timed(self.fps)

    def in_view(self, rig: Rig) -> Mask:
        """Return (cameras, rows): whose body is inside the image."""
        pixels = rig.project(self.positions)
        sizes = np.array([camera.lens.size for camera in rig.cameras])[:, None]
        inside: Mask = np.all((pixels >= 0) & (pixels <= sizes - 1), axis=-1)
        return inside

    def truth(self, rig: Rig) -> Tracks:
        """The bodies that two cameras or more have in view."""
        rows = self.in_view(rig).sum(axis=0) >= 2
        labels = [Label("center", track) for track in range(self.tracks.max(initial=-1) + 1)]
        return Tracks.from_entries(
            labels, self.tracks[rows], self.frames[rows], self.positions[rows], self.frame_count
        )


def wander(rng: np.random.Generator, time: Floats) -> Floats:
    """Draw a smooth random signal of unit variance."""
    rates_hz, starts = rng.uniform(0.2, 1.2, (3, 1)), rng.uniform(0, 2 * np.pi, (3, 1))
    signal: Floats = np.sin(2 * np.pi * rates_hz * time + starts).sum(axis=0) * np.sqrt(2 / 3)
    return signal


def _fly_past(
    rng: np.random.Generator, time: Floats, heading: float, reach_m: float, wingbeat_hz: float
) -> dict[str, Floats]:
    """Fly one bat. `time` runs evenly through 0, when it is within `reach_m` of the origin."""
    middle = len(time) // 2

    def integral(rate: Floats) -> Floats:
        total = np.cumsum(rate, axis=0) * (time[1] - time[0])
        from_middle: Floats = total - total[middle]
        return from_middle

    speed = rng.uniform(5, 9) * (1 + 0.05 * wander(rng, time))
    bank = 0.4 * wander(rng, time)
    yaw = heading + integral(-GRAVITY * np.tan(bank) / speed)
    climb = rng.normal(0.05, 0.15) + 0.1 * wander(rng, time)
    level = np.cos(climb)
    along = np.column_stack([level * np.cos(yaw), level * np.sin(yaw), np.sin(climb)])
    first_cycle, rate_hz = rng.random(), wingbeat_hz * rng.uniform(0.85, 1.15)
    cycles = first_cycle + integral(rate_hz * (1 + 0.02 * wander(rng, time)))
    # The body is not aligned with its path: it is nose up, slips sideways and nods with the beat.
    pitch = climb + rng.uniform(0.0, 0.3) + 0.05 * np.sin(2 * np.pi * cycles)
    angles = [yaw + 0.08 * wander(rng, time), -pitch, bank + 0.1 * wander(rng, time)]
    rotation = Rotation.from_euler("ZYX", np.column_stack(angles)).as_matrix()
    bob = -0.003 * np.sin(2 * np.pi * cycles)[:, None] * rotation[:, :, 2]
    return {
        "positions": rng.uniform(-reach_m, reach_m, 3) + integral(speed[:, None] * along) + bob,
        "world_from_body": rotation,
        "cycles": cycles,
        "amplitude": rng.uniform(0.65, 0.95) * (1 + 0.06 * wander(rng, time)),
        "span_m": np.full(len(time), anatomy.WINGSPAN_M * rng.uniform(0.88, 1.12)),
    }


def simulate_emergence(
    rng: np.random.Generator,
    bats: int,
    frames: int,
    fps: float = 131.5,
    *,
    reach_m: float = 1.8,
    spread_deg: float = 50.0,
    wingbeat_hz: float = 10.0,
) -> Flock:
    """Simulate a stream that keeps about `bats` in view from the first frame to the last.

    They fly along x either way, give or take `spread_deg`; 90 gives every heading.
    """
    half = round(_PASSAGE_S * fps)
    steps = np.arange(-half, half + 1)
    count = max(round(bats * (frames + half) / fps / _IN_VIEW_S), 1)
    passages = np.sort(rng.integers(-half // 2, frames + half // 2, count))
    headings = np.pi * rng.integers(0, 2, count)
    headings += np.radians(rng.uniform(-1, 1, count) * spread_deg)
    flights = [_fly_past(rng, steps / fps, heading, reach_m, wingbeat_hz) for heading in headings]
    when = (passages[:, None] + steps).ravel()
    rows = np.flatnonzero((when >= 0) & (when < frames))
    rows = rows[np.argsort(when[rows], kind="stable")]
    columns = {key: np.concatenate([bat[key] for bat in flights])[rows] for key in flights[0]}
    return Flock(fps, frames, when[rows], rows // len(steps), **columns)
