"""The options of `overlay`, `view` and `convert`."""

from pathlib import Path
from typing import Annotated

from wingtrace.api.options import base, kinds
from wingtrace.api.options.base import Filming, Options, option, output
from wingtrace.api.options.kinds import Files, Names, OptionalChoice, OptionalFile
from wingtrace.core.choices import Origin, OutputFormat
from wingtrace.core.units import Unit

CLEAREST = "clearest"
_FOLLOWED = kinds.Kind(
    f"a track's number, or {CLEAREST}",
    lambda value: CLEAREST if str(value) == CLEAREST else kinds.number(int, ge=0).parse(value),
    f"TRACK|{CLEAREST}",
)
_TABLES = "Or a `Prediction`, or a DataFrame with the columns behavior, start and stop."
_START = option("The first frame.", default=None, metavar="FRAME", ge=0)
_STOP = option("The first frame to leave out.", default=None, metavar="FRAME", ge=1)


class FootageOptions(Filming):
    """The videos to show, and the tracks to draw on them."""

    source: kinds.Footage = option(
        "A folder that track wrote, or a video for each camera.",
        python="Or a `Tracking` or a `Pose`. A video is a path, a `Video`, or an array (frames, "
        "height, width).",
        kw_only=False,
        argument="DIR|VIDEO",
    )
    tracks: kinds.TracksInputs = option(
        "3D tracks, or pixels: of all videos, or once for each.",
        python="Paths, `Tracks`, DataFrames, or results that have tracks.",
        default=None,
        kw_only=False,
    )


class OverlayOptions(FootageOptions):
    """Draw tracks on their footage, as a video that plays in a browser or as one image."""

    bouts: kinds.LabelInput = option(
        "Name each animal's behaviour, from bouts in any known format.",
        python=_TABLES,
        default=None,
    )
    follow: Annotated[int | str | None, _FOLLOWED] = option(
        f"Add a close view of the track with this number, while it lasts. {CLEAREST} is the one "
        "that is seen largest for longest.",
        default=None,
    )
    scene: bool = option("Add a 3D panel to 3D tracks.", default=True, flag="3d/no-3d")
    body: bool = option("Paint the bodies that pose fitted.", default=True)
    shaded: bool = option("Light the bodies; needs the extra [viz].", default=False)
    start: int | None = _START
    stop: int | None = _STOP
    frame: int | None = option(
        "The frame to draw as one image. Default: the middle one.",
        default=None,
        metavar="FRAME",
        ge=0,
    )
    trail: int = option("The length of the trails, in frames.", default=30, metavar="FRAMES", ge=0)
    bones: kinds.Bones = option("Keypoints to join. Default: the steadiest neighbours.", default=())
    height: int | None = option(
        "The height of each camera's panel, in pixels.", default=None, metavar="PX", ge=64
    )
    play_fps: float | None = option(
        "Frames played a second. Default: real time, up to 30.", default=None, gt=0
    )
    output: OptionalFile = output(
        "An .mp4, or a .png for one image. Default: overlay.mp4, or with `frame` overlay.png."
    )

    def default_output(self) -> Path:
        return Path("overlay.mp4" if self.frame is None else "overlay.png")


class ViewOptions(FootageOptions):
    """Inspect results, label points, behaviour and pose, and mend tracks, in a local page."""

    bouts: kinds.LabelInputs = option(
        "Bouts or onsets to show on the timeline.", python=_TABLES, default=None
    )
    scores: OptionalFile = option("A table with a row for each frame, to plot.", default=None)
    suggested: OptionalFile = option(
        "The folder that landmarks suggest wrote. It can also stand in for its videos.",
        default=None,
        metavar="DIR",
    )
    labels: OptionalFile = option(
        "The folder of labels. Default: DIR/labels, or beside the video.",
        python="For what is in memory it is labels, in the working folder.",
        default=None,
        metavar="DIR",
    )
    keypoints: Names = option("The landmarks to label.", default=None)
    behaviors: Names = option("The behaviours to label.", default=None)
    body: kinds.BodyName = option("The body for labelling pose. Default: bat.", default=None)
    port: int = option("The port on this machine. Default: a free one.", default=0, ge=0, le=65535)
    browser: bool = option("Open the page in a browser.", default=True)
    desktop: bool = option(
        "Show the 3D scene in Open3D; needs the extra [viz].",
        python="Its window responds only during `Viewer.wait`.",
        default=False,
    )


class ConvertOptions(Options):
    """Write a rig, lenses, points or behaviour labels in another format, or export results."""

    source: kinds.Convertibles = option(
        "A file, one for each camera, or a folder that track wrote.",
        python="Or a `Rig`, `Tracks`, a DataFrame of tracks, or a result that has either.",
        kw_only=False,
        argument="IN...",
    )
    output: kinds.File = option("The file to write.", kw_only=False, argument="OUT", writes=True)
    to: OptionalChoice[OutputFormat] = option(
        "The format, if the name of `output` does not tell.", default=None
    )
    origin: OptionalChoice[Origin] = base.ORIGIN
    to_origin: OptionalChoice[Origin] = option(
        "The origin of `output`, if it is to differ from that of `source`.", default=None
    )
    unit: OptionalChoice[Unit] = base.UNIT
    to_unit: OptionalChoice[Unit] = option(
        "Convert the rig's or the 3D points' lengths to this unit.", default=None
    )
    size: kinds.Sizes = base.SIZE
    profile: Files = base.PROFILE
    cameras: kinds.CameraNames = base.CAMERAS
    fps: float | None = base.FPS
    observation: str | None = option("Which observation of a file of labels.", default=None)
    channel: str | None = option(
        "Only this stream, channel, category or video of the labels.", default=None
    )
    tracks: kinds.TrackNumbers = option("Export only the tracks with these numbers.", default=None)
    start: int | None = _START
    stop: int | None = _STOP
    rig: kinds.OptionalRig = option(
        "For glTF: the cameras to show.", python="Or a `Rig`.", default=None
    )
    date: str | None = option(
        "For NWB: when frame 0 was, as 2026-06-21T21:30.", default=None, metavar="TIME"
    )
