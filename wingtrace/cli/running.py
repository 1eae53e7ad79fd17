"""What every command does around its work: progress, warnings, errors and the summary."""

import json
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import typer

from wingtrace.core.errors import InputError, as_input_error, collecting_warnings, warn

Summary = dict[str, Any]
Progress = Callable[[str], None]
_COLLECTED = ContextVar[list[Summary] | None]("collected", default=None)


def _say(text: str, err: bool = False) -> None:
    """Print even a name that the console's code page lacks."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    typer.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=err)


def _complain(kind: str, message: str) -> None:
    indent = " " * (len(kind) + 2)
    _say(f"{kind}: {textwrap.indent(message, indent).lstrip()}", err=True)


@contextmanager
def _progress() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield lambda step: _say(f"{step}...", err=True)
        return
    from rich.console import Console

    with Console(stderr=True).status(
        "Starting (the first run compiles, and takes longer)"
    ) as status:
        yield status.update


@contextmanager
def quietly() -> Iterator[list[Summary]]:
    """Within this, commands add their summaries to the list, and raise and warn as Python does."""
    token = _COLLECTED.set(summaries := list[Summary]())
    try:
        yield summaries
    finally:
        _COLLECTED.reset(token)


def run(
    work: Callable[[Progress], Summary], describe: Callable[[Summary], Iterable[str]], as_json: bool
) -> None:
    from wingtrace.api.result import for_json

    failure, collected = None, _COLLECTED.get()
    with collecting_warnings() as doubts:
        try:
            with _progress() if collected is None else nullcontext(lambda _: None) as progress:
                summary = work(progress)
        except (InputError, OSError, MemoryError) as error:
            failure = as_input_error(error)
    from wingtrace.api.commands import spell_for

    doubts = [spell_for("track", doubt) for doubt in doubts]
    if failure:
        failure.cause, failure.remedy = (
            spell_for("track", t) for t in (failure.cause, failure.remedy)
        )
    if collected is not None:
        for doubt in doubts:
            warn(doubt)
        if failure:
            raise failure
        collected.append(for_json(summary | {"warnings": doubts}))
        return
    if not failure:
        text = json.dumps(for_json(summary | {"warnings": doubts}), indent=2)
        _say(text if as_json else "\n".join(describe(summary)))
    for doubt in doubts:
        _complain("warning", doubt)
    if errors := [str(failure)] if failure else summary.get("errors"):
        for message in errors:
            _complain("error", message)
        raise typer.Exit(2)
    if summary.get("stopped"):
        raise typer.Exit(130)  # as after any Ctrl-C, so that a script does not go on


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    def shown(cell: object) -> str:
        return f"{cell:.2f}".replace("nan", "-") if isinstance(cell, float) else str(cell)

    cells = [list(header), *(list(map(shown, row)) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()


def written(summary: Summary) -> Iterator[str]:
    yield f"Wrote {', '.join(summary['written'])}"
