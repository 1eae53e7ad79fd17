"""`track` with its defaults on real outdoor footage, against what its makers found in it.

python benchmarks/track_outdoors.py [turbine] [halmstad] [clips]
"""

import sys
import tempfile
import warnings
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
from common import DATA, print_table

import wingtrace

TURBINE, HALMSTAD, CLIPS = DATA / "turbine-bats", DATA / "halmstad-birds", DATA / "outdoor-clips"
LENS = np.array([[1176.0, 0, 320], [0, 1176, 240], [0, 0, 1]])
ORIGIN_DEG, EARTH_M, FIRST_NR = (49.423059, 11.448227), 6_371_000, 56064
EPIPOLAR_PX, REACH_M = 6, 1.0
# By place, in both cameras: field, bare trees, airfield and mast. Harbour, forest and open sky
# were set aside.
DEVELOPED_ON = {
    "IR": (1, 3, 5, 7, 9, 11, 13, 27, 29, 31, 33, 35, 37, 41, 47, 49, 51, 53, 65, 69, 75, 77, 79),
    "V": (2, 4, 17, 19, 21, 23, 27, 47),
}
# Model-labelled: the x of each crane's body in some frames, and then the y.
CRANES = {
    0: (
        (220, 400, 540, 820, 1060, 1450, 1520, 1090, 1230, 710),
        (150, 200, 200, 270, 310, 420, 590, 670, 790, 760),
    ),
    15: (
        (220, 400, 550, 830, 1070, 1470, 1540, 1100, 1230, 720),
        (170, 200, 220, 290, 330, 430, 600, 690, 820, 770),
    ),
    30: (
        (250, 420, 570, 850, 1090, 1500, 1560, 1120, 1250, 740),
        (190, 220, 220, 300, 360, 470, 640, 730, 860, 800),
    ),
    45: (
        (290, 470, 600, 890, 1130, 1550, 1600, 1150, 1290, 760),
        (220, 220, 230, 310, 370, 480, 650, 760, 880, 820),
    ),
    59: (
        (330, 490, 640, 920, 1160, 1580, 1630, 1180, 1330, 790),
        (190, 200, 220, 310, 380, 480, 650, 760, 860, 820),
    ),
}
CRANE_PX = 90  # half a crane's length


def track(videos, **options):
    with tempfile.TemporaryDirectory() as scratch:
        return wingtrace.track(videos, scratch, **options).tracks.table


def calibrate_turbine():
    """As its authors did: each camera's pose from the drone's GPS, with the nominal lens."""
    flight = pd.read_csv(next(TURBINE.glob("flights/*Setup4_2022-06-23_21-41/DRONE_SIM_PTS*")))
    north, east = EARTH_M * np.radians(flight[["lat", "lon"]].to_numpy() - ORIGIN_DEG).T
    world = np.column_stack([east * np.cos(np.radians(ORIGIN_DEG[0])), north, flight["height"]])
    lens, cameras = wingtrace.Lens((640, 480), (1176.0, 1176.0), (320.0, 240.0)), []
    for number in (1, 2):
        pixels = flight[[f"x{number}", f"y{number}"]].to_numpy(np.float64, copy=True).copy("C")
        _, turn, shift = cv2.solvePnP(world, pixels, LENS, None)
        cameras.append(wingtrace.Camera(f"cam{number}", lens, cv2.Rodrigues(turn)[0], shift[:, 0]))
    return wingtrace.Rig(tuple(cameras))


def authors_points(rig):
    """Their detections that lie within 6 px of each other's epipolar line, triangulated."""
    one, other = (pd.read_csv(TURBINE / "bat" / f"IM_PTS_cam{n}.csv") for n in (1, 2))
    pairs = one.merge(other, on="nr", suffixes=("1", "2"))
    pixels = np.array([pairs[["x1", "y1"]], pairs[["x2", "y2"]]])
    first, second = rig.cameras
    turn = second.rotation @ first.rotation.T
    essential = np.cross(second.translation - turn @ first.translation, turn.T).T
    rays = np.concatenate([pixels, np.ones((2, len(pairs), 1))], axis=-1) @ np.linalg.inv(LENS).T
    lines = rays[0] @ essential.T
    apart = LENS[0, 0] * np.abs(np.sum(lines * rays[1], axis=1)) / np.hypot(*lines.T[:2])
    near = apart < EPIPOLAR_PX
    points = wingtrace.triangulate(rig, pixels[:, near], "linear").points
    table = pd.DataFrame(points, columns=list("xyz")).assign(
        frame=pairs["nr"][near].values - FIRST_NR
    )
    return table[table["z"].between(85, 105)]  # the rest lie below 50 m or above 110 m


