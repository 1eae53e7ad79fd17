"""Short films of one bat that does one thing, each by another animal and from another side."""

from collections.abc import Iterator

import numpy as np

from wingtrace.calib.lens import Lens
from wingtrace.core.arrays import Image
from wingtrace.simulate import piloting
from wingtrace.simulate.flocks import Flock, wander
from wingtrace.simulate.manoeuvres import body_of
from wingtrace.simulate.rigs import camera_looking_at
from wingtrace.simulate.thermal import film

CLIP_BEHAVIORS = ("flap", "glide", "turn", "hover")
FPS, SIZE = 100.0, (400, 300)
_HOVERING_PITCH = 0.7


def flight_clip(
    rng: np.random.Generator, behavior: str, build: float, bearing: float, elevation: float
) -> Iterator[Image]:
    """`build` scales the wingspan, and slows the beat. The camera looks up by `elevation`."""
    frames = int(rng.integers(32, 45))
    flight = piloting.level_flight(rng, np.zeros(3), rng.uniform(0, 2 * np.pi))[None]
    settling = round(piloting.EASE_S * FPS)
    own = "flap" if behavior == "hover" else behavior
    while len(longer := piloting.solo(rng, own, flight[0], FPS)) < settling + frames:
        pass
    flight = longer[settling : settling + frames]
    if behavior == "hover":
        time = np.arange(frames) / FPS
        flight[:, piloting.POSITION] = 0.03 * np.column_stack([wander(rng, time) for _ in "xyz"])
        flight[:, piloting.CLIMB] = _HOVERING_PITCH
    flight[:, piloting.POSITION] -= flight[:, piloting.POSITION].mean(axis=0)
    body = body_of(rng, flight, FPS, 10 / build**0.5)
    body["span_m"] *= build
    flock = Flock(FPS, frames, np.arange(frames), np.zeros(frames, np.int64), **body)
    away = np.array([np.cos(bearing), np.sin(bearing), -np.tan(elevation)]) * np.cos(elevation)
    lens, target = Lens.centered(SIZE, 500), rng.normal(0, 0.1, 3)
    return film(rng, flock, camera_looking_at("cam1", lens, away * rng.uniform(3.5, 5), target))
