"""`wingtrace demo`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument

from wingtrace.cli import calibrate, options, pose, running, track, wingbeat
from wingtrace.cli.running import Progress, Summary


def _describe(summary: Summary) -> Iterator[str]:
    steps = (
        calibrate.describe_wand(summary["calibration"]),
        track.describe(summary["tracking"]),
        pose.describe(summary["pose"]),
        wingbeat.describe(summary["wingbeat"]),
        running.written(summary["overlay"]),
    )
    for command, lines in zip(summary["commands"], steps, strict=True):
        yield from (f"$ {command}", *lines, "")
    yield (
        f"Against the simulated truth: IDF1 {summary['idf1']:.3f}, and the median point is "
        f"{1000 * summary['median_error_m']:.1f} mm off."
    )


def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to put the files.")] = Path(
        "demo"
    ),
    as_json: options.AsJson = False,
) -> None:
    """Calibrate a simulated rig and track and pose the bats in its videos."""

    def work(progress: Progress) -> Summary:
        from wingtrace.project.demo import run_demo

        return run_demo(folder, progress)

    running.run(work, _describe, as_json)
