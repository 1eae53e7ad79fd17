"""Wand calibrations, as clicks and as video, and simple things that move before a rig."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from numpy.typing import ArrayLike

from wingtrace.body.model import KEYPOINTS
from wingtrace.calib.alignment import GRAVITY
from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.core.arrays import Floats, Image, Singles, is_seen, norm, unit
from wingtrace.simulate.rigs import (
    arc_rig,
    observe,
    positions_at_exposure,
    random_motion,
    wand_motion,
)

BAT_KEYPOINTS = KEYPOINTS

_BALL_RADIUS_M = 0.035
_INSECTS, _LAMPS = 4, 6  # which a detector might take for the wand's ends
_BALL_BGR = {False: ((235,) * 3, (225,) * 3), True: ((40, 60, 235), (60, 210, 50))}  # by `colored`


def scatter(
    rng: np.random.Generator, count: int, reach_m: ArrayLike, center: ArrayLike = 0.0
) -> Floats:
    """Draw (count, 3) points in a box that reaches `reach_m` from its centre along each axis."""
    points: Floats = rng.uniform(-1, 1, (count, 3)) * np.asarray(reach_m) + np.asarray(center)
    return points


def place_wand(rng: np.random.Generator, middles: Floats, length_m: float) -> Floats:
    """Draw the (rows, 2, 3) ends of a wand that points anywhere."""
    half = unit(rng.normal(size=middles.shape)) * length_m / 2
    return np.stack([middles - half, middles + half], axis=1)


def thrown_object(fps: float, seconds: float = 0.8) -> Floats:
    """Return the (frames, 3) positions of a ball lobbed through the world's origin."""
    time = np.arange(0, seconds, 1 / fps) - seconds / 2
    return np.column_stack([1.5 * time, 0.4 * time, 0.4 - GRAVITY / 2 * time**2])


def flapping_bat(
    frames: int, fps: float, wingbeat_hz: float = 10.0, radius_m: float = 1.2
) -> Floats:
    """Return the (frames, 6, 3) KEYPOINTS of a bat that circles the origin at 4 m/s."""
    time = np.arange(frames) / fps
    turn, beat = 4.0 * time / radius_m, 2 * np.pi * wingbeat_hz * time
    outward = np.column_stack([np.cos(turn), np.sin(turn), np.zeros(frames)])
    forward = np.column_stack([-np.sin(turn), np.cos(turn), np.zeros(frames)])
    up = np.array([0.0, 0.0, 1.0])
    body = radius_m * outward + np.outer(0.4 * np.sin(0.6 * turn) - 0.004 * np.sin(beat), up)
    keypoints = [body + 0.04 * forward, body - 0.05 * forward]
    for sideways in (-outward, outward):
        joint = body
        for bone_m, angle in ((0.06, 0.7 * np.sin(beat)), (0.08, np.sin(beat - 0.7))):
            along = np.cos(angle)[:, None] * sideways + np.outer(np.sin(angle), up)
            joint = joint + bone_m * along
            keypoints.append(joint)
    return np.stack(keypoints, axis=1)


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
        true = points[visible]
        measured = triangulate_linear(found.packed, pixels[:, visible]).points
        reached = is_seen(measured)
        if reached.mean() < 0.95:
            return np.inf
        clouds = true[reached], measured[reached]
        true, measured = (norm(cloud - np.roll(cloud, 3, axis=0)) for cloud in clouds)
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
    return WandSession(rig, float(norm(ends[0, 1] - ends[0, 0])), ends, wand, clicks, profile)


def random_session(seed: int) -> WandSession:
    """Draw 2 to 8 cameras, narrow or wide, side by side or opposed, with bad profile and clicks."""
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
    middles = scatter(rng, int(rng.integers(60, 150)), reach_m)
    ends = place_wand(rng, middles, reach_m * rng.uniform(0.3, 0.7))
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


