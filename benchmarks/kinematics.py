"""`kinematics` against simulated truth, the jackdaws' published derivatives, and real keypoints."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
from common import DATA, best_time, print_table
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

import wingtrace as wt
from wingtrace import DataWarning, Tracks, write_tracks
from wingtrace.cli.app import app
from wingtrace.simulate import anatomy
from wingtrace.simulate.flocks import simulate_emergence

NAMES = ["head", "tail", "left_wrist", "left_tip", "right_wrist", "right_tip"]
VELOCITY, ACCELERATION = [f"v{a}_m_s" for a in "xyz"], [f"a{a}_m_s2" for a in "xyz"]


def write(path, frames, tracks, points, names):
    keys = {"frame": frames.repeat(len(names)), "track": tracks.repeat(len(names))}
    table = pd.DataFrame(keys | {"keypoint": pd.Categorical(np.tile(names, len(frames)))})
    table[["x", "y", "z"]] = points.reshape(-1, 3)
    write_tracks(path, Tracks(table.dropna()))
    return path


def measured(path, **settings):
    summary = wt.measure_kinematics(
        path, output=path.with_name("out.parquet"), **settings
    ).summary()
    return (*map(pd.read_parquet, summary["written"]), summary)


def rms(errors):
    errors = np.asarray(errors, float).reshape(len(errors), -1)
    return np.sqrt(np.nanmean(np.sum(errors**2, axis=1))) if np.isfinite(errors).any() else np.nan


def true_frames(flock):
    """The path's own derivatives, without the simulator's bob of 3 mm."""
    bob = -0.003 * np.sin(2 * np.pi * flock.cycles)[:, None] * flock.world_from_body[:, :, 2]
    table = pd.DataFrame({"frame": flock.frames, "track": flock.tracks})
    rates = np.full((len(table), 6), np.nan)
    for rows in table.groupby("track").indices.values():
        if len(rows) > 2:
            velocity = np.gradient((flock.positions - bob)[rows], axis=0, edge_order=2) * flock.fps
            acceleration = np.gradient(velocity, axis=0, edge_order=2) * flock.fps
            rates[rows] = np.hstack([velocity, acceleration])
    table[VELOCITY + ACCELERATION] = rates
    vx, vy, _, ax, ay, _ = rates.T
    angles = Rotation.from_matrix(flock.world_from_body).as_euler("ZYX", degrees=True) * [1, -1, 1]
    table[["yaw_deg", "pitch_deg", "bank_deg"]] = angles
    table["turn_rate_deg_s"] = np.degrees((vx * ay - vy * ax) / (vx**2 + vy**2))
    return table.set_index(["frame", "track"])


def true_beats(flock):
    """Each stroke, from the simulator's own wing at 2000 phases."""
    phases, beats = np.linspace(-0.25, 1.75, 4001), []
    for track in np.unique(flock.tracks):
        rows = flock.tracks == track
        cycles, times = flock.cycles[rows], flock.frames[rows] / flock.fps
        for cycle in range(int(cycles[0]) - 1, int(cycles[-1]) + 1):
            swing = np.interp(cycle + phases, cycles, flock.amplitude[rows])
            tip = anatomy.keypoints(phases, swing)[:, 3] * flock.span_m[rows][0]
            side = tip[500:2500, ::2]
            up = np.linalg.svd(side - side.mean(axis=0), full_matrices=False)[2][0]
            up *= np.sign(up[1])
            height = tip[:, ::2] @ up
            top, end = height[:1500].argmax(), 2000 + height[2000:3500].argmax()
            low = top + height[top:end].argmin()
            if cycle + phases[top] < cycles[0] or cycle + phases[end] > cycles[-1]:
                continue
            start, bottom, stop = np.interp(cycle + phases[[top, low, end]], cycles, times)
            down = top + np.abs(height[top:low] - height[[top, low]].mean()).argmin()
            back = low + np.abs(height[low:end] - height[[end, low]].mean()).argmin()
            beats.append(
                {
                    "track": track,
                    "time": start,
                    "frequency_hz": 1 / (stop - start),
                    "amplitude_m": height[[top, end]].mean() - height[low],
                    "stroke_plane_deg": 90 + np.degrees(np.arctan2(*up)),
                    "downstroke_share": (bottom - start) / (stop - start),
                    "span_ratio": tip[back, 1] / tip[down, 1],
                }
            )
    return pd.DataFrame(beats).sort_values("time")


