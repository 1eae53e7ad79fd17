"""Every table of docs/benchmarks.md, in its order. It takes hours.

python benchmarks/everything.py [SCRIPT...] [--aniposelib PYTHON] [--sleap PYTHON] [--weights DIR]

Each peer lives in an environment of its own, since aniposelib brings a second OpenCV. Without a
peer's PYTHON, its rows are left out. DIR is as for landmarks.py.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

ONE_CORE = ("landmarks.py", "behavior.py", "onsets.py", "clips.py", "video_features.py")


def runs(aniposelib, sleap, weights):
    yield from (["wand_real.py"], ["wand_simulated.py"], ["error_bars.py"], ["field.py"])
    yield ["board.py", *[aniposelib] * bool(aniposelib)]
    yield from (["dltdv_match.py"], ["arena_bats.py"])
    yield from [["speed.py", aniposelib]] * bool(aniposelib)
    yield from (["scaling.py"], ["track_real.py"], ["track_simulated.py"], ["track_speed.py"])
    yield from (["track_outdoors.py"], ["track_weather.py"], ["spoilt.py"], ["repeats.py"])
    yield from (["pose_simulated.py"], ["pose_real.py"], ["pose_speed.py"])
    yield from (["wingbeat.py"], ["kinematics.py"], ["frame_rate.py"])
    pretrained = ["--weights", weights] * bool(weights)
    yield ["landmarks.py", "openfield", *pretrained, *["--peer", sleap] * bool(sleap)]
    yield from (["landmarks.py", name, *pretrained] for name in ("mirror", "moth"))
    yield from (["behavior.py", name] for name in ("subtle", "rat"))
    yield ["onsets.py", "subtle", "blend", "losses", "wide"]
    yield ["onsets.py", "rat", "blend", "losses"]
    yield from (["clips.py", name] for name in ("weizmann", "flight"))
    yield from (["video_features.py"], ["viewer.py"], ["season.py"], ["starting.py"])


def succeeds(script, *arguments):
    print(f"\n## {' '.join([script, *arguments])}\n", flush=True)
    command = [sys.executable, Path(__file__).with_name(script), *arguments]
    if script in ONE_CORE and shutil.which("taskset"):
        command = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0))), *command]
    return subprocess.run(command).returncode == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scripts", nargs="*", help="Only these, as in wand_real.py.")
    parser.add_argument("--aniposelib", metavar="PYTHON")
    parser.add_argument("--sleap", metavar="PYTHON")
    parser.add_argument("--weights", metavar="DIR")
    given = parser.parse_args()
    known = list(runs(given.aniposelib, given.sleap, given.weights))
    if unknown := set(given.scripts) - {run[0] for run in known}:
        parser.error(f"cannot run {', '.join(sorted(unknown))}")
    chosen = [run for run in known if not given.scripts or run[0] in given.scripts]
    if failed := [run[0] for run in chosen if not succeeds(*run)]:
        sys.exit(f"Failed: {', '.join(failed)}")
