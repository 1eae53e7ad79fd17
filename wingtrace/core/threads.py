"""Work in other threads, whose warnings reach the caller's result."""

import sys
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from queue import Empty, Queue
from threading import Event, Thread
from typing import TypeVar

T = TypeVar("T")


def thread_pool(workers: int) -> ThreadPoolExecutor:
    """A pool whose threads collect warnings wherever the caller does."""
    context = copy_context()
    return ThreadPoolExecutor(workers, initializer=lambda: [v.set(x) for v, x in context.items()])


def prefetch(items: Iterable[T], depth: int = 8) -> Iterator[T]:
    """The same items, made up to `depth` ahead by a thread that stops when the consumer does."""
    ready: Queue[tuple[T] | BaseException | None] = Queue(max(depth, 1))
    stop = Event()
    thread = Thread(
        target=copy_context().run, args=(_produce, items, ready, stop), name="prefetch", daemon=True
    )
    thread.start()
    try:
        while (message := ready.get()) is not None:
            if isinstance(message, BaseException):
                raise message
            yield message[0]
    finally:
        stop.set()
        # The producer puts at most once more after seeing room, so one free place releases it.
        with suppress(Empty):
            ready.get_nowait()
        if not sys.is_finalizing():  # at exit the thread is frozen and would never be joined
            thread.join()


def _produce(
    items: Iterable[T], ready: Queue[tuple[T] | BaseException | None], stop: Event
) -> None:
    ending: BaseException | None = None
    try:
        iterator = iter(items)
        for item in iterator:
            ready.put((item,))
            if stop.is_set():
                if isinstance(iterator, Generator):
                    iterator.close()
                return
    except BaseException as error:
        ending = error
    if not stop.is_set():
        ready.put(ending)
