"""A simulated field day, run through the same files and steps as a real one."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.calib.triangulate import Settings
from wingtrace.core.arrays import Floats, finite_median, length_of
from wingtrace.core.errors import InputError
from wingtrace.core.files import write_together
from wingtrace.core.tracks import Tracks
from wingtrace.formats.dltdv.columns import labels_in_order, numbered_points
from wingtrace.formats.dltdv.points import dltdv_files
from wingtrace.formats.points import read_tracks
from wingtrace.project.calibrate import WandFiles, calibrate_wand_files
from wingtrace.project.clicks import Optics
from wingtrace.project.triangulate import Sources, triangulate_files
from wingtrace.simulate import motion
from wingtrace.simulate.rigs import arc_rig, observe
from wingtrace.simulate.sessions import wand_session

_FPS, _WAND_M, _SIZE = 250.0, 0.6, (1280, 1024)
_NOTE = "SIMULATED.txt"


def _xypts(path: Path, pixels: Floats, names: list[str]) -> dict[Path, str]:
    """(cameras, frames, points, 2) pixels as DLTdv 8 would save them."""
    grid = pixels.transpose(1, 2, 0, 3).reshape(pixels.shape[1], -1, 2) + 1
    tracks = Tracks.from_grid(labels_in_order(names, len(pixels)), grid.round(3))
    return dltdv_files("xypts", path, tracks, argus=False)


def _median_error_m(tracks: Tracks, flight: Floats) -> float:
    """After the rigid motion that the calibration's own choice of origin and heading adds."""
    true = flight[tracks.frames, [motion.BAT_KEYPOINTS.index(k) for k in tracks.table["keypoint"]]]
    true, found = true - true.mean(axis=0), tracks.positions - tracks.positions.mean(axis=0)
    return finite_median(length_of(Rotation.align_vectors(true, found)[0].apply(found) - true))


def run_demo(folder: Path, progress: Callable[[str], None] = lambda _: None) -> dict[str, Any]:
    """Simulate clicks, calibrate from the wand, and reconstruct a bat's flight."""
    wand, throw, bat = (folder / f"{name}_xypts.csv" for name in ("wand", "throw", "bat"))
    rig_path, tracks_path, plot = folder / "rig.toml", folder / "tracks.csv", folder / "tracks.png"
    taken = [path for path in (wand, throw, bat, rig_path, tracks_path, plot) if path.exists()]
    if taken and not (folder / _NOTE).exists():
        raise InputError(
            "the demo would replace this file.", "Give it a folder of its own.", taken[0]
        )
    progress("Simulating")
    rng = np.random.default_rng(1)
    rig, flight = arc_rig(rng, 3, size=_SIZE), motion.flapping_bat(600, _FPS)
    ends = motion.wand_at(rng, motion.scatter(rng, 120, 1.6), _WAND_M)
    session = wand_session(rng, rig, ends, missing=0.05, outliers=0.02, swaps=0.02)
    thrown = observe(rng, rig, motion.thrown_object(_FPS)[:, None])
    seen = observe(rng, rig, flight, noise_px=0.7, missing=0.1, outliers=0.01)
    write_together(
        _xypts(wand, session.wand, numbered_points(2))
        | _xypts(throw, thrown, numbered_points(1))
        | _xypts(bat, seen, list(motion.BAT_KEYPOINTS))
        | {folder / _NOTE: "`wingtrace demo` simulated these files, and replaces them when run.\n"}
    )
    files = WandFiles(wand, _WAND_M, alignments={"throw": throw}, fps=_FPS)
    calibration = calibrate_wand_files(files, Optics(sizes=[_SIZE]), rig_path, progress=progress)
    reconstruction = triangulate_files(
        Sources([bat], rig_path),
        tracks_path,
        Settings(),
        smooth=True,
        fps=_FPS,
        plot=plot,
        progress=progress,
    )
    size = "x".join(map(str, _SIZE))
    return {
        "commands": [
            f"wingtrace calibrate wand {wand} --length {_WAND_M} --size {size} --throw {throw} "
            f"--fps {_FPS:g} -o {rig_path}",
            f"wingtrace triangulate {bat} --rig {rig_path} --smooth --fps {_FPS:g} "
            f"-o {tracks_path} --plot {plot}",
        ],
        "calibration": calibration,
        "reconstruction": reconstruction,
        "median_error_m": _median_error_m(read_tracks(tracks_path), flight),
    }
