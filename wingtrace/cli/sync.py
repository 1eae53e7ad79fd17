"""`wingtrace sync`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import Cue


def _describe(summary: Summary) -> Iterator[str]:
    def shown(value: float | None, digits: int) -> str:
        return "" if value is None else f"{value:.{digits}f}"

    rows = (
        [
            own["file"],
            shown(own["offset_s"], 4),
            shown(own["offset_frames"], 2),
            shown(own["drift_ppm"], 0),
            own["confidence"],
            own["by"] or "",
        ]
        for own in summary["cameras"]
    )
    yield from running.table(("video", "offset s", "frames", "drift ppm", "confidence", "by"), rows)
    if summary["offsets"]:
        yield f"Give the other commands --offsets {summary['offsets']}"
    if any(own["by"] == Cue.SOUND for own in summary["cameras"]):
        yield "Sound is 3 ms late for each metre that a camera is farther from its source"


def sync(
    videos: Annotated[list[Path], Argument(metavar="VIDEO", help="The first one is the clock.")],
    by: Annotated[
        Cue | None, Option(case_sensitive=False, help="Default: sound, and failing that a flash.")
    ] = None,
    fps: options.Fps = None,
    minutes: Annotated[float, Option(metavar="N", help="How much of each video to search.")] = 10,
    as_json: options.AsJson = False,
) -> None:
    """Find by how much videos are out of step, from their sound or a flash."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.sync import sync_files

        return sync_files(videos, by, fps, minutes, progress)

    running.run(work, _describe, as_json)
