"""`wingtrace pose`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import LONE_VIEW_DEG, PoseMethod


def describe(summary: Summary) -> Iterator[str]:
    yield f"Posed {summary['posed']} of {summary['tracks']} tracks as a {summary['body']}"
    yield from (f"  {count} {why}" for why, count in summary["skipped"].items())
    if summary["frames"]:
        span_m = summary["median_wingspan_m"]
        yield (
            f"Median quality {summary['median_quality']:.2f}; {summary['poor_frames']} of "
            f"{summary['frames']} frames fit poorly"
            + f"; median wingspan {span_m:.3f} m"
            * math.isfinite(span_m)
        )
    yield from running.written(summary)


def pose(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder that track wrote from videos.")],
    body: Annotated[str, Option(metavar="bat|bird|FILE", help="The body to fit.")] = "bat",
    method: Annotated[
        PoseMethod, Option(case_sensitive=False, help="refine starts from mrf, and is far closer.")
    ] = PoseMethod.REFINE,
    wingspan: Annotated[
        float | None, Option(metavar="M", help="In metres. Default: estimated for each animal.")
    ] = None,
    tracks: Annotated[str | None, Option(metavar="N,N,...", help="Only these tracks.")] = None,
    fps: options.Fps = None,
    view_angle: Annotated[
        float, Option(metavar="DEG", help="A lone camera's horizontal angle of view.")
    ] = LONE_VIEW_DEG,
    as_json: options.AsJson = False,
) -> None:
    """Fit a flapping body to every tracked animal: its orientation and wings in each frame."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.pose import PoseJob, pose_files

        wanted = options.whole_numbers(tracks, "--tracks")
        return pose_files(
            PoseJob(folder, body, method, wingspan, fps, wanted, view_angle), progress
        )

    running.run(work, describe, as_json)
