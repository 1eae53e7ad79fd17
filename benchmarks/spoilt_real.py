"""The real recordings that spoilt.py takes as sound, chosen by what their SOURCE.md says."""

from functools import partial

import pandas as pd
import scipy.io
from board import caliscope_rig
from common import DATA

import wingtrace as wt

LEFT_OUT = {
    "sleap-mouse-4view": "one camera of its rig is a copy of another",
    "eth-drone-6cam": "its published timing and one lens do not fit its labels",
    "turbine-bats": "its rig leaves 3 to 9 px, and a rotor blinds part of the view",
    "tri-cave-bats-dltdv7, swarm-cave-bats-2d": "their rig lacks the lenses' strong distortion",
    "tri-windtunnel-bats-dltdv8, motion-tunnel-bats": "their world is mirrored",
    "bats-ushichka-3view": "its videos have circles burnt in; its tables are wand-cave-thermal's",
    "halmstad-birds, cranes-panning": "pans, cuts and clutter, which deserve warnings",
    "board-pose2sim, cam04": "its images fit four times worse than the others'",
    "motion-fly-takeoffs, motion-hawk": "a tumbling fly; frames and sideways travel are missing",
}


def calibrate(folder, length_m, lenses, **options):
    wand, others = (folder / "derived" / f"{name}_xypts.csv" for name in ("wand", "background"))
    return wt.calibrate_wand(wand, length_m, folder / lenses, background=others, **options)


def cave_wand():
    cave = DATA / "wand-cave-thermal"
    throw = {"throw": cave / "derived/axis_xypts.csv", "fps": 25, "origin": "bottom-left"}
    return calibrate(cave, 0.66, "round3_cameraprofiles_profile.txt", size=(640, 512), **throw)


def cave_bats(part, _):
    cave = DATA / "wand-cave-thermal"
    rig = {"rig": next(cave.glob("*easyWandData.mat")), "origin": "bottom-left", "size": (640, 512)}
    yield wt.track(next(cave.glob(f"*_{part}_battracks.csv")), fps=25, **rig)


def tunnel_wand(day, _):
    yield calibrate(DATA / "wand-windtunnel" / day, 0.2896, "derived/fitted_profile.txt")


def bluhm_wand(_):
    folder = DATA / "wand-bluhm-3cam"
    lenses, others = folder / "RGBsetup_profile.txt", folder / "bkgdPts.csv"
    yield wt.calibrate_wand(folder / "wandpts.csv", 1.0, lenses, background=others)


def charuco(_):
    """These videos are its authors' for the poses alone, so their lenses are held."""
    lenses = [camera.lens for camera in caliscope_rig().cameras]
    videos = sorted((DATA / "board-caliscope").glob("cam_?.mp4"))
    yield wt.calibrate_board(videos, 0.054, charuco=(4, 5), lenses=lenses, lens_terms=[])


def arena(flight, _):
    folder = DATA / "pose-arena-bats-dlc"
    crops, files = (sorted((folder / flight).glob(name)) for name in ("*Cam*.mat", "*.csv"))
    yield (found := wt.triangulate(next(folder.glob("*easyWandData.mat")), files, crop=crops))
    yield wt.measure_kinematics(found.tracks, fps=800)


def jackdaws(name, _):
    birds = scipy.io.loadmat(DATA / "swarm-jackdaws-3d" / f"{name}.mat")["tracks_filt"]
    table = pd.DataFrame(birds[:, :4], columns=["track", "x", "y", "z"]).astype({"track": int})
    yield wt.measure_kinematics(table.assign(frame=(60 * birds[:, 4]).round().astype(int)), fps=60)


def emergence(folder):
    yield wt.track([DATA / "bu-bats-thermal" / "frames"], folder, fps=131.5)
    yield wt.measure_wingbeat(folder)


def clip(name, folder):
    yield wt.track([DATA / "outdoor-clips" / f"{name}.mp4"], folder)


def recordings():
    """By name, a function of a scratch folder that yields results."""
    cases = {
        "wand-cave-thermal": lambda _: [cave_wand()],
        "wand-bluhm-3cam": bluhm_wand,
        "board-caliscope": charuco,
        "bu-bats-thermal": emergence,
    }
    several = [
        ("wand-cave-thermal", cave_bats, ("35000", "97000")),
        ("wand-windtunnel", tunnel_wand, ("april1", "april2")),
        ("pose-arena-bats-dlc", arena, ("103_103_100", "104_104_101", "108_109_106")),
        ("swarm-jackdaws-3d", jackdaws, ("mob_04_p1", "mob_09")),
        ("outdoor-clips", clip, ("bats-at-dusk", "sky-4k")),
    ]
    for folder, run, parts in several:
        cases |= {f"{folder}, {part}": partial(run, part) for part in parts}
    return {name: run for name, run in cases.items() if (DATA / name.split(",")[0]).is_dir()}
