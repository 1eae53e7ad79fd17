"""A frame less its background, with marks where the two differ."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Image, Mask, Singles
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.learning import sample_row
from wingtrace.tracking.detection.runs import EDGE_GRADE, TOP_GRADE, empty_marks
from wingtrace.tracking.detection.stabilising import STILL

BRIGHT, DARK = 1, -1
ANIMAL, GHOST = 2, 3  # further marks; a ghost is where an animal sat while the scene was learnt
TILE = 16  # pixels; the light of cloud and the unrest of the moment are followed on this grid
_HAZE_RATE, _UNREST_RATE, _FADING = 0.5, 0.15, 0.01  # a frame
_RAMP = np.arange(TILE, dtype=np.float32) / TILE


class Change(NamedTuple):
    """A frame less its background. Its pixel z lies at `turn * z + shift` in `sigma`."""

    contrast: Singles
    marks: NDArray[np.int8]  # BRIGHT, DARK or 0
    sigma: Singles  # empty if there is no background
    turn: complex
    shift: complex

    @classmethod
    def unknown(cls, frame: Image) -> "Change":
        marks, sigma = empty_marks(*frame.shape), np.empty((0, 0), np.float32)
        return cls(np.zeros(frame.shape, np.float32), marks, sigma, *STILL)


@lean
def sigma_at(change: Change, x: float, y: float) -> float:
    """The background's noise at a pixel of the frame; infinite where it is not known."""
    there = change.turn * complex(x, y) + change.shift + (0.5 + 0.5j)
    if 0 <= there.real < change.sigma.shape[1] and 0 <= there.imag < change.sigma.shape[0]:
        return float(change.sigma[int(there.imag), int(there.real)])
    return np.inf


@lean
def _stretch(tiles: Singles, row: Singles) -> None:
    for tile in range(len(tiles) - 1):
        level, rise, part = tiles[tile], tiles[tile + 1] - tiles[tile], row[tile * TILE :]
        for x in range(TILE):
            part[x] = level + rise * _RAMP[x]


@lean
def _follow(
    contrast: Singles, noise: Singles, first: int, haze: Singles, unrest: Singles, work: Singles
) -> None:
    """Move a row of tiles toward one row's contrasts, unless they plainly show an animal."""
    single, pulls, sizes = np.float32, work[0, first + TILE // 2 :], work[1, first + TILE // 2 :]
    work[:] = 0
    for x in range(len(contrast)):
        off, reach = contrast[x], single(2) * noise[x]
        pulls[x] = max(min(off, reach), -reach)
        sizes[x] = abs(pulls[x]) if abs(off) <= single(4) * reach else single(np.inf)
    for tile in range(len(haze)):
        pull = size = single(0)
        for x in range(TILE):
            pull += work[0, np.uint64(tile * TILE + x)]
            size += work[1, np.uint64(tile * TILE + x)]
        haze[tile] *= single(1 - _FADING)  # what lasts belongs in the means
        if size < np.inf:
            haze[tile] += single(_HAZE_RATE / TILE) * pull
            unrest[tile] += single(_UNREST_RATE) * (single(1.25 / TILE) * size - unrest[tile])


@lean
def _compare(
    values: Image,
    means: Singles,
    sigmas: Singles,
    light: Singles,
    unrest: Singles,
    times: float,
    contrast: Singles,
    marks: NDArray[np.int8],
) -> None:
    single, top = np.float32, np.float32(TOP_GRADE)
    for x in range(len(values)):
        contrast[x] = off = single(values[x]) - means[x] - light[x]
        grade = single(times) * off / (sigmas[x] if sigmas[x] > unrest[x] else unrest[x])
        grade = grade if grade < top else top
        marks[x] = np.int32(grade if grade > -top else -top)


@lean
def subtract_mean(
    frame: Image,
    mean: Singles,
    is_plain: Mask,
    offset: float,
    edge: float,
    tiles: Singles,
    work: Singles,
    change: Change,
) -> None:
    """Fill `change`. `tiles` hold the light that cloud adds, and how restless each place is now.

    In a row of the background that `is_plain`, a fraction of a pixel makes no difference.
    """
    (height, width), haze, unrest, single = frame.shape, tiles[0], tiles[1], np.float32
    upper, lower, light, restless = work[0], work[1], work[2], work[3]
    is_still, roll_px = change.turn == 1 and change.shift == 0, abs(change.turn - 1) * width / 2
    _stretch(haze[0], lower)
    for y in range(height):
        tile, line = divmod(y, TILE)
        if line == 0:
            upper, lower = lower, upper
            _stretch(haze[tile + 1], lower)
        if line % 4 == 0:
            for x in range(width):
                light[x] = (
                    single(offset) + upper[x] + single((line + 1) / TILE) * (lower[x] - upper[x])
                )
        if line == TILE // 2 or y == 0:
            _stretch(unrest[(y + TILE // 2) // TILE], restless)
        there = change.turn * complex(width / 2, y) + change.shift - width / 2
        left, top = round(there.real), round(there.imag)
        if 0 <= top < height and (is_still or (is_plain[top] and roll_px < 2)):
            first, stop = min(max(-left, 0), width), min(max(width - left, 0), width)
            means, sigmas = mean[top, first + left :], change.sigma[top, first + left :]
        else:
            first, stop = sample_row(mean, y, change.turn, change.shift, work[4], False)
            means, sigmas = work[4, first:], work[5, first:]
            if roll_px < 0.4 and 0 <= top < height and -first <= left <= width - stop:
                sigmas = change.sigma[top, first + left :]
            else:
                sample_row(change.sigma, y, change.turn, change.shift, work[5], True)
        contrast, marks = change.contrast[y], change.marks[y]
        _compare(
            frame[y, first:stop],
            means,
            sigmas,
            light[first:],
            restless[first:],
            EDGE_GRADE / edge,
            contrast[first:],
            marks[first:],
        )
        if stop - first < width:
            contrast[:first], contrast[stop:], marks[:first], marks[stop:width] = 0, 0, 0, 0
        if line == 0 or y == height - 1:
            row = tile + (line > 0)
            _follow(contrast[first:stop], sigmas, first, haze[row], unrest[row], work[6:])
