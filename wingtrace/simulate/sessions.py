"""Whole wand calibrations, as a user would bring them."""

from dataclasses import dataclass

import numpy as np

from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.core.arrays import Floats, is_seen, length_of
from wingtrace.simulate.motion import scatter, wand_at
from wingtrace.simulate.rigs import arc_rig, observe


@dataclass(frozen=True, eq=False)
class WandSession:
    rig: Rig
    length_m: float
    ends: Floats  # (rows, 2, 3), true
    wand: Floats  # (cameras, rows, 2, 2), as clicked
    background: Floats  # (cameras, points, 2)
    profile: tuple[Lens, ...]

    def shape_error(self, found: Rig) -> float:
        """How wrongly `found` measures distances: root mean square, relative to the typical one.

        It is given exact pixels of the true wand ends, so only the rig's own error counts.
        """
        points = self.ends.reshape(-1, 3)
        pixels = observe(np.random.default_rng(0), self.rig, points, noise_px=0.0)
        visible = is_seen(pixels).sum(axis=0) >= 2
        true, measured = (
            points[visible],
            triangulate_linear(found.packed, pixels[:, visible]).points,
        )
        reached = is_seen(measured)
        if reached.mean() < 0.95:
            return np.inf
        true, measured = (
            length_of(cloud[reached] - np.roll(cloud[reached], 3, axis=0))
            for cloud in (true, measured)
        )
        return float(np.sqrt(np.mean((measured - true) ** 2) / np.mean(true**2)))


def wand_session(
    rng: np.random.Generator,
    rig: Rig,
    ends: Floats,
    *,
    background: int = 0,
    noise_px: float = 0.5,
    missing: float = 0.0,
    outliers: float = 0.0,
    swaps: float = 0.0,
    focal_error: float = 0.0,
) -> WandSession:
    """Click on true (rows, 2, 3) wand ends. `outliers` is a share of clicks, `swaps` of views.

    The profile knows each focal length only to `focal_error`, either way, and no distortion.
    """
    wand = observe(rng, rig, ends, noise_px, missing, outliers)
    swapped = rng.random(wand.shape[:2]) < swaps
    wand[swapped] = wand[swapped][:, ::-1]
    low, high = ends.min(axis=(0, 1)), ends.max(axis=(0, 1))
    points = scatter(rng, background, 0.6 * (high - low), (low + high) / 2)
    profile = tuple(
        Lens.centered(
            lens.size, lens.focal_px[0] * (1 + rng.choice([-1, 1]) * focal_error), lens.fisheye
        )
        for lens in (camera.lens for camera in rig.cameras)
    )
    clicks = observe(rng, rig, points, noise_px, missing, outliers)
    return WandSession(rig, float(length_of(ends[0, 1] - ends[0, 0])), ends, wand, clicks, profile)


def random_session(seed: int) -> WandSession:
    """2 to 8 cameras, narrow or wide, side by side or opposed, with bad profile and clicks."""
    rng = np.random.default_rng(seed)
    cameras = int(rng.integers(2, 9))
    view_deg = float(np.exp(rng.uniform(np.log(10), np.log(100))))
    range_m = rng.uniform(2, 20)
    widest_arc_deg = 150 if cameras == 2 else 360 * (cameras - 1) / cameras
    rig = arc_rig(
        rng,
        cameras,
        range_m=range_m,
        arc_deg=rng.uniform(20, widest_arc_deg),
        view_deg=view_deg,
        k1=-rng.uniform(0, 0.3) * min(view_deg / 60, 1.0),
    )
    reach_m = range_m * min(0.6 * np.tan(np.radians(view_deg) / 2), 0.4)
    ends = wand_at(
        rng, scatter(rng, int(rng.integers(60, 150)), reach_m), reach_m * rng.uniform(0.3, 0.7)
    )
    return wand_session(
        rng,
        rig,
        ends,
        background=int(rng.choice([0, 40])),
        noise_px=rng.uniform(0.3, 1.0),
        missing=0.1,
        outliers=0.1,
        swaps=0.03,
        focal_error=0.3,
    )
