"""Every command, called from Python."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from typer.main import get_command

from wingtrace.cli import running
from wingtrace.core.errors import InputError, listing


def _command_called(name: str) -> Any:
    from wingtrace.cli.app import app

    command: Any = get_command(app)
    for word in [*name.split(), None]:
        known = getattr(command, "commands", {})
        if word in known and word != "view":  # which serves until it is stopped
            command = known[word]
        elif word or known:
            others = listing((own for own in known if own != "view"), 30)
            raise InputError(
                f"'{name}' is no command to call.", f"There are {others}." * bool(known)
            )
    return command


def _words(command: Any, keyword: str, value: Any) -> Iterator[str]:
    options = {flag: own for own in command.params for flag in own.opts if flag.startswith("--")}
    if (flag := f"--{keyword.replace('_', '-')}") not in options:
        known = (own[2:].replace("-", "_") for own in options)
        raise InputError(f"there is no option {keyword}.", f"There are {listing(known, 40)}.")
    values = list(value) if isinstance(value, list | tuple) else [value]
    if options[flag].is_flag:
        yield from [flag] if value else options[flag].secondary_opts
    elif options[flag].multiple:
        yield from (f"{flag}={own}" for own in values)
    else:
        yield f"{flag}={','.join(map(str, values))}"


def run_command(name: str, *arguments: str | Path, **options: Any) -> dict[str, Any]:
    """Do what `wingtrace NAME ARGUMENTS --OPTIONS` does, and return the summary of `--json`.

    An option is named as on the command line, with _ for -, and `output` for -o. Give a list for
    one that is repeated or has commas, and True or False for a switch; None leaves it out.
    Nothing is printed: bad input raises InputError, and doubts are DataWarnings.
    """
    command = _command_called(name)
    given = (own for own in options.items() if own[1] is not None)
    words = [word for keyword, value in given for word in _words(command, keyword, value)]
    with running.quietly() as summaries:
        try:
            command.main([*words, "--", *map(str, arguments)], name, standalone_mode=False)
        except Exception as error:
            # Where the parser's errors are defined depends on typer's version.
            if not hasattr(error, "format_message"):
                raise
            raise InputError(error.format_message(), f"See `wingtrace {name} --help`.") from None
    if not summaries or summaries[0].get("stopped"):
        raise KeyboardInterrupt  # which the parser, or a training, has caught
    return summaries[0]
