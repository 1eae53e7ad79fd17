"""Outdoor conditions for a simulated film, and the image motion that they cause."""

import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wingtrace.calib.camera import Camera
from wingtrace.core.arrays import Floats

_SHAKE_CORRELATION = 0.7  # between one frame and the next
_ROLL_SHARE = 0.3  # of `shake_px`: how far the roll moves the image's corners


@dataclass(frozen=True)
class Weather:
    """What a camera meets outdoors. Everything is off by default, and any of it can be combined.

    Grey levels are on an 8-bit scale. Scenery and motion follow from `seed` and the camera's name,
    so one Weather serves a whole rig, and switching one effect on does not redraw the others.

    Attributes:
        ground: Share of the image's height that ground and trees take up.
        sway_px: Typical displacement of the tree crowns in a gust. It needs `ground`.
        cloud: Grey levels that the thickest cloud adds to the sky.
        cloud_speed_px: How far the cloud drifts in a frame.
        rotor: Whether a wind turbine stands behind the trees.
        rotor_hz: Its turns per second.
        shake_px: Standard deviation of the image's shake along each axis. It also rolls a little.
        drift_px: How far the image has crept, in a random direction, by the last frame.
        pan_px: How far the image moves to the right in a frame. Trees and cloud wrap around.
        exposure_steps: Frames at which gain and offset jump, by about 15% and 8 grey levels.
        banding: Grey levels between the flickering bands of a compressed, overcast sky. Such a
            film has no fixed pattern; use it with `Sensor(noise=0, bad_pixels=0)`.
        clock: Whether the time, to a hundredth of a second, is burnt into the top left corner.
        dark_share: Share of the animals that are darker than any background, in every camera.
            The others are brighter, and both show on the overcast sky unless `sky_grey` is extreme.
        sky_grey: Level of an overcast sky. At 250 an animal is dark on it and bright on the ground.
        seed: Chooses the scenery, the motion and the dark animals.

    Example:
        film(rng, flock, camera, weather=Weather(ground=0.4, sway_px=2, shake_px=1))
    """

    ground: float = 0.0
    sway_px: float = 0.0
    cloud: float = 0.0
    cloud_speed_px: float = 0.3
    rotor: bool = False
    rotor_hz: float = 0.3
    shake_px: float = 0.0
    drift_px: float = 0.0
    pan_px: float = 0.0
    exposure_steps: tuple[int, ...] = ()
    banding: float = 0.0
    clock: bool = False
    dark_share: float = 0.0
    sky_grey: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("ground", "dark_share"):
            if not 0 <= (share := getattr(self, name)) <= 1:
                raise ValueError(f"{name} is a share from 0 to 1, not {share}.")
        if self.sway_px and not self.ground:
            raise ValueError("sway_px moves trees, and there are none. Set ground too.")

    def make_rng(self, effect: str, camera: Camera) -> np.random.Generator:
        """Random numbers for one effect in one camera, the same at every call."""
        return np.random.default_rng([self.seed, zlib.crc32(f"{effect} {camera.name}".encode())])


def image_motion(weather: Weather, camera: Camera, frame_count: int) -> Floats:
    """(frames, 2, 3) true transforms from the calibrated camera's pixels to each frame's pixels.

    `frame_count` is that of the filmed flock. A point that `camera.project` puts at (x, y) shows
    at `motion[frame] @ (x, y, 1)`, unless the sensor's shutter has frozen that frame.
    """
    rng = weather.make_rng("motion", camera)
    heading = rng.uniform(0, 2 * np.pi)
    shake = rng.standard_normal((frame_count, 3))
    fresh = np.sqrt(1 - _SHAKE_CORRELATION**2)
    for frame in range(1, frame_count):
        shake[frame] = _SHAKE_CORRELATION * shake[frame - 1] + fresh * shake[frame]
    shake *= weather.shake_px
    center = (np.array(camera.lens.size) - 1) / 2
    roll = _ROLL_SHARE * shake[:, 2] / np.hypot(*center)
    cos, sin = np.cos(roll), np.sin(roll)
    rotation = np.stack([cos, -sin, sin, cos], axis=-1).reshape(-1, 2, 2)
    drift = np.linspace(0, weather.drift_px, frame_count)
    aim = np.outer(drift, [np.cos(heading), np.sin(heading)])
    aim[:, 0] += weather.pan_px * np.arange(frame_count)
    # The roll is about the frame's centre, however far the camera has panned.
    shift = np.einsum("fij,fj->fi", rotation, aim - center) + center + shake[:, :2]
    return np.concatenate([rotation, shift[..., None]], axis=-1)


def move_pixels(motion: Floats, pixels: Floats) -> Floats:
    """Apply (..., 2, 3) transforms to (..., 2) pixels.

    Example:
        move_pixels(motion[flock.frames], camera.project(flock.positions))
    """
    moved: Floats = (motion[..., :2] @ pixels[..., None])[..., 0] + motion[..., 2]
    return moved


def is_dark(weather: Weather, track_count: int) -> NDArray[np.bool_]:
    """(tracks,) whether each animal, by its track number, is one of the dark ones."""
    # Spread evenly, so that a few animals in view together have the share too.
    start = np.random.default_rng(weather.seed).random()
    return np.diff(np.floor(start + weather.dark_share * np.arange(track_count + 1))) > 0


def exposures(weather: Weather, camera: Camera, frame_count: int) -> Floats:
    """(frames, 2) gain, and offset in grey levels. Steps go up and down in turn."""
    rng = weather.make_rng("exposure", camera)
    levels = np.tile([1.0, 0.0], (frame_count, 1))
    for index, frame in enumerate(sorted(set(weather.exposure_steps))):
        # Each step returns near the start or leaves it, so that many of them never saturate.
        low, high = ([0.97, 0], [1, 1]) if index % 2 else ([1.1, 5], [1.21, 12])
        levels[frame:] = rng.uniform(low, high)
    return levels
