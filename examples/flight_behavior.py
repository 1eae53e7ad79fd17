"""From video to named behaviour: `python examples/flight_behavior.py [FOLDER]`, in about 3 minutes.

Three bats flap, glide, turn, dive and chase in three simulated recordings. A classifier learns from
two of them and names what the bats do in the third. With real footage you would label the bouts
yourself, for instance in BORIS; here the simulator knows them.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

import wingtrace
from wingtrace.formats.bouts.writing import bouts_bytes
from wingtrace.simulate.manoeuvres import manoeuvring
from wingtrace.simulate.rigs import field_rig
from wingtrace.simulate.scoring import carried_over
from wingtrace.simulate.thermal import film
from wingtrace.video.writer import write_video

BATS, FRAMES, FPS = 3, 640, 80.0

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "flight")
rig = field_rig(np.random.default_rng(0), spacing_m=2.0, range_m=6.5, size=(640, 448), view_deg=50)


def run(command):
    print(f"\n$ wingtrace {command}", flush=True)
    subprocess.run([sys.executable, "-m", "wingtrace", *command.split()], cwd=folder, check=True)


def record(name, seed):
    """Film a flight, track and pose it in the folder `name`, and write its labels.csv there."""
    rng = np.random.default_rng(seed)
    flock, bouts = manoeuvring(rng, BATS, FRAMES, FPS)
    (folder / name).mkdir(exist_ok=True)
    videos = [f"{name}/{camera}.mp4" for camera in rig.names]
    for video, camera in zip(videos, rig.cameras, strict=True):
        write_video(folder / video, film(rng, flock, camera), FPS, crf=16, preset="superfast")

    run(f"track {' '.join(videos)} --rig rig.toml -o {name}")
    run(f"pose {name} --body bat")

    # Labels name animals by the numbers that `track` gave them.
    found = wingtrace.read_tracks(folder / name / "tracks.csv")
    labels = folder / name / "labels.csv"
    labels.write_bytes(bouts_bytes(carried_over(bouts, flock.truth(rig), found), labels))


folder.mkdir(parents=True, exist_ok=True)
wingtrace.write_rig(folder / "rig.toml", rig)
for seed, name in enumerate(["dusk", "night", "dawn"], start=5):
    record(name, seed)

run("behavior train dusk night --labels dusk/labels.csv --labels night/labels.csv -o model")
run("behavior predict model dawn -o bouts.csv")
run("behavior evaluate model dawn --labels dawn/labels.csv -o evaluation")
run("overlay dawn --bouts bouts.csv --no-3d -o behavior.mp4")
