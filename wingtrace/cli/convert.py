"""`wingtrace convert`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import Origin, Target


def convert(
    inputs: Annotated[
        list[Path],
        Argument(metavar="IN...", help="A file, one for each camera, or a folder of track."),
    ],
    output: Annotated[Path, Argument(metavar="OUT", help="The file to write.")],
    to: Annotated[
        Target | None, Option(case_sensitive=False, help="The format, if OUT's name does not tell.")
    ] = None,
    origin: options.OriginOption = None,
    to_origin: Annotated[
        Origin | None,
        Option(case_sensitive=False, help="OUT's origin, if it is to differ from IN's."),
    ] = None,
    size: options.SizeOption = None,
    profile: options.Profiles = None,
    cameras: options.CameraNames = None,
    fps: options.Fps = None,
    observation: Annotated[
        str | None, Option(metavar="NAME", help="Which observation of a file of labels.")
    ] = None,
    channel: Annotated[
        str | None,
        Option(metavar="NAME", help="Only this stream, channel, category or video of the labels."),
    ] = None,
    tracks: Annotated[
        str | None, Option(metavar="N,N,...", help="Export only these tracks.")
    ] = None,
    start: Annotated[
        int | None, Option(min=0, metavar="FRAME", help="The first frame to export.")
    ] = None,
    stop: Annotated[
        int | None, Option(min=1, metavar="FRAME", help="The frame after the last.")
    ] = None,
    rig: Annotated[
        Path | None, Option(metavar="FILE", help="For glTF: the cameras to show.")
    ] = None,
    date: Annotated[
        str | None, Option(metavar="TIME", help="For NWB: when frame 0 was, as 2026-06-21T21:30.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Write a rig, lenses, points or behaviour labels in another format, or export results."""

    def work(_: Progress) -> Summary:
        from wingtrace.api.convert import Conversion, convert_files
        from wingtrace.api.export import Selection

        sizes, names = options.sizes(size), options.camera_names(cameras)
        of_pixels = origin, to_origin, sizes, profile or [], names
        chosen = Selection(options.whole_numbers(tracks, "--tracks"), start, stop, rig, date)
        return convert_files(
            Conversion(inputs, output, to, *of_pixels, fps, observation, channel, chosen)
        )

    running.run(work, running.written, as_json)
