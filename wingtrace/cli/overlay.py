"""`wingtrace overlay`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary


def overlay(
    inputs: Annotated[
        list[Path], Argument(metavar="DIR|VIDEO", help="A folder that track wrote, or videos.")
    ],
    tracks: options.DrawnTracks = None,
    rig: options.OptionalRig = None,
    bouts: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Name each animal's behaviour, from bouts in any known format."
        ),
    ] = None,
    follow: Annotated[
        int | None, Option(metavar="TRACK", help="Add a close view of this animal, while it lasts.")
    ] = None,
    scene: Annotated[bool, Option("--3d/--no-3d", help="Add a 3D panel to 3D tracks.")] = True,
    body: Annotated[
        bool, Option("--body/--no-body", help="Paint the bodies that pose fitted.")
    ] = True,
    shaded: Annotated[
        bool, Option("--shaded", help="Light the bodies; needs the extra [viz].")
    ] = False,
    start: Annotated[int | None, Option(min=0, metavar="FRAME", help="The first frame.")] = None,
    stop: Annotated[
        int | None, Option(min=1, metavar="FRAME", help="The frame after the last.")
    ] = None,
    trail: Annotated[int, Option(min=0, metavar="FRAMES", help="The length of the trails.")] = 30,
    bones: Annotated[
        list[str] | None,
        Option(metavar="A:B,...", help="Keypoints to join. Default: the steadiest neighbours."),
    ] = None,
    height: Annotated[
        int | None, Option(min=64, metavar="PX", help="Of each camera's panel.")
    ] = None,
    fps: options.Fps = None,
    play_fps: Annotated[
        float | None,
        Option(metavar="N", help="Frames played a second. Default: real time, up to 30."),
    ] = None,
    offsets: options.Offsets = None,
    rotate: options.Rotate = None,
    cameras: options.CameraNames = None,
    origin: options.OriginOption = None,
    profile: options.Profiles = None,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The MP4 to write.")
    ] = Path("overlay.mp4"),
    as_json: options.AsJson = False,
) -> None:
    """Draw tracks on their footage, as a video that plays in a browser."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.overlay import Look, overlay_files

        footage = options.footage(
            inputs, tracks, rig, fps, cameras, offsets, rotate, origin, profile
        )
        look = Look(
            start, stop, follow, scene, trail, options.bones(bones), height, play_fps, body, shaded
        )
        return overlay_files(replace(footage, bouts=bouts), output, look, progress)

    running.run(work, running.written, as_json)