def turbine():
    rig = calibrate_turbine()
    with tempfile.TemporaryDirectory() as scratch:
        wingtrace.write_rig(path := Path(scratch) / "rig.toml", rig)
        ours = track(sorted(TURBINE.glob("bat/cam*.mkv")), rig=path)
    theirs = authors_points(rig)
    pairs = theirs.reset_index().merge(ours, on="frame", suffixes=("_theirs", ""))
    apart = np.linalg.norm(pairs[list("xyz")].values - pairs.filter(like="_theirs").values, axis=1)
    near = pairs[apart < REACH_M]
    found = near["index"].nunique()
    yield f"The authors' points within {REACH_M:g} m", f"{found} of {len(theirs)}"
    yield "Their median distance", f"{np.median(apart[apart < REACH_M]):.2f} m"
    yield "Tracks that hold them", near["track"].nunique()
    yield "Other 3D tracks", ours["track"].nunique() - near["track"].nunique()


def in_boxes(points, boxes):
    """The pairs of a point and a box that holds it, with 2 px of margin."""
    pairs = points.reset_index(names="point").merge(
        boxes.reset_index(names="box"), on="frame", suffixes=("", "_box")
    )
    is_within = (pairs["x"] - pairs["x_box"]).abs() <= pairs["w"] / 2 + 2
    return pairs[is_within & ((pairs["y"] - pairs["y_box"]).abs() <= pairs["h"] / 2 + 2)]


def halmstad():
    counts = []
    for clip, boxes in pd.read_csv(HALMSTAD / "boxes.csv").groupby("clip"):
        points = track(HALMSTAD / f"{clip}.mp4", repair=False)  # the labels count repeated frames
        right, (kind, _, number) = in_boxes(points, boxes), clip.split("_")
        half = "Developed on" if int(number) in DEVELOPED_ON[kind] else "Set aside"
        hits = right[["box", "point", "track"]].nunique()
        counts.append((half, 1, *hits, len(boxes), len(points), points["track"].nunique()))
    sums = pd.DataFrame(counts).groupby(0).sum()
    sums.loc["All"] = sums.sum()
    for half, clips, found, right, on_birds, boxes, points, tracks in sums.itertuples():
        recall, precision = found / boxes, right / points
        f1 = 2 * recall * precision / (recall + precision)
        figures = (f"{own:.3f}" for own in (recall, precision, f1))
        yield half, clips, *figures, f"{tracks - on_birds} of {tracks}"


def clips():
    boxes = pd.read_csv(CLIPS / "sky-4k-truth.csv").query("track != 4")  # that is one stray box
    points = track(CLIPS / "sky-4k.mp4")
    right = in_boxes(points, boxes.rename(columns={"width": "w", "height": "h"}))
    owners = right.groupby("track")["track_box"].agg(lambda birds: birds.mode()[0])
    yield "sky-4k: boxes found", f"{right['box'].nunique()} of {len(boxes)}"
    yield "sky-4k: tracks on each bird", ", ".join(map(str, owners.value_counts()))
    yield "sky-4k: other tracks", points["track"].nunique() - len(owners)
    points = track(CLIPS / "cranes-panning.mp4", repair=False)  # the labels count repeated frames
    cranes = pd.DataFrame(
        [
            (f, crane, *at)
            for f, places in CRANES.items()
            for crane, at in enumerate(np.transpose(places))
        ],
        columns=["frame", "crane", "x", "y"],
    )
    right = in_boxes(points, cranes.assign(w=2 * CRANE_PX, h=2 * CRANE_PX))
    right = right.assign(apart=np.hypot(right["x"] - right["x_box"], right["y"] - right["y_box"]))
    right = right.sort_values("apart").drop_duplicates("point")
    held = right.groupby(["crane", "track"]).size().groupby("crane").max()
    yield "cranes-panning: labelled places found", f"{right['box'].nunique()} of {len(cranes)}"
    for least in (3, 4, 5):
        name = f"cranes-panning: cranes with one track at {least} of their {len(CRANES)} places"
        yield name, f"{np.sum(held >= least)} of {cranes['crane'].nunique()}"
    yield "cranes-panning: tracks in all", points["track"].nunique()


TABLES = {
    "turbine": (("turbine-bats", "Result"), turbine),
    "halmstad": (
        ("halmstad-birds", "Clips", "Recall", "Precision", "F1", "Tracks on no labelled bird"),
        halmstad,
    ),
    "clips": (("outdoor-clips", "Result"), clips),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", wingtrace.DataWarning)
    for header, rows in map(TABLES.get, sys.argv[1:] or TABLES):
        print_table(header, rows())
        print()
