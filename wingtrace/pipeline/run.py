"""`run_project`: every recording of a project through its stages."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from filelock import FileLock, Timeout

from wingtrace.api.options.projects import RunOptions
from wingtrace.api.result import Contents, Result, Summary, command, format_table
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.files import remove_scratch, write_together
from wingtrace.core.threads import thread_pool
from wingtrace.formats.text.files import encode_table
from wingtrace.pipeline import summary
from wingtrace.pipeline.project import REPORT, SUMMARY, Project, read_project
from wingtrace.pipeline.recording import Outcome, Pipeline
from wingtrace.pipeline.workers import (
    Cluster,
    InProcess,
    Processes,
    Workers,
    strip_root,
    usable_cores,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_AT_ONCE = 256  # recordings that have tasks waiting


def _remove_scratch(project: Project) -> None:
    """Remove what a killed process left half written."""
    for folder in {project.output, *(each.folder for each in project.recordings)}:
        for place in ("", "views", "provenance"):
            remove_scratch(folder / place)


@contextmanager
def _lock_output(project: Project) -> Iterator[None]:
    lock = FileLock(project.output / ".lock", blocking=False)
    try:
        project.output.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            "another run is writing here.", "Wait for it, or stop it.", project.output
        ) from None
    except OSError as error:
        cause = f"results cannot be written here ({error.strerror})."
        raise InputError(cause, "Give output another folder.", project.output) from error
    try:
        _remove_scratch(project)
        yield
    finally:
        _remove_scratch(project)
        lock.release()


def _run_recordings(
    project: Project, workers: Workers, progress: Callable[[str], None]
) -> list[Outcome]:
    pipelines = [Pipeline(project, each, workers, progress) for each in project.recordings]
    stages = [list(recording.stages) for recording in project.recordings]
    shared = None  # the calibration, which the first recording that needs it makes for all
    for recording, pipeline, remaining in zip(project.recordings, pipelines, stages, strict=True):
        if recording.shares_calibration and "calibrate" in remaining:
            remaining.remove("calibrate")
            shared = shared or pipeline.run(["calibrate"])
            pipeline.outcome.records = dict(shared.records)
            pipeline.outcome.failure = shared.failure
    if isinstance(workers, InProcess):
        return list(map(Pipeline.run, pipelines, stages))
    pool = thread_pool(min(len(pipelines), _MOST_AT_ONCE))
    try:
        return list(pool.map(Pipeline.run, pipelines, stages))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _warn_of_borrowed_offsets(outcomes: Sequence[Outcome]) -> None:
    """A rig's offsets are those of the videos that it was made from."""
    names = [
        outcome.name
        for outcome in outcomes
        if (tracked := outcome.records.get("track"))
        and "offsets" not in tracked["settings"]
        and any(camera["offset"] != camera["lag"] for camera in tracked["summary"]["cameras"])
    ]
    if names:
        warn(
            f"the rig's own offsets were used for {listing(names, 5)}. They hold only if the "
            "cameras have run on since the calibration; else add the stage sync, or offsets."
        )


def _write_summary(project: Project, outcomes: Sequence[Outcome]) -> list[Path]:
    files = {
        project.output / SUMMARY: summary.format_summary(
            list(map(summary.summarize_recording, outcomes))
        ),
        project.output / REPORT: summary.render_report(project, outcomes),
    }
    write_together(
        {p: text for p, text in files.items() if not p.is_file() or p.read_bytes() != text.encode()}
    )
    return list(files)


def run_stages(
    path: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> tuple[list[Outcome], list[Path]]:
    """Each recording's outcome, and the season's files. With one worker, it is this process."""
    if workers and scheduler:
        raise InputError("a cluster has its own workers.", "Give `workers` or `scheduler`.")
    project, count = read_project(path), workers or usable_cores()
    with ExitStack() as stack:
        stack.enter_context(_lock_output(project))
        where: Workers = (
            Cluster(scheduler) if scheduler else Processes(count) if count > 1 else InProcess()
        )
        stack.callback(where.close)
        outcomes = _run_recordings(project, where, progress)
        _warn_of_borrowed_offsets(outcomes)
        return outcomes, _write_summary(project, outcomes)


class Season(Result):
    """What a project's recordings gave, from `run_project`. Their files are already written.

    Attributes:
        table: A DataFrame with a row for each recording, as in summary.csv.
        errors: Why each recording that failed did so.
    """

    def __init__(self, outcomes: Sequence[Outcome]) -> None:
        self._outcomes, self._rows = outcomes, list(map(summary.summarize_recording, outcomes))
        self.errors = [
            f"{each.name}, {': '.join(each.failure)}" for each in outcomes if each.failure
        ]
        self.table = pd.DataFrame(self._rows)

    def _summarize(self) -> Summary:
        rows = [
            row | {"done": each.done, "kept": [s for s in each.records if s not in each.done]}
            for row, each in zip(self._rows, self._outcomes, strict=True)
        ]
        return {"recordings": rows, "errors": self.errors}

    def _check_rows(self) -> list[dict[str, Any]]:
        return [row for each in summary.list_verdicts(self._outcomes) for row in each.check_rows()]

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        rows = summary["recordings"]
        yield f"{sum(row['status'] == 'ok' for row in rows)} of {len(rows)} recordings are finished"
        keys = ("recording", "status", "tracks", "warnings", "repairs")
        cells = (
            [*(row.get(k, "") for k in keys), " ".join(row["done"]) or "nothing"] for row in rows
        )
        yield from format_table((*keys, "done now"), cells)

    def plot(self) -> "Figure":
        """Draw each recording's number of tracks, wingbeat and error as bars."""
        from wingtrace.render.plots import plot_bars  # matplotlib is slow to import

        titles = {name: title for name, title in summary.CHARTED.items() if name in self.table}
        table = self.table.set_index("recording")[list(titles) or ["warnings"]]
        return plot_bars(table.rename(columns=titles))

    def _contents(self, path: Path) -> Contents:
        return {path: encode_table(self.table, path)}


@command(RunOptions)
def run_project(options: RunOptions) -> Season:
    """Run every recording of a project through its stages, redoing only what has changed.

    A recording that fails does not stop the others: see the result's `errors`. With more than
    one worker, a script must call this under `if __name__ == "__main__":`.

        wingtrace.run_project("project.toml", workers=1).table
    """
    outcomes, written = run_stages(
        options.project, options.workers, options.scheduler, options.progress
    )
    for outcome in outcomes:
        for warning in outcome.warnings:
            warn(f"{outcome.name}, {warning}")
    season = Season(outcomes)
    season.written = [Path(strip_root(str(path), Path.cwd())) for path in written]
    return season
