"""Background subtraction, and the connected components of its result as blobs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Floats, Image, Ints, Mask, Singles
from wingtrace.core.jit import lean
from wingtrace.tracking.detection.blobs import (
    CLEAR_SIGMAS,
    FAINT_SIGMAS,
    BlobBuffer,
    X,
    Y,
    add_blob,
    open_patch,
)
from wingtrace.tracking.detection.resampling import sample_row
from wingtrace.tracking.detection.stabilising import STILL
from wingtrace.tracking.detection.surround import (
    RING_SAMPLES,
    Plane,
    above_plane,
    fit_surround,
    local_mean,
    measure_scatter,
    measure_wide_noise,
    ring_radius,
    sample_ring,
    select_rank,
)

# A pixel's marks. A ghost is the place where an animal sat while the background was learnt.
BRIGHT, DARK, ANIMAL, GHOST = 1, -1, 2, 3
ROW, FIRST, STOP, MARK, ROOT, NEXT = range(6)  # the columns of a run of equal marks in a row
_EDGE_GRADE, _TOP_GRADE = 6, 12  # contrast is graded in int8: the threshold, and the cap
_BLOCK = 64  # rows of marks end in zeros, and are a multiple of this long
TILE = 16  # pixels; cloud light and momentary noise are followed on this grid
_LIGHT_RATE, _NOISE_RATE, _LIGHT_DECAY = 0.5, 0.15, 0.01  # of the tiles, per frame
_RAMP = np.arange(TILE, dtype=np.float32) / TILE

# A part is a blob that may be a piece of a larger animal. Its columns after X and Y are its
# signed contrast, its noise, its longest side and its area.
LEVEL, NOISE, SIDE, AREA = range(2, 6)
_MIN_AREA_PX, _SPECK_AREA_PX = 3, 12  # a speck must clear its noise before the ghost test
_GHOST_RATIO = 2.0  # how much sharper a ghost's outline is in the background than in the frame
_SLENDER_RATIO = 10.0  # the square of a box's diagonal over the area; a disc has 2.5
_CERTAIN_SIGMAS = 9.0  # a contrast that noise and clutter seldom reach


@lean
def _find_root(runs: Ints, run: int) -> int:
    while runs[run, ROOT] != run:
        runs[run, ROOT] = runs[runs[run, ROOT], ROOT]
        run = runs[run, ROOT]
    return run


def empty_marks(height: int, width: int) -> NDArray[np.int8]:
    return np.zeros((height, width // _BLOCK * _BLOCK + _BLOCK), np.int8)


@lean
def threshold_marks(marks: NDArray[np.int8], is_grainy: bool, sums: NDArray[np.int8]) -> None:
    """Turn graded contrasts into BRIGHT, DARK or 0. A pixel needs its neighbours' support.

    Where the noise `is_grainy`, so that it averages out, they may also lift a weaker one.
    `sums` is room for four rows, each longer by two.
    """
    small, width = np.int8, marks.shape[1]
    backing = small((2 if is_grainy else 3) * _EDGE_GRADE)
    sums[:], lifting = 0, small(4 * _EDGE_GRADE if is_grainy else 127)
    for y in range(-1, len(marks)):
        above, center, below = sums[(y + 2) % 3], sums[(y + 3) % 3], sums[(y + 4) % 3]
        below[:] = 0
        if y + 1 < len(marks):
            coming = marks[y + 1]
            for x in range(width):
                below[x + 1] = coming[x]
        if y < 0:
            continue
        row, total = marks[y], sums[3]
        for x in range(width):
            total[x + 1] = small(small(above[x + 1] + center[x + 1]) + below[x + 1])
        for x in range(width):
            around = small(small(total[x] + total[x + 1]) + total[x + 2])
            sign = small(1) if row[x] > 0 else small(-1)
            grade, support = small(abs(row[x])), around if row[x] > 0 else small(-around)
            is_plain = (grade >= _EDGE_GRADE) & (small(support - grade) >= backing)
            row[x] = (
                sign
                if is_plain | ((grade >= _EDGE_GRADE // 2) & (support >= lifting))
                else small(0)
            )


@lean
def find_runs(marks: NDArray[np.int8], runs: Ints) -> int:
    """Label connected components by union-find over runs. Returns the count, or -1 if too many.

    A component's first run is its own ROOT, and NEXT leads through the rest, ending with -1.
    """
    words, count, above, width = marks.view(np.uint64), 0, 0, marks.shape[1]
    # The last rows of `runs` are room for a row's marked words, and the places where marks change.
    spare = runs[len(runs) - width :].reshape(-1)
    marked, steps = spare[:width], spare[width:]
    for y in range(len(marks)):
        if count + 2 * width > len(runs):
            return -1
        row, row_words, row_start, word_count, step_count = marks[y], words[y], count, 0, 0
        for block in range(0, len(row_words), _BLOCK // 8):
            any_marks = np.uint64(0)
            for at in range(_BLOCK // 8):
                any_marks |= row_words[np.uint64(block + at)]
            for at in range(_BLOCK // 8 if any_marks else 0):
                marked[np.uint64(word_count)] = block + at
                word_count += row_words[np.uint64(block + at)] != 0
        for word in marked[:word_count]:  # without branches, which would be mispredicted
            steps[np.uint64(step_count)] = 8 * word
            step_count += (row[8 * word] != 0) & ((word == 0) | (row_words[word - 1] == 0))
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
                    one, two = _find_root(runs, other), _find_root(runs, run)
                    runs[max(one, two), ROOT] = min(one, two)
                other += 1
        above = row_start
    for run in range(count - 1, -1, -1):
        root = _find_root(runs, run)
        if root != run:
            runs[run, NEXT], runs[root, NEXT] = runs[root, NEXT], run
    return count


@lean
def measure_component(runs: Ints, root: int) -> tuple[int, int, int, int, int]:
    """A component's left, top, width, height and area."""
    left, right, bottom, area, run = runs[root, FIRST], 0, 0, 0, root
    while run >= 0:
        left, right = min(left, runs[run, FIRST]), max(right, runs[run, STOP])
        bottom, area = max(bottom, runs[run, ROW]), area + runs[run, STOP] - runs[run, FIRST]
        run = runs[run, NEXT]
    return left, runs[root, ROW], right - left, bottom + 1 - runs[root, ROW], area


