"""The options of `track`, `mend` and `pose`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from wingtrace.api.options.base import FPS, UNIT, Filming, Options, option, output
from wingtrace.api.options.kinds import (
    BodyName,
    Choice,
    Files,
    OptionalChoice,
    OptionalFile,
    TrackingInput,
    TrackNumbers,
    Videos,
)
from wingtrace.core.choices import LONE_VIEW_DEG, MAX_GAP_FRAMES, Polarity, PoseMethod
from wingtrace.core.units import Unit

if TYPE_CHECKING:
    import wingtrace as wt


class TrackOptions(Filming):
    """Follow every animal through synchronised videos: in 3D with a rig, else in 2D."""

    videos: Videos = option(
        "A video for each camera; or tables of detections or keypoints.",
        python="A video is a path, a `Video`, or an array (frames, height, width). A table is a "
        "path, `Tracks` or a DataFrame, in pixels.",
        kw_only=False,
        argument="VIDEO...",
    )
    output: OptionalFile = option(
        "The folder for the results.",
        python="They are then written as they come, and not kept in memory.",
        default=None,
        kw_only=False,
        metavar="DIR",
        writes=True,
        command_default="tracked",
    )
    start: int = option("The first common frame to track.", default=0, metavar="FRAME")
    stop: int | None = option("The first frame to leave out.", default=None, metavar="FRAME", ge=0)
    regions: Files = option(
        "Polygons and volumes to ignore or keep, or a mask image whose white is watched; one file "
        "for all cameras, or one for each.",
        default=None,
    )
    background: Files = option(
        "An image or short video without animals, for each camera.", default=None, metavar="IMAGE"
    )
    animals: Choice[Polarity] = option("How they look against their background.", default="both")
    sensitivity: float = option(
        "Twice as much asks for half the evidence of an animal.", default=1.0, metavar="X", gt=0
    )
    top_view: bool = option(
        "Animals are seen from above: find heading and wing tips.", default=False
    )
    max_gap: int = option(
        "For how many frames an animal may be unseen and keep its track.",
        default=MAX_GAP_FRAMES,
        metavar="FRAMES",
        ge=0,
    )
    repair: bool = option(
        "Allow for a camera that the animals show to have turned or to be out of step, and leave "
        "out repeated frames.",
        default=True,
    )
    detector: "wt.Detector | None" = option(
        "Your own, in place of the built-in one. All its tracks are kept.",
        default=None,
        only="python",
    )
    preview: bool = option(
        "Only show what is found in short samples, in DIR/preview.html.",
        default=False,
        only="command",
    )

    def as_call(self, function: str) -> tuple[str, dict[str, Any]]:
        return super().as_call("preview_tracking" if self.preview else function)


class MendOptions(Options):
    """Apply the joins, splits and deletions that were made in view."""

    tracking: TrackingInput = option(
        "A folder that track wrote.", python="Or a `Tracking`.", kw_only=False, argument="DIR"
    )
    labels: OptionalFile = option(
        "The folder of labels that view kept. Default: labels, in the folder of the tracks.",
        default=None,
        metavar="DIR",
    )
    output: OptionalFile = output("The folder for the results. Default: DIR/mended.", metavar="DIR")

    def default_output(self) -> Path | None:
        return self.tracking / "mended" if isinstance(self.tracking, Path) else None


class PoseOptions(Options):
    """Fit a flapping body to every tracked animal: its orientation and wings in each frame."""

    tracking: TrackingInput = option(
        "A folder that track wrote from videos.",
        python="Or a `Tracking`.",
        kw_only=False,
        argument="DIR",
    )
    body: BodyName = option("The body to fit: a built-in one, or a body file.", default="bat")
    method: Choice[PoseMethod] = option(
        "How to fit it. refine starts from mrf, and is far more accurate.", default="refine"
    )
    wingspan: float | None = option(
        "The wingspan in metres. Default: estimated for each animal.",
        default=None,
        metavar="M",
        gt=0,
        lt=5,
    )
    tracks: TrackNumbers = option("Only the tracks with these numbers.", default=None)
    fps: float | None = FPS
    unit: OptionalChoice[Unit] = UNIT
    view_angle: float = option(
        "A lone camera's horizontal angle of view, in degrees.",
        default=LONE_VIEW_DEG,
        metavar="DEG",
        ge=1,
        le=150,
    )
    tilt: float = option(
        "How far above the horizon a lone camera looks, in degrees; -90 is straight down.",
        default=25.0,
        metavar="DEG",
        ge=-90,
        le=90,
    )
    output: OptionalFile = option(
        "A folder to write the pose to as it comes, as `Pose.save` would.",
        default=None,
        only="python",
        writes=True,
    )

    def default_output(self) -> Path | None:
        return self.tracking if isinstance(self.tracking, Path) else None
