"""DeepLabCut's bat keypoints in 3D, against two people's clicks on the same frames."""

import warnings

import numpy as np
from common import DATA, print_table

import wingtrace
from wingtrace.api.options.calibration import PointFileOptions
from wingtrace.api.triangulate import read_views

FOLDER = DATA / "pose-arena-bats-dlc"
RIG = FOLDER / "calibration09_1maxRes_easyWandData.mat"
CAP_MM = 20.0
METHODS = {
    "`--method linear --min-confidence 0.55`": {"method": "linear", "min_confidence": 0.55},
    "`--method robust` (the default)": {},
    "`--smooth`": {"smooth": True},
}


def distances_mm(flight, options):
    """(2, clicks). The clicks count from 1, as the crop's corner does, which leaves two readings:
    counting that pixel once, or twice as adding the two files' numbers does."""
    crops, files = sorted(flight.glob("*Cam*.mat")), sorted(flight.glob("*.csv"))
    tracks = wingtrace.triangulate(RIG, files, crop=crops, **options).tracks
    found = tracks.spread(tracks.codes("keypoint"), len(tracks.keypoints), tracks.positions)
    for project in sorted(flight.glob("*dvProject.mat")):
        rig, views, _ = read_views(RIG, [project], PointFileOptions(crop=crops))
        clicked = np.array(
            [wingtrace.triangulate(rig, views.pixels + shift, "linear").points for shift in (0, 1)]
        )
        apart = np.linalg.norm(clicked - found[views.frames, views.series], axis=-1)
        yield 1000 * apart[:, np.isfinite(clicked[0, :, 0])]


def row(name):
    flights = sorted(path for path in FOLDER.iterdir() if path.is_dir())
    apart = np.hstack([part for flight in flights for part in distances_mm(flight, METHODS[name])])
    exact, added = np.fmin(apart, CAP_MM).mean(axis=1)
    return (
        name,
        f"{added:.2f} mm",
        f"{exact:.2f} mm",
        f"{np.isnan(apart[0]).sum()} of {apart.shape[1]}",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    print_table(
        ("Method", "Corner added as stored", "Corner counted from 1", "Gaps"), map(row, METHODS)
    )
