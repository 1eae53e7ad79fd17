"""Filters on (frames, height, width) volumes, and the flow within one."""

from collections.abc import Iterable

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Singles

_EDGE = cv2.BORDER_REPLICATE


def reach_of(deviation: float) -> int:
    return int(np.ceil(2.5 * deviation))


def bell(deviation: float) -> Floats:
    weights = np.exp(
        -0.5 * (np.arange(-(reach := reach_of(deviation)), reach + 1) / deviation) ** 2
    )
    shares: Floats = weights / weights.sum()
    return shares


def stacked(pictures: Iterable[Image]) -> Image:
    return np.array(list(pictures))


def brightness(volume: Image) -> Singles:
    """Bytes as numbers from 0 to 1."""
    return volume * np.float32(1 / 255)


def blurred_in_space(volume: Singles, deviation: float) -> Singles:
    weights, blurred = bell(deviation), np.empty_like(volume)
    for picture, own in zip(volume, blurred, strict=True):
        cv2.sepFilter2D(picture, -1, weights, weights, own, borderType=_EDGE)
    return blurred


def filtered_in_time(volume: Singles, weights: Floats) -> Singles:
    rows = volume.reshape(len(volume), -1)
    filtered: Singles = cv2.filter2D(rows, -1, weights[:, None], borderType=_EDGE)
    return filtered.reshape(volume.shape)


def resized(volume: Singles, size: tuple[int, int]) -> Singles:
    """By interpolation, so it must be smooth enough already."""
    if volume.shape[2:0:-1] == size:
        return volume
    return stacked(cv2.resize(picture, size) for picture in volume)


def flow_in(volume: Image) -> Singles:
    """(frames, height, width, 2) pixels moved since the frame before; the first has the second's.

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
