"""What every command's result offers, and how a command becomes a public function."""

import difflib
import inspect
import math
import os
import shlex
import subprocess
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

from wingtrace.api.commands import COMMANDS
from wingtrace.api.folders import Update, plan_update
from wingtrace.api.lineage import (
    Lineage,
    find_lineage,
    gathering_sources,
    join_lineages,
    note_source,
    read_rig_verdict,
    spelling_of,
)
from wingtrace.api.options.base import Options
from wingtrace.api.options.kinds import PathLike, type_hint
from wingtrace.core.checks import Check, record_checks
from wingtrace.core.errors import Collected, InputError, collecting_warnings, listing, warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.core.verdicts import Verdict, carry_forward, heading_reports, mark_warnings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Summary = dict[str, Any]
Contents = Mapping[Path, str | bytes]
Arguments = ParamSpec("Arguments")
Checked = TypeVar("Checked", bound=Options)
Made = TypeVar("Made", bound="Result")
Save = TypeVar("Save", bound=Callable[..., list[Path]])
_STAGES = {"mend": "track", "behavior predict": "behavior", "onsets predict": "onsets"}


@contextmanager
def _passing_on_findings() -> Iterator[Collected]:
    """Collect the warnings and checks of the block, and give them to the caller afterwards."""
    try:
        with collecting_warnings() as found:
            yield found
    finally:
        for warning in found:
            warn(warning, stacklevel=5)
    record_checks(found.checks.values())


def _finish(update: Update, result: "Result", more: Sequence[str] = ()) -> list[str]:
    """Write the record of a result that has been saved, and tell what was moved aside for it."""
    if not update.has_begun:
        return []
    lineage = result._lineage.with_verdicts(Verdict(update.stage, more))
    own = next(verdict for verdict in lineage.verdicts if verdict.stage == update.stage)
    own = own.spelled(update.shorten_paths)
    update.finish({"summary": {"checks": for_json(own.check_rows())}, "warnings": own.warnings})
    result._lineage = result._place(result._lineage)
    return update.notices


@contextmanager
def saving(result: "Result", path: Path) -> Iterator[None]:
    """Save a result in the block. In a folder of tracks, that is an `Update` of its stage."""
    stage, lineage = result._stage, result._lineage
    update = plan_update(stage, path, lineage, adds_to_report=False)
    earlier = [verdict for verdict in lineage.verdicts if verdict.stage != stage]
    with _passing_on_findings() as found, gathering_sources([lineage]) as sources:
        record_checks(result._checks)
        with update.applying(sources, result._inputs) if update else nullcontext() as applied:
            with heading_reports(spelling_of(stage), earlier, result._own_warnings):
                yield
            if update and applied is update:
                found += _finish(update, result, found)
    for source in sources[1:]:  # which a result has read only now
        note_source(source)


def _recorded(save: Save) -> Save:
    @wraps(save)
    def recorded(self: "Result", path: PathLike, *arguments: Any, **keywords: Any) -> Any:
        with saving(self, Path(path)):
            return save(self, path, *arguments, **keywords)

    return cast(Save, recorded)


