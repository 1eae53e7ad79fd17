"""The work of `wingtrace run`."""

import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.files import write_together
from wingtrace.pipeline import summary
from wingtrace.pipeline.project import REPORT, SUMMARY, Project, read_project
from wingtrace.pipeline.recording import Outcome, Pipeline
from wingtrace.pipeline.workers import Cluster, Here, Processes, Workers, portable, usable_cores

_MOST_AT_ONCE = 256  # recordings that have tasks waiting
_SCRATCH = re.compile(r"\..+\.[0-9]+\.part")


def _remove_scratch(project: Project) -> None:
    """What a killed process left half written."""
    for folder in {project.output, *(own.folder for own in project.recordings)}:
        for place in ("", "views/", "provenance/"):
            for path in folder.glob(f"{place}.*.part"):
                with suppress(OSError):
                    if _SCRATCH.fullmatch(path.name):
                        path.unlink()


@contextmanager
def _alone_in(project: Project) -> Iterator[None]:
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


def _outcomes(project: Project, workers: Workers, progress: Callable[[str], None]) -> list[Outcome]:
    pipelines = [Pipeline(project, own, workers, progress) for own in project.recordings]
    stages = [list(own.stages) for own in project.recordings]
    sharing = [
        i
        for i, own in enumerate(project.recordings)
        if own.shares_calibration and "calibrate" in own.stages
    ]
    for index in sharing:
        shared, own = (
            pipelines[sharing[0]].run(stages[index][:1] if index == sharing[0] else []),
            pipelines[index].outcome,
        )
        own.records, own.failure = dict(shared.records), shared.failure
        stages[index].remove("calibrate")
    if isinstance(workers, Here):
        return list(map(Pipeline.run, pipelines, stages))
    pool = ThreadPoolExecutor(min(len(pipelines), _MOST_AT_ONCE))
    try:
        return list(pool.map(Pipeline.run, pipelines, stages))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _warn_of_borrowed_offsets(project: Project, outcomes: Sequence[Outcome]) -> None:
    """A rig's offsets are those of the videos that it was made from."""
    names = [
        own.name
        for own, outcome in zip(project.recordings, outcomes, strict=True)
        if (tracked := outcome.records.get("track"))
        and "offsets" not in tracked["settings"]
        and any(camera["offset"] != camera["lag"] for camera in tracked["summary"]["cameras"])
    ]
    if names:
        warn(
            f"the rig's own offsets were used for {listing(names, 5)}. They hold only if the "
            "cameras have run on since the calibration; else add the stage sync, or offsets."
        )


def _report(project: Project, outcomes: Sequence[Outcome]) -> list[Path]:
    files = {
        project.output / SUMMARY: summary.table_text(list(map(summary.row_of, outcomes))),
        project.output / REPORT: summary.report(project, outcomes),
    }
    write_together(
        {p: own for p, own in files.items() if not p.is_file() or p.read_bytes() != own.encode()}
    )
    return list(files)


def run_project(
    path: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> tuple[list[Outcome], list[Path]]:
    """Each recording's outcome, and the season's files. With one worker, it is this process."""
    if workers and scheduler:
        raise InputError("a cluster has its own workers.", "Give --workers or --scheduler.")
    project, count = read_project(path), workers or usable_cores()
    with ExitStack() as stack:
        stack.enter_context(_alone_in(project))
        where: Workers = (
            Cluster(scheduler) if scheduler else Processes(count) if count > 1 else Here()
        )
        stack.callback(where.close)
        outcomes = _outcomes(project, where, progress)
        _warn_of_borrowed_offsets(project, outcomes)
        return outcomes, _report(project, outcomes)


def run_files(
    path: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Returns a summary, whose `errors` say which recordings failed."""
    outcomes, written = run_project(path, workers, scheduler, progress)
    for outcome in outcomes:
        for doubt in summary.doubts_of(outcome):
            warn(f"{outcome.name}, {doubt}")
    return {
        "recordings": [
            summary.row_of(own)
            | {"done": own.done, "kept": [s for s in own.records if s not in own.done]}
            for own in outcomes
        ],
        "errors": [f"{own.name}, {': '.join(own.failure)}" for own in outcomes if own.failure],
        "written": [portable(str(own), Path.cwd()) for own in written],
    }
