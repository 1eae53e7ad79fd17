"""Doing a task, and where: in this process, in processes on this machine, or on a Dask cluster."""

import multiprocessing
import os
import signal
import traceback
import uuid
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Lock, RLock, Thread, local
from typing import Any, Protocol, cast

from threadpoolctl import threadpool_limits

from wingtrace.api.commands import spell_for
from wingtrace.api.folders import Update
from wingtrace.api.lineage import STAGE_FILES, gathering_sources
from wingtrace.api.result import for_json
from wingtrace.core.errors import InputError, as_input_error, collecting_warnings, needing_extra
from wingtrace.core.files import write_together
from wingtrace.core.verdicts import Verdict
from wingtrace.core.version import __version__
from wingtrace.formats.records import Record, format_record, make_record, record_path
from wingtrace.pipeline.project import list_inputs
from wingtrace.pipeline.stages import STAGES, plan_task
from wingtrace.pipeline.tasks import Task

NOTICES = "notices"  # a key that a task adds to the record which it returns, but not to its file
_ONE_AT_A_TIME = RLock()  # the limit on BLAS's threads holds for a whole process
_TRIES = 2  # of a task whose process dies
_MOST_SUBMISSIONS = 50  # of a task that only waits on workers that die
_DIED = (
    "the process that did this died more than once.\n"
    "If it ran out of memory, use fewer workers. A damaged video can also crash its decoder."
)


@dataclass(frozen=True)
class Failure:
    message: str


def strip_root(value: Any, root: Path) -> Any:
    """Make paths start at the project's folder, so that results are the same wherever it lies."""
    if isinstance(value, dict):
        return {key: strip_root(item, root) for key, item in value.items()}
    if isinstance(value, list):
        return [strip_root(item, root) for item in value]
    return value.replace(f"{root}{os.sep}", "") if isinstance(value, str) and root.name else value


def _work(task: Task) -> tuple[Record, list[Path]]:
    """Do a task, and give what its record says, and the files that it wrote."""
    command, work = plan_task(task)
    # With one thread in numpy's sums, the last digit does not depend on the machine's cores.
    with collecting_warnings() as collected, threadpool_limits(1, "blas"):
        summary = work(task)
    warnings, checks = [*collected, *summary.pop("warnings", [])], list(collected.checks.values())
    verdict = Verdict(task.stage, warnings, checks)
    verdict = verdict.spelled(partial(spell_for, command, as_keys=True))
    unlisted = STAGES[task.stage].unlisted_outputs if task.stage in STAGES else ()
    outputs = [*map(Path, summary.pop("written", [])), *(task.folder / name for name in unlisted)]
    summary = for_json(summary | {"checks": verdict.check_rows()})
    found = strip_root({"summary": summary, "warnings": verdict.warnings}, task.root)
    return task.identity | found, outputs


def _perform(task: Task) -> Record:
    if task.version != __version__:
        cause = f"a worker has wingtrace {__version__}, and not {task.version}."
        raise InputError(cause, "Install the same on all machines.")
    if missing := [name for name in task.inputs if not (task.root / name).exists()]:
        remedy = "Workers must see the files under the same paths."
        raise InputError("there is no such file.", remedy, task.root / missing[0])
    update = Update(task.folder, task.stage) if task.stage in STAGE_FILES else None
    inputs = [task.root / name for name in list_inputs(task.stage, task.settings)] if update else []
    with gathering_sources(), update.applying((), inputs) if update else nullcontext():
        facts, outputs = _work(task)
        if update:
            return update.finish(facts, outputs) | {NOTICES: strip_root(update.notices, task.root)}
    record = make_record(task.folder, task.stage, facts, outputs)
    write_together({record_path(task.folder, task.stage): format_record(record)})
    return record


def perform(task: Task) -> Record | Failure:
    """Do a task. Whatever goes wrong is this recording's failure, and not the season's."""
    with _ONE_AT_A_TIME:
        try:
            return _perform(task)
        except (InputError, OSError, MemoryError) as error:
            return Failure(spell_for(plan_task(task)[0], str(as_input_error(error)), as_keys=True))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{Path(place.filename).name}, line {place.lineno}"
            return Failure(
                f"{error!r} in {where}.\nThis is a fault in wingtrace; please report it."
            )


