"""How fast the page steps through video, and how long it takes to open. All simulated.

python benchmarks/viewer.py [stepping|opening]

It needs Playwright and the system's Chromium.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table
from playwright.sync_api import sync_playwright

import wingtrace
import wingtrace as wt
from wingtrace.formats import results
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.rigs import field_rig
from wingtrace.simulate.thermal import film
from wingtrace.video.writer import write_video

FRAMES, BATS, REPEATS = 320, 30, 3
# Each key is pressed only once the frame before has been painted.
STEP = """async ([key, count]) => {
  const start = performance.now();
  for (let done = 0; done < count; done++) {
    const before = document.body.dataset.frame;
    const shown = new Promise((resolve) => new MutationObserver((_, observer) => {
      if (document.body.dataset.frame !== before) resolve(observer.disconnect());
    }).observe(document.body, { attributes: true }));
    document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
    await shown;
    await new Promise(requestAnimationFrame);
  }
  return (1000 * count) / (performance.now() - start);
}"""


def tracked(folder):
    rng = np.random.default_rng(0)
    rig, flock = field_rig(rng), simulate_emergence(rng, BATS, FRAMES)
    videos = [folder / f"{name}.mp4" for name in rig.names]
    for path, camera in zip(videos, rig.cameras, strict=True):
        write_video(path, film(rng, flock, camera), flock.fps)
    wingtrace.write_rig(folder / "rig.toml", rig)
    wt.track(videos, folder / "short", rig=folder / "rig.toml")
    wt.fit_pose(folder / "short", output=folder / "short")
    return folder / "short"


@contextmanager
def opened(browser, folder):
    command = [sys.executable, "-m", "wingtrace", "view", folder, "--no-browser", "--json"]
    page = browser.new_page(viewport={"width": 1600, "height": 1000})
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            page.goto(json.loads(b"".join(iter(server.stdout.readline, b"}\n")) + b"}")["address"])
            yield page
        finally:
            page.close()
            server.kill()


def stepping(browser, folder):
    def rate(key):
        with opened(browser, folder) as page:
            page.wait_for_selector("body[data-ready=all]")
            if key == "ArrowLeft":
                page.keyboard.press("End")
                page.wait_for_selector(f'body[data-frame="{FRAMES - 1}"]')
            return page.evaluate(STEP, [key, FRAMES - 1])

    ways = {"forward": "ArrowRight", "backward": "ArrowLeft"}
    rows = (
        [way, f"{np.median([rate(key) for _ in range(REPEATS)]):.0f}"] for way, key in ways.items()
    )
    print_table(["Stepping", "Frames a second"], rows)


def repeated(source, rows):
    """The same animals over and over under new numbers, for so many rows of tracks."""
    folder = shutil.copytree(source, source.with_name(str(rows)), dirs_exist_ok=True)
    first = pd.read_csv(source / results.TRACKS)
    copies, tracks = -(-rows // len(first)), first["track"].max() + 1
    for name in (results.TRACKS, results.POSE):
        table = pd.read_csv(source / name)
        again = (
            table.assign(frame=table["frame"] + copy * FRAMES, track=table["track"] + copy * tracks)
            for copy in range(copies)
        )
        pd.concat(again)[:rows].to_csv(folder / name, index=False)
    recording = replace(results.read_recording(folder), frames=copies * FRAMES)
    (folder / results.RECORDING).write_text(results.format_recording(recording))
    for path, text in results.pose_stamp(folder).items():
        path.write_text(text)
    return folder


def opening(browser, source):
    def seconds(folder):
        start, times = time.perf_counter(), []
        with opened(browser, folder) as page:
            for stage in ("body[data-ready]", "body[data-ready=all]"):
                page.wait_for_selector(stage)
                times.append(time.perf_counter() - start)
        return times

    sizes = (10_000, 1_000_000)
    folders = [repeated(source, rows) for rows in sizes]
    times = np.median([list(map(seconds, folders)) for _ in range(REPEATS)], axis=0)
    rows = [
        [f"{size:,}", *(f"{own:.1f} s" for own in row)]
        for size, row in zip(sizes, times, strict=True)
    ]
    rows.append(["Ratio", *(f"{own:.2f} x" for own in times[1] / times[0])])
    print_table(
        ["Rows of tracks, and of pose", "Video, tracks, list and plots", "With 3D and bodies"], rows
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        short = tracked(Path(scratch))
        chromium = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--enable-unsafe-swiftshader"]
        )
        for part in sys.argv[1:2] or ["stepping", "opening"]:
            {"stepping": stepping, "opening": opening}[part](chromium, short)
