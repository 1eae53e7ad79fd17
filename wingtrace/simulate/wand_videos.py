"""A waved wand on film, among lamps, insects and the person who waves it."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Image, is_seen
from wingtrace.simulate.unsynchronised import exposures, waved_wand, wavering

_BALL_M, _INSECTS, _LAMPS = 0.035, 4, 6
_BGR = {False: ((235,) * 3, (225,) * 3), True: ((40, 60, 235), (60, 210, 50))}


def _disc(image: NDArray[np.float32], centre: Floats, radius: float, colour: Floats) -> None:
    low, high = (
        np.clip(centre + side * (radius + 2), 0, image.shape[1::-1]).astype(int) for side in (-1, 1)
    )
    y, x = np.ogrid[low[1] : high[1], low[0] : high[0]]
    cover = np.clip(radius + 0.5 - np.hypot(x - centre[0], y - centre[1]), 0, 1)[..., None]
    patch = image[low[1] : high[1], low[0] : high[0]]
    patch += cover * (colour - patch)


@dataclass(frozen=True, eq=False)
class WandScene:
    """Arrays are (cameras, frames, points, 3), as each camera's timing has them."""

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
    ) -> "WandScene":
        ends = exposures(rig, waved_wand(rng, 1.3, length_m), 2, frames, fps)
        flights = wavering(rng, _INSECTS, (0.1, 0.4))
        insects = exposures(rig, lambda seconds: 2.5 * flights(seconds), _INSECTS, frames, fps)
        person = ends.mean(axis=2, keepdims=True) * [0.8, 0.8, 0.1] + [0.3, 0.7, 0.3]
        return cls(rig, ends, person, insects, colored)

    def _moving(self, image: NDArray[np.float32], camera: Camera, at: tuple[int, int]) -> None:
        def placed(points: Floats) -> Iterator[tuple[Floats, float]]:
            """Each one's pixel, and its pixels a metre."""
            depths = (points @ camera.rotation.T + camera.translation)[:, 2]
            for pixel, depth in zip(camera.project(points), depths, strict=True):
                yield pixel, camera.lens.focal_px[0] / depth

        for head, scale in placed(self.person[at]):
            skin = np.array((110, 130, 170) if self.colored else (150,) * 3)
            trunk = ((head[0], head[1] + 0.85 * scale), (0.45 * scale, 1.5 * scale), 0)
            cv2.ellipse(image, trunk, (120, 120, 120), -1)
            _disc(image, head, 0.11 * scale, skin)
        for pixel, scale in placed(self.insects[at]):
            if is_seen(pixel):
                colour = np.array((60, 190, 220) if self.colored else (210,) * 3)
                _disc(image, pixel, min(0.018 * scale, 6), colour)
        ends = list(placed(self.ends[at]))
        cv2.line(image, *(pixel.round().astype(int).tolist() for pixel, _ in ends), (105,) * 3, 2)
        for (pixel, scale), bgr in zip(ends, _BGR[self.colored], strict=True):
            _disc(image, pixel, _BALL_M * scale, np.array(bgr))

    def film(self, rng: np.random.Generator, index: int) -> Iterator[Image]:
        """BGR if it is coloured. Half of the lamps blink, and all look like the ends."""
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
                    _disc(image, lamp, 0.006 * size[0], np.array(_BGR[self.colored][0]))
            self._moving(image, camera, (index, frame))
            image = (
                cv2.GaussianBlur(image, (0, 0), 0.7) + noise[rng.integers(shape[0]) :][: shape[0]]
            )
            picture = cv2.convertScaleAbs(image)
            yield picture if self.colored else np.ascontiguousarray(picture[..., 0])
