"""Letting long work end in good order on Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Whether Ctrl-C, or a scheduler's SIGTERM, has come. A second one acts as it usually does."""
    asked = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    usual = {kind: signal.getsignal(kind) for kind in (signal.SIGINT, signal.SIGTERM) if is_main}

    def restore() -> None:
        for kind, handler in usual.items():
            signal.signal(kind, signal.SIG_DFL if handler is None else handler)

    def note(*_: object) -> None:
        asked.set()
        restore()

    for kind in usual:
        signal.signal(kind, note)
    try:
        yield asked.is_set
    finally:
        restore()
