"""What each pixel looks like without an animal: a Gaussian that follows slow change."""

from collections.abc import Sequence
from typing import TypeAlias

import cv2
import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Image, Ints
from wingtrace.core.jit import kernel

Plane: TypeAlias = NDArray[np.float32]

BRIGHT, DARK = 0, 1
EDGE = 3.0  # standard deviations beyond which a pixel may belong to an animal
_TURNS = 16  # a frame updates one row in this many, which is all that slow change needs
_MEAN_RATE, _VARIANCE_RATE = 1 / 6, 1 / 32
_OUTLIER = 4.0
# Turns after which a pixel that stays an outlier is taken to be the background. The side away from
# the animals is quick: that is where one sat while the background was learned.
_GHOST_TURNS, _RESTING_TURNS = 3, 40
_PROBES, _TILE = 768, 32


def _order_statistics(frames: Sequence[Image], shifts: Floats) -> Image:
    """Each pixel's sixth, half and five sixths quantile, of the frames less their shifts.

    Exchanging neighbours in turn sorts whole images at once, many times faster than numpy does.
    """
    stack = [
        cv2.subtract(frame, float(round(shift)))
        for frame, shift in zip(frames, shifts, strict=True)
    ]
    count, spare = len(stack), np.empty_like(stack[0])
    for sweep in range(count):
        for i in range(sweep % 2, count - 1, 2):
            np.minimum(stack[i], stack[i + 1], out=spare)
            np.maximum(stack[i], stack[i + 1], out=stack[i + 1])
            stack[i], spare = spare, stack[i]
    return np.array(
        [stack[count // 6], stack[count // 2], stack[count - 1 - count // 6]], np.float32
    )


@kernel
def _moments(frames: Image, shifts: Floats, quantiles: Plane, step: float) -> tuple[Plane, Plane]:
    """Each pixel's mean and variance, without the frames in which an animal covers it."""
    count, height, width = frames.shape
    mean, variance = np.empty((height, width), np.float32), np.empty((height, width), np.float32)
    reach, sums = np.empty(width, np.float32), np.empty((3, width), np.float32)
    for y in range(height):
        middle = quantiles[1, y]
        for x in range(width):
            # Animals widen one side only.
            below, above = middle[x] - quantiles[0, y, x], quantiles[2, y, x] - middle[x]
            reach[x] = 4 * min(below, above) + 2.1 * step + min(max(below, above), 3 * step)
        sums[:] = 0
        for i in range(count):
            shift = np.float32(shifts[i])
            for x in range(width):
                off = np.float32(frames[i, y, x]) - shift - middle[x]
                weight = np.float32(abs(off) <= reach[x])
                sums[0, x] += weight
                sums[1, x] += weight * off
                sums[2, x] += weight * off * off
        for x in range(width):
            off = sums[1, x] / sums[0, x]
            mean[y, x] = middle[x] + off
            variance[y, x] = (sums[2, x] - off * sums[1, x]) / max(sums[0, x] - 1, 1)
    return mean, variance


@kernel
def _set_limits(limits: Image, mean: Plane, sigma: Plane, top: int, first: int, step: int) -> None:
    """Dark animals' limits are stored as those of the negative, so one comparison serves both."""
    edge, most, none = np.float32(EDGE), np.float32(top), np.float32(0)
    for y in range(first, len(mean), step):
        bright, dark, means, sigmas = limits[BRIGHT, y], limits[DARK, y], mean[y], sigma[y]
        for x in range(len(means)):
            bright[x] = np.int32(max(min(means[x] + edge * sigmas[x], most), none))
            dark[x] = np.int32(max(min(most - means[x] + edge * sigmas[x], most), none))


@kernel
def _update(
    frame: Image,
    offset: float,
    mean: Plane,
    sigma: Plane,
    least: Plane,
    turns: NDArray[np.uint8],
    sign: float,
    resting_turns: int,
    first: int,
) -> None:
    single = np.float32
    for y in range(first, len(frame), _TURNS):
        values, means, sigmas, floors, counts = frame[y], mean[y], sigma[y], least[y], turns[y]
        for x in range(len(values)):
            off, spread = single(values[x]) - single(offset) - means[x], sigmas[x]
            reach = single(_OUTLIER) * spread
            is_animal, is_ghost = single(sign) * off > reach, single(sign) * off < -reach
            count = (np.int32(counts[x]) + 1) * (is_animal | is_ghost) & 255
            stays = (count >= resting_turns) | (is_ghost & (count >= _GHOST_TURNS))
            rate = single(1) if stays else single(0) if count else single(_MEAN_RATE)
            square = spread * spread if is_animal else min(off * off, reach * reach)
            variance = spread * spread + single(_VARIANCE_RATE) * (square - spread * spread)
            means[x] += rate * off
            sigmas[x] = max(np.sqrt(variance), floors[x])
            counts[x] = 0 if stays else count


@kernel
def _exposure(
    frame: Image, mean: Plane, sigma: Plane, probes: Ints
) -> tuple[float, float, float, float]:
    """Gain and offset, the remaining noise over that expected, and the share of outliers."""
    count = len(probes)
    levels, offs, noise = np.empty(count), np.empty(count), np.empty(count)
    for i, probe in enumerate(probes):
        levels[i], noise[i] = mean.flat[probe], sigma.flat[probe]
        offs[i] = frame.flat[probe] - levels[i]
    slope, offset, misses, typical = 0.0, float(np.median(offs)), np.empty(count), 0.0
    for fitting in (True, True, False):
        for i in range(count):
            misses[i] = abs(offs[i] - offset - slope * levels[i]) / noise[i]
        typical = 1.4826 * np.median(misses)
        if not fitting:
            break
        w = x = y = xx = xy = 0.0
        for i in range(count):
            weight = (misses[i] <= 3 * max(typical, 1.0)) / noise[i] ** 2
            w, x, y = w + weight, x + weight * levels[i], y + weight * offs[i]
            xx, xy = xx + weight * levels[i] ** 2, xy + weight * levels[i] * offs[i]
        evidence, spread = xy - x * y / w, max(xx - x * x / w, 1e-9)
        is_real = evidence**2 > 64 * max(typical, 1.0) ** 2 * spread
        slope = evidence / spread if is_real and abs(evidence) < 0.5 * spread else 0.0
        offset = (y - slope * x) / w
        if slope == 0.0 and typical < 1.2:
            break
    return 1 + slope, offset, typical, float(np.mean(misses > _OUTLIER))


def probes_of(frame: Image) -> Ints:
    return np.sort(np.random.default_rng(0).integers(0, frame.size, _PROBES))


def _grey_step(frames: Image) -> float:
    """The distance between grey levels: more than 1 where few bits were stretched over many."""
    steps = np.diff(np.unique(frames.ravel()[:: max(frames.size // 20_000, 1)]))
    is_stretched = frames.dtype != np.uint8 and len(steps) > 8
    return float(steps.min()) if is_stretched else 1.0


def _pooled(variance: Plane) -> Plane:
    """The variance that is usual around each pixel, which is far surer than its own."""
    height, width = variance.shape
    across, down = max(width // _TILE, 1), max(height // _TILE, 1)
    sample = cv2.resize(variance, (8 * across, 8 * down), interpolation=cv2.INTER_NEAREST)
    # Medians, within the tiles and among them, pass over a slow animal's traces.
    tiles = np.median(sample.reshape(down, 8, across, 8), axis=(1, 3))
    tiles = np.minimum(tiles, 2 * cv2.medianBlur(tiles, 5))
    pooled: Plane = cv2.resize(tiles, (width, height), interpolation=cv2.INTER_LINEAR)
    return pooled


class Background:
    """Learned from frames that may hold animals, as long as those move."""

    def __init__(self, frames: Sequence[Image]) -> None:
        stack, self.probes = np.array(frames), probes_of(frames[0])
        sampled = stack.reshape(len(stack), -1)[:, self.probes].astype(np.float32)
        shifts = np.median(sampled - np.median(sampled, axis=0), axis=1).astype(np.float64)
        step = _grey_step(stack)
        quantiles = _order_statistics(frames, shifts)
        # A sensor with many bits has many grey levels of noise.
        usual = float(np.median((quantiles[2] - quantiles[0]).ravel()[self.probes])) / 2
        self.mean, variance = _moments(stack, shifts, quantiles, max(step, 0.6 * usual))
        pooled = _pooled(variance) * np.float32(1 + 2 / len(stack))  # the mean is unsure too
        self.least = np.sqrt(np.maximum(pooled, (0.5 * step) ** 2))
        self.sigma = np.maximum(np.sqrt(np.float32(0.6) * variance), self.least)
        self.limits = np.empty((2, *self.mean.shape), stack.dtype)
        self.top = int(np.iinfo(stack.dtype).max)
        self.offset, self.misfit, self.outliers = 0.0, 1.0, 0.0
        self.is_abrupt = False  # whether the last frame exposed fits far worse than the one before
        self._turns, self._updates = np.zeros(self.mean.shape, np.uint8), 0
        self._refresh()

    def _refresh(self, first: int = 0, step: int = 1) -> None:
        _set_limits(self.limits, self.mean, self.sigma, self.top, first, step)

    def expose(self, frame: Image) -> None:
        """Follow a change of the whole frame's brightness or gain, and measure what is left."""
        before = self.misfit
        gain, self.offset, self.misfit, self.outliers = _exposure(
            frame, self.mean, self.sigma, self.probes
        )
        self.is_abrupt = self.misfit > 1.3 * before
        if gain != 1:
            self.mean *= gain
            self.mean += self.offset
            self.offset = 0.0
            self._refresh()

    def fits(self, frame: Image) -> bool:
        _, _, misfit, outliers = _exposure(frame, self.mean, self.sigma, self.probes)
        return misfit < 1.5 and outliers < 0.05

    @property
    def has_jumped(self) -> bool:
        """Whether the last frame exposed shows another background."""
        return self.misfit > 1.5 or self.outliers > 0.3

    def update(self, frame: Image, polarity: int, keep_resting: bool) -> None:
        first, self._updates = self._updates % _TURNS, self._updates + 1
        _update(
            frame,
            self.offset,
            self.mean,
            self.sigma,
            self.least,
            self._turns,
            1.0 - 2 * polarity,
            256 if keep_resting else _RESTING_TURNS,
            first,
        )
        self._refresh(first, _TURNS)

    @property
    def restless_px(self) -> int:
        """How many pixels vary far more than those around them, as under a slow animal."""
        return int(np.count_nonzero(self.sigma > 4 * self.least))

    def uncover(self, frames: Sequence[Image], polarity: int) -> None:
        """Remove animals that sat or crept during learning, given frames from other times."""
        shifts = [_exposure(frame, self.mean, self.sigma, self.probes) for frame in frames]
        level = float(self.mean.mean())
        offsets = np.array([offset + (gain - 1) * level for gain, offset, _, _ in shifts])
        low, middle, high = _order_statistics(frames, offsets)
        sign = 1 - 2 * polarity
        bare = (low if polarity == BRIGHT else high) + sign * self.least
        hidden = sign * (self.mean - bare) > 8 * self.least
        hidden |= (self.sigma > 2 * self.least) & (np.abs(middle - bare) < 3 * self.least)
        if hidden.mean() < 0.25:  # more is a change of the light or the clouds
            covered = cv2.dilate(hidden.astype(np.uint8), np.ones((5, 5), np.uint8)) > 0
            self.mean[covered], self.sigma[covered] = bare[covered], self.least[covered]
            self._refresh()
