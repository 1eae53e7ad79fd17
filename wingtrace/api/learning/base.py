"""What the models of landmarks, behaviour, onsets and clips share, and what they return."""

import json
import os
import pkgutil
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Concatenate, ParamSpec, Self, TypeVar

import pandas as pd

from wingtrace.api.commands import spell_for
from wingtrace.api.options.kinds import PathLike
from wingtrace.api.options.learning import ModelOptions
from wingtrace.api.result import Contents, Result, Summary, command
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.files import require_folder, require_separate
from wingtrace.core.state import ModelState
from wingtrace.formats import models
from wingtrace.formats.results import REPORT
from wingtrace.formats.text.files import encode_table
from wingtrace.video.reader import IN_MEMORY, Video

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    import wingtrace as wt

Progress = Callable[[str], None]
Arguments = ParamSpec("Arguments")
Checked = TypeVar("Checked", bound=ModelOptions)
Made = TypeVar("Made", bound=Result)

# By the kind that model.json states. A class is imported only when such a model is read.
_CLASSES = {"landmarks": "Landmark", "behavior": "Behavior", "onsets": "Onset", "clips": "Clip"}


class TrainedModel(Result):
    """A model of any kind: how it is saved, read and described."""

    _kind: ClassVar[str]
    _name = "the model"  # or the folder that it was read from, for titles
    _training: Summary | None = None  # the figures of its training, which are not stored
    method: str
    _targets: Sequence[str]  # the names of what it finds

    def _to_state(self) -> ModelState:
        """The content of model.json and of weights.npz. Its keys are released, and stay."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: ModelState) -> Self:
        raise NotImplementedError

    @staticmethod
    def _describe_training(summary: Summary) -> Iterable[str]:
        raise NotImplementedError

    def _summarize(self) -> Summary:
        stored = {"kind": self._kind, "method": self.method, "finds": list(self._targets)}
        return self._training or stored

    @classmethod
    def _describe(cls, summary: Summary) -> Iterable[str]:
        if "finds" in summary:
            return [f"Finds {listing(summary['finds'])}, by {summary['method']}"]
        return cls._describe_training(summary)

    def save(self, path: PathLike) -> list[Path]:
        """Write the model's folder, which `read_model` opens, and return it in a list.

        Args:
            path: The folder. It must not hold a model of another kind.
        """
        models.require_room_for_model(folder := Path(path), self._kind)
        state = self._to_state()
        models.write_model(folder, self._kind, dict(state.settings), state.arrays)
        self.written = [folder]
        return [folder]


def load_model(source: TrainedModel | Path, kind: str) -> Any:
    """Read a model of this kind from its folder, or check the kind of one in memory."""
    if isinstance(source, TrainedModel):
        if source._kind != kind:
            raise InputError(f"this is a model of {source._kind}, not of {kind}.", "Give another.")
        return source
    state = ModelState(*models.read_model(source, kind))
    model_class = pkgutil.resolve_name(f"wingtrace:{_CLASSES[kind]}Model")
    with blaming(source), models.guard_model_facts():
        model = model_class._from_state(state)
    model._name = str(source)
    if not state.settings.get("finished", True):
        warn(f"the training of {source} was stopped early. Run the same command again to finish.")
    return model


def read_model(
    path: PathLike,
) -> "wt.LandmarkModel | wt.BehaviorModel | wt.OnsetModel | wt.ClipModel":
    """Open a saved model of landmarks, behaviour, onsets or clips.

        bouts = wingtrace.read_model("behavior-model").predict(tracks).table

    Args:
        path: The folder that its `save`, or a `train` command, wrote.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` is a {type(path).__name__}.", "Give the model's folder.")
    folder = Path(path).parent if Path(path).name == models.FACTS else Path(path)
    try:
        kind = str(json.loads((folder / models.FACTS).read_bytes())["kind"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = f"this is not a model: it has no {models.FACTS} that can be read."
        raise InputError(cause, "Give the folder that a model was saved to.", folder) from error
    if kind not in _CLASSES:
        raise InputError(f"models of {kind} are not known.", "Upgrade wingtrace.", folder)
    return load_model(folder, kind)  # type: ignore[no-any-return]


def model_method(
    declared: Callable[Arguments, Checked], kind: str
) -> Callable[[Callable[[Any, Checked], Made]], Callable[Concatenate[Any, ...], Made]]:
    """Like `command`, for `work(self, options)` of a model. The first option is the model.

    So the command line can call the method on the class, with the model's folder.
    """

    def decorate(work: Callable[[Any, Checked], Made]) -> Callable[..., Made]:
        @wraps(work)
        def on_model(options: Checked) -> Made:
            names = ["output", *(name for name, field in options.fields.items() if field.writes)]
            require_separate({name: getattr(options, name) for name in names})
            return work(load_model(options.model, kind), options)

        return command(declared)(on_model)

    return decorate


def name_source(source: object, kind: str, number: int) -> Path:
    """Its file; or for an object in memory a name such as <recording 2>, to stand in messages."""
    path = source.path if isinstance(source, Video) else source
    return path if isinstance(path, Path) and path != IN_MEMORY else Path(f"<{kind} {number}>")


class TableResult(Result):
    """A result that is saved as one table, and on request as others beside it."""

    _summary: Summary

    def _summarize(self) -> Summary:
        return self._summary

    def _encode(self, name: str, path: Path) -> bytes | None:
        """The file that the option of this name asks for; None if it has no such table."""
        raise NotImplementedError

    def _save_tables(self, **given: PathLike | None) -> list[Path]:
        paths = {name: Path(path) for name, path in given.items() if path is not None}
        require_separate(paths)
        contents = {}
        for name, path in paths.items():
            if (data := self._encode(name, path)) is None:
                raise InputError(f"this result has no table for `{name}`.", "Leave it out.")
            contents[path] = data
        return self._write(contents)


class Prediction(TableResult):
    """What a model of behaviour, of onsets or of clips found, from its `predict`.

    Attributes:
        table: A DataFrame with a row for each bout (behavior, start, stop, score), each onset
            (behavior, frame, score) or each clip (clip, behavior, score). With several animals,
            bouts and onsets also have a track.
        scores: A DataFrame with each behaviour's score in each frame; None for clips.
    """

    def __init__(self, table: pd.DataFrame, scores: pd.DataFrame | None, summary: Summary) -> None:
        self.table, self.scores, self._summary = table, scores, summary

    def _encode(self, name: str, path: Path) -> bytes | None:
        table = {"output": self.table, "scores": self.scores}.get(name)
        return None if table is None else encode_table(table, path)

    def plot(self) -> "Figure":
        """Draw each behaviour's score over time, or for clips how many each behaviour has."""
        from wingtrace.render import behavior_reports, plots  # matplotlib is slow to import

        if self.scores is None:
            return plots.plot_bars(self.table["behavior"].value_counts().to_frame("clips"))
        return behavior_reports.plot_predictions(self.table, self.scores)

    def save(
        self, path: PathLike, scores: PathLike | None = None, boris: PathLike | None = None
    ) -> list[Path]:
        """Write `table`, and return the files.

        Args:
            path: Its file, as .csv or .parquet.
            scores: A file for `scores`.
            boris: A file for the bouts as BORIS's events.
        """
        return self._save_tables(output=path, boris=boris, scores=scores)


class Evaluation(Result):
    """How well a model, a method or another rater agrees with the labels.

    `save` writes the report into a folder, and `summary()` has every figure.

    Attributes:
        table: A DataFrame with the figures of each behaviour or landmark.
        errors: For landmarks only, a DataFrame with the error of each label.
    """

    _kind: ClassVar[str]

    def __init__(self, summary: Summary, caveats: Sequence[str]) -> None:
        """`caveats` say why the figures may be too good. They warn, and head the report."""
        for caveat in caveats:
            warn(caveat)
        self._summary = summary
        self._caveats = [spell_for(f"{self._kind} evaluate", caveat) for caveat in caveats]
        rows = summary["landmarks" if self._kind == "landmarks" else "behaviors"]
        self.table = pd.DataFrame(
            {key: value for key, value in row.items() if not isinstance(value, list | dict)}
            for row in rows
        )

    def _summarize(self) -> Summary:
        return self._summary

    def _report(self) -> str:
        raise NotImplementedError

    def _contents(self, path: Path) -> Contents:
        return {report_path(path): self._report()}


def report_path(given: Path) -> Path:
    """Where an evaluation goes: the .html file that is named, or into the folder."""
    if given.suffix == ".html":
        return given
    require_folder(given, "the report, or a .html file")
    return given / REPORT
