"""What a user waits for on the demo's files: with nothing compiled yet, and afterwards."""

import os
import subprocess
import sys
import tempfile
import time

from common import print_table

COMMANDS = [
    "--help",
    "calibrate wand demo/wand_xypts.csv --length 1 --size 640x512 -o rig.toml",
    "triangulate demo/throw_xypts.csv --rig demo/rig.toml -o throw.csv",
    "track demo/cam1.mp4 demo/cam2.mp4 demo/cam3.mp4 --rig demo/rig.toml -o dusk",
    "pose dusk",
    "wingbeat dusk",
    "kinematics dusk",
    "run demo/project.toml",
]


def row(folder, cache, *commands):
    """Of the same work twice, with one cache of compiled kernels."""
    caches = dict.fromkeys(("NUMBA_CACHE_DIR", "WINGTRACE_CACHE"), f"{folder}/{cache}")
    times = []
    for command in commands:
        words, start = [sys.executable, "-m", "wingtrace", *command.split()], time.perf_counter()
        subprocess.run(words, cwd=folder, env=os.environ | caches, check=True, capture_output=True)
        times.append(f"{time.perf_counter() - start:.1f} s")
    return f"`{commands[0].split()[0]}`", *times


def rows(folder):
    yield row(folder, "all", "demo", "demo again")
    yield from (row(folder, "in turn", command, command) for command in COMMANDS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(["Command", "First run", "Second"], rows(scratch))
