"""Doing a task, and where: in this process, in processes on this machine, or on a Dask cluster."""

import multiprocessing
import os
import signal
import traceback
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from threading import Lock, Thread, local
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from wingtrace.api.result import for_json
from wingtrace.core.errors import InputError, as_input_error, collecting_warnings, needing_extra
from wingtrace.core.version import __version__
from wingtrace.pipeline.records import Record, Task, write_record
from wingtrace.pipeline.stages import WORK, Given

_ONE_AT_A_TIME = Lock()  # the limit on BLAS's threads holds for a whole process
# What a stage writes without saying so.
_ALSO = {"pose": ("views/body.toml", "views/pose.json")}

_DIED = (
    "the process that did this died more than once.\n"
    "If it ran out of memory, use fewer workers. A damaged video can also crash its decoder."
)


@dataclass(frozen=True)
class Failure:
    message: str


def portable(value: Any, root: Path) -> Any:
    """With paths from the project's folder, so that results are the same wherever it lies."""
    if isinstance(value, dict):
        return {key: portable(own, root) for key, own in value.items()}
    if isinstance(value, list):
        return [portable(own, root) for own in value]
    return value.replace(f"{root}{os.sep}", "") if isinstance(value, str) and root.name else value


def _done(task: Task) -> Record:
    if task.version != __version__:
        cause = f"a worker has wingtrace {__version__}, and not {task.version}."
        raise InputError(cause, "Install the same on all machines.")
    if missing := [name for name in task.inputs if not (task.root / name).exists()]:
        remedy = "Workers must see the files under the same paths."
        raise InputError("there is no such file.", remedy, task.root / missing[0])
    # With one thread in numpy's sums, the last digit does not depend on the machine's cores.
    with collecting_warnings() as doubts, threadpool_limits(1, "blas"):
        summary = WORK[task.stage](Given(task))
    summary.pop("warnings", None)
    outputs = [
        *map(Path, summary.pop("written", [])),
        *(task.folder / own for own in _ALSO.get(task.stage, ())),
    ]
    return write_record(
        task, portable(for_json(summary), task.root), portable(doubts, task.root), outputs
    )


def perform(task: Task) -> Record | Failure:
    """Whatever goes wrong is this recording's failure, and not the season's."""
    with _ONE_AT_A_TIME:
        try:
            return _done(task)
        except (InputError, OSError, MemoryError) as error:
            return Failure(str(as_input_error(error)))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{Path(place.filename).name}, line {place.lineno}"
            return Failure(
                f"{error!r} in {where}.\nThis is a fault in wingtrace; please report it."
            )


Outcome = Record | Failure


class Workers(Protocol):
    def submit(self, task: Task) -> Future[Outcome]: ...

    def close(self) -> None:
        """Ends whatever is still running."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Here:
    def submit(self, task: Task) -> Future[Outcome]:
        (future := Future[Outcome]()).set_result(perform(task))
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
    """Each is a pool of its own, so that one that dies takes no other task with it."""

    def __init__(self, count: int) -> None:
        self._threads, self._own, self._lock = ThreadPoolExecutor(count), local(), Lock()
        self._pools: list[tuple[ProcessPoolExecutor, int]] = []
        self._is_closed = False

    def _pool(self) -> ProcessPoolExecutor:
        if not (pool := getattr(self._own, "pool", None)):
            pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _serve_parent)
            self._own.pool = pool
            if hasattr(signal, "pthread_sigmask"):  # inherited, so Ctrl-C spares it while it starts
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            started = pool, pool.submit(os.getpid).result()
            with self._lock:
                self._pools.append(started)
        return pool

    def _run(self, task: Task) -> Outcome:
        for _ in range(2):
            try:
                if not self._is_closed and (pool := self._pool()) and not self._is_closed:
                    return pool.submit(perform, task).result()
            except BrokenProcessPool:
                broken, self._own.pool = self._own.pool, None
                with self._lock:
                    self._pools = [own for own in self._pools if own[0] is not broken]
                broken.shutdown()  # else Python's exit may race its clean-up, and print a traceback
        return Failure(_DIED)

    def submit(self, task: Task) -> Future[Outcome]:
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


class Cluster:
    """Dask gives a task to another worker if its own dies."""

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

    def submit(self, task: Task) -> Future[Outcome]:
        outcome = Future[Outcome]()

        def settle(theirs: Any) -> None:
            try:
                outcome.set_result(theirs.result())
            except self._killed:
                outcome.set_result(Failure(_DIED))
            except BaseException as error:
                remedy = "Check that the cluster is up, and that its workers have wingtrace."
                outcome.set_result(Failure(f"the cluster could not do this ({error!r}).\n{remedy}"))

        # Dask forgets a task once nothing refers to its future, which this thread does.
        theirs = self._client.submit(perform, task, pure=False)
        Thread(target=settle, args=[theirs], daemon=True).start()
        return outcome

    def close(self) -> None:
        self._client.close()
