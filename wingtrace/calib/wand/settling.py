"""Screening and adjusting in turn, until the clicks that are kept stop changing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wingtrace.calib.bundle.adjust import Adjustment, adjust
from wingtrace.calib.bundle.parameters import POSE, free_parameters
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.calib.wand.clicks import Clicks
from wingtrace.calib.wand.screening import Noise, Screening, screen
from wingtrace.core.arrays import Mask


@dataclass(frozen=True, eq=False)
class Settled:
    adjustment: Adjustment
    screening: Screening

    @property
    def rig(self) -> Rig:
        return self.adjustment.rig


def anchored(lenses: Sequence[Lens], terms: Sequence[str]) -> Mask:
    """Every pose but the first, which fixes the world, and the named lens terms."""
    free = free_parameters(lenses, terms)
    free[0, :POSE] = False
    return free


def loose_noise(rig: Rig) -> Noise:
    """What to assume of a rig that has not been adjusted yet."""
    return Noise.uniform(len(rig), 0.004 * max(max(camera.lens.size) for camera in rig.cameras))


def settle(
    rig: Rig,
    clicks: Clicks,
    free: Mask,
    expected: Sequence[Lens],
    noise: Noise,
    *,
    rough: bool = False,
) -> Settled:
    screening = screen(rig, clicks, noise)
    rounds, most_steps, tolerance = (6, 15, 0.3) if rough else (10, 100, 1e-3)
    for _ in range(rounds):
        adjustment = adjust(
            rig,
            screening.measured.ends,
            screening.observations,
            free,
            expected,
            most_steps=most_steps,
            tolerance=tolerance,
        )
        rig, before = adjustment.rig, screening
        screening = screen(rig, clicks, before.noise, before.swapped)
        changed = np.count_nonzero(screening.kept != before.kept) / max(before.kept.sum(), 1)
        drift = abs(np.log(screening.noise.length_px / before.noise.length_px))
        if changed <= (0.02 if rough else 0.001) and drift < 0.1:
            break
    return Settled(adjustment, screening)
