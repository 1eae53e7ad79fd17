"""Connected pixels beyond a limit, as runs along the rows."""

import numpy as np

from wingtrace.core.arrays import Image, Ints
from wingtrace.core.jit import inlined, kernel

ROW, FIRST, STOP, ROOT, NEXT = range(5)  # a run's columns


@inlined
def _root(runs: Ints, run: int) -> int:
    while runs[run, ROOT] != run:
        runs[run, ROOT] = runs[runs[run, ROOT], ROOT]
        run = runs[run, ROOT]
    return run


@kernel
def find_runs(frame: Image, limits: Image, flip: int, shift: int, runs: Ints) -> int:
    """Fill `runs` where `frame ^ flip > limits + shift`. Returns their count, or -1 if too many.

    A region's first run is its own ROOT, and NEXT leads through the rest, ending with -1.
    """
    height, width = frame.shape
    beyond = np.zeros(width // 32 * 32 + 32, np.uint8)
    words = beyond.view(np.uint64)
    count = above = 0
    flipping, shifting = np.int32(flip), np.int32(shift)
    for y in range(height):
        if count + width > len(runs):
            return -1
        values, bounds = frame[y], limits[y]
        for x in range(width):
            excess = np.int32(np.int32(np.int32(values[x]) ^ flipping) - np.int32(bounds[x]))
            beyond[x] = excess > shifting
        row_start, x = count, 0
        for word in range(0, len(words), 2):
            if not words[word] | words[word + 1]:
                continue
            x = max(x, 8 * word + (0 if words[word] else 8))
            while x < 8 * word + (16 if words[word + 1] else 8):
                if beyond[x]:
                    runs[count, ROW], runs[count, FIRST], runs[count, ROOT] = y, x, count
                    while beyond[x]:
                        x += 1
                    runs[count, STOP], runs[count, NEXT] = x, -1
                    count += 1
                x += 1
        for run in range(row_start, count):
            while above < row_start and runs[above, STOP] < runs[run, FIRST]:
                above += 1
            other = above
            while other < row_start and runs[other, FIRST] <= runs[run, STOP]:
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
