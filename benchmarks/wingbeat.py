"""Wingbeat frequency from simulated videos, from real bats, and from a hawkmoth's keypoints."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, print_table
from flocks import record
from scipy.io import loadmat

import wingtrace
import wingtrace as wt
from wingtrace.core.choices import BeatMethod
from wingtrace.core.tracks import Label
from wingtrace.formats.results import read_view_table, split_view, view_path
from wingtrace.simulate.scoring import score

SEEDS, LEAST_FRAMES, MOTH_PERIOD = (7101, 7102), 40, 14.47
OTHER_RATES = ((4, 60), (30, 250))  # hertz, and frames a second


def beats(source, method=None):
    folder = source if source.is_dir() else source.parent
    wt.measure_wingbeat(source, method=method, output=folder / "wingbeat.csv")
    return pd.read_csv(folder / "wingbeat.csv").set_index("track")


def true_rates(folder, rig, flock):
    """Each track's true mean rate over its own frames."""
    tracks, rows = (
        wingtrace.read_tracks(folder / "tracks.csv"),
        np.flatnonzero(flock.in_view(rig).sum(axis=0) >= 2),
    )
    paired = score(tracks, flock.truth(rig), 0.1)
    own = (
        tracks.table.iloc[paired.rows]
        .assign(cycles=flock.cycles[rows[paired.true_rows]])
        .groupby("track")
    )
    return (flock.fps * own["cycles"].agg(np.ptp) / own["frame"].agg(np.ptp))[
        own.size() >= LEAST_FRAMES
    ]


def figures(errors):
    measured = f"{np.isfinite(errors).sum()} of {len(errors)} ({np.isfinite(errors).mean():.0%})"
    return measured, f"{np.nanmean(errors):.3f} Hz", f"{np.nanmax(errors):.2f} Hz"


def other_rates(scratch):
    for seed, (hertz, fps) in enumerate(OTHER_RATES, 7201):
        folder = scratch / str(seed)
        rig, flock, videos = record(
            folder, seed, 12, 130, fps=fps, wingbeat_hz=hertz, spread_deg=90
        )
        wt.track(videos, folder, rig=folder / "rig.toml")
        truth = true_rates(folder, rig, flock)
        for method in (BeatMethod.PATCHES, BeatMethod.SHAPES):
            errors = (beats(folder, method)["frequency_hz"][truth.index] - truth).abs()
            yield f"{hertz} Hz at {fps} fps, `{method}`", *figures(errors)


def simulated(scratch):
    errors = {method: [] for method in BeatMethod}
    for seed in SEEDS:
        rig, flock, videos = record(folder := scratch / str(seed), seed, 12, 200, spread_deg=90)
        wt.track(videos, folder, rig=folder / "rig.toml")
        wt.fit_pose(folder, output=folder)
        truth = true_rates(folder, rig, flock)
        for method, own in errors.items():
            own += (beats(folder, method)["frequency_hz"][truth.index] - truth).abs().tolist()
    for method, own in errors.items():
        yield f"`{method}`", *figures(own)


def real_bats(folder):
    wt.track([DATA / "bu-bats-thermal" / "frames"], folder, fps=131.5)
    seen = split_view(read_view_table(view_path(folder, "cam1")))[0]
    sizes = seen[["width", "height"]].max(axis=1).groupby(seen["animal"])
    chosen = sizes.median().index[(sizes.size() > 50) & (sizes.median() > 20)]
    for method in (BeatMethod.PATCHES, BeatMethod.SHAPES):
        periods = beats(folder, method)["period_frames"][chosen]
        yield (
            f"`{method}`",
            f"{periods.between(11, 15).sum()} of {len(periods)}",
            periods.isna().sum(),
            f"{periods.median():.1f}",
        )


def moth(folder):
    cells = loadmat(DATA / "breslav-moth-labels" / "cam1_annotations_pts.mat")["cam_state_save"]
    points = np.abs(np.array([cell.ravel() for cell in cells.ravel()], float))[:, 1:].reshape(
        -1, 4, 2
    )
    labels = [Label(name) for name in ("head", "right_tip", "abdomen", "left_tip")]
    wingtrace.write_tracks(folder / "moth.csv", wingtrace.Tracks.from_grid(labels, points))
    period, confidence = beats(folder / "moth.csv").loc[0, ["period_frames", "confidence"]]
    yield "`keypoints`", f"{period:.2f}", f"{period / MOTH_PERIOD - 1:+.2%}", f"{confidence:.2f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        print_table(("Simulated", "Tracks measured", "Mean error", "Worst"), simulated(scratch))
        print()
        print_table(("Other rates", "Tracks measured", "Mean error", "Worst"), other_rates(scratch))
        print()
        print_table(
            ("Real bats", "Period of 11 to 15 frames", "No number", "Median period"),
            real_bats(scratch / "bats"),
        )
        print()
        print_table(
            ("Hawkmoth", "Period, frames", f"From {MOTH_PERIOD}", "Confidence"), moth(scratch)
        )