TaskResult = Record | Failure


class Workers(Protocol):
    def submit(self, task: Task) -> Future[TaskResult]: ...

    def close(self) -> None:
        """Ends whatever is still running."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class InProcess:
    def submit(self, task: Task) -> Future[TaskResult]:
        (future := Future[TaskResult]()).set_result(perform(task))
        return future

    def close(self) -> None:
        pass


def _serve_parent() -> None:
    """Ctrl-C is for the parent to act on; once that is gone, nothing more may be written."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=end_with_parent, daemon=True).start()


class Processes:
    """Each process is a pool of its own, so that one that dies takes no other task with it."""

    def __init__(self, count: int) -> None:
        self._threads, self._local, self._lock = ThreadPoolExecutor(count), local(), Lock()
        self._pools: list[tuple[ProcessPoolExecutor, int]] = []
        self._is_closed = False

    def _start_pool(self) -> ProcessPoolExecutor:
        if not (pool := getattr(self._local, "pool", None)):
            pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _serve_parent)
            self._local.pool = pool
            if hasattr(signal, "pthread_sigmask"):  # inherited, so Ctrl-C spares it while it starts
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            started = pool, pool.submit(os.getpid).result()
            with self._lock:
                self._pools.append(started)
        return pool

    def _run(self, task: Task) -> TaskResult:
        for _ in range(_TRIES):
            try:
                if not self._is_closed and (pool := self._start_pool()) and not self._is_closed:
                    return pool.submit(perform, task).result()
            except BrokenProcessPool:
                broken, self._local.pool = self._local.pool, None
                with self._lock:
                    self._pools = [pair for pair in self._pools if pair[0] is not broken]
                broken.shutdown()  # else Python's exit may race its clean-up, and print a traceback
        return Failure(_DIED)

    def submit(self, task: Task) -> Future[TaskResult]:
        return self._threads.submit(self._run, task)

    def close(self) -> None:
        self._is_closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            ours = {number for _, number in self._pools}
        for process in multiprocessing.active_children():
            if process.pid in ours:
                process.kill()
        self._threads.shutdown()
        for pool, _ in self._pools:
            pool.shutdown()


def _perform_on_cluster(task: Task, name: str) -> TaskResult:
    """Count on the scheduler how often the task has begun without ending, and stop in time."""
    import distributed

    client, key = distributed.get_client(), ["wingtrace", name]
    with _ONE_AT_A_TIME:
        if (deaths := client.get_metadata(key, 0)) >= _TRIES:
            return Failure(_DIED)
        client.set_metadata(key, deaths + 1)
        result = perform(task)
        client.set_metadata(key, 0)  # the result may yet be lost with this worker
        return result


class Cluster:
    """Dask gives a task to another worker if its own dies.

    It holds that death against every task that waited there too, so its count is not used.
    """

    def __init__(self, address: str) -> None:
        with needing_extra("cluster", "`scheduler`"):
            import distributed
        where: Any = {"scheduler_file" if os.path.isfile(address) else "address": address}  # noqa: PTH113
        try:
            self._client = distributed.Client(**where, timeout=20, set_as_default=False)
        except (OSError, ValueError) as error:
            remedy = "Give its address, as in tcp://HOST:8786, or its scheduler file."
            raise InputError(
                f"no Dask scheduler answers at {address} ({error}).", remedy
            ) from error
        self._killed = distributed.KilledWorker

    def _run(self, task: Task) -> TaskResult:
        name = uuid.uuid4().hex
        try:
            for _ in range(_MOST_SUBMISSIONS):
                with suppress(self._killed):
                    remote = self._client.submit(_perform_on_cluster, task, name, pure=False)
                    return cast(TaskResult, remote.result())
            cause = "its workers keep dying"
        except BaseException as error:
            cause = repr(error)
        remedy = "Check that the cluster is up, and that its workers have wingtrace."
        return Failure(f"the cluster could not do this ({cause}).\n{remedy}")

    def submit(self, task: Task) -> Future[TaskResult]:
        result = Future[TaskResult]()
        Thread(target=lambda: result.set_result(self._run(task)), daemon=True).start()
        return result

    def close(self) -> None:
        self._client.close()
