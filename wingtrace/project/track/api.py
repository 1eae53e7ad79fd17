"""`wingtrace.track`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import index
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.calib.rig import Size, sizes_per_camera
from wingtrace.core.choices import LONGEST_GAP, Origin, Shade, chosen
from wingtrace.core.errors import collecting_doubts, warn
from wingtrace.core.summaries import for_json
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.points import read_tracks
from wingtrace.project.track.inputs import RigFile
from wingtrace.project.track.job import Job
from wingtrace.project.track.run import track_files

Files = str | Path | Sequence[str | Path]


@dataclass(frozen=True)
class Tracking:
    """The result of `track`, which lies in `folder`."""

    folder: Path
    _summary: dict[str, Any] = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """What `wingtrace track --json` prints."""
        return dict(self._summary)

    @cached_property
    def tracks(self) -> Tracks:
        """Read from the folder on first use."""
        return read_tracks(self.folder / results.TRACKS)


def _paths(files: Files) -> list[Path]:
    return [Path(files)] if isinstance(files, str | Path) else list(map(Path, files))


def track(
    videos: Files,
    output: str | Path,
    *,
    rig: str | Path | None = None,
    fps: float | None = None,
    start: int = 0,
    stop: int | None = None,
    regions: Files = (),
    background: Files = (),
    animals: str = "both",
    sensitivity: float = 1.0,
    top_view: bool = False,
    max_gap: int = LONGEST_GAP,
    offsets: Sequence[float] = (),
    rates: Sequence[float] = (),
    rotate: int | Sequence[int] = 0,
    cameras: Sequence[str] = (),
    origin: str | None = None,
    size: Size | Sequence[Size] | None = None,
    profile: Files = (),
) -> Tracking:
    """Follow every animal through synchronised videos, as `wingtrace track` does.

        tracking = wingtrace.track(["cam1.mp4", "cam2.mp4"], "dusk", rig="rig.toml", stop=500)
        tracking.tracks.table

    Args:
        videos: A video for each camera, or tables of detections or keypoints.
        output: The folder for the results.
        rig: The file of the calibration. With it the tracks are in 3D, and without in pixels.
        fps: Frames per second, if the files lack it or are wrong.
        start, stop: Only the common frames [start, stop), which keep their numbers.
        regions: A regions file or a mask image; one for all cameras, or one for each.
        background: An image or short video of each camera's view without animals.
        animals: "bright", "dark" or "both", against their background.
        sensitivity: Twice as much asks for half the evidence of an animal.
        top_view: Animals are seen from above: find their heading and wing tips.
        max_gap: For how many frames an animal may be unseen and keep its track.
        offsets: The frame of each camera that shows the common frame 0.
        rates: Each camera's frames per second, if they differ.
        rotate: Clockwise degrees, for all videos or for each.
        cameras: The cameras' names, in the order of `videos`.
        origin, size, profile: What DLT coefficients do not say of themselves; see `read_rig`.
    """
    sizes = [] if size is None else sizes_per_camera(size, np.size(size) // 2)
    counted_from = chosen(Origin, origin) if origin else None
    job = Job(
        _paths(videos),
        Path(output),
        RigFile(Path(rig), counted_from, sizes, _paths(profile)) if rig else None,
        None if fps is None else float(fps),
        [cameras] if isinstance(cameras, str) else list(cameras),
        list(map(float, offsets)),
        np.ravel(rotate).tolist(),
        chosen(Shade, animals),
        top_view,
        max_gap,
        list(map(float, rates)),
        start=index(start),
        stop=None if stop is None else index(stop),
        regions=_paths(regions),
        background=_paths(background),
        sensitivity=sensitivity,
    )
    with collecting_doubts() as doubts:
        summary = track_files(job)
    for doubt in doubts:
        warn(doubt)
    return Tracking(job.folder.absolute(), for_json(summary | {"warnings": doubts}))
