"""A frame less its background, with marks where the two differ.

Connected pixels with one mark, as runs along the rows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Image, Ints, Mask, Singles
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.learning import sample_row
from wingtrace.tracking.detection.stabilising import STILL

ROW, FIRST, STOP, MARK, ROOT, NEXT = range(6)  # a run's columns
EDGE_GRADE, TOP_GRADE = 6, 12  # the contrast at which an outline is drawn, and the most that counts
BLOCK = 64  # rows of marks end in zeros, and are a multiple of this long

BRIGHT, DARK = 1, -1
ANIMAL, GHOST = 2, 3  # further marks; a ghost is where an animal sat while the scene was learnt
TILE = 16  # pixels; the light of cloud and the unrest of the moment are followed on this grid
_HAZE_RATE, _UNREST_RATE, _FADING = 0.5, 0.15, 0.01  # a frame
_RAMP = np.arange(TILE, dtype=np.float32) / TILE


@lean
def _root(runs: Ints, run: int) -> int:
    while runs[run, ROOT] != run:
        runs[run, ROOT] = runs[runs[run, ROOT], ROOT]
        run = runs[run, ROOT]
    return run


def empty_marks(height: int, width: int) -> NDArray[np.int8]:
    return np.zeros((height, width // BLOCK * BLOCK + BLOCK), np.int8)


@lean
def settle_marks(marks: NDArray[np.int8], is_grainy: bool, sums: NDArray[np.int8]) -> None:
    """Turn graded contrasts into 1, -1 or 0: a pixel counts only if its neighbours bear it out.

    Where the noise `is_grainy`, so that it averages out, they may also lift a weaker one.
    `sums` is room for four rows, each longer by two.
    """
    small, width = np.int8, marks.shape[1]
    backing = small((2 if is_grainy else 3) * EDGE_GRADE)
    sums[:], lifting = 0, small(4 * EDGE_GRADE if is_grainy else 127)
    for y in range(-1, len(marks)):
        above, own, below = sums[(y + 2) % 3], sums[(y + 3) % 3], sums[(y + 4) % 3]
        below[:] = 0
        if y + 1 < len(marks):
            coming = marks[y + 1]
            for x in range(width):
                below[x + 1] = coming[x]
        if y < 0:
            continue
        row, total = marks[y], sums[3]
        for x in range(width):
            total[x + 1] = small(small(above[x + 1] + own[x + 1]) + below[x + 1])
        for x in range(width):
            around = small(small(total[x] + total[x + 1]) + total[x + 2])
            sign = small(1) if row[x] > 0 else small(-1)
            grade, support = small(abs(row[x])), around if row[x] > 0 else small(-around)
            is_plain = (grade >= EDGE_GRADE) & (small(support - grade) >= backing)
            row[x] = (
                sign if is_plain | ((grade >= EDGE_GRADE // 2) & (support >= lifting)) else small(0)
            )


@lean
def find_runs(marks: NDArray[np.int8], runs: Ints) -> int:
    """Fill `runs` where `marks` are not 0. Returns their count, or -1 if they are too many.

    A region's first run is its own ROOT, and NEXT leads through the rest, ending with -1.
    """
    words, count, above, width = marks.view(np.uint64), 0, 0, marks.shape[1]
    # The last rows of `runs` are room for a row's marked words, and the places where marks change.
    spare = runs[len(runs) - width :].reshape(-1)
    marked, steps = spare[:width], spare[width:]
    for y in range(len(marks)):
        if count + 2 * width > len(runs):
            return -1
        row, own, row_start, word_count, step_count = marks[y], words[y], count, 0, 0
        for block in range(0, len(own), BLOCK // 8):
            any_marks = np.uint64(0)
            for at in range(BLOCK // 8):
                any_marks |= own[np.uint64(block + at)]
            for at in range(BLOCK // 8 if any_marks else 0):
                marked[np.uint64(word_count)] = block + at
                word_count += own[np.uint64(block + at)] != 0
        for word in marked[:word_count]:  # without branches, as none could be foreseen
            steps[np.uint64(step_count)] = 8 * word
            step_count += (row[8 * word] != 0) & ((word == 0) | (own[word - 1] == 0))
            for x in range(8 * word + 1, min(8 * word + 9, width)):
                steps[np.uint64(step_count)] = x
                step_count += row[np.uint64(x)] != row[np.uint64(x - 1)]
        for step in range(step_count - 1):
            new, first = runs[count], steps[step]
            new[ROW], new[FIRST], new[STOP], new[MARK] = y, first, steps[step + 1], row[first]
            new[ROOT], new[NEXT], count = count, -1, count + (row[first] != 0)
        for run in range(row_start, count):
            while above < row_start and runs[above, STOP] < runs[run, FIRST]:
                above += 1
            other = above
            while other < row_start and runs[other, FIRST] <= runs[run, STOP]:
                if runs[other, MARK] == runs[run, MARK]:
                    one, two = _root(runs, other), _root(runs, run)
                    runs[max(one, two), ROOT] = min(one, two)
                other += 1
        above = row_start
    for run in range(count - 1, -1, -1):
        root = _root(runs, run)
        if root != run:
            runs[run, NEXT], runs[root, NEXT] = runs[root, NEXT], run
    return count


@lean
def extent(runs: Ints, root: int) -> tuple[int, int, int, int, int]:
    """A region's left, top, width, height and area."""
    left, right, bottom, area, run = runs[root, FIRST], 0, 0, 0, root
    while run >= 0:
        left, right = min(left, runs[run, FIRST]), max(right, runs[run, STOP])
        bottom, area = max(bottom, runs[run, ROW]), area + runs[run, STOP] - runs[run, FIRST]
        run = runs[run, NEXT]
    return left, runs[root, ROW], right - left, bottom + 1 - runs[root, ROW], area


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
