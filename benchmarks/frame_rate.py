"""Whether a wrong frame rate or an unstated unit is noticed in real flights, and named rightly."""

import re
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
from common import DATA, print_table

import wingtrace as wt

RATES = (1 / 8, 30 / 131.5, 131.5 / 30, 8)  # stated over true
PHYSICS = ["wingbeat", "wingspan", "speed", "acceleration in banked turns", "unexplained bank"]


def read_wide(path, scale=1.0):
    for _, rows in pd.read_csv(DATA / path).groupby("flight"):
        names = [column[:-2] for column in rows if column.endswith("_x")]
        points = np.stack([rows[[f"{name}_{axis}" for axis in "xyz"]] for name in names], axis=1)
        yield wt.Tracks.from_array(points * scale, names)


def read_tunnel():
    names = "t3L wstL t5L elbL shdL ankL nose sternum lumbar shdR ankR elbR wstR t5R t3R tail"
    names = {f"pt{number}": name for number, name in enumerate(names.split(), 1)}
    for _, rows in pd.read_csv(DATA / "motion-tunnel-bats/trials.csv").groupby("trial"):
        yield wt.Tracks(rows.assign(y=-rows["y"], keypoint=rows["keypoint"].map(names)))


def read_hawk():
    table = pd.read_csv(DATA / "motion-hawk/hawk_tracks.csv.gz")
    for _, rows in table.drop(columns="time", errors="ignore").groupby("track"):
        yield wt.Tracks(rows)


def read_jackdaws():
    for file in sorted((DATA / "swarm-jackdaws-3d").glob("*.mat")):
        birds = scipy.io.loadmat(file)["tracks_filt"]
        table = pd.DataFrame(birds[:, :4], columns=["track", "x", "y", "z"])
        yield wt.Tracks(table.assign(frame=np.round(birds[:, 4] * 60)))


SETS = {  # each one's flights in metres, its frame rate, and the keypoints that must be named
    "Arena bats": (partial(read_wide, "motion-arena-bats/flights.csv"), 800, {}),
    "Tunnel bats": (read_tunnel, 700, {}),
    "Flies": (partial(read_wide, "motion-fly-takeoffs/flights.csv", 0.001), 6000, {}),
    "Hawk": (read_hawk, 200, {"center": "backpack"}),
    "Jackdaws, one point": (read_jackdaws, 60, {}),
}


def judge(*results):
    """The causes that the failed checks name first, and the rates that they say would fit."""
    checks = pd.concat(result.checks for result in results)
    causes = {}
    for text in checks["warning"][checks["name"].isin(PHYSICS) & ~checks["passed"]]:
        cause = re.search(r'unit="\w+|(about|at \w+) [\d.e+]+ frames|z is not up|`unit`', text)[0]
        causes[cause.removeprefix('unit="').removesuffix(" frames")] = None
    return ", ".join(causes) or "-"


def count(flights, fps, roles, scale=1.0, cause=r"^(about|at) "):
    """How many flights name the right cause first, and in brackets another."""
    said = []
    for tracks in flights:
        points = tracks.moved_to(tracks.positions * scale)
        flight = wt.measure_kinematics(points, fps=fps, **roles)
        said.append(judge(flight, wt.measure_wingbeat(points, fps=fps)))
    right = sum(bool(re.match(cause, text)) for text in said)
    wrong = len(said) - right - said.count("-")
    return f"{right}" + f" ({wrong})" * bool(wrong)


def keypoints():
    rows = []
    for name, (read, fps, roles) in SETS.items():
        flights = list(read())
        rates = [count(flights, fps * ratio, roles) for ratio in (1, *RATES)]
        units = [count(flights, fps, roles, *unit) for unit in ((100, "cm"), (1000, "mm"))]
        rows.append([name, len(flights), *rates, *units])
    print("Real keypoints: flights in which `kinematics` or `wingbeat` names the cause\n")
    wrong = [f"Rate x {ratio:.2g}" for ratio in RATES]
    print_table(["Set", "Flights", "Sound", *wrong, "In cm", "In mm"], rows)


def videos(folder):
    wt.run_demo(folder)
    (folder / "views/body.toml").unlink()
    real = wt.track(DATA / "bu-bats-thermal/frames")
    longest = real.animals.nlargest(40, "frames").nlargest(6, "size_px")["track"].tolist()
    rows = []
    for name, tracking, tracks in (("Simulated, 3D", folder, None), ("Real, 2D", real, longest)):
        for command, measure in {
            "wingbeat": lambda fps, t=tracking: wt.measure_wingbeat(t, fps=fps),
            "wingbeat --body bat": lambda fps, t=tracking: wt.measure_wingbeat(
                t, fps=fps, body="bat"
            ),
            "pose": lambda fps, t=tracking, n=tracks: wt.fit_pose(t, fps=fps, tracks=n),
        }.items():
            rows.append(
                [name, command, *(judge(measure(fps)) for fps in (131.5, 30, 60, 300, 1000))]
            )
    print("\nVideos of bats at 131.5 frames a second\n")
    print_table(["Video", "Command", "Right", "As 30", "As 60", "As 300", "As 1000"], rows)


def find_rate(result, name):
    text = result.checks.set_index("name")["warning"].get(name, "")
    return found[1] if (found := re.search(r"([\d.]+) frames a second would fit", text)) else "-"


def evidence():
    flights = [wt.measure_kinematics(t, fps=800 * RATES[1]) for t in SETS["Arena bats"][0]()]
    rows = [
        ["Arena bats", name, 800, f"{800 * RATES[1]:.0f}", ", ".join(map(named, flights))]
        for name in ("wingbeat", "acceleration in banked turns")
        for named in [partial(find_rate, name=name)]
    ]
    cave, name = DATA / "wand-cave-thermal", "fall of the thrown object"
    wand, throw = (cave / "derived" / f"{part}_xypts.csv" for part in ("wand", "axis"))
    lenses = cave / "round3_cameraprofiles_profile.txt"
    for fps in (25, 30):
        found = wt.calibrate_wand(wand, 0.66, lenses, throw=throw, fps=fps, origin="bottom-left")
        rows.append(["Cave", name, 25, fps, find_rate(found, name)])
    print("\nThe rate that each check names, without a body\n")
    print_table(["Set", "Check", "True rate", "Stated", "Named"], rows)


def birds():
    rows = []
    for name, prefix in (("Thermal", "IR"), ("Daylight", "V")):
        clips = sorted((DATA / "halmstad-birds").glob(f"{prefix}_*.mp4"))
        checks = pd.concat(wt.measure_wingbeat(wt.track(clip)).checks for clip in clips)
        beats = checks[checks["name"] == "wingbeat"].dropna(subset="value")
        rows.append([name, len(clips), len(beats), (~beats["passed"]).sum()])
    print("\nSound clips of birds\n")
    print_table(["halmstad-birds", "Clips", "With a clear wingbeat", "Warned of"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", wt.DataWarning)
    keypoints()
    evidence()
    birds()
    with tempfile.TemporaryDirectory() as scratch:
        videos(Path(scratch) / "demo")
