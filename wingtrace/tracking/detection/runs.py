"""Connected pixels with one mark, as runs along the rows."""

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.arrays import Ints
from wingtrace.core.jit import inlined, kernel

ROW, FIRST, STOP, MARK, ROOT, NEXT = range(6)  # a run's columns
BLOCK = 32  # rows of marks end in zeros, and are a multiple of this long


@inlined
def _root(runs: Ints, run: int) -> int:
    while runs[run, ROOT] != run:
        runs[run, ROOT] = runs[runs[run, ROOT], ROOT]
        run = runs[run, ROOT]
    return run


def empty_marks(height: int, width: int) -> NDArray[np.int8]:
    return np.zeros((height, width // BLOCK * BLOCK + BLOCK), np.int8)


@kernel
def find_runs(marks: NDArray[np.int8], runs: Ints) -> int:
    """Fill `runs` where `marks` are not 0. Returns their count, or -1 if they are too many.

    A region's first run is its own ROOT, and NEXT leads through the rest, ending with -1.
    """
    words, count, above = marks.view(np.uint64), 0, 0
    for y in range(len(marks)):
        if count + marks.shape[1] > len(runs):
            return -1
        row_start, x = count, 0
        for block in range(marks.shape[1] // BLOCK):
            at = 4 * block
            if not words[y, at] | words[y, at + 1] | words[y, at + 2] | words[y, at + 3]:
                continue
            x = max(x, BLOCK * block)
            while x < BLOCK * block + BLOCK:
                if not words[y, x >> 3]:
                    x = (x | 7) + 1
                elif marks[y, x]:
                    mark = marks[y, x]
                    runs[count, ROW], runs[count, FIRST], runs[count, ROOT] = y, x, count
                    while marks[y, x] == mark:
                        x += 1
                    runs[count, STOP], runs[count, MARK], runs[count, NEXT] = x, mark, -1
                    count += 1
                else:
                    x += 1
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


@inlined
def extent(runs: Ints, root: int) -> tuple[int, int, int, int, int]:
    """A region's left, top, width, height and area."""
    left, right, bottom, area, run = runs[root, FIRST], 0, 0, 0, root
    while run >= 0:
        left, right = min(left, runs[run, FIRST]), max(right, runs[run, STOP])
        bottom, area = max(bottom, runs[run, ROW]), area + runs[run, STOP] - runs[run, FIRST]
        run = runs[run, NEXT]
    return left, runs[root, ROW], right - left, bottom + 1 - runs[root, ROW], area
