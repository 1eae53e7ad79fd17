"""Keeping apart the processes that work in one folder.

Each holds the system's lock on an empty file of its own, whose name says who it is. So jobs that
do not clash share a folder, and the file of a killed process is seen to be held by nobody.
"""

import itertools
import os
import platform
import random
import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from wingtrace.core.errors import InputError

_NAME = re.compile(r"\.(?P<job>[a-z]+)\.(?P<process>[0-9]+)\.[0-9]+@(?P<host>.*)\.lock")
_NO_LOCKS = (OSError, NotImplementedError)  # a read-only folder, or a file system without locks
_PAUSE_S = 0.05  # on average, between tries
_SERIALS = itertools.count()


def is_lock(path: Path) -> bool:
    return bool(_NAME.fullmatch(path.name))


@contextmanager
def _holding(path: Path, timeout_s: float) -> Iterator[None]:
    from filelock import FileLock  # slow to import

    try:
        with FileLock(path, timeout=timeout_s, mode=0o666):  # other users must be able to try it
            yield
    except TimeoutError:
        path = Path()  # it is someone else's
        raise
    finally:
        with suppress(OSError):
            path.unlink()


def _is_held(path: Path) -> bool:
    """Trying a lock that nobody holds also removes its file."""
    try:
        with _holding(path, 0):
            return False
    except _NO_LOCKS as error:
        return isinstance(error, TimeoutError)


def _try_locking(stack: ExitStack, own: Path, clashes: Callable[[str], bool]) -> Path | None:
    """Give the lock of a rival, or else hold this one. Of two that start at once, one sees both."""
    with ExitStack() as held, suppress(*_NO_LOCKS):
        held.enter_context(_holding(own, 1))
        for path in own.parent.glob(".*.lock"):
            found = _NAME.fullmatch(path.name)
            if found and path != own and _is_held(path) and clashes(found["job"]):
                return path
        stack.push(held.pop_all())
    return None


@contextmanager
def locking(
    folder: Path, job: str, clashes: Callable[[str], bool], patience_s: float = 0.3
) -> Iterator[None]:
    """Hold a folder for `job`, unless a job that `clashes` holds it for over `patience_s`.

    Where no lock can be had, the block runs without one.
    """
    host = re.sub(r"[^\w.-]", "_", platform.node())[:64]
    own = folder / f".{job}.{os.getpid()}.{next(_SERIALS)}@{host}.lock"
    deadline = time.monotonic() + patience_s
    with ExitStack() as stack:
        while rival := _try_locking(stack, own, clashes):
            if time.monotonic() > deadline and (found := _NAME.fullmatch(rival.name)):
                cause = "wingtrace is at work here: {job}, in process {process} on {host}."
                raise InputError(cause.format_map(found), "Wait for it, or stop it.", folder)
            time.sleep(random.SystemRandom().uniform(0, 2 * _PAUSE_S))  # so that one gets ahead
        yield
