"""Triangulation beside aniposelib, on the same simulated pixels: speed.py PYTHON_WITH_ANIPOSELIB"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import best_time, print_table

import wingtrace
from wingtrace.simulate.rigs import arc_rig, observe
from wingtrace.simulate.wands import flapping_bat

# Ours, theirs, our frames, their frames, wrong clicks. They get the start of our recording.
CASES = (
    ({"method": "linear"}, "triangulate", 60_000, 60_000, 0.0),
    ({"method": "robust"}, "triangulate_ransac", 60_000, 200, 0.05),
    ({"smooth": True}, "triangulate_optim", 10_000, 10_000, 0.0),
    ({"smooth": True}, "triangulate_optim", 1000, 1000, 0.0),
    ({"smooth": True}, "triangulate_optim", 1000, 1000, 0.02),
)


def peer(python, rig, method, pixels):
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / name for name in ("rig.toml", "pixels.npy", "answer.npz")]
        wingtrace.write_rig(files[0], rig)
        np.save(files[1], pixels)
        script = Path(__file__).with_name("aniposelib_peer.py")
        subprocess.run([python, "-W", "ignore", script, files[0], method, *files[1:]], check=True)
        with np.load(files[2]) as answer:
            return float(answer["seconds"]), answer["points"]


def row(python, options, method, frames, peer_frames, outliers):
    rng = np.random.default_rng(0)
    rig, truth = arc_rig(rng, 4, arc_deg=120, k1=-0.2), flapping_bat(frames, 500)
    pixels = observe(rng, rig, truth, noise_px=1.0, missing=0.1, outliers=outliers)
    peer_seconds, theirs = peer(python, rig, method, pixels[:, :peer_frames])
    seconds, result = best_time(lambda: wingtrace.triangulate(rig, pixels, **options), 7)
    errors = np.linalg.norm([result.points[: len(theirs)], theirs] - truth[: len(theirs)], axis=-1)
    errors_mm = 1000 * errors[:, np.isfinite(errors).all(axis=0)]
    rate, peer_rate = truth[..., 0].size / seconds, theirs[..., 0].size / peer_seconds
    return (
        f"{options.get('method', 'smooth')} / `{method}`",
        f"{truth[..., 0].size:,} / {theirs[..., 0].size:,}",
        f"{outliers:.0%}",
        f"{rate:,.0f} / {peer_rate:,.0f}",
        f"{rate / peer_rate:,.0f} x",
        "{:.2f} / {:.2f}".format(*np.median(errors_mm, axis=1)),
        "{:.2f} / {:.2f}".format(*errors_mm.mean(axis=1)),
    )


if __name__ == "__main__":
    header = (
        "Ours / aniposelib",
        "Points",
        "Wrong clicks",
        "Points a second",
        "Ratio",
        "Median error, mm",
        "Mean error, mm",
    )
    print_table(header, (row(sys.argv[1], *case) for case in CASES))
