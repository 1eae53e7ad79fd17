"""How often the 95% intervals hold the truth: in simulation, for real wands, and against RTK.

python benchmarks/error_bars.py [simulated [COUNT [FIRST_SEED]]|real]
python benchmarks/error_bars.py video|drone [tuned|held]
"""

import itertools
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rtk_drone
import species
from common import print_table
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from wand_real import FOLDS, recordings

import wingtrace
from wingtrace.calib.uncertainty import length_sigmas
from wingtrace.core.arrays import is_seen, norm
from wingtrace.simulate.rigs import arc_rig, observe
from wingtrace.simulate.wands import place_wand, scatter, wand_session

POINTS, FIRST_SEED = 200, 1000
BOB_M = 0.003  # of a simulated body, with each beat
PATH_HEADER = ("Position", "mm", "Speed", "m/s", "Acceleration", "m/s²")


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


def judge(misses, sigmas, scale=1):
    """The coverage, and the median half-width of an interval beside the median error."""
    known = np.isfinite(misses + sigmas)
    bar, error = (scale * np.median(abs(values[known])) for values in (1.96 * sigmas, misses))
    return [coverage(misses / sigmas), f"{float(f'{bar:.2g}'):g} / {float(f'{error:.2g}'):g}"]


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
        errors.append([misses, np.hypot(of_pixels, of_rig), of_pixels])
    misses, sigmas, of_pixels = np.hstack(errors)
    return [recording.name, len(kept), *judge(misses, sigmas, 1000), coverage(misses / of_pixels)]


def real():
    header = ["Rig", "Wands", "Covered", "Bar / error, mm", "By pixel noise alone"]
    print_table(header, map(real_row, recordings()))


def judge_path(tracking, truth):
    """`truth(table)` gives the rows' true positions, velocities and accelerations."""
    table, flight = tracking.tracks.table, wingtrace.measure_kinematics(tracking).frames
    misses = table[list("xyz")].to_numpy() - truth(table[["frame", "x", "y", "z"]].to_numpy())[0]
    cells = judge(misses, table[["sigma_x", "sigma_y", "sigma_z"]].to_numpy(), 1000)
    _, *derivatives = truth(flight[["frame", "x_m", "y_m", "z_m"]].to_numpy())
    for name, true in zip(("speed_m_s", "acceleration_m_s2"), derivatives, strict=True):
        cells += judge(flight[name].to_numpy() - norm(true), flight[f"sigma_{name}"].to_numpy())
    return cells


def flock_truth(flock, rows):
    """Of the animal nearest to each row of frame, x, y, z. Derivatives leave out the bobbing."""
    bob = -BOB_M * np.sin(2 * np.pi * flock.cycles)[:, None] * flock.world_from_body[:, :, 2]
    true = np.array([flock.positions, flock.positions - bob, flock.positions])
    for own in (flock.tracks == track for track in np.unique(flock.tracks)):
        true[1, own] = flock.fps * np.gradient(true[1, own], axis=0, edge_order=2)
        true[2, own] = flock.fps * np.gradient(true[1, own], axis=0, edge_order=2)
    scale = [1000, 1, 1, 1]  # which keeps the frames apart
    tree = KDTree(np.column_stack([flock.frames, flock.positions]) * scale)
    return true[:, tree.query(np.nan_to_num(rows) * scale)[1]]


def video_row(scene, seed):
    with TemporaryDirectory() as folder:
        rig, flock, videos = scene.record(Path(folder), seed)
        return [scene, *judge_path(wingtrace.track(videos, rig=rig), partial(flock_truth, flock))]


def video(*parts):
    for part in parts or ("tuned", "held"):
        scenes, first = {"tuned": (species.TUNED, 0), "held": (species.HELD_OUT, 100)}[part]
        print_table([part, *PATH_HEADER], map(video_row, scenes, itertools.count(first)))


def drone_rows(names, frames):
    rig = rtk_drone.posed_rig(names, rtk_drone.HALF)
    with TemporaryDirectory() as folder:
        tables = rtk_drone.write_tables(Path(folder), names, frames)
        before = wingtrace.track(tables, rig=rig, fps=rtk_drone.FPS)
        after = wingtrace.track(tables, rig=wingtrace.refine_rig(rig, before), fps=rtk_drone.FPS)
    for name, tracking in (("as posed", before), ("refined", after)):
        cells = judge_path(tracking, lambda at: [rtk_drone.truth(at[:, 0], n) for n in range(3)])
        yield [", ".join(names), name, *cells]


def drone(*parts):
    for part in parts or ("tuned", "held"):
        rigs, frames = {"tuned": rtk_drone.TUNED, "held": rtk_drone.HELD_OUT}[part]
        rows = (row for names in rigs for row in drone_rows(names, frames))
        print_table([part, "Rig", *PATH_HEADER], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    PARTS = {"simulated": simulated, "real": real, "video": video, "drone": drone}
    for part in sys.argv[1:2] or PARTS:
        PARTS[part](*sys.argv[2:])
