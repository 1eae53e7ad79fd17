"""The linear assignment problem, for a sparse set of possible pairs.

scipy's solvers cannot be called from a compiled loop, and cost more than a frame's other work.
"""

import numpy as np

from wingtrace.core.arrays import Floats, Ints
from wingtrace.core.jit import kernel


@kernel
def assign(starts: Ints, columns: Ints, gains: Floats, column_count: int) -> Ints:
    """Each row's column, or -1, for the greatest total gain, by shortest augmenting paths.

    Row r may take `columns[starts[r]:starts[r + 1]]`. Taking none gains 0, and is treated as a
    further column that only that row can reach.
    """
    rows = len(starts) - 1
    total = column_count + rows
    column_of, row_of = np.full(rows, -1), np.full(total, -1)
    row_price, price = np.zeros(rows), np.zeros(total)
    distance, came_from, reached = np.full(total, np.inf), np.full(total, -1), np.full(total, -1)
    is_done = np.full(total, False)
    for free_row in range(rows):
        row, so_far, count, done = free_row, 0.0, 0, 0
        while row >= 0:
            for edge in range(starts[row], starts[row + 1] + 1):
                is_none = edge == starts[row + 1]
                column = column_count + row if is_none else columns[edge]
                gain = 0.0 if is_none else gains[edge]
                through = so_far - gain - row_price[row] - price[column]
                if not is_done[column] and through < distance[column]:
                    if distance[column] == np.inf:
                        reached[count], count = column, count + 1
                    distance[column], came_from[column] = through, row
            nearest = done
            for place in range(done + 1, count):
                if distance[reached[place]] < distance[reached[nearest]]:
                    nearest = place
            column = reached[nearest]
            reached[nearest], reached[done], done = reached[done], column, done + 1
            is_done[column], so_far, row = True, distance[column], row_of[column]
        row_price[free_row] += so_far
        for passed in reached[: done - 1]:
            row_price[row_of[passed]] += so_far - distance[passed]
            price[passed] -= so_far - distance[passed]
        while row != free_row:
            row = row_of[column] = came_from[column]
            column_of[row], column = column, column_of[row]
        for passed in reached[:count]:
            distance[passed], is_done[passed] = np.inf, False
    for row in range(rows):
        column_of[row] = column_of[row] if column_of[row] < column_count else -1
    return column_of


def assign_pairs(first: Ints, second: Ints, gains: Floats) -> Ints:
    """The indices of the one-to-one pairs of greatest total gain. No pair may be listed twice."""
    useful = np.flatnonzero(gains > 0)
    useful = useful[np.argsort(first[useful], kind="stable")]
    rows, columns = (np.unique(ids[useful], return_inverse=True)[1] for ids in (first, second))
    starts = np.append(0, np.cumsum(np.bincount(rows)))
    taken = assign(starts, columns, gains[useful], int(columns.max(initial=-1)) + 1)
    chosen: Ints = useful[taken[rows] == columns]
    return chosen
