"""Space-time interest points and their descriptors, and filters on (frames, height, width).

Thresholds are fixed and every filter has a bounded reach, so a video that is cut into blocks with
MARGIN frames on either side has the same points as the whole.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, Singles
from wingtrace.core.jit import kernel

_EDGE = cv2.BORDER_REPLICATE
MARGIN = 14  # frames that the filters reach
_HARRIS_LENGTH, _CUBOID_LENGTH = 3 * 3 * 2 * 9, 7 * 7 * 10 * 3  # of the descriptors
_SCALES, _MIN_LEVEL_PX = 5, 16  # of the pyramid, whose levels are half an octave apart
_SIGMA_PX, _SIGMAS_FRAMES = 1.2, (2**0.5, 2.0)  # the smoothing at each level
_HARRIS_K = 0.0005  # the weight of the trace; a greater one rejects more edges
_REACH_SIGMAS = 5  # of a descriptor, either side of its point
_CUBOID_PX, _CUBOID_FRAMES = 1.5, 3  # the sigmas of the cuboid detector
_MIN_HARRIS, _MIN_CUBOID = 0.008**6, 0.015**2  # the faintest contrast, to each response's power
_MAX_POINTS_PER_FRAME = 6  # at each scale, to limit the time
_STILL_PX = 0.25  # a frame; slower flow counts as none


def gaussian_kernel(deviation: float) -> Floats:
    reach = int(np.ceil(2.5 * deviation))
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    shares: Floats = weights / weights.sum()
    return shares


def stack(pictures: Iterable[Image]) -> Image:
    return np.array(list(pictures))


def to_float(volume: Image) -> Singles:
    """Scale bytes to numbers from 0 to 1."""
    return volume * np.float32(1 / 255)


def blur_in_space(volume: Singles, deviation: float) -> Singles:
    weights, blurred = gaussian_kernel(deviation), np.empty_like(volume)
    for picture, out in zip(volume, blurred, strict=True):
        cv2.sepFilter2D(picture, -1, weights, weights, out, borderType=_EDGE)
    return blurred


def filter_in_time(volume: Singles, weights: Floats) -> Singles:
    rows = volume.reshape(len(volume), -1)
    filtered: Singles = cv2.filter2D(rows, -1, weights[:, None], borderType=_EDGE)
    return filtered.reshape(volume.shape)


def _resize(volume: Singles, size: tuple[int, int]) -> Singles:
    """Resize by interpolation, so the volume must be smooth already."""
    if volume.shape[2:0:-1] == size:
        return volume
    return stack(cv2.resize(picture, size) for picture in volume)


def optical_flow(volume: Image) -> Singles:
    """Return (frames, height, width, 2) pixels moved since the last frame; frame 0 has frame 1's.

    It is Lucas and Kanade's method on patches, from coarse to fine (OpenCV's DIS).
    """
    flow = np.zeros((*volume.shape, 2), np.float32)
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
    search.setFinestScale(int(min(volume.shape[1:]) >= 96))
    search.setPatchStride(3)
    for index in range(1, len(volume)):
        before, now = volume[index - 1 : index + 1]
        # Where nothing changes, a patch would only take on its neighbours' motion.
        changes = cv2.blur(cv2.absdiff(before, now), (5, 5)) >= 2
        if changes.any():
            np.multiply(search.calc(before, now, None), changes[..., None], out=flow[index])
    flow[0] = flow[min(1, len(flow) - 1)]
    return flow


@dataclass(frozen=True, eq=False)
class InterestPoints:
    places: Ints  # (points, 3): frame, y and x
    descriptors: Singles


@kernel
def _moments(volume: Singles, span: float, moments: Singles) -> None:
    """Fill (6, frames, height / 2, width / 2) products of derivatives, each a mean of 2 x 2."""
    frames, height, width = volume.shape
    quarter, slow = np.float32(_SIGMA_PX / 4), np.float32(span / 4)
    line = np.zeros((6, width), np.float32)
    for t in range(frames):
        now, before, after = volume[t], volume[max(t - 1, 0)], volume[min(t + 1, frames - 1)]
        for row in range(height // 2):
            line[:] = 0
            for y in range(2 * row, 2 * row + 2):
                above, below = now[max(y - 1, 0)], now[min(y + 1, height - 1)]
                for x in range(1, width - 1):
                    dx = quarter * (now[y, x + 1] - now[y, x - 1])
                    dy, dt = quarter * (below[x] - above[x]), slow * (after[y, x] - before[y, x])
                    line[0, x] += dx * dx
                    line[1, x] += dy * dy
                    line[2, x] += dt * dt
                    line[3, x] += dx * dy
                    line[4, x] += dx * dt
                    line[5, x] += dy * dt
            for kind in range(6):
                for x in range(width // 2):
                    moments[kind, t, row, x] = line[kind, 2 * x] + line[kind, 2 * x + 1]


def _harris_response(smooth: Singles, duration: float) -> Singles:
    """Compute Harris's response in space and time (Laptev), at every second pixel."""
    frames, height, width = smooth.shape
    moments = np.empty((6, frames, height // 2, width // 2), np.float32)
    _moments(smooth, duration, moments)
    weights = gaussian_kernel(2**0.5 * duration)
    xx, yy, tt, xy, xt, yt = (
        filter_in_time(blur_in_space(moment, _SIGMA_PX), weights) for moment in moments
    )
    trace = xx + yy + tt
    determinant = xx * (yy * tt - yt * yt) - xy * (xy * tt - 2 * xt * yt) - yy * xt * xt
    response: Singles = determinant - _HARRIS_K * trace * trace * trace
    return response


def _find_maxima(response: Singles, least: float, frames: range) -> Ints:
    """Return the strongest local maxima in each of the `frames`, as frame, y and x."""
    square = np.ones((3, 3), np.uint8)
    nearby = stack(cv2.dilate(picture, square) for picture in response)
    places = np.argwhere((response == nearby) & (response > least))
    places = places[(places[:, 0] >= frames.start) & (places[:, 0] < frames.stop)]
    t, y, x = places.T
    values = response[t, y, x]
    is_peak = values > nearby[np.maximum(t - 1, 0), y, x]
    is_peak &= values >= nearby[np.minimum(t + 1, len(response) - 1), y, x]
    places = places[is_peak][np.lexsort((-values[is_peak], t[is_peak]))]
    rank = np.arange(len(places)) - np.searchsorted(places[:, 0], places[:, 0])
    return places[rank < _MAX_POINTS_PER_FRAME]


@kernel
def _describe(
    volume: Singles, flow: Singles, places: Ints, reach: int, span: int, blocks: Singles
) -> None:
    """Fill (points, 2, 3, 3, 9) blocks: gradients in four directions; flow likewise, or none."""
    frames, height, width = volume.shape
    for point in range(len(places)):
        at, down, across = places[point]
        for t in range(max(at - span, 0), min(at + span, frames)):
            for y in range(max(down - reach, 1), min(down + reach, height - 1)):
                row = blocks[point, int(t >= at), 3 * (y - down + reach) // (2 * reach)]
                for x in range(max(across - reach, 1), min(across + reach, width - 1)):
                    column = 3 * (x - across + reach) // (2 * reach)
                    dx = volume[t, y, x + 1] - volume[t, y, x - 1]
                    dy = volume[t, y + 1, x] - volume[t, y - 1, x]
                    row[column, int(dx < 0)] += abs(dx)
                    row[column, 2 + int(dy < 0)] += abs(dy)
                    u, v = flow[t, y, x, 0], flow[t, y, x, 1]
                    speed = abs(u) + abs(v)
                    if speed < _STILL_PX:
                        row[column, 8] += 1
                    else:
                        row[column, 4 + int(u < 0)] += abs(u) / speed
                        row[column, 6 + int(v < 0)] += abs(v) / speed


def _hog_hof(volume: Singles, flow: Singles, places: Ints, duration: float) -> Singles:
    blocks = np.zeros((len(places), 2, 3, 3, 9), np.float32)
    reach, span = round(_REACH_SIGMAS * _SIGMA_PX), round(_REACH_SIGMAS * duration)
    _describe(volume, flow, places, reach, span, blocks)
    for part, faint in ((blocks[..., :4], 0.5), (blocks[..., 4:], 1e-6)):
        part /= np.linalg.norm(part, axis=-1, keepdims=True) + faint
    return blocks.reshape(len(places), _HARRIS_LENGTH)


def find_harris_points(volume: Image, flow: Singles, frames: range) -> InterestPoints:
    """Find corners at five scales in space and two in time, described by HOG and HOF."""
    level = blur_in_space(to_float(volume), _SIGMA_PX)
    places, descriptors = [], []
    for scale in 2 ** (np.arange(_SCALES) / 2):
        height, width = (round(side / scale) for side in volume.shape[1:])
        if scale > 1:
            if min(height, width) < _MIN_LEVEL_PX:
                break
            level = _resize(blur_in_space(level, _SIGMA_PX), (width, height))
            flow = _resize(flow, (width, height))
        for duration in _SIGMAS_FRAMES:
            smooth = filter_in_time(level, gaussian_kernel(duration))
            found = _find_maxima(_harris_response(smooth, duration), _MIN_HARRIS, frames)
            found[:, 1:] = 2 * found[:, 1:] + 1
            descriptors.append(_hog_hof(level, flow, found, duration))
            places.append((found * [1, scale, scale]).astype(np.int64))
    return InterestPoints(np.concatenate(places), np.concatenate(descriptors))


def _gabor_pair() -> tuple[Floats, Floats]:
    time = np.arange(-2 * _CUBOID_FRAMES, 2 * _CUBOID_FRAMES + 1) / _CUBOID_FRAMES
    envelope = np.exp(-0.5 * time**2)
    even, odd = envelope * np.cos(np.pi * time), envelope * np.sin(np.pi * time)
    even -= envelope * even.sum() / envelope.sum()  # blind to what does not change
    return even / np.abs(even).sum(), odd / np.abs(odd).sum()


def find_cuboid_points(volume: Image, frames: range) -> InterestPoints:
    """Find where brightness oscillates, described by the gradients around (Dollar et al.)."""
    smooth = blur_in_space(to_float(volume), _CUBOID_PX)
    even, odd = (filter_in_time(smooth, weights) for weights in _gabor_pair())
    places = _find_maxima(even * even + odd * odd, _MIN_CUBOID, frames)
    # Every second sample, between which lie the differences.
    t, y, x = (
        np.clip(at[:, None] + np.arange(-reach, reach + 1, 2), 0, side - 1)
        for at, reach, side in zip(places.T, (10, 7, 7), smooth.shape, strict=True)
    )
    cuboids = smooth[t[:, :, None, None], y[:, None, :, None], x[:, None, None, :]]
    gradients = np.empty((len(places), 3, 10, 7, 7), np.float32)
    for axis in (1, 2, 3):
        gradients[:, axis - 1] = np.diff(cuboids, axis=axis)[:, :10, :7, :7]
    descriptors = gradients.reshape(len(places), _CUBOID_LENGTH)
    descriptors /= np.linalg.norm(descriptors, axis=1, keepdims=True) + 1e-6
    return InterestPoints(places, descriptors)
