"""`--method dltdv` against the points and residuals that DLTdv itself saved."""

import warnings

import numpy as np
from common import DATA, print_table

import wingtrace
from wingtrace.formats.origins import Layout
from wingtrace.formats.points import read_stored_points


def row(name, clicks, rig, saved):
    ours = wingtrace.triangulate(rig, clicks, "dltdv").tracks.table
    theirs = read_stored_points(saved, Layout(), in_space=True).tracks.table
    both = theirs.merge(ours, on=["frame", "keypoint"], suffixes=("", "_ours"))
    apart = np.sqrt(sum((both[axis] - both[f"{axis}_ours"]) ** 2 for axis in "xyz"))
    residuals = (both["error_px"] - both["error_px_ours"]).abs()
    return (
        name,
        f"{len(both)} of {len(theirs)}",
        f"{apart.max():.1e} m",
        f"{residuals.max():.1e} px",
    )


def rows():
    cave = DATA / "tri-cave-bats-dltdv7"
    for name, part in (("cave, bats", "15000"), ("cave, speaker", "1000TMC")):
        clicks, saved = (next(cave.glob(f"*{part}{kind}.csv")) for kind in ("xypts", "xyzpts"))
        yield row(f"{name} (DLTdv 7)", clicks, next(cave.glob("*dltCoefs*")), saved)
    project = DATA / "tri-windtunnel-bats-dltdv8" / "april2_FE404_F2_dvProject.mat"
    yield row("wind tunnel, FE404_F2 (DLTdv 8.2)", project, project, project)


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    print_table(("Recording", "Points", "Largest distance", "Largest residual difference"), rows())
