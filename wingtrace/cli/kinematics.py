"""`wingtrace kinematics`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.errors import InputError


def describe(summary: Summary) -> Iterator[str]:
    tracks, medians, roles = summary["tracks"], summary["medians"], summary["keypoints"]
    yield (
        f"{summary['rows']} rows of {tracks} track{'s' * (tracks != 1)} in "
        f"{summary['dimensions']}D at {summary['fps']:g} frames a second, "
        f"smoothed over {summary['smooth_s']:.3g} s"
    )
    if roles:
        yield "Keypoints: " + ", ".join(f"{role} = {name}" for role, name in roles.items())
    if oriented := summary["oriented_rows"]:
        yield f"{oriented} rows have an orientation, from the {summary['orientation_from']}"
    if summary["rows"]:
        yield f"{summary['beats']} wingbeats. Medians:"
        yield from running.table(list(medians), [list(medians.values())])
    yield from running.written(summary)


def _keypoint(what: str) -> Any:
    return Option(metavar="NAME", help=f"The keypoint {what}, if its name is not recognised.")


def _shoulders(text: str | None) -> dict[str, str]:
    names = options.words(text)
    if text is not None and len(names) != 2:
        raise InputError(f"--shoulders is '{text}'.", "Name the left, a comma, and the right.")
    return dict(zip(("left_shoulder", "right_shoulder"), names, strict=False))


def kinematics(
    source: Annotated[
        Path,
        Argument(metavar="DIR|TRACKS", help="A folder of `track`, a pose.csv, or any tracks."),
    ],
    fps: options.Fps = None,
    smooth: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="The window that smooths the paths. Default: four wingbeats, or else 0.4 or less.",
        ),
    ] = None,
    min_confidence: Annotated[
        float, Option(metavar="P", help="Points that are less sure are left out.")
    ] = 0.5,
    scale: Annotated[
        float, Option(metavar="M", help="Metres in a unit of 3D input: 0.001 for millimetres.")
    ] = 1.0,
    center: Annotated[str | None, _keypoint("whose path is measured")] = None,
    head: Annotated[str | None, _keypoint("at the front of the body")] = None,
    tail: Annotated[str | None, _keypoint("at the rear of the body")] = None,
    left_tip: Annotated[str | None, _keypoint("of the left wing tip")] = None,
    right_tip: Annotated[str | None, _keypoint("of the right wing tip")] = None,
    shoulders: Annotated[
        str | None, Option(metavar="LEFT,RIGHT", help="The keypoints at the wings' roots.")
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The table of frames, .csv or .parquet. Default: kinematics.csv, in DIR if given.",
        ),
    ] = None,
    beats: Annotated[
        Path | None,
        Option(metavar="FILE", help="The table of wingbeats. Default: the output's name + _beats."),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Measure speed, turning and attitude in each frame, and the stroke of each wingbeat."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.kinematics import Job, kinematics_files

        named = {"center": center, "head": head, "tail": tail}
        named |= {"left_tip": left_tip, "right_tip": right_tip}
        roles = {role: name for role, name in named.items() if name} | _shoulders(shoulders)
        job = Job(source, output, beats, fps, smooth, min_confidence, scale, roles)
        return kinematics_files(job, progress)

    running.run(work, describe, as_json)
