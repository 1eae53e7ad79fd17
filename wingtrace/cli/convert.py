"""`wingtrace convert`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import Origin, Target


def convert(
    inputs: Annotated[
        list[Path], Argument(metavar="IN...", help="A file, or one for each camera.")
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
    as_json: options.AsJson = False,
) -> None:
    """Write a rig, lenses, points or behaviour labels in another format."""

    def work(_: Progress) -> Summary:
        from wingtrace.project.convert import Conversion, convert_files

        sizes, names = options.sizes(size), options.camera_names(cameras)
        of_pixels = origin, to_origin, sizes, profile or [], names
        return convert_files(Conversion(inputs, output, to, *of_pixels, fps, observation, channel))

    running.run(work, running.written, as_json)
