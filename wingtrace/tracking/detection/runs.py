"""Connected pixels with one mark, as runs along the rows."""

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Ints
from wingtrace.core.jit import lean

ROW, FIRST, STOP, MARK, ROOT, NEXT = range(6)  # a run's columns
EDGE_GRADE, TOP_GRADE = 6, 12  # the contrast at which an outline is drawn, and the most that counts
BLOCK = 64  # rows of marks end in zeros, and are a multiple of this long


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
