"""Outdoor conditions for a simulated film: image motion, sky, cloud, a wind turbine and trees."""

import math
import zlib
from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.core.arrays import Floats, Mask, Singles

_SHAKE_CORRELATION = 0.7  # between one frame and the next
_ROLL_SHARE = 0.3  # of `shake_px`: how far the roll moves the image's corners
_FINE = 2  # samples per pixel of sharp things, so that a subpixel shift does not blur them
_COARSE = 4  # pixels per sample of smooth things
_TILE_PX = 256  # textures wrap at a multiple of this, which every cell size divides
_LAND_GREY, _OVERCAST_GREY = 110.0, 105.0
_BRIGHT_LAND_GREY = 150.0  # for dark animals to show on
_TURBINE_WARMER = 25.0  # grey levels above the land
_CLOUD_RENEWAL_PX = 400.0  # a cloud has another shape after drifting this far
_BLOCK_PX = 8  # of a video codec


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
    """Return the (frames, 2, 3) true transforms from calibrated pixels to each frame's pixels.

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


def is_dark(weather: Weather, track_count: int) -> Mask:
    """Say for each track number whether that animal is one of the dark ones."""
    # Spread evenly, so that a few animals in view together have the share too.
    start = np.random.default_rng(weather.seed).random()
    return np.diff(np.floor(start + weather.dark_share * np.arange(track_count + 1))) > 0


def exposure_levels(weather: Weather, camera: Camera, frame_count: int) -> Floats:
    """Return the (frames, 2) gain, and offset in grey levels. Steps go up and down in turn."""
    rng = weather.make_rng("exposure", camera)
    levels = np.tile([1.0, 0.0], (frame_count, 1))
    for index, frame in enumerate(sorted(set(weather.exposure_steps))):
        # Each step returns near the start or leaves it, so that many of them never saturate.
        low, high = ([0.97, 0], [1, 1]) if index % 2 else ([1.1, 5], [1.21, 12])
        levels[frame:] = rng.uniform(low, high)
    return levels


def _texture(
    rng: np.random.Generator, shape: tuple[int, int], cells: tuple[int, ...], slope: float = 0.5
) -> Singles:
    """Noise of unit variance that wraps along x. Each cell size weighs `cell ** slope`."""
    total = np.zeros(shape, np.float32)
    for cell in cells:
        grid = rng.standard_normal((shape[0] // cell + 1, shape[1] // cell), dtype=np.float32)
        grid = np.pad(grid, ((0, 0), (2, 2)), mode="wrap")
        smooth = cv2.resize(grid, None, fx=cell, fy=cell, interpolation=cv2.INTER_CUBIC)
        total += cell**slope * smooth[: shape[0], 2 * cell : -2 * cell]
    total /= total.std()
    return total


def _period_px(width: int) -> int:
    return _TILE_PX * math.ceil(2 * width / _TILE_PX)


def _warp(source: Singles, to_source: Floats, size: tuple[int, int], border: int) -> Singles:
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    warped: Singles = cv2.warpAffine(source, to_source, size, flags=flags, borderMode=border)
    return warped


class _Land:
    """Ground and trees, drawn once as a strip that wraps along x."""

    def __init__(self, weather: Weather, camera: Camera, grey: float, blur_px: float) -> None:
        rng, (width, height) = weather.make_rng("land", camera), camera.lens.size
        period, self.sway_px = _period_px(width), weather.sway_px
        self.trees_px = max(0.6 * weather.ground * height, 1)
        self.foot = height * (1 - weather.ground) + self.trees_px
        self.top = math.floor(self.foot - 1.4 * self.trees_px) - 8
        rows = round(1.2 * height) - self.top
        shape = (_FINE * rows, _FINE * period)
        y = self.top + np.arange(shape[0], dtype=np.float32)[:, None] / _FINE
        up = (self.foot - y) / self.trees_px

        crowns, trunks = self._plant(rng, period)
        leaves = _texture(rng, shape, (4, 8, 16, 32), 0.3)
        # Foliage thins toward a crown's outline, which frays it and opens gaps to the sky.
        inside = np.minimum((crowns - up) * 9, 1.5 + 5 * np.maximum(0.35 - up, 0))
        cover = (inside + leaves > 0) & (up < crowns + 0.12)
        cover |= (up < 0.05) | (trunks & (up < 0.7 * crowns))
        foliage = grey + 3 * leaves + 8 * _texture(rng, shape, (4, 16, 64, 128), 0.2)
        # Seen at a grazing angle, patches of ground are wider than they are tall.
        soil = _texture(rng, (3 * rows, shape[1]), (4, 16, 64, 256), 0.25)
        soil = grey - 14 + 7 * cv2.resize(soil, shape[::-1])
        shades = np.where(up > 0.015 * leaves, foliage, soil) * cover
        strip = cv2.merge([shades.astype(np.float32), cover.astype(np.float32)])
        self.strip = cv2.GaussianBlur(strip, (0, 0), _FINE * blur_px)

        coarse = (rows // _COARSE + 1, period // _COARSE)
        self.boughs, self.twigs = (
            cv2.merge([_texture(rng, coarse, (cell,)) for _ in range(2)]) for cell in (16, 4)
        )
        self.phase = 2 * cv2.merge([_texture(rng, coarse, (16,)) for _ in range(2)])
        self.along = np.linspace(0, 2 * np.pi, coarse[1], endpoint=False, dtype=np.float32)[:, None]
        self.gust_phase = rng.uniform(0, 2 * np.pi)
        self.x, self.y = np.meshgrid(*(np.arange(n, dtype=np.float32) for n in (width, height)))

    def _plant(self, rng: np.random.Generator, period: int) -> tuple[Singles, Mask]:
        """Return each column's treeline, as a share of the tallest, and whether it has a trunk."""
        x = (np.arange(_FINE * period) / _FINE).astype(np.float32)
        crowns, trunks = np.full_like(x, 0.25), np.zeros(len(x), bool)
        for _ in range(math.ceil(2.5 * period / self.trees_px)):
            aside = np.abs((x - rng.uniform(0, period)) % period - period / 2)
            tall, wide = rng.uniform(0.5, 1.1), rng.uniform(0.2, 0.4) * self.trees_px
            np.maximum(crowns, tall * (1 - 0.6 * (aside / wide) ** rng.uniform(1.2, 3)), out=crowns)
            trunks |= aside < 0.04 * wide
        return crowns, trunks

    def _sway(self, time_s: float) -> Singles:
        """Coarse (rows, columns, 2) displacements in pixels. Gusts travel along the treeline."""
        gust = 0.6 + 0.4 * np.sin(2 * self.along - 2.3 * time_s + self.gust_phase)
        swing = self.boughs * np.sin(2 * math.pi * 0.9 * time_s + self.phase)
        swing += 0.5 * self.twigs * np.sin(2 * math.pi * 3.1 * time_s + 3 * self.phase)
        swing[..., 1] *= 0.4
        field: Singles = (1.3 * self.sway_px * gust * swing).astype(np.float32)
        return field

    def draw(self, image: Singles, to_scene: Floats, time_s: float) -> None:
        height, width = image.shape
        (a, b, c), (d, e, f) = to_scene.tolist()
        first = max(math.floor((self.top - f - abs(d) * width) / e), 0)
        if first >= height:
            return
        columns, rows = self.x[first:], self.y[first:]
        x = cv2.addWeighted(columns, a, rows, b, c % (self.strip.shape[1] / _FINE))
        y = cv2.addWeighted(columns, d, rows, e, f - self.top)
        if self.sway_px:
            to_field = np.array([[a, b, c + b * first], [d, e, f + e * first - self.top]]) / _COARSE
            field = _warp(self._sway(time_s), to_field, x.shape[::-1], cv2.BORDER_WRAP)
            bend = np.clip((self.foot - self.top - y) / (0.8 * self.trees_px), 0, 1) ** 2
            x += bend * field[..., 0]
            y += bend * field[..., 1]
        y = np.clip(_FINE * y, 0, len(self.strip) - 1)
        seen = cv2.remap(self.strip, _FINE * x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        image[first:] *= 1 - seen[..., 1]
        image[first:] += seen[..., 0]


class _Cloud:
    """A layer that drifts along x, and turns slowly from one random pattern into another."""

    def __init__(self, weather: Weather, camera: Camera) -> None:
        rng, (width, height) = weather.make_rng("cloud", camera), camera.lens.size
        shape = (2 * height // _COARSE, _period_px(width) // _COARSE)
        self.patterns = [_texture(rng, shape, (4, 8, 16, 32, 64), 0.9) for _ in range(2)]
        self.contrast, self.speed_px = weather.cloud, weather.cloud_speed_px

    def draw(self, image: Singles, to_scene: Floats, frame: int) -> None:
        drifted = self.speed_px * frame
        turn = math.pi / 2 * drifted / _CLOUD_RENEWAL_PX
        one, other = self.patterns
        depth = cv2.addWeighted(one, math.cos(turn), other, math.sin(turn), 0)
        layer = self.contrast / 2 * (1 + np.tanh(1.3 * depth))
        # Perspective flattens cloud. The margin keeps the layer's top edge out of view.
        to_layer = to_scene + np.array([[0, 0, -drifted], [0, 0, len(image) / 6]])
        to_layer *= np.array([[1], [1.5]]) / _COARSE
        image += _warp(layer, to_layer, image.shape[::-1], cv2.BORDER_WRAP)


class _Turbine:
    """A tower, a nacelle and three tapered blades, seen a little from the side."""

    def __init__(self, weather: Weather, camera: Camera, grey: float, blur_px: float) -> None:
        rng, size = weather.make_rng("turbine", camera), np.array(camera.lens.size)
        self.hub, self.radius_px = size * rng.uniform([0.35, 0.3], [0.65, 0.4]), 0.33 * size[1]
        self.start, self.hz = rng.uniform(0, 2 * np.pi), weather.rotor_hz
        self.grey, self.blur_px = grey, blur_px

    def _outlines(self, time_s: float) -> list[Floats]:
        """Convex (corners, 2) polygons in calibrated pixels."""
        tower = np.array([[-0.03, 0], [0.03, 0], [0.08, 3], [-0.08, 3]])
        nacelle = np.array([[-0.07, 0], [-0.03, -0.05], [0.15, -0.05], [0.15, 0.05], [-0.03, 0.05]])
        blade = np.array([[0, -0.02], [1, -0.004], [1, 0.004], [0.2, 0.065], [0, 0.02]])
        parts = [tower, nacelle]
        for angle in self.start + 2 * np.pi * (self.hz * time_s + np.arange(3) / 3):
            cos, sin = np.cos(angle), np.sin(angle)
            parts.append(blade @ np.array([[0.85 * cos, sin], [-0.85 * sin, cos]]))
        return [self.hub + self.radius_px * part for part in parts]

    def draw(self, image: Singles, to_frame: Floats, time_s: float) -> None:
        parts = [move_pixels(to_frame, part) for part in self._outlines(time_s)]
        corners, margin = np.vstack(parts), 4 * self.blur_px + 2
        start = np.maximum(corners.min(axis=0) - margin, 0).astype(int)
        end = np.clip(corners.max(axis=0) + margin, 0, image.shape[::-1]).astype(int)
        window = image[start[1] : end[1], start[0] : end[0]]
        if not window.size:
            return
        mask = np.zeros(_FINE * np.array(window.shape), np.uint8)
        for part in parts:
            sixteenths = np.rint(16 * ((part - start + 0.5) * _FINE - 0.5)).astype(np.int32)
            cv2.fillConvexPoly(mask, sixteenths, 255, cv2.LINE_AA, 4)
        cover = cv2.resize(mask, window.shape[::-1], interpolation=cv2.INTER_AREA)
        cover = cv2.GaussianBlur(cover.astype(np.float32) / 255, (0, 0), self.blur_px)
        window += cover * (self.grey - window)


class Scenery:
    """One camera's background in a weather, from its (height, width) clear `sky` and lens blur."""

    def __init__(self, weather: Weather, camera: Camera, sky: Singles, blur_px: float) -> None:
        self._banding, self._rng = weather.banding, weather.make_rng("banding", camera)
        level = _OVERCAST_GREY if weather.sky_grey is None else weather.sky_grey
        if weather.banding:
            shape = (len(sky), _period_px(sky.shape[1]))
            swell = _texture(self._rng, shape, (64, 256), 1.5)[:, : sky.shape[1]]
            sky = level + 6 * weather.banding * (swell - swell.mean()) / np.ptp(swell)
        elif weather.dark_share or weather.sky_grey is not None:
            sky = level + 0.15 * (sky - sky.mean())
        elif weather.ground or weather.rotor:
            sky = 10 + 0.45 * sky  # colder than the land, even at the horizon
        self._sky = sky
        grey = _BRIGHT_LAND_GREY if weather.dark_share else _LAND_GREY
        self._cloud = _Cloud(weather, camera) if weather.cloud else None
        warm = grey + _TURBINE_WARMER
        self._turbine = _Turbine(weather, camera, warm, blur_px) if weather.rotor else None
        self._land = _Land(weather, camera, grey, blur_px) if weather.ground else None

    def _quantise(self, sky: Singles) -> Singles:
        """Cut into bands, whose edges jump as a whole and block by block, as a codec's do."""
        height, width = sky.shape
        blocks = (height // _BLOCK_PX + 1, width // _BLOCK_PX + 1)
        jitter = self._rng.normal(self._rng.normal(0, 0.06), 0.06, blocks).astype(np.float32)
        jitter = cv2.resize(jitter, None, fx=_BLOCK_PX, fy=_BLOCK_PX, interpolation=cv2.INTER_AREA)
        bands: Singles = self._banding * np.rint(sky / self._banding + jitter[:height, :width])
        return bands

    def render(self, to_frame: Floats, frame: int, fps: float) -> Singles:
        """(height, width) grey levels at a frame whose (2, 3) image motion is `to_frame`."""
        to_scene = cv2.invertAffineTransform(to_frame)
        # A clear sky varies along x only by the lens's warm rim, which moves with the camera.
        to_sky = np.array([[1, 0, 0], to_scene[1]])
        image = _warp(self._sky, to_sky, self._sky.shape[::-1], cv2.BORDER_REPLICATE)
        if self._cloud:
            self._cloud.draw(image, to_scene, frame)
        if self._banding:
            image = self._quantise(image)
        if self._turbine:
            self._turbine.draw(image, to_frame, frame / fps)
        if self._land:
            self._land.draw(image, to_scene, frame / fps)
        return image
