"""Cameras that are out of step, have moved, or only filmed the wand; simulated but for one case.

python benchmarks/field.py [timing|sound|moved|wand [FIRST_SEED [COUNT]]]
"""

import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, print_table
from scipy.spatial.transform import Rotation

import wingtrace
import wingtrace as wt
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.arrays import is_seen, norm, unit
from wingtrace.simulate import sounds
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.rigs import (
    arc_rig,
    circling_motion,
    desynchronize,
    field_rig,
    observe_moving,
    positions_at_exposure,
    wand_motion,
)
from wingtrace.simulate.wands import WandScene
from wingtrace.video.writer import write_video

FPS, READOUT_S, FRAMES, ANIMALS = 60.0, 0.015, 600, 5


def tracked(folder, rig, pixels):
    """(cameras, frames, animals, 2) pixels, as tables without identities, through `track`."""
    tables = [folder / f"{name}.csv" for name in rig.names]
    for path, own in zip(tables, pixels, strict=True):
        frames, animals = np.nonzero(is_seen(own))
        pd.DataFrame(own[frames, animals], frames, ["x", "y"]).to_csv(path, index_label="frame")
    wingtrace.write_rig(folder / "rig.toml", rig)
    wt.track(tables, folder / "tracked", rig=folder / "rig.toml", repair=False)
    return folder / "tracked"


def refined(folder, inputs, rig):
    summary = wingtrace.refine_rig(rig, inputs, output=folder / "refined.toml").summary()
    return wingtrace.read_rig(folder / "refined.toml"), summary


def error_mm(rig, pixels, true, aligned=False):
    found = wingtrace.triangulate(rig, pixels, "linear", timed=True).points
    found, true = found[is_seen(found)], true[is_seen(found)]
    if aligned:
        found, true = found - found.mean(axis=0), true - true.mean(axis=0)
        found = Rotation.align_vectors(true, found)[0].apply(found)
    return 1000 * np.median(norm(found - true))


def timing_trial(seed, source, folder):
    rng = np.random.default_rng(seed)
    plain = arc_rig(rng, 3, range_m=8, arc_deg=60, view_deg=70, size=(1920, 1080))
    true = desynchronize(rng, plain, READOUT_S * FPS, drift=1e-4)
    flight = circling_motion(rng, ANIMALS, 2.5, 8.0)
    pixels = observe_moving(
        rng, true, positions_at_exposure(true, flight, ANIMALS, FRAMES, FPS), missing=0.02
    )
    if source == "animals":
        rig = refined(folder, [tracked(folder, plain, pixels)], folder / "rig.toml")[0]
    else:
        ends = positions_at_exposure(true, wand_motion(rng, 2.0, 1.0), 2, 2 * FRAMES, FPS)
        rig = wingtrace.calibrate_wand(observe_moving(rng, true, ends), 1.0, size=(1920, 1080)).rig
    pairs = [
        (one.timing, other.timing) for one, other in zip(rig.cameras, true.cameras, strict=True)
    ]
    places = flight(np.arange(FRAMES)[:, None] / FPS + np.zeros(ANIMALS))
    errors = error_mm(rig, pixels, places, source == "a wand"), error_mm(plain, pixels, places)
    return (
        max(
            abs(found.to_camera_frames(FRAMES / 2) - known.to_camera_frames(FRAMES / 2))
            for found, known in pairs
        ),
        max(abs(found.readout[1] / known.readout[1] - 1) for found, known in pairs),
        *errors,
        errors[0] / errors[1],
    )


def timing(folder, seeds):
    def row(source):
        trials = np.array([timing_trial(seed, source, folder) for seed in seeds])
        usual, worst = np.median(trials, axis=0), trials.max(axis=0)
        return [
            source,
            f"{usual[0]:.4f}, {worst[0]:.4f}",
            f"{usual[1]:.1%}, {worst[1]:.1%}",
            f"{usual[2]:.1f} mm",
            f"{usual[3]:.1f} mm",
            f"{usual[4]:.2f}, {worst[4]:.2f}",
        ]

    header = [
        "From",
        "Offset's error, frames",
        "Readout's",
        "3D error",
        "With whole frames",
        "Ratio",
    ]
    print_table(header, map(row, ("animals", "a wand")))


def sound_trial(seed, folder, count, noise, is_shared=True):
    rng = np.random.default_rng(seed)
    scene, start_s = sounds.random_calls(rng, 28, count), rng.uniform(0, 8)
    other = scene if is_shared else sounds.random_calls(rng, 28, count)
    for name, own, start, rate in (("a", scene, 4, 48_000), ("b", other, start_s, 44_100)):
        sounds.write_with_sound(
            folder / f"{name}.mp4", sounds.record_sound(rng, own, start, 20, rate, noise), rate
        )
    try:
        return abs(
            wingtrace.sync_videos([folder / "a.mp4", folder / "b.mp4"]).table["offset_s"][1]
            - (4 - start_s)
        )
    except wingtrace.InputError:
        return np.nan


def sound(folder, seeds):
    def row(name, *scene):
        errors = np.array([sound_trial(seed, folder, *scene) for seed in seeds])
        matched = errors[np.isfinite(errors)]
        return [
            name,
            f"{len(matched)} of {len(errors)}",
            f"{1000 * matched.max():.2f} ms" if len(matched) else "",
        ]

    cases = [
        ("30 calls, noise as loud", 30, 1),
        ("6 calls, noise as loud", 6, 1),
        ("30 calls, noise 4 times as loud", 30, 4),
        ("unrelated calls", 30, 1, False),
    ]
    print_table(["Sound", "Matched", "Worst error"], (row(*case) for case in cases))


