"""The options of `wingbeat` and `kinematics`."""

from pathlib import Path
from typing import Any

from wingtrace.api.options.base import FPS, UNIT, Options, option, output
from wingtrace.api.options.kinds import (
    BodyName,
    Files,
    Names,
    OptionalChoice,
    OptionalFile,
    TracksInput,
    WholeNumbers,
)
from wingtrace.core.choices import BeatMethod
from wingtrace.core.units import Unit

_OBJECTS = "Or a `Tracking`, a `Pose`, `Tracks` or a DataFrame."
_SPECIES = "The body whose wingbeat checks the frame rate. Default: the one that pose fitted."


def _beside(source: object, name: str) -> Path:
    return source / name if isinstance(source, Path) and source.is_dir() else Path(name)


def _keypoint(which: str) -> Any:
    return option(f"The keypoint {which}, if its name is not recognised.", default=None)


class WingbeatOptions(Options):
    """Measure each animal's wingbeat frequency, and its phase over time."""

    source: TracksInput = option(
        "A folder that track wrote, or any file of tracks.",
        python=_OBJECTS,
        kw_only=False,
        argument="DIR|TRACKS",
    )
    method: OptionalChoice[BeatMethod] = option(
        "What shows the beat. Default: patches if there are pictures, else keypoints.",
        python="A `Pose` is measured by its keypoints.",
        default=None,
    )
    fps: float | None = FPS
    unit: OptionalChoice[Unit] = UNIT
    body: BodyName = option(
        f'{_SPECIES} `method="shapes"` uses its key shapes, or else those of bat.', default=None
    )
    prototype: Files = option(
        "Three images of your own key shapes: up, down and neutral.", default=None, metavar="IMAGE"
    )
    plot_tracks: WholeNumbers = option(
        "The tracks to plot. Default: the six longest with a beat.", default=None
    )
    plot: OptionalFile = option(
        "Also draw signal and spectrum, as .png, .svg or .pdf.", default=None, writes=True
    )
    output: OptionalFile = output("The table, as .csv. Default: wingbeat.csv, in DIR if given.")

    def default_output(self) -> Path:
        return _beside(self.source, "wingbeat.csv")


class KinematicsOptions(Options):
    """Measure speed, turning and attitude in each frame, and the stroke of each wingbeat."""

    source: TracksInput = option(
        "A folder that track wrote, a pose.csv, or any file of tracks.",
        python=_OBJECTS,
        kw_only=False,
        argument="DIR|TRACKS",
    )
    fps: float | None = FPS
    smooth: float | None = option(
        "The window that smooths the paths, in seconds. Default: four wingbeats, or else 0.4 or "
        "less.",
        default=None,
        metavar="SECONDS",
        ge=0,
        le=3600,
    )
    min_confidence: float = option(
        "Points that are less sure, from 0 to 1, are left out.",
        default=0.5,
        metavar="P",
        ge=0,
        le=1,
    )
    unit: OptionalChoice[Unit] = UNIT
    scale: float = option(
        "Metres in any other unit of 3D input: 0.0254 for inches.", default=1.0, metavar="M", gt=0
    )
    body: BodyName = option(_SPECIES, default=None)
    center: str | None = _keypoint("whose path is measured")
    head: str | None = _keypoint("at the front of the body")
    tail: str | None = _keypoint("at the rear of the body")
    left_tip: str | None = _keypoint("of the left wing tip")
    right_tip: str | None = _keypoint("of the right wing tip")
    shoulders: Names = option(
        "The two keypoints at the wings' roots, left first.", default=None, metavar="LEFT,RIGHT"
    )
    output: OptionalFile = output(
        "The table of frames, as .csv or .parquet. Default: kinematics.csv, in DIR if given."
    )
    beats: OptionalFile = option(
        "The table of wingbeats. Default: the name of `output`, with _beats.",
        default=None,
        writes=True,
    )

    def default_output(self) -> Path:
        return _beside(self.source, "kinematics.csv")