class Result:
    """What a function of wingtrace returns. `print` shows what its command would print.

    Attributes:
        warnings: Sentences that say why the result may not be trusted; empty if nothing does.
            Those of the stages that it was made from start with the stage's name.
        checks: A DataFrame of what was measured to judge it, beside what is acceptable.
        written: The files that it was last saved to.
    """

    warnings: Sequence[str] = ()
    written: Sequence[Path] = ()
    _stage = ""  # that made it
    _lineage = Lineage()
    _own_warnings: Sequence[str] = ()
    _checks: Sequence[Check] = ()
    _inputs: Sequence[Path] = ()  # which saving must not replace
    _warnings_as: Callable[[Iterable[str]], Sequence[str]] = list  # a tuple where one was released

    def __init_subclass__(cls) -> None:
        if "save" in vars(cls):
            cls.save = _recorded(cls.save)  # type: ignore[method-assign]

    def _place(self, lineage: Lineage) -> Lineage:
        """Its lineage, with where its tracks lie if it has its own."""
        return lineage

    def _conclude(self, source: Lineage, warnings: Iterable[str], checks: Iterable[Check]) -> None:
        """Take its own findings, and the doubts about what it was made from."""
        self._own_warnings, self._checks = list(dict.fromkeys(warnings)), list(checks)
        own = Verdict(self._stage, self._own_warnings, self._checks)
        self._lineage = self._place(source.with_verdicts(own))
        carried = mark_warnings(carry_forward(source.verdicts, self._own_warnings))
        self.warnings = self._warnings_as([*self._own_warnings, *carried])

    def _check_rows(self) -> list[dict[str, Any]]:
        return Verdict(self._stage, checks=self._checks).check_rows()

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

        return pd.DataFrame(self._check_rows(), columns=[*Check("", 0).as_row(), "stage"])

    def summary(self) -> Summary:
        """The main figures, as `--json` prints them."""
        common = {"written": list(map(str, self.written)), "warnings": list(self.warnings)}
        checks = {"checks": self._check_rows()}
        return dict(for_json(self._summarize() | common | checks))

    def plot(self) -> "Figure":
        """Draw the result on a new matplotlib Figure, which is neither shown nor saved."""
        raise NotImplementedError

    @_recorded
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
            with _passing_on_findings() as found:
                return _compute_and_save(work, options, found)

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


def _name_stage(work: Callable[..., Any], options: Options) -> str:
    for name, (kind, function) in COMMANDS.items():
        if isinstance(options, kind) and function.rpartition(".")[2] == work.__name__:
            return _STAGES.get(name, name)
    return work.__name__


def _trace_inputs(options: Options) -> Iterator[Lineage]:
    """The lineages of the results, the folders and the rig that a command is given."""
    for name, field in options.fields.items():
        given = getattr(options, name)
        for value in given if isinstance(given, list) else [given]:
            if name == "rig":
                yield Lineage([read_rig_verdict(value)])
            elif isinstance(value, Result) and name != "model":
                yield value._lineage
            elif isinstance(value, Path) and not field.writes and (found := find_lineage(value)):
                yield found


def _compute_and_save(work: Callable[[Checked], Made], options: Checked, found: Collected) -> Made:
    paths = {n: getattr(options, n) for n, field in options.fields.items() if field.writes}
    output, others = paths.pop("output", None), {n: path for n, path in paths.items() if path}
    if others and not output:
        raise InputError(f"`{next(iter(others))}` needs `output`.", "Give both, or neither.")
    inputs = [path.absolute() for path in options.files(written=False) if path.is_file()]
    refuse_overwriting(options.files(written=True), inputs)  # before the work, which may be long
    stage = _name_stage(work, options)
    is_answer = stage.startswith("calibrate")  # to the doubts about the rig and tracks it was given
    with gathering_sources(list(_trace_inputs(options))) as sources:
        source = Lineage() if is_answer else join_lineages(sources)
        update = output and plan_update(stage, output, source, stage == "wingbeat")
        with update.applying(sources, inputs) if update else nullcontext() as applied:
            with heading_reports(spelling_of(stage), source.verdicts):
                result = work(options)
            result._stage, result._inputs, kept = stage, [*result._inputs, *inputs], result.warnings
            source = Lineage() if is_answer else join_lineages(sources)
            result._conclude(source, [*found, *kept], found.checks.values())
            if output and not result.written:
                result.save(output, **others)  # which may find more
                source = Lineage() if is_answer else join_lineages(sources)
                result._conclude(source, [*found, *kept], found.checks.values())
            if update and applied is update and (notices := _finish(update, result)):
                found += notices
                result.warnings = result._warnings_as([*notices, *result.warnings])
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
