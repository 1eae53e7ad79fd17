"""`wingtrace wingbeat`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import BeatMethod


def describe(summary: Summary) -> Iterator[str]:
    line = "A wingbeat in {measured} of {tracks} tracks, from {method}".format(**summary)
    if summary["measured"]:
        hertz = f"{summary['median_frequency_hz']:.2f} Hz, " * bool(summary["fps"])
        line += f"; median {hertz}{summary['median_period_frames']:.2f} frames"
    yield line
    yield from (f"  {count}: {why}" for why, count in summary["unmeasured"].items())
    yield from running.written(summary)


def wingbeat(
    source: Annotated[
        Path,
        Argument(metavar="DIR|TRACKS", help="A folder that track wrote, or a file of keypoints."),
    ],
    method: Annotated[
        BeatMethod | None,
        Option(
            case_sensitive=False, help="Default: patches if there are pictures, else keypoints."
        ),
    ] = None,
    fps: options.Fps = None,
    body: Annotated[
        str, Option(metavar="bat|bird|FILE", help="Whose prototypes shapes uses.")
    ] = "bat",
    prototype: Annotated[
        list[Path] | None,
        Option(metavar="IMAGE", help="Your own, three times: up, down and neutral."),
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Signal and spectrum, as .png, .svg or .pdf.")
    ] = None,
    plot_tracks: Annotated[
        str | None, Option(metavar="N,N,...", help="Default: the six longest with a beat.")
    ] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Default: wingbeat.csv, inside DIR."),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Measure each animal's wingbeat frequency, and its phase over time."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.wingbeat import BeatJob, wingbeat_files

        wanted = options.whole_numbers(plot_tracks, "--plot-tracks")
        return wingbeat_files(
            BeatJob(source, output, method, fps, plot, wanted, body, prototype or []), progress
        )

    running.run(work, describe, as_json)