class Change(NamedTuple):
    """A frame minus its background. Its pixel z lies at `turn * z + shift` in `sigma`."""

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
def _interpolate_tiles(tiles: Singles, row: Singles) -> None:
    for tile in range(len(tiles) - 1):
        level, rise, part = tiles[tile], tiles[tile + 1] - tiles[tile], row[tile * TILE :]
        for x in range(TILE):
            part[x] = level + rise * _RAMP[x]


@lean
def _update_tiles(
    contrast: Singles, noise: Singles, first: int, light: Singles, scatter: Singles, work: Singles
) -> None:
    """Move a row of tiles toward one row's contrasts, unless they plainly show an animal."""
    single, pulls, sizes = np.float32, work[0, first + TILE // 2 :], work[1, first + TILE // 2 :]
    work[:] = 0
    for x in range(len(contrast)):
        off, reach = contrast[x], single(2) * noise[x]
        pulls[x] = max(min(off, reach), -reach)
        sizes[x] = abs(pulls[x]) if abs(off) <= single(4) * reach else single(np.inf)
    for tile in range(len(light)):
        pull = size = single(0)
        for x in range(TILE):
            pull += work[0, np.uint64(tile * TILE + x)]
            size += work[1, np.uint64(tile * TILE + x)]
        light[tile] *= single(1 - _LIGHT_DECAY)  # what lasts belongs in the means
        if size < np.inf:
            light[tile] += single(_LIGHT_RATE / TILE) * pull
            scatter[tile] += single(_NOISE_RATE) * (single(1.25 / TILE) * size - scatter[tile])


@lean
def _subtract_row(
    values: Image,
    means: Singles,
    sigmas: Singles,
    light: Singles,
    scatter: Singles,
    scale: float,
    contrast: Singles,
    marks: NDArray[np.int8],
) -> None:
    single, top = np.float32, np.float32(_TOP_GRADE)
    for x in range(len(values)):
        contrast[x] = off = single(values[x]) - means[x] - light[x]
        grade = single(scale) * off / (sigmas[x] if sigmas[x] > scatter[x] else scatter[x])
        grade = grade if grade < top else top
        marks[x] = np.int32(grade if grade > -top else -top)


@lean
def subtract_background(
    frame: Image,
    mean: Singles,
    is_plain: Mask,
    offset: float,
    edge: float,
    tiles: Singles,
    work: Singles,
    change: Change,
) -> None:
    """Fill `change`. `tiles` hold the light that cloud adds, and each place's momentary noise.

    In a row of the background that `is_plain`, a fraction of a pixel makes no difference.
    """
    (height, width), light_tiles, noise_tiles, single = frame.shape, tiles[0], tiles[1], np.float32
    upper, lower, light, scatter = work[0], work[1], work[2], work[3]
    is_still, roll_px = change.turn == 1 and change.shift == 0, abs(change.turn - 1) * width / 2
    _interpolate_tiles(light_tiles[0], lower)
    for y in range(height):
        tile, line = divmod(y, TILE)
        if line == 0:
            upper, lower = lower, upper
            _interpolate_tiles(light_tiles[tile + 1], lower)
        if line % 4 == 0:
            for x in range(width):
                light[x] = (
                    single(offset) + upper[x] + single((line + 1) / TILE) * (lower[x] - upper[x])
                )
        if line == TILE // 2 or y == 0:
            _interpolate_tiles(noise_tiles[(y + TILE // 2) // TILE], scatter)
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
        _subtract_row(
            frame[y, first:stop],
            means,
            sigmas,
            light[first:],
            scatter[first:],
            _EDGE_GRADE / edge,
            contrast[first:],
            marks[first:],
        )
        if stop - first < width:
            contrast[:first], contrast[stop:], marks[:first], marks[stop:width] = 0, 0, 0, 0
        if line == 0 or y == height - 1:
            row = tile + (line > 0)
            _update_tiles(
                contrast[first:stop], sigmas, first, light_tiles[row], noise_tiles[row], work[6:]
            )


@lean
def _find_peak(change: Change, runs: Ints, run: int) -> tuple[int, int]:
    """The pixel at which a component differs most from the background."""
    peak, at, sign = -1.0, (0, 0), runs[run, MARK]
    while run >= 0:
        y, step = runs[run, ROW], 1 + (runs[run, STOP] - runs[run, FIRST]) // 16
        for x in range(runs[run, FIRST], runs[run, STOP], step):
            contrast = sign * change.contrast[y, x]
            if contrast > peak:
                peak, at = contrast, (x, y)
        run = runs[run, NEXT]
    return at


@lean
def _is_ghost(frame: Image, change: Change, runs: Ints, run: int) -> bool:
    """Whether a component's outline is in the background rather than in the frame."""
    now = before = 0.0
    while run >= 0:
        y, first, last = runs[run, ROW], runs[run, FIRST], runs[run, STOP] - 1
        inset = min((last - first) // 2, 3)
        for inner, outer in ((first + inset, first - 2), (last - inset, last + 2)):
            if 0 <= outer < frame.shape[1]:
                step = float(frame[y, inner]) - float(frame[y, outer])
                now += abs(step)
                before += abs(step - change.contrast[y, inner] + change.contrast[y, outer])
        run = runs[run, NEXT]
    return before > _GHOST_RATIO * now


@lean
def _measure_leak(
    frame: Image, change: Change, plane: Plane, runs: Ints, run: int, gap: int
) -> float:
    """The highest contrast just beside a component: a blade goes on there, a bird does not."""
    most, sign = 0.0, runs[run, MARK]
    while run >= 0:
        row, first, last = runs[run, ROW], runs[run, FIRST], runs[run, STOP] - 1
        middle = (first + last) // 2
        for x, y in (
            (first - gap, row),
            (last + gap, row),
            (middle, row - gap),
            (middle, row + gap),
        ):
            if 0 <= x < frame.shape[1] and 0 <= y < len(frame) and not change.marks[y, x]:
                most = max(most, sign * above_plane(plane, frame[y, x], x, y))
        run = runs[run, NEXT]
    return most


@lean
def _mark_component(change: Change, runs: Ints, run: int, mark: int) -> None:
    while run >= 0:
        for x in range(runs[run, FIRST], runs[run, STOP]):
            change.marks[np.uint64(runs[run, ROW]), np.uint64(x)] = mark
        run = runs[run, NEXT]


@lean
def find_changed_blobs(
    frame: Image,
    change: Change,
    wanted: int,
    step: float,
    gain: float,
    runs: Ints,
    parts: Floats,
    buffer: BlobBuffer,
) -> int:
    """Add the blobs of the `wanted` sign, or of both for 0.

    Returns how many of them went into `parts` as well, or -1 if too much has changed.
    `step` is the distance between grey levels, and `gain` multiplies all evidence.
    """
    count, rings = find_runs(change.marks, runs), buffer.rings
    part_count = 0
    for root in range(count):
        sign = runs[root, MARK]
        is_speck = runs[root, NEXT] < 0 and runs[root, STOP] - runs[root, FIRST] < _MIN_AREA_PX
        if runs[root, ROOT] != root or sign == ANIMAL or is_speck:
            continue
        left, top, across, down, area = measure_component(runs, root)
        px, py = _find_peak(change, runs, root)
        sigma, box = sigma_at(change, px, py), (left, top, across, down)
        level = sign * local_mean(change.contrast, px, py)
        most = gain * level / (0.8 * FAINT_SIGMAS)  # the noise in which it could still count
        if area < _MIN_AREA_PX or sigma > most:
            continue
        if sign == -wanted or (area >= _SPECK_AREA_PX and _is_ghost(frame, change, runs, root)):
            _mark_component(change, runs, root, GHOST)
            continue
        x, y, rx, ry = left + across / 2, top + down / 2, ring_radius(across), ring_radius(down)
        sample_ring(change.contrast, x, y, rx, ry, rings)
        noise = 2 * measure_scatter(rings[0], sigma / 2, most / 2)
        if noise >= most:
            continue
        if area < _SPECK_AREA_PX and _is_ghost(frame, change, runs, root):
            _mark_component(change, runs, root, GHOST)
            continue
        plane, texture = fit_surround(frame, x, y, rx, ry, rings)
        shown = sign * above_plane(plane, local_mean(frame, px, py), px, py)
        # Texture explains some of it, unless the blob is as slender as a blade.
        leak = _measure_leak(frame, change, plane, runs, root, 2 + (across + down) // 64)
        is_part = leak > 0.8 * shown > 0.4 * level and level > _CERTAIN_SIGMAS * sigma
        is_part = is_part and level > 4 * select_rank(rings[1], RING_SAMPLES // 2, 4)
        if is_part and part_count < len(parts):
            part, part_count = parts[part_count], part_count + 1
            part[X], part[Y], part[LEVEL], part[NOISE] = px, py, sign * level, sigma
            part[SIDE], part[AREA] = max(across, down), area
        leak = max(leak - 2 * texture * (across**2 + down**2 < _SLENDER_RATIO * area), 0.0) / level
        margin = open_patch(buffer, box, area)
        if not margin:
            continue
        run = root
        while run >= 0:
            row, first = np.uint64(runs[run, ROW]), runs[run, FIRST]
            start = (runs[run, ROW] - top + margin) * (across + 2 * margin) + margin - left + first
            for i in range(runs[run, STOP] - first):
                contrast = change.contrast[row, np.uint64(first + i)]
                buffer.work[np.uint64(start + i)] = abs(contrast)
            run = runs[run, NEXT]
        share, near = max(min(shown / level, 1.0), 0.0), max(texture, step / 2)
        far = (
            measure_wide_noise(frame, x, y, max(rx, ry), rings)
            if shown > CLEAR_SIGMAS * near
            else near
        )
        features = float(sign), 1 / noise, share / near, share / max(far, near), leak
        if (
            add_blob(buffer, box, margin, area, features, noise / gain, frame.shape)
            > _CERTAIN_SIGMAS
        ):
            _mark_component(change, runs, root, ANIMAL)
    return part_count if count >= 0 else -1