def bumped(rig, camera, turn):
    cameras = list(rig.cameras)
    own = cameras[camera]
    cameras[camera] = replace(own, rotation=turn @ own.rotation, translation=turn @ own.translation)
    return replace(rig, cameras=tuple(cameras))


def moved_trial(seed, folder, cameras, degrees):
    rng = np.random.default_rng(seed)
    old, flock = field_rig(rng, cameras), simulate_emergence(rng, 8, 400)
    camera = int(rng.integers(cameras))
    true = bumped(
        old, camera, Rotation.from_rotvec(degrees * unit(rng.normal(size=3)), True).as_matrix()
    )
    places = np.full((flock.frame_count, flock.tracks.max() + 1, 3), np.nan)
    places[flock.frames, flock.tracks] = flock.positions
    pixels = observe_moving(rng, true, np.array([places] * cameras), missing=0.02)
    rig, summary = refined(folder, [tracked(folder, old, pixels)], folder / "rig.toml")
    errors = [own["error_px"] for own in summary["cameras"]]
    is_named = summary["moved"] == [old.names[camera]] * bool(degrees)
    before, after, best = (error_mm(own, pixels, places) for own in (old, rig, true))
    return is_named, errors[camera] / np.mean(np.delete(errors, camera)), before, after, best


def moved(folder, seeds):
    def row(cameras, degrees):
        trials = np.array([moved_trial(seed, folder, cameras, degrees) for seed in seeds])
        named, errors = (
            f"{trials[:, 0].sum():.0f} of {len(trials)}",
            np.median(trials[:, 2:], axis=0),
        )
        return [
            f"{cameras} cameras, {degrees}°",
            named,
            f"{trials[:, 1].max():.2f}",
            "{:.0f}, {:.1f}, {:.1f} mm".format(*errors),
        ]

    def real_row():
        source = DATA / "sleap-mouse-4view"
        summary = refined(folder, [source], source / "calibration.toml")[1]
        errors = {own["name"]: own["error_px"] for own in summary["cameras"]}
        ratio = errors.pop("side") / np.mean(list(errors.values()))
        return ["sleap-mouse-4view (real)", ", ".join(summary["moved"]), f"{ratio:.2f}", ""]

    header = [
        "Case",
        "Named rightly",
        "Its residual over the others'",
        "3D error before, after, true rig",
    ]
    print_table(
        header,
        (row(*case) if case else real_row() for case in [(3, 1), (4, 1), (2, 1), (3, 0), None]),
    )


def wand_trial(seed, folder, colored, late):
    rng = np.random.default_rng(seed)
    rig = arc_rig(rng, 3, size=(640, 480), view_deg=45)
    if late:
        rig = rig.timed([Timing(), *(Timing(own) for own in rng.uniform(-late, late, 2))])
    scene, videos = (
        WandScene.of(rng, rig, 300, 25, 0.8, colored),
        [folder / f"{n}.mp4" for n in rig.names],
    )
    for camera, path in enumerate(videos):
        write_video(path, scene.film(rng, camera), 25, preset="superfast")
    start = time.process_time()
    summary = wingtrace.calibrate_wand(videos, 0.8, output=folder / "wand.toml").summary()
    seconds, offsets = time.process_time() - start, [own.timing.offset for own in rig.cameras]
    clicked = wingtrace.calibrate_wand(
        observe_moving(rng, rig, scene.ends, 0.3), 0.8, size=(640, 480), offsets=offsets
    )
    # Both rigs judged on the same pixels, as well as each on its own.
    pixels = observe_moving(rng, rig, scene.ends, 0.3)
    scores = []
    for own in (wingtrace.read_rig(folder / "wand.toml"), clicked.rig):
        lengths = norm(np.diff(wingtrace.triangulate(own, pixels, timed=True).points, axis=1))
        scores.append(np.nanstd(lengths) / np.nanmean(lengths))
    kept = summary["wand_pairs_kept"] / clicked.kept_wands.sum()
    return summary["wand_score_percent"], clicked.wand_score, kept, seconds, scores[0] / scores[1]


def wand(folder, seeds):
    def row(name, *scene):
        trials = np.array(
            [wand_trial(seed, folder, *scene) for seed in seeds[: len(seeds) // 3 + 1]]
        )
        usual = np.median(trials, axis=0)
        ratio = f"{trials[:, 4].max():.2f}"
        return [
            name,
            f"{usual[0]:.2f}%",
            f"{usual[1]:.2f}%",
            ratio,
            f"{usual[2]:.0%}",
            f"{900 / usual[3]:.0f}",
        ]

    cases = [
        ("bright", False, 0),
        ("coloured", True, 0),
        ("bright, up to 30 frames out of step", False, 30),
    ]
    header = [
        "Ends",
        "Wand score",
        "From true points",
        "Worst ratio on the same points",
        "Frames used",
        "Frames a second",
    ]
    print_table(header, (row(*case) for case in cases))


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    first, count = [*map(int, sys.argv[2:]), 10][:2] if sys.argv[2:] else (100, 10)
    for part in sys.argv[1:2] or ["timing", "sound", "moved", "wand"]:
        with tempfile.TemporaryDirectory() as scratch:
            globals()[part](Path(scratch), range(first, first + count))
