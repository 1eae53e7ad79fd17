"""Which cameras have moved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from wingtrace.calib.bundle.parameters import OFFSET, READOUT, free_parameters
from wingtrace.calib.refine.fitting import Misfit, Refitter, anchor_for, free_poses
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.solving import Moving, free_timing
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.calib.wand.guesses import from_known_points
from wingtrace.core.arrays import Floats, Mask, finite_median, is_seen, length_of

_LOST = 0.04  # of the image: a camera that misses by more is placed anew
_GAIN = 1.7  # by how much the noise must fall: less could be errors of the keypoints that repeat
_EXPLAINED = 0.85  # of the excess, that the suspects alone must explain
_ROUNDS, _MOST_PAIRED = 4, 4


def misses_of_others(rig: Rig, pixels: Floats, camera: int) -> tuple[Floats, float, float]:
    """The points that the other cameras give, their own noise, and this one's median miss."""
    others = [index for index in range(len(rig)) if index != camera]
    noise_px = Misfit.of(rig.subset(others), pixels[others]).noise_px
    points = triangulate_robust(rig.packed[others], pixels[others], 4 * noise_px).points
    misses = length_of(rig.cameras[camera].project(points) - pixels[camera])
    misses = np.nan_to_num(misses, nan=1e6)[is_seen(points) & is_seen(pixels[camera])]
    return points, noise_px, finite_median(misses)


def found_again(rig: Rig, pixels: Floats) -> tuple[Rig, list[int]]:
    """With a camera that is far from where the rig has it placed anew, if there is one."""
    if len(rig) < 3:
        return rig, []
    each = [misses_of_others(rig, pixels, camera) for camera in range(len(rig))]
    worst = min(range(len(rig)), key=lambda camera: each[camera][1])
    (points, _, miss_px), camera = each[worst], rig.cameras[worst]
    if not miss_px > _LOST * max(camera.lens.size):
        return rig, []
    rng, single = np.random.default_rng(0), np.zeros(len(points), bool)
    options = [
        replace(rig, cameras=(*rig.cameras[:worst], posed, *rig.cameras[worst + 1 :]))
        for posed in from_known_points(rng, camera, points[:, None], pixels[worst][:, None], single)
    ]
    misses = [misses_of_others(option, pixels, worst)[2] for option in options]
    if not options or not min(misses) < miss_px / 3:
        return rig, []
    return options[int(np.argmin(misses))], [worst]


def free_for(rig: Rig, moved: Sequence[int], lost: Sequence[int]) -> Mask:
    free = free_poses(len(rig), moved)
    free[list(lost)] = free_parameters([c.lens for c in rig.cameras], ["focal", "k1"])[list(lost)]
    return free


@dataclass(frozen=True, eq=False)
class Verdict:
    """`rivals` explain the misfit about as well as the cameras that are named."""

    rig: Rig
    moved: Sequence[int]
    rivals: Sequence[int] = ()


def moved_cameras(rig: Rig, moving: Moving, lost: Sequence[int], is_continuous: bool) -> Verdict:
    """The fewest cameras whose moving explains nearly all that moving every one of them would."""
    of_timing = free_timing(len(rig), *[OFFSET, READOUT] * is_continuous)

    def trial(start: Rig, chosen: Sequence[int]) -> tuple[float, Rig]:
        chosen = [*chosen, *lost]
        refit = Refitter(moving, anchor_for(rig, chosen, lost), free_for(rig, chosen, lost))
        noise_px = np.inf
        for _ in range(_ROUNDS):
            before_px, (fit, noise_px) = noise_px, refit(start, of_timing)
            start = fit.rig
            if noise_px > 0.97 * before_px:
                break
        return noise_px, start

    as_it_is = trial(rig, [])
    others = [camera for camera in range(len(rig)) if camera not in lost]
    singles: dict[tuple[int, ...], tuple[float, Rig]] = {
        (camera,): trial(as_it_is[1], [camera]) for camera in others
    }
    ranked = sorted(singles, key=lambda own: singles[own][0])
    least_px = min(trial(singles[ranked[0]][1], others)[0], singles[ranked[0]][0])
    if as_it_is[0] < _GAIN * least_px:
        return Verdict(as_it_is[1], lost)
    enough_px = np.sqrt(least_px**2 + (1 - _EXPLAINED) * (as_it_is[0] ** 2 - least_px**2))
    enough_px, trials = min(enough_px, 1.5 * least_px), singles
    if singles[ranked[0]][0] > enough_px and len(others) >= 4:
        pairs = combinations(sorted(own for (own,) in ranked[:_MOST_PAIRED]), 2)
        trials = {pair: trial(as_it_is[1], pair) for pair in pairs}
    best, *rest = sorted(trials, key=lambda own: trials[own][0])
    if trials[best][0] > enough_px:
        return Verdict(as_it_is[1], lost)
    rivals = {c for own in rest if trials[own][0] < 1.03 * trials[best][0] for c in own}
    return Verdict(trials[best][1], [*best, *lost], sorted(rivals - set(best)))
