"""What makes labels go straight into the other commands, and those commands."""

from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from wingtrace.calib.timing.clock import Timing
from wingtrace.core.shell import command_line
from wingtrace.formats import labels, results
from wingtrace.formats.anipose import toml_text
from wingtrace.formats.labels import Row
from wingtrace.formats.landmarks.deeplabcut import collected_data
from wingtrace.render.drawing import png_bytes
from wingtrace.viewer.contents import Contents
from wingtrace.viewer.pictures import Pictures

_RIG, _SCORER = "points_rig.toml", "wingtrace"
Files = dict[Path, str | bytes | None]


def _whole(timing: Timing) -> Timing:
    """A lone click cannot be interpolated, so it counts as of the frame in which it was shown."""
    return Timing(float(np.floor(timing.offset + 0.5)), round(timing.rate, 3))


def _labelled_images(
    folder: Path, camera: Pictures, rows: Sequence[Row], names: list[str]
) -> Files:
    """As in a DeepLabCut project."""
    place = PurePosixPath("labeled-data", results.view_path(folder, camera.name).stem)
    indices = {row["frame"]: camera.index_of(row["frame"]) for row in rows}
    shown = sorted(frame for frame, index in indices.items() if index is not None)
    images = {frame: place / f"img{frame:06}.png" for frame in shown}
    points, places = (
        np.full((len(shown), len(names), 2), np.nan),
        {f: i for i, f in enumerate(shown)},
    )
    for row in (row for row in rows if row["frame"] in places):
        points[places[row["frame"]], names.index(row["keypoint"])] = row["x"], row["y"]
    sheet = collected_data(names, list(images.values()), points, _SCORER) if shown else None
    return {folder / place / f"CollectedData_{_SCORER}.csv": sheet} | {
        folder / path: png_bytes(camera.image(indices[frame] or 0))
        for frame, path in images.items()
        if not (folder / path).exists()
    }


def for_points(contents: Contents, rows: Sequence[Row]) -> Files:
    """None stands for a file that should not be there."""
    rows = [row for row in rows if row["x"] is not None]
    files, names = Files(), list(dict.fromkeys(row["keypoint"] for row in rows))
    for camera in (own for own in contents.cameras if own.video):
        own = [row for row in rows if row["camera"] == camera.name]
        files |= _labelled_images(contents.labels, camera, own, names)
    if rig := contents.rig:
        timings = (_whole(own.timing) for own in contents.cameras)
        files[contents.labels / _RIG] = toml_text(rig.timed(timings))
    return files


def next_commands(contents: Contents) -> dict[str, list[str]]:
    """By the kind of label that they take."""
    folder, footage, cameras = contents.labels, contents.job.footage, contents.cameras
    sizes = ",".join(dict.fromkeys("{}x{}".format(*own.size) for own in cameras))
    sizes = ",".join("{}x{}".format(*own.size) for own in cameras) if "," in sizes else sizes
    timings = [_whole(own.timing) for own in cameras]
    clocks = ["--offsets", ",".join(f"{own.offset:.0f}" for own in timings)] * any(timings)
    clocks += ["--rates", ",".join(f"{t.rate:g}" for t in timings)] * any(
        t.rate != 1 for t in timings
    )
    source = next(iter(footage.tracks), None) or contents.folder or footage.inputs[0]
    rate = ["--fps", f"{contents.fps:g}"] if contents.fps else []
    points, wand = (kind.path_in(folder) for kind in (labels.POINTS, labels.WAND))
    bouts, starts = (kind.path_in(folder) for kind in (labels.BOUTS, labels.STARTS))
    return {
        "points": [command_line("landmarks", "train", folder)]
        + [command_line("triangulate", points, "--rig", folder / _RIG)] * bool(contents.rig),
        "wand": [
            command_line("calibrate", "wand", wand, "--size", sizes, *clocks, "--length", "METRES")
        ],
        "bouts": [
            command_line("behavior", "train", source, "--labels", bouts, *rate),
            command_line("onsets", "train", source, "--labels", starts, *rate),
        ],
        "mends": [command_line("mend", contents.folder, "--labels", folder)]
        * bool(contents.folder),
    }
