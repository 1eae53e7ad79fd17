"""`wingtrace run`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary


def _describe(summary: Summary) -> Iterator[str]:
    rows = (
        [
            own["recording"],
            own["status"],
            own.get("tracks", ""),
            own["warnings"],
            " ".join(own["done"]) or "nothing",
        ]
        for own in summary["recordings"]
    )
    yield from running.table(("recording", "status", "tracks", "warnings", "done now"), rows)
    yield from running.written(summary)


def run(
    project: Annotated[Path, Argument(metavar="PROJECT", help="A project.toml.")] = Path(
        "project.toml"
    ),
    workers: Annotated[
        int | None,
        Option(min=1, max=1024, metavar="N", help="Processes. Default: one for each core."),
    ] = None,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Run on this Dask cluster; needs the extra [cluster]."),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Run every recording of a project through its stages, redoing only what has changed."""

    def work(progress: Progress) -> Summary:
        from wingtrace.pipeline.run import run_files

        return run_files(project, workers, scheduler, progress)

    running.run(work, _describe, as_json)
