"""Time and memory when the input grows tenfold, on simulated data."""

import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from common import best_time, print_table

import wingtrace
from wingtrace.core.tracks import Tracks
from wingtrace.formats.dltdv.tables import label_columns, numbered_points
from wingtrace.simulate.rigs import arc_rig, observe
from wingtrace.simulate.wands import flapping_bat, place_wand, scatter, wand_session

RIG = arc_rig(np.random.default_rng(0), 4, arc_deg=120)


def wand(rows):
    rng = np.random.default_rng(1)
    ends = place_wand(rng, scatter(rng, rows, 1.5), 0.6)
    session = wand_session(rng, RIG, ends, missing=0.1, outliers=0.02, focal_error=0.1)
    return lambda: wingtrace.calibrate_wand(session.wand, 0.6, session.profile)


def flight(points):
    return observe(np.random.default_rng(1), RIG, flapping_bat(points // 6, 500), 1.0, 0.1, 0.02)


def triangulation(**options):
    def prepared(points):
        pixels = flight(points)
        return lambda: wingtrace.triangulate(RIG, pixels, **options)

    return prepared


def file_to_file(folder):
    def prepared(points):
        grid = flight(points).transpose(1, 2, 0, 3).reshape(points // 6, -1, 2).round(3)
        clicks, rig = folder / "clicks.csv", folder / "rig.toml"
        wingtrace.write_tracks(clicks, Tracks.from_grid(label_columns(numbered_points(6), 4), grid))
        wingtrace.write_rig(rig, RIG)
        return lambda: wingtrace.triangulate(rig, clicks, output=folder / "tracks.csv")

    return prepared


def measured(work):
    """Seconds, and the peak in megabytes of what numpy and Python allocate."""
    seconds = best_time(work)[0]
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def row(name, prepared, count):
    (seconds, memory), (more_seconds, more_memory) = (
        measured(prepared(n)) for n in (count, 10 * count)
    )
    return (
        name,
        f"{count:,} to {10 * count:,}",
        f"{seconds:.3g} to {more_seconds:.3g} s ({more_seconds / seconds:.1f} x)",
        f"{memory:.0f} to {more_memory:.0f} MB ({more_memory / memory:.1f} x)",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    with tempfile.TemporaryDirectory() as scratch:
        cases = (
            ("`calibrate_wand`, rows", wand, 1000),
            ("linear, points", triangulation(method="linear"), 360_000),
            ("robust, points", triangulation(), 360_000),
            ("smooth, points", triangulation(smooth=True), 36_000),
            ("robust, from CSV to CSV, points", file_to_file(Path(scratch)), 36_000),
        )
        print_table(("Work", "Input", "Time", "Memory"), (row(*case) for case in cases))