def simulated(folder):
    frame_rows, beat_rows = [], []
    cases = [(60, 0, 0), (131.5, 0, 0), (131.5, 3, 0), (131.5, 10, 0), (131.5, 3, 2), (800, 3, 0)]
    for fps, noise_mm, wrong_percent in cases:
        rng = np.random.default_rng(11)
        flock = simulate_emergence(rng, 10, round(3 * fps), fps, spread_deg=90)
        points = flock.keypoints()
        points += rng.normal(0, noise_mm / 1000, points.shape)
        wrong = rng.random(points.shape[:2]) < wrong_percent / 100
        points[wrong] += rng.normal(0, 0.2, (wrong.sum(), 3))
        path = write(folder / "bats.parquet", flock.frames, flock.tracks, points, NAMES)
        frames, beats, _ = measured(path, fps=fps)
        frames, truth = frames.set_index(["frame", "track"]), true_frames(flock)
        error = frames[truth.columns] - truth
        inner, angles = error[frames["near_end"] == 0], ["yaw_deg", "pitch_deg", "bank_deg"]
        ends = error[frames["near_end"] == 1]
        case = [f"{fps:g}", f"{noise_mm} mm" + f", {wrong_percent}% wild" * bool(wrong_percent)]
        frame_rows.append(
            [
                *case,
                *(f"{rms(inner[c]):.2f} ({rms(ends[c]):.2f})" for c in (VELOCITY, ACCELERATION)),
                f"{rms(inner['turn_rate_deg_s']):.1f} ({rms(ends['turn_rate_deg_s']):.1f})",
                *(f"{rms((error[name] + 180) % 360 - 180):.1f}" for name in angles),
            ]
        )
        truth = true_beats(flock)
        both = pd.merge_asof(
            beats.sort_values("time"),
            truth,
            on="time",
            by="track",
            direction="nearest",
            tolerance=0.025,
            suffixes=("", "_true"),
        )
        matched = both["frequency_hz_true"].notna()
        errors = (rms(both[name] - both[f"{name}_true"]) for name in truth.columns[2:])
        shown = (
            f"{e * k:.{d}f}" for e, k, d in zip(errors, [1, 1000, 1, 1, 1], "21133", strict=True)
        )
        beat_rows.append([*case, f"{matched.sum()} of {len(truth)}", (~matched).sum(), *shown])
    header = ["Velocity, m/s", "Acceleration, m/s2", "Turn rate, deg/s", "Yaw", "Pitch", "Bank"]
    print("Simulated keypoints: RMS error (in brackets, rows with near_end)\n")
    print_table(["fps", "Noise", *header], frame_rows)
    header = ["Frequency, Hz", "Amplitude, mm", "Stroke plane", "Downstroke share", "Span ratio"]
    print("\nRMS error of single beats\n")
    print_table(["fps", "Noise", "Beats found", "False", *header], beat_rows)


def jackdaws(folder):
    rows = []
    for file in sorted((DATA / "swarm-jackdaws-3d").glob("*.mat")):
        birds = scipy.io.loadmat(file)["tracks_filt"]
        frames, tracks = np.round(birds[:, 4] * 60).astype(int), birds[:, 0].astype(int)
        path = write(folder / "birds.parquet", frames, tracks, birds[:, 1:4], ["center"])
        for smooth_s in (None, 0.0):
            table, _, summary = measured(path, fps=60, smooth=smooth_s)
            ours = table.set_index(["frame", "track"]).loc[list(zip(frames, tracks, strict=True))]
            apart = [
                f"{rms(ours[names] - theirs):.3f} of {rms(theirs):.1f}"
                for names, theirs in ((VELOCITY, birds[:, 5:8]), (ACCELERATION, birds[:, 8:11]))
            ]
            window = f"{summary['smooth_s']:.2g} s" + " (default)" * (smooth_s is None)
            rows.append([file.stem, len(birds), window, *apart])
    print("\nJackdaws: RMS difference from the authors' values, and their RMS\n")
    print_table(["Flock", "Rows", "Window", "Velocity, m/s", "Acceleration, m/s2"], rows)


def arena_bats(folder):
    arena, path, rows = DATA / "pose-arena-bats-dlc", folder / "arena.parquet", []
    names = ["frequency_hz", "amplitude_deg", "stroke_plane_deg", "downstroke_share"]
    names += ["span_ratio", "strouhal"]
    for flight in sorted(entry for entry in arena.iterdir() if entry.is_dir()):
        crops = [word for crop in sorted(flight.glob("*Cam*.mat")) for word in ("--crop", crop)]
        words = ["triangulate", *sorted(flight.glob("*.csv")), *crops, "--smooth", "-o", path]
        words += ["--rig", *arena.glob("*easyWandData.mat")]
        assert CliRunner().invoke(app, list(map(str, words))).exit_code == 0
        frames, beats, _ = measured(path, fps=800)
        leftward = np.hypot(frames.vx_m_s, frames.vy_m_s) * np.radians(frames.turn_rate_deg_s)
        apart = (frames.bank_deg + np.degrees(np.arctan(leftward / 9.81))).abs().median()
        medians = (f"{beats[name].median():.3g}" for name in names)
        bank = f"{frames.bank_deg.abs().median():.0f}"
        rows.append([flight.name, len(beats), *medians, bank, f"{apart:.0f}"])
    print("\nArena bats: medians\n")
    print_table(["Flight", "Beats", *names, "Bank", "From a balanced turn's"], rows)


def speed(folder):
    rows = []
    for names, bats in ((["center"], 200), (NAMES, 33)):
        flock = simulate_emergence(np.random.default_rng(3), bats, 2400)
        points = flock.keypoints() if len(names) > 1 else flock.positions
        path = write(folder / "many.csv", flock.frames, flock.tracks, points, names)
        job = partial(wt.measure_kinematics, path, output=folder / "out.csv", fps=flock.fps)
        seconds, summary = best_time(lambda job=job: job().summary(), 1)
        rows.append([points.size // 3, len(names), summary["tracks"], summary["beats"]])
        rows[-1].append(f"{seconds:.1f}")
    print("\nFrom CSV to CSV\n")
    print_table(["Rows", "Keypoints", "Tracks", "Beats", "Seconds"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for part in (simulated, jackdaws, arena_bats, speed):
            part(Path(scratch))
