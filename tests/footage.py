"""Small recordings with known truth, shared by the tracking tests."""

from functools import cache

import cv2
import numpy as np
import pandas as pd

from wingtrace.core.tracks import Tracks
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.rigs import field_rig
from wingtrace.simulate.thermal import Sensor, film
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.feeds import TableFeed
from wingtrace.tracking.matching.matcher import Matcher
from wingtrace.tracking.tracker import Tracker


@cache
def small_scene(frames=120, bats=6):
    rng = np.random.default_rng(11)
    rig = field_rig(rng, range_m=5, size=(400, 320), view_deg=42)
    return rig, simulate_emergence(rng, bats, frames, reach_m=0.9)


@cache
def small_film(camera=0, **sensor):
    rig, flock = small_scene()
    return list(film(np.random.default_rng(camera), flock, rig.cameras[camera], Sensor(**sensor)))


def seen_truth(rig, flock, camera=0):
    seen = flock.in_view(rig)[camera]
    x, y = rig.project(flock.positions[seen])[camera].T
    rows = {"frame": flock.frames[seen], "track": flock.tracks[seen], "x": x, "y": y}
    return Tracks(pd.DataFrame(rows).assign(keypoint=pd.Categorical(["center"] * len(x))))


def detected(rng, rig, flock, noise_px=0.5, missing=0.05, clutter=1):
    """Each camera's unlinked detections."""
    found, count = [], flock.frame_count
    for camera, pixels, seen in zip(
        rig.cameras, rig.project(flock.positions), flock.in_view(rig), strict=True
    ):
        kept = seen & (rng.random(len(seen)) > missing)
        frames = np.append(flock.frames[kept], np.repeat(np.arange(count), clutter))
        centers = np.vstack([pixels[kept], rng.random((count * clutter, 2)) * camera.lens.size])
        order = np.lexsort((rng.random(len(frames)), frames))
        found.append(Detections.from_points(frames[order], rng.normal(centers[order], noise_px)))
    return found


def tracked(rig, found):
    """The tracks of all windows, and the matcher."""
    matcher = Matcher(rig, 20) if rig else None
    tracker = Tracker([f"cam{c}" for c in range(len(found))], ["center"], matcher, 20)
    windows = list(tracker.track([TableFeed(view) for view in found]))
    return Tracks(pd.concat([window.tracks.table for window in windows])), matcher


def fly(image, center, heading, left_wing=0.25, right_wing=0.25):
    """Darken a backlit image by a fly 36 px long. Returns its head and its left and right tips."""

    def along(angle, reach):
        return center + reach * np.array([np.cos(heading + angle), np.sin(heading + angle)])

    def shade(draw, passing):
        mask = np.zeros(image.shape, np.uint8)
        draw(mask)
        image[:] *= 1 - (1 - passing) * mask / 255

    def oval(middle, axes, angle):
        box = (tuple(middle), axes, np.degrees(heading + angle))
        return lambda mask: cv2.ellipse(mask, box, 255, -1, cv2.LINE_AA)

    for angle in (0.7, 1.4, 2.0, -0.7, -1.4, -2.0):
        ends = [point.round().astype(int) for point in (center, along(angle, 21))]
        shade(lambda mask, ends=ends: cv2.line(mask, *ends, 255, 1), 0.75)
    # With y down, the animal's left is at a negative angle.
    wings = (np.pi + left_wing, np.pi - right_wing)
    for angle in wings:
        shade(oval(along(angle, 16), (30, 10), angle), 0.72)
    shade(oval(center, (36, 13), 0), 0.15)
    return along(0, 18), along(wings[0], 31), along(wings[1], 31)
