"""What every command's result offers, and how a command becomes a public function."""

import difflib
import inspect
import math
import os
import shlex
import subprocess
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

from wingtrace.api.options.base import Options
from wingtrace.api.options.kinds import PathLike, type_hint
from wingtrace.core.checks import Check, record_checks
from wingtrace.core.errors import InputError, collecting_warnings, listing, warn
from wingtrace.core.files import refuse_overwriting, write_together

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Summary = dict[str, Any]
Contents = Mapping[Path, str | bytes]
Arguments = ParamSpec("Arguments")
Checked = TypeVar("Checked", bound=Options)
Made = TypeVar("Made", bound="Result")


class Result:
    """What a function of wingtrace returns. `print` shows what its command would print.

    Attributes:
        warnings: Sentences that say why the result may not be trusted; empty if nothing does.
        checks: A DataFrame of what was measured to judge it, beside what is acceptable.
        written: The files that it was last saved to.
    """

    warnings: Sequence[str] = ()
    written: Sequence[Path] = ()
    _checks: Sequence[Check] = ()
    _inputs: Sequence[Path] = ()  # which saving must not replace
    _warnings_as: Callable[[Iterable[str]], Sequence[str]] = list  # a tuple where one was released

    @staticmethod
    def _describe(summary: Summary) -> Iterable[str]:
        """The lines that its command prints. The first is also the repr."""
        raise NotImplementedError

    def _summarize(self) -> Summary:
        raise NotImplementedError

    def _contents(self, path: Path) -> Contents:
        """What to write to each file. A result that streams overrides `save` instead."""
        raise NotImplementedError

    def _write(self, contents: Contents) -> list[Path]:
        refuse_overwriting(contents, self._inputs)
        write_together(contents)
        self.written = list(contents)
        return list(contents)

    @property
    def checks(self) -> "pd.DataFrame":
        import pandas as pd  # slow to import

        columns = list(Check("", 0).as_row())
        return pd.DataFrame([check.as_row() for check in self._checks], columns=columns)

    def summary(self) -> Summary:
        """The main figures, as `--json` prints them."""
        common = {"written": list(map(str, self.written)), "warnings": list(self.warnings)}
        checks = {"checks": [check.as_row() for check in self._checks]}
        return dict(for_json(self._summarize() | common | checks))

    def plot(self) -> "Figure":
        """Draw the result on a new matplotlib Figure, which is neither shown nor saved."""
        raise NotImplementedError

    def save(self, path: PathLike) -> list[Path]:
        """Write the files that the command writes, and return their paths.

        Args:
            path: The file or folder that `output` would name.
        """
        return self._write(self._contents(Path(path)))

    def __str__(self) -> str:
        lines = self._describe(self._summarize())
        return "\n".join([*lines, *describe_written(self.written)])

    def __repr__(self) -> str:
        count = len(self.warnings)
        warned = f"; {count} warning{'s' * (count > 1)}" * bool(count)
        first = next(iter(self._describe(self._summarize())), "")
        name = next(kind.__name__ for kind in type(self).__mro__ if kind.__name__[0] != "_")
        return f"<{name}: {first}{warned}>"


def _document(function: Callable[..., Any], options: type[Options]) -> None:
    """Give the function the signature of its options, and a docstring that lists them."""
    fields = [field for field in options.fields.values() if field.only != "command"]
    kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    hints = {field.name: type_hint(field.annotation) for field in fields}
    shown = {name: getattr(hint, "__forward_arg__", hint) for name, hint in hints.items()}
    parameters = [
        inspect.Parameter(f.name, kinds[f.kw_only], default=f.default, annotation=shown[f.name])
        for f in fields
    ]
    returned = function.__annotations__["return"]
    function.__signature__ = inspect.Signature(parameters, return_annotation=returned)  # type: ignore[attr-defined]
    function.__annotations__ = hints | {"return": returned}
    lines = (
        textwrap.fill(f"{f.name}: {f.help} {f.python}", 92, subsequent_indent="    ")
        for f in fields
    )
    arguments = textwrap.indent("\n".join(lines), "    ")
    function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\nArgs:\n{arguments}"


def command(
    declared: Callable[Arguments, Checked],
) -> Callable[[Callable[[Checked], Made]], Callable[Arguments, Made]]:
    """Turn `work(options)` into a public function whose arguments are the declared options.

    The function checks them, gathers the warnings into the result, and saves that if `output`
    is given and the work has not streamed it there already.
    """
    kind = cast(type[Checked], declared)

    def decorate(work: Callable[[Checked], Made]) -> Callable[Arguments, Made]:
        @wraps(work)
        def function(*arguments: Any, **keywords: Any) -> Made:
            _refuse_unknown(work.__name__, keywords, kind)
            options = kind(**inspect.signature(function).bind(*arguments, **keywords).arguments)
            try:
                with collecting_warnings() as warnings:
                    result = _compute_and_save(work, options)
            finally:
                for warning in warnings:
                    warn(warning, stacklevel=3)
            result._checks = list(warnings.checks.values())
            record_checks(result._checks)
            result.warnings = result._warnings_as(dict.fromkeys([*warnings, *result.warnings]))
            return result

        _document(function, kind)
        return function

    return decorate


def _refuse_unknown(function: str, keywords: Iterable[str], options: type[Options]) -> None:
    names = [name for name, field in options.fields.items() if field.only != "command"]
    for unknown in (keyword for keyword in keywords if keyword not in names):
        flagged = [name for name in names if options.fields[name].key == unknown]
        close = flagged or difflib.get_close_matches(unknown, names, 1)
        hint = f"Did you mean '{close[0]}'?" if close else f"It has {listing(names, 40)}."
        raise TypeError(f"{function}() has no argument '{unknown}'. {hint}")


def _compute_and_save(work: Callable[[Checked], Made], options: Checked) -> Made:
    paths = {n: getattr(options, n) for n, field in options.fields.items() if field.writes}
    output, others = paths.pop("output", None), {n: path for n, path in paths.items() if path}
    if others and not output:
        raise InputError(f"`{next(iter(others))}` needs `output`.", "Give both, or neither.")
    inputs = [path.absolute() for path in options.files(written=False) if path.is_file()]
    refuse_overwriting(options.files(written=True), inputs)  # before the work, which may be long
    result = work(options)
    result._inputs = [*result._inputs, *inputs]
    if output and not result.written:
        result.save(output, **others)
    return result


def for_json(value: Any) -> Any:
    """The value with None for NaN, which JSON lacks."""
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    """The lines of a table with aligned columns."""

    def shown(cell: object) -> str:
        return f"{cell:.2f}".replace("nan", "-") if isinstance(cell, float) else str(cell)

    cells = [list(header), *(list(map(shown, row)) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()


def describe_written(paths: Sequence[object]) -> list[str]:
    return [f"Wrote {', '.join(map(str, paths))}"] if paths else []


def command_line(*words: object) -> str:
    """A command that a user can paste."""
    texts = ["wingtrace", *map(str, words)]
    return subprocess.list2cmdline(texts) if os.name == "nt" else shlex.join(texts)
