"""Dense alignment of two patches by block matching, which stands in for SIFT Flow."""

import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints
from wingtrace.core.jit import kernel
from wingtrace.pose3d.parts.grids import vertex
from wingtrace.pose3d.parts.words import BRIEF, SIDE

_RANGE, _BLOCKS = 2, 2  # the longest shift in steps; blocks along a side
_BLOCK = (SIDE - 2 * _RANGE) // _BLOCKS
_SHIFTS = 2 * _RANGE + 1
_SMOOTHNESS = 0.1  # of the mean cost, for each squared step that a block leaves the others


@kernel
def _block_costs(fields: Image, seed: int, others: Ints, costs: Floats) -> None:
    for other in range(len(others)):
        for shift in range(_SHIFTS**2):
            for y in range(_BLOCKS * _BLOCK):
                here = fields[seed, y + _RANGE]
                there = fields[others[other], y + shift // _SHIFTS]
                for block in range(_BLOCKS):
                    own = here[BRIEF * (_RANGE + block * _BLOCK) :]
                    moved = there[BRIEF * (shift % _SHIFTS + block * _BLOCK) :]
                    total = np.int32(0)
                    for index in range(BRIEF * _BLOCK):
                        total += abs(np.int32(own[index]) - np.int32(moved[index]))
                    costs[other, y // _BLOCK * _BLOCKS + block, shift] += total


def aligned(fields: Image, seed: int, others: Ints) -> tuple[Floats, Floats]:
    """Each other patch's alignment energy, and where in it the seed's centre lies, in steps.

    `fields` are (patches, SIDE, SIDE * BRIEF) descriptors. Each block takes the shift with the
    least L1 distance, and pays for leaving the shift that suits the whole patch. The energy is a
    share of the mean distance over all shifts, so that a featureless patch aligns with nothing.
    """
    costs = np.zeros((len(others), _BLOCKS**2, _SHIFTS**2))
    _block_costs(fields, seed, others, costs)
    costs = (costs + 1) / (costs.mean(axis=(1, 2), keepdims=True) + 1)
    whole = costs.sum(axis=1)
    y, x = np.divmod(whole.argmin(axis=1), _SHIFTS)
    rows, columns = np.divmod(np.arange(_SHIFTS**2), _SHIFTS)
    strain = _SMOOTHNESS * ((rows - y[:, None]) ** 2 + (columns - x[:, None]) ** 2)
    energies = (costs + strain[:, None]).min(axis=2).mean(axis=1)
    mirrored = np.abs(_SHIFTS - 1 - np.abs(_SHIFTS - 1 - np.arange(-1, _SHIFTS + 1)))
    fit, each = -whole.reshape(-1, _SHIFTS, _SHIFTS), np.arange(len(others))
    across = vertex(fit[each, y, mirrored[x]], fit[each, y, x], fit[each, y, mirrored[x + 2]])
    down = vertex(fit[each, mirrored[y], x], fit[each, y, x], fit[each, mirrored[y + 2], x])
    return energies, np.column_stack([x + across, y + down]) - _RANGE
