"""`wingtrace demo`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument

from wingtrace.cli import calibrate, options, running, triangulate
from wingtrace.cli.running import Progress, Summary


def _describe(summary: Summary) -> Iterator[str]:
    yield f"$ {summary['commands'][0]}"
    yield from calibrate.describe_wand(summary["calibration"])
    yield f"\n$ {summary['commands'][1]}"
    yield from triangulate.describe(summary["reconstruction"])
    error_mm = 1000 * summary["median_error_m"]
    yield f"\nThe median point is {error_mm:.1f} mm from the simulated truth."


def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to put the files.")] = Path(
        "demo"
    ),
    as_json: options.AsJson = False,
) -> None:
    """Calibrate a simulated rig and reconstruct a simulated bat's flight."""

    def work(progress: Progress) -> Summary:
        from wingtrace.project.demo import run_demo

        return run_demo(folder, progress)

    running.run(work, _describe, as_json)
