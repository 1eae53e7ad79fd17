"""The two ways to show a recording. Each imports its libraries before any file is read."""

import webbrowser
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from threading import Thread
from typing import Any

from wingtrace.core.errors import InputError, collecting_warnings, warn
from wingtrace.viewer.contents import ViewJob, open_contents

# Opens the job. Gives what shows it until the user stops, and a summary.
Show = Callable[[ExitStack, ViewJob], tuple[Callable[[], None], dict[str, Any]]]


@contextmanager
def _noting(notes: list[str]) -> Iterator[None]:
    """For the page, since nobody looks at the terminal once that is open."""
    with collecting_warnings() as doubts:
        yield
    for doubt in doubts:
        warn(doubt)
    notes += doubts


def in_browser(port: int, opens: bool) -> Show:
    from wingtrace.viewer.answers import Answers
    from wingtrace.viewer.server import Server
    from wingtrace.viewer.store import Store

    def show(stack: ExitStack, job: ViewJob) -> tuple[Callable[[], None], dict[str, Any]]:
        with _noting(notes := list[str]()):
            store = Store(contents := open_contents(stack, job))
        server = Server(Answers(contents, store, notes), port)
        if opens:  # some browsers keep their caller waiting
            Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
        return server.run, {"address": server.address, "labels": str(store.folder)}

    return show


def in_window() -> Show:
    try:
        from wingtrace.viewer import desktop
    except ModuleNotFoundError:
        raise
    except (ImportError, OSError) as error:
        remedy = "On Debian or Ubuntu, install libusb-1.0-0, libgl1 and libgomp1."
        raise InputError(f"Open3D cannot start ({error}).", remedy) from error

    def show(stack: ExitStack, job: ViewJob) -> tuple[Callable[[], None], dict[str, Any]]:
        return desktop.Window(open_contents(stack, job)).run, {"keys": desktop.KEYS}

    return show
