"""The `wingtrace` command, built from the table of commands and their options."""

import gc
import inspect
import json
import signal
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any

import typer

from wingtrace.api.commands import COMMANDS, call, spell_for
from wingtrace.api.options.base import REQUIRED, Option, respell
from wingtrace.api.options.kinds import SWITCH
from wingtrace.core.errors import InputError, as_input_error, collecting_warnings
from wingtrace.core.verdicts import Verdict, parse_check
from wingtrace.core.version import __version__

_GROUPS = {
    "calibrate": "Find the cameras' lenses and positions.",
    "landmarks": "Learn landmarks from labelled frames, and find them.",
    "behavior": "Learn behaviours from labelled bouts, and detect them.",
    "onsets": "Learn at which frame an action starts, and find it.",
    "clips": "Learn to name the behaviour in short clips.",
}
_FAILED, _INTERRUPTED = 2, 130  # exit codes; the shell's own after Ctrl-C, so that scripts stop


def _say(text: str, err: bool = False) -> None:
    """Print even a name that the console's code page lacks."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    typer.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=err)


def _complain(kind: str, messages: list[str]) -> None:
    for message in messages:
        _say(f"{kind}: {textwrap.indent(message, ' ' * (len(kind) + 2)).lstrip()}", err=True)


@contextmanager
def _showing_progress() -> Iterator[Callable[[str], None]]:
    if not sys.stderr.isatty():
        yield lambda step: _say(f"{step}...", err=True)
        return
    from rich.console import Console

    with Console(stderr=True).status("Starting (the first run compiles, and takes longer)") as line:
        yield line.update


def _run(name: str, as_json: bool, values: dict[str, Any]) -> None:
    """Call the command's function, and print its result, warnings and errors."""
    result, spell, summary = None, partial(spell_for, name), dict[str, Any]()
    with collecting_warnings() as warnings:
        try:
            with _showing_progress() as progress:
                result = call(name, values | {"progress": progress})
            warnings += result.warnings
            summary = result.summary()
        except (InputError, OSError, MemoryError) as error:
            summary["errors"] = [str(as_input_error(error))]
    summary["warnings"] = list(map(spell, dict.fromkeys(warnings)))
    for row in (checks := summary.get("checks", [])):
        row["warning"] = spell(row["warning"])
    if result is not None:
        _say(json.dumps(summary, indent=2) if as_json else spell(str(result)))
    verdict = Verdict(name, summary["warnings"], list(map(parse_check, checks)))
    _complain("repaired", verdict.repairs)
    _complain("warning", verdict.doubts)
    errors = summary.get("errors", [])
    _complain("error", list(map(spell, errors)))
    if errors or summary.get("stopped"):
        raise typer.Exit(_FAILED if errors else _INTERRUPTED)
    if wait := getattr(result, "wait", None):  # the viewer serves until it is stopped
        wait()


def _make_parameter(field: Option, fields: dict[str, Option]) -> inspect.Parameter:
    """typer passes the texts on as they were typed, and the option checks them."""
    default = field.default if field.command_default is None else field.command_default
    text = respell(field.help, fields)
    if default not in (REQUIRED, None, ()) and field.kind is not SWITCH and "Default" not in text:
        text += f" Default: {default}."
    form: Any = bool if field.kind is SWITCH else list[str] if field.kind.repeats else str
    if field.argument:
        parser = typer.Argument(metavar=field.argument, help=text, show_default=False)
    else:
        names = ["/".join(field.flags), *["-o"] * (field.name == "output")]
        metavar = field.metavar or field.kind.metavar or None
        parser = typer.Option(*names, metavar=metavar, help=text, show_default=False)
    return inspect.Parameter(
        field.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=REQUIRED if default is REQUIRED else None,
        annotation=Annotated[form | None, parser],
    )


def _add_command(group: typer.Typer, name: str) -> None:
    def run(as_json: bool, **values: Any) -> None:
        _run(name, as_json, values)

    options = COMMANDS[name].options
    fields = [field for field in options.fields.values() if field.only != "python"]
    as_json = Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")]
    parameters = [
        *(_make_parameter(field, options.fields) for field in fields),
        inspect.Parameter(
            "as_json", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=as_json
        ),
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    text = inspect.getdoc(options) or ""
    group.command(name.split()[-1], help=text, short_help=text.partition("\n")[0])(run)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"wingtrace {__version__}")
        raise typer.Exit


def _wingtrace(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """From multi-camera video of flying animals to 3D paths, pose and wingbeat."""


def _build_app() -> typer.Typer:
    top = typer.Typer(
        callback=_wingtrace,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    groups = {name: typer.Typer(no_args_is_help=True, help=text) for name, text in _GROUPS.items()}
    for name, group in groups.items():
        top.add_typer(group, name=name)
    for name in COMMANDS:
        _add_command(groups.get(name.split()[0], top), name)
    return top


app = _build_app()


def _exit_on_signal(number: int, _frame: object) -> None:
    """Unwind, so that no partial file stays. A second signal ends the process at once."""
    signal.signal(number, signal.SIG_DFL)
    sys.exit(128 + number)


def main() -> None:
    for name in ("SIGTERM", "SIGHUP"):  # from `kill`, a scheduler, or a terminal that is closed
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _exit_on_signal)
    gc.set_threshold(100_000)  # importing and compiling make millions of objects that all stay
    app(prog_name="wingtrace")
