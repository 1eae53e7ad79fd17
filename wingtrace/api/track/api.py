"""`wingtrace.track` and `wingtrace.preview_tracking`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import index
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api.result import for_json
from wingtrace.api.track.inputs import RigFile
from wingtrace.api.track.job import Job
from wingtrace.api.track.preview import preview_files
from wingtrace.api.track.run import track_files
from wingtrace.calib.rig import Size, sizes_per_camera
from wingtrace.core.choices import LONGEST_GAP, Origin, Shade, chosen
from wingtrace.core.errors import InputError, collecting_doubts, warn
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.containers import holds_points
from wingtrace.formats.points import read_tracks
from wingtrace.tracking.detection.detector import Detector, DetectorError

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

    @cached_property
    def animals(self) -> pd.DataFrame:
        """A row for each track, as in animals.csv."""
        return results.read_animals(self.folder)

    @cached_property
    def rejected(self) -> Tracks:
        """The tracks that were judged to be no animal's, in each camera's pixels."""
        return read_tracks(self.folder / results.REJECTED)


def _paths(files: Files) -> list[Path]:
    return [Path(files)] if isinstance(files, str | Path) else list(map(Path, files))


def _check_detector(job: Job) -> None:
    if isinstance(job.detector, type) or not callable(getattr(job.detector, "detect", None)):
        raise InputError("this is no detector.", "Give an object with a method `detect(frames)`.")
    conflicts = {
        "tables": any(map(holds_points, job.inputs)),
        "top_view": job.top_view,
        "a sensitivity": job.sensitivity != 1,
    }
    if given := [name for name, is_given in conflicts.items() if is_given]:
        raise InputError(f"a detector cannot be used with {given[0]}.", "Leave out one of them.")


def _run(work: Callable[[Job], dict[str, Any]], job: Job) -> dict[str, Any]:
    """The summary, with the warnings that are also given."""
    with collecting_doubts() as doubts:
        summary = work(job)
    for doubt in doubts:
        warn(doubt)
    return dict(for_json(summary | {"warnings": doubts}))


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
    detector: Detector | None = None,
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
        detector: Your own, in place of the built-in one; see `Detector`. All its tracks are kept.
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
        detector=detector,
    )
    if detector is not None:
        _check_detector(job)
    try:
        return Tracking(job.folder.absolute(), _run(track_files, job))
    except DetectorError as error:
        failure = error.__cause__ or error
    raise failure


def preview_tracking(
    videos: Files,
    output: str | Path,
    *,
    fps: float | None = None,
    start: int = 0,
    stop: int | None = None,
    regions: Files = (),
    background: Files = (),
    animals: str = "both",
    sensitivity: float = 1.0,
    top_view: bool = False,
    max_gap: int = LONGEST_GAP,
    rotate: int | Sequence[int] = 0,
    cameras: Sequence[str] = (),
    rig: str | Path | None = None,
) -> dict[str, Any]:
    """Track short samples from all over each video, as `wingtrace track --preview` does.

        wingtrace.preview_tracking("night.mp4", "dusk", sensitivity=2)["cameras"][0]["kept"]

    The arguments are those of `track`. Only preview.html is written into `output`. Returns what
    `--json` prints: how many tracks were kept and rejected, in each camera and sample.
    """
    job = Job(
        _paths(videos),
        Path(output),
        RigFile(Path(rig)) if rig else None,
        None if fps is None else float(fps),
        [cameras] if isinstance(cameras, str) else list(cameras),
        rotate=np.ravel(rotate).tolist(),
        animals=chosen(Shade, animals),
        top_view=top_view,
        max_gap=max_gap,
        start=index(start),
        stop=None if stop is None else index(stop),
        regions=_paths(regions),
        background=_paths(background),
        sensitivity=sensitivity,
    )
    return _run(preview_files, job)
