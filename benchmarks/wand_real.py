"""Wand calibration of real rigs: scores, gravity, and lengths that the fit never saw."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from common import DATA, best_time, print_table

import wingtrace
from wingtrace.api.calibrate.inputs import UnplacedCameras
from wingtrace.api.options.calibration import WandOptions
from wingtrace.core.choices import Origin
from wingtrace.formats.dltdv.easywand import open_easywand
from wingtrace.formats.origins import Layout
from wingtrace.formats.points import read_stored_points

FOLDS = 5


@dataclass
class Recording:
    name: str
    length_m: float
    cameras: UnplacedCameras
    wand: np.ndarray
    background: np.ndarray
    throw: wingtrace.Reference | None = None
    kept_by_user: np.ndarray | None = None

    def calibrate(self, rows=slice(None), profile=True):
        return wingtrace.calibrate_wand(
            self.wand[:, rows],
            self.length_m,
            self.cameras.lenses if profile else None,
            size=self.cameras.sizes,
            background=self.background,
            reference=self.throw,
        )


def load(name, length_m, wand, background, optics):
    stored = read_stored_points(wand, Layout(points=2))
    cameras = UnplacedCameras.for_table(stored, WandOptions(wand, **optics))
    others = cameras.points(read_stored_points(background, Layout(points=1)))
    return Recording(name, length_m, cameras, cameras.views(stored).grid(), others)


def load_derived(name, length_m, folder, optics):
    derived = folder / "derived"
    loaded = load(
        name, length_m, derived / "wand_xypts.csv", derived / "background_xypts.csv", optics
    )
    excluded = np.loadtxt(derived / "wand_excluded.csv", delimiter=",", skiprows=1)
    return replace(loaded, kept_by_user=~excluded.any(axis=1))


def recordings():
    folder = DATA / "wand-cave-thermal"
    optics = {"lenses": folder / "round3_cameraprofiles_profile.txt", "origin": Origin.BOTTOM_LEFT}
    cave = load_derived("cave", 0.66, folder, optics)
    thrown = cave.cameras.points(read_stored_points(folder / "derived/axis_xypts.csv", Layout(3)))
    yield replace(cave, throw=wingtrace.Reference("throw", thrown, fps=25))
    for day in (1, 2):
        folder = DATA / "wand-windtunnel" / f"april{day}"
        optics = {"lenses": folder / "derived/fitted_profile.txt"}
        tunnel = load_derived(f"wind tunnel, day {day}", 0.2896, folder, optics)
        # The lenses that easyWand started from, not those that it fitted to these very clicks.
        fields = open_easywand(next(folder.glob("*easyWandData.mat"))).fields
        lenses = [
            replace(lens, focal_px=(float(focal),) * 2)
            for lens, focal in zip(tunnel.cameras.lenses, fields["estFocalLengths"], strict=True)
        ]
        yield replace(tunnel, cameras=replace(tunnel.cameras, lenses=lenses))
    folder = DATA / "wand-bluhm-3cam"
    optics = {"lenses": folder / "RGBsetup_profile.txt"}
    yield load("Bluhm", 1.0, folder / "wandpts.csv", folder / "bkgdPts.csv", optics)


def held_out_errors(recording, measurable):
    """Each row's relative length error in a rig calibrated from scratch without its fold."""
    errors = np.full(len(measurable), np.nan)
    for fold in range(FOLDS):
        held = np.zeros_like(measurable)
        held[np.flatnonzero(measurable)[fold::FOLDS]] = True
        ends = wingtrace.triangulate(recording.calibrate(~held).rig, recording.wand[:, held]).points
        errors[held] = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / recording.length_m - 1
    return errors


def row(recording):
    seconds, result = best_time(recording.calibrate, 2)
    measurable, kept = result.measurable_wands[result.is_wand], result.kept_wands[result.is_wand]
    blind, errors = recording.calibrate(profile=False), held_out_errors(recording, measurable)

    def rms(rows):
        return "" if rows is None else f"{np.sqrt(np.mean(errors[rows & measurable] ** 2)):.2%}"

    gravity = result.alignment_figures.get("gravity_m_s2")
    return (
        recording.name,
        f"{result.wand_score:.2f}%",
        f"{result.kept_wands.sum()} of {result.measurable_wands.sum()}",
        rms(kept),
        rms(recording.kept_by_user),
        f"{blind.wand_score:.2f}% ({blind.wand_score / result.wand_score:.2f} x)",
        f"{gravity:.2f}" if gravity else "",
        f"{seconds:.1f} s",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    header = (
        "Rig",
        "Wand score",
        "Pairs kept",
        "Held out, our rows",
        "Held out, user's rows",
        "From `--size` alone",
        "g",
        "Time",
    )
    print_table(header, map(row, recordings()))