def _draw_disc(image: Singles, centre: Floats, radius: float, colour: Floats) -> None:
    corners = [centre - (radius + 2), centre + (radius + 2)]
    low, high = np.clip(corners, 0, image.shape[1::-1]).astype(int)
    y, x = np.ogrid[low[1] : high[1], low[0] : high[0]]
    cover = np.clip(radius + 0.5 - np.hypot(x - centre[0], y - centre[1]), 0, 1)[..., None]
    patch = image[low[1] : high[1], low[0] : high[0]]
    patch += cover * (colour - patch)


@dataclass(frozen=True, eq=False)
class WandScene:
    """A waved wand among lamps, insects and the person who waves it.

    Arrays are (cameras, frames, points, 3), as each camera's timing has them.
    """

    rig: Rig
    ends: Floats
    person: Floats
    insects: Floats
    colored: bool

    @classmethod
    def of(
        cls,
        rng: np.random.Generator,
        rig: Rig,
        frames: int,
        fps: float,
        length_m: float,
        colored: bool,
    ) -> Self:
        ends = positions_at_exposure(rig, wand_motion(rng, 1.3, length_m), 2, frames, fps)
        flights = random_motion(rng, _INSECTS, (0.1, 0.4))
        insects = positions_at_exposure(
            rig, lambda seconds: 2.5 * flights(seconds), _INSECTS, frames, fps
        )
        person = ends.mean(axis=2, keepdims=True) * [0.8, 0.8, 0.1] + [0.3, 0.7, 0.3]
        return cls(rig, ends, person, insects, colored)

    def _draw_movers(self, image: Singles, camera: Camera, at: tuple[int, int]) -> None:
        def project(points: Floats) -> Iterator[tuple[Floats, float]]:
            """Yield each point's pixel, and the pixels in a metre there."""
            depths = (points @ camera.rotation.T + camera.translation)[:, 2]
            for pixel, depth in zip(camera.project(points), depths, strict=True):
                yield pixel, camera.lens.focal_px[0] / depth

        for head, scale in project(self.person[at]):
            skin = np.array((110, 130, 170) if self.colored else (150,) * 3)
            trunk = ((head[0], head[1] + 0.85 * scale), (0.45 * scale, 1.5 * scale), 0)
            cv2.ellipse(image, trunk, (120, 120, 120), -1)
            _draw_disc(image, head, 0.11 * scale, skin)
        for pixel, scale in project(self.insects[at]):
            if is_seen(pixel):
                colour = np.array((60, 190, 220) if self.colored else (210,) * 3)
                _draw_disc(image, pixel, min(0.018 * scale, 6), colour)
        ends = list(project(self.ends[at]))
        cv2.line(image, *(pixel.round().astype(int).tolist() for pixel, _ in ends), (105,) * 3, 2)
        for (pixel, scale), bgr in zip(ends, _BALL_BGR[self.colored], strict=True):
            _draw_disc(image, pixel, _BALL_RADIUS_M * scale, np.array(bgr))

    def film(self, rng: np.random.Generator, index: int) -> Iterator[Image]:
        """Yield grey or BGR frames. Half of the lamps blink, and all look like ends."""
        camera = self.rig.cameras[index]
        size, shape = camera.lens.size, camera.lens.size[::-1]
        mottle = rng.uniform(30, 90, (12, 16, 1)) + rng.uniform(-10, 10, (12, 16, 3)) * self.colored
        background = cv2.resize(mottle.astype(np.float32), size, interpolation=cv2.INTER_CUBIC)
        lamps, periods = rng.random((_LAMPS, 2)) * size, rng.integers(15, 60, _LAMPS)
        noise = 2 * rng.standard_normal((2 * shape[0], shape[1], 1), dtype=np.float32)
        for frame in range(self.ends.shape[1]):
            image = background.copy()
            for number, (lamp, period) in enumerate(zip(lamps, periods, strict=True)):
                if number % 2 or frame % period < period / 4:
                    _draw_disc(image, lamp, 0.006 * size[0], np.array(_BALL_BGR[self.colored][0]))
            self._draw_movers(image, camera, (index, frame))
            grain = noise[rng.integers(shape[0]) :][: shape[0]]
            picture = cv2.convertScaleAbs(cv2.GaussianBlur(image, (0, 0), 0.7) + grain)
            yield picture if self.colored else np.ascontiguousarray(picture[..., 0])
