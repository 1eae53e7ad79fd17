"""How well the body covers real bats seen by one camera, and how steadily its phase advances."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, print_table

import wingtrace
import wingtrace as wt
from wingtrace.core.choices import PoseMethod
from wingtrace.formats.results import read_view_table, split_view, view_path

LEAST_PX = 25


def row(folder, method):
    """Size is the measured silhouette's longer side, and owes nothing to the fit."""
    seen = split_view(read_view_table(view_path(folder, "cam1")))[0].query("not touching")
    seen = seen[seen[["width", "height"]].max(axis=1) > LEAST_PX].assign(
        track=lambda rows: rows["animal"]
    )
    wt.fit_pose(folder, method=method, tracks=seen["track"].unique().tolist(), output=folder)
    pose = pd.read_csv(folder / "pose.csv")
    pose["step"] = (pose.groupby("track")["phase"].diff() + 0.5) % 1 - 0.5
    found = seen[["frame", "track"]].merge(pose, how="left")
    steps = found["step"].dropna()
    return (
        f"`{method}`",
        f"{found['quality'].count()} of {len(found)}",
        f"{found['quality'].fillna(0).median():.2f}",
        f"{found['poor_fit'].mean():.0%}",
        f"{np.mean((steps > 1 / 20) & (steps < 1 / 8)):.1%}",
        f"{1 / steps.mean():.1f}",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if len(sys.argv) > 1 else scratch)  # name one to keep pose.png
        wt.track([DATA / "bu-bats-thermal" / "frames"], folder, fps=131.5)
        header = (
            "Method",
            "Pictures posed",
            "Median IoU",
            "Flagged",
            "Steps of 1/20 to 1/8 beat",
            "Period, frames",
        )
        print_table(header, (row(folder, method) for method in (PoseMethod.MRF, PoseMethod.REFINE)))
