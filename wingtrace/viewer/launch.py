"""`view`: a recording shown in a browser, or its 3D scene in a window."""

import webbrowser
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from threading import Thread
from typing import NoReturn, Self

from wingtrace.api.commands import spell_for
from wingtrace.api.options.viewing import ViewOptions
from wingtrace.api.result import Contents, Result, Summary, command
from wingtrace.core.errors import InputError, collecting_warnings, needing_extra, warn
from wingtrace.viewer.routes import Routes
from wingtrace.viewer.server import Server
from wingtrace.viewer.session import Session
from wingtrace.viewer.store import LabelStore


class Viewer(Result):
    """A viewer that `view` has started. It runs until it is closed; `with` closes it too.

    Attributes:
        url: The page's address, which holds its secret token; None for the desktop window.
        labels: The folder in which labels are saved as they are made; None likewise.
    """

    def __init__(self, stack: ExitStack, wait: Callable[[], None], summary: Summary) -> None:
        self._stack, self._wait, self._summary = stack, wait, summary
        self.url: str | None = summary.get("address")
        self.labels = Path(summary["labels"]).absolute() if self.url else None

    def wait(self) -> None:
        """Block until Ctrl-C or until the viewer is closed, and leave it closed."""
        with self, suppress(KeyboardInterrupt):
            self._wait()

    def close(self) -> None:
        """Stop the viewer, and release its videos and its port."""
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def plot(self) -> NoReturn:
        """A viewer has no figure, so this raises InputError."""
        raise InputError("a viewer has no figure.", "`draw_overlay` draws a frame.")

    def _contents(self, path: Path) -> Contents:
        raise InputError("a viewer has nothing to save.", "Labels are saved as they are made.")

    def _summarize(self) -> Summary:
        return self._summary

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        if "address" in summary:
            yield f"Open {summary['address']}"
            yield f"Labels are saved in {summary['labels']}. Ctrl-C stops the server."
        else:
            yield summary["keys"]


def _open_page(stack: ExitStack, options: ViewOptions) -> Viewer:
    # The page shows the warnings too, since nobody looks at the terminal once it is open.
    with collecting_warnings() as warnings:
        store = LabelStore(session := Session(stack, options))
    for warning in warnings:
        warn(warning)
    known = session.tracking.warnings if session.tracking else ()
    shown = [*warnings, *(text for text in known if not text.endswith(tuple(warnings)))]
    routes = Routes(session, store, [spell_for("view", warning) for warning in shown])
    server = stack.enter_context(closing(Server(routes, options.port)))
    if options.browser:  # some browsers keep their caller waiting
        Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
    summary = {"address": server.address, "labels": str(session.labels)}
    return Viewer(stack.pop_all(), server.wait, summary)


def _open_window(stack: ExitStack, options: ViewOptions) -> Viewer:
    try:
        with needing_extra("viz", "`wingtrace view`"):
            from wingtrace.viewer import desktop
    except (ImportError, OSError) as error:
        remedy = "On Debian or Ubuntu, install libusb-1.0-0, libgl1 and libgomp1."
        raise InputError(f"Open3D cannot start ({error}).", remedy) from error
    window = stack.enter_context(closing(desktop.Window(Session(stack, options))))
    return Viewer(stack.pop_all(), window.wait, {"keys": desktop.KEYS})


@command(ViewOptions)
def view(options: ViewOptions) -> Viewer:
    """Start a local page to inspect results, label frames and mend tracks, and return at once.

    viewer = wingtrace.view("dusk")
    viewer.wait()  # in a script; a notebook carries on, and calls viewer.close()
    """
    options.progress("Opening")
    with ExitStack() as stack:
        return (_open_window if options.desktop else _open_page)(stack, options)
