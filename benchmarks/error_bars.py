"""How often the 95% intervals hold the truth: in simulated calibrations, and for real wands.

python benchmarks/error_bars.py [simulated [COUNT [FIRST_SEED]]|real]
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from common import print_table
from scipy.spatial.transform import Rotation
from wand_real import FOLDS, recordings

import wingtrace
from wingtrace.calib.uncertainty import length_sigmas
from wingtrace.core.arrays import is_seen, norm
from wingtrace.simulate.rigs import arc_rig, observe
from wingtrace.simulate.wands import place_wand, scatter, wand_session

POINTS, FIRST_SEED = 200, 1000


def simulated_rig(rng):
    """Half of the rigs also have the small flaws of real lenses that are seldom fitted."""
    rig = arc_rig(
        rng, int(rng.integers(2, 5)), arc_deg=rng.uniform(15, 50), view_deg=rng.uniform(35, 65)
    )
    if rng.random() < 0.5:
        return rig
    flawed = []
    for camera in rig.cameras:
        lens, (fx, _) = camera.lens, camera.lens.focal_px
        terms = (*lens.distortion[:2], *rng.normal(0, [3e-4, 3e-4, 0.01]))
        lens = replace(lens, focal_px=(fx, fx * rng.normal(1, 3e-4)), distortion=terms)
        flawed.append(replace(camera, lens=lens))
    return wingtrace.Rig(tuple(flawed))


def standard_errors(seed):
    """(places, with and without the calibration, points, 3), and the mean sigmas."""
    rng = np.random.default_rng(seed)
    true, noise_px = simulated_rig(rng), rng.uniform(0.3, 1.0)
    ends = place_wand(rng, scatter(rng, int(rng.integers(50, 150)), 1.2), rng.uniform(0.5, 1.0))
    session = wand_session(rng, true, ends, noise_px=noise_px, missing=0.05, outliers=0.03)
    rig = wingtrace.calibrate_wand(
        session.wand, session.length_m, size=true.cameras[0].lens.size
    ).rig
    bare = wingtrace.Rig(tuple(replace(camera, doubt=None) for camera in rig.cameras))
    # The frame of the error bars: the one that fits the wand's own positions best.
    ends = ends.reshape(-1, 3)
    placed = wingtrace.triangulate(rig, observe(rng, true, ends, 0.0), max_error_px=1e3).points
    ends, placed = ends[is_seen(placed)], placed[is_seen(placed)]
    turn = Rotation.align_vectors(placed - placed.mean(axis=0), ends - ends.mean(axis=0))[0]
    errors = []
    for middle in (np.zeros(3), -true.positions.mean(axis=0)):
        points = scatter(rng, POINTS, 1.2, middle)
        pixels = observe(rng, true, points, noise_px)
        points = turn.apply(points - ends.mean(axis=0)) + placed.mean(axis=0)
        found = [wingtrace.triangulate(own, pixels, sigma=True) for own in (rig, bare)]
        errors.append([(own.points - points) / own.sigma for own in found])
    return errors


def coverage(errors):
    return f"{np.mean(np.abs(errors[np.isfinite(errors)]) < 1.96):.1%}"


def simulated(count=200, first=FIRST_SEED):
    errors = np.array([standard_errors(int(first) + seed) for seed in range(int(count))])
    print_table(
        ["Points", "Covered", "x, y, z", "By pixel noise alone"],
        (
            [name, coverage(own[:, 0]), ", ".join(map(coverage, own[:, 0].T)), coverage(own[:, 1])]
            for name, own in zip(
                ("inside the wand's volume", "at twice its range"),
                errors.swapaxes(0, 1),
                strict=True,
            )
        ),
    )


def real_row(recording):
    """Of the wands that a calibration from all rows keeps, each in a rig that never saw it."""
    result = recording.calibrate()
    kept, errors = np.flatnonzero(result.kept_wands), []
    for fold in range(FOLDS):
        held = np.isin(np.arange(recording.wand.shape[1]), kept[fold::FOLDS])
        own = recording.calibrate(~held)
        found = wingtrace.triangulate(own.rig, result.pixels[:, kept[fold::FOLDS]])
        of_pixels, of_rig = length_sigmas(own.rig, found.points, found.used, own.noise_px)
        misses = norm(np.diff(found.points, axis=1)[:, 0]) - recording.length_m
        errors.append(misses / [np.hypot(of_pixels, of_rig), of_pixels])
    return [recording.name, len(kept), *map(coverage, np.hstack(errors))]


def real():
    print_table(["Rig", "Wands", "Covered", "By pixel noise alone"], map(real_row, recordings()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    for part in sys.argv[1:2] or ["simulated", "real"]:
        {"simulated": simulated, "real": real}[part](*sys.argv[2:])
