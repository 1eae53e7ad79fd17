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
    # All in the frame's own type, so that the processor compares 32 pixels at a time.
    grey = frame.dtype.type
    flipping, up, down = grey(flip), grey(max(shift, 0)), grey(max(-shift, 0))
    for y in range(height):
        if count + width > len(runs):
            return -1
        for x in range(width):
            value, bound = grey(frame[y, x] ^ flipping), limits[y, x]
            beyond[x] = grey(max(value, up) - up) > grey(max(bound, down) - down)
        row_start, x = count, 0
        for block in range(len(words) // 4):
            if (
                not words[4 * block]
                | words[4 * block + 1]
                | words[4 * block + 2]
                | words[4 * block + 3]
            ):
                continue
            x = max(x, 32 * block)
            while x < 32 * block + 32:
                if not words[x >> 3]:
                    x |= 7
                elif beyond[x]:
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
