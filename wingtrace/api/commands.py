"""The table of commands, and calling one by its name."""

import pkgutil
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from wingtrace.api.options import calibration, flight, learning, projects, tracking, viewing
from wingtrace.api.options.base import Option, Options, respell
from wingtrace.api.options.kinds import SWITCH
from wingtrace.core.errors import InputError, as_input_error, collecting_warnings, listing, warn

if TYPE_CHECKING:
    from wingtrace.api.result import Result


class Command(NamedTuple):
    """`function` is its name in the public API, which is imported only when the command runs."""

    options: type[Options]
    function: str


COMMANDS = {
    "demo": Command(projects.DemoOptions, "run_demo"),
    "run": Command(projects.RunOptions, "run_project"),
    "calibrate wand": Command(calibration.WandOptions, "calibrate_wand"),
    "calibrate dlt": Command(calibration.DltOptions, "calibrate_dlt"),
    "calibrate board": Command(calibration.BoardOptions, "calibrate_board"),
    "calibrate refine": Command(calibration.RefineOptions, "refine_rig"),
    "sync": Command(calibration.SyncOptions, "sync_videos"),
    "triangulate": Command(calibration.TriangulateOptions, "triangulate"),
    "track": Command(tracking.TrackOptions, "track"),
    "pose": Command(tracking.PoseOptions, "fit_pose"),
    "landmarks suggest": Command(learning.SuggestOptions, "suggest_frames"),
    "landmarks train": Command(learning.TrainLandmarksOptions, "train_landmarks"),
    "landmarks predict": Command(learning.PredictLandmarksOptions, "LandmarkModel.predict"),
    "landmarks evaluate": Command(learning.EvaluateLandmarksOptions, "LandmarkModel.evaluate"),
    "wingbeat": Command(flight.WingbeatOptions, "measure_wingbeat"),
    "kinematics": Command(flight.KinematicsOptions, "measure_kinematics"),
    "behavior train": Command(learning.TrainBehaviorOptions, "train_behavior"),
    "behavior predict": Command(learning.PredictBehaviorOptions, "BehaviorModel.predict"),
    "behavior evaluate": Command(learning.EvaluateBehaviorOptions, "evaluate_behavior"),
    "onsets train": Command(learning.TrainOnsetsOptions, "train_onsets"),
    "onsets predict": Command(learning.PredictOnsetsOptions, "OnsetModel.predict"),
    "onsets evaluate": Command(learning.EvaluateOnsetsOptions, "evaluate_onsets"),
    "clips train": Command(learning.TrainClipsOptions, "train_clips"),
    "clips predict": Command(learning.PredictClipsOptions, "ClipModel.predict"),
    "clips evaluate": Command(learning.EvaluateClipsOptions, "evaluate_clips"),
    "overlay": Command(viewing.OverlayOptions, "draw_overlay"),
    "view": Command(viewing.ViewOptions, "view"),
    "mend": Command(tracking.MendOptions, "mend_tracks"),
    "convert": Command(viewing.ConvertOptions, "convert"),
}


def call(name: str, values: Mapping[str, Any]) -> "Result":
    """Call a command's function as the command line does, which always writes its results."""
    declared, function = COMMANDS[name]
    given = {key: field.command_default for key, field in declared.fields.items()}
    given |= {key: value for key, value in values.items() if value is not None}
    options = declared(**given)
    if "output" in given and given["output"] is None:
        options = options.replace(output=options.default_output())
    function, keywords = options.as_call(function)
    result: Result = pkgutil.resolve_name(f"wingtrace:{function}")(**keywords)
    return result


def spell_for(name: str, message: str, as_keys: bool = False) -> str:
    """A message in the words of a command's flags; it may also name those of other commands."""
    if name in ("run", "demo"):  # they pass on messages in the words of project.toml
        return respell(message, COMMANDS[name].options.fields)
    others = (field for command in COMMANDS.values() for field in command.options.fields.values())
    fields = {field.name: field for field in others if not (field.argument or field.only)}
    return respell(message, fields | COMMANDS[name].options.fields, as_keys)


def _place_arguments(fields: list[Option], arguments: tuple[str | Path, ...]) -> dict[str, Any]:
    """The one that can be repeated takes what the others leave."""
    values, rest = dict[str, Any](), list(arguments)
    for place, field in enumerate(fields):
        count = max(len(rest) - len(fields[place + 1 :]), 1) if field.kind.repeats else 1
        taken, rest = rest[:count], rest[count:]
        if taken:
            values[field.name] = taken if field.kind.repeats else taken[0]
    if rest:
        raise InputError(f"there is an argument too many: {rest[0]}.", "Give options by name.")
    return values


def _as_typed(field: Option, value: Any) -> Any:
    """The value as the command line would get it."""
    if field.kind is SWITCH:
        return bool(value)
    words = list(map(str, value if isinstance(value, list | tuple) else [value]))
    return words if field.kind.repeats else ",".join(words)


def run_command(name: str, *arguments: str | Path, **options: Any) -> dict[str, Any]:
    """Do what `wingtrace NAME ARGUMENTS --OPTIONS` does, and return the summary of `--json`.

    It writes the command's files, and prints nothing. Bad input raises InputError.

        wingtrace.run_command("calibrate dlt", "clicks.csv", world="frame.csv", size="640x512")

    Args:
        name: The command, such as "track" or "landmarks train"; any but "view".
        arguments: The paths that it takes without a flag.
        options: Named as its flags, with _ for -. Give a list for one that is repeated or has
            commas, and True or False for a switch; None leaves it out.
    """
    known = [command for command in COMMANDS if command != "view"]  # which never ends by itself
    if (name := " ".join(name.split())) not in known:
        raise InputError(f"'{name}' is no command to call.", f"There are {listing(known, 40)}.")
    fields = [field for field in COMMANDS[name].options.fields.values() if field.only != "python"]
    values = _place_arguments([field for field in fields if field.argument], arguments)
    flagged = {field.key: field for field in fields if not field.argument}
    for key, value in options.items():
        if field := flagged.get(key.replace("-", "_")):
            values[field.name] = None if value is None else _as_typed(field, value)
        elif value is not None and key != "json":
            raise InputError(f"there is no option {key}.", f"There are {listing(flagged, 40)}.")
    try:
        with collecting_warnings() as warnings:
            result = call(name, values)
            warnings += result._own_warnings  # those of earlier stages were given then
    except (InputError, OSError, MemoryError) as error:
        failure = as_input_error(error)
        failure.cause, failure.remedy = (
            spell_for(name, t) for t in (failure.cause, failure.remedy)
        )
        raise failure from None
    finally:
        spelled = [spell_for(name, warning) for warning in dict.fromkeys(warnings)]
        for warning in spelled:
            warn(warning)
    every = dict.fromkeys([*spelled, *(spell_for(name, text) for text in result.warnings)])
    summary: dict[str, Any] = result.summary() | {"warnings": list(every)}
    for row in summary["checks"]:
        row["warning"] = spell_for(name, row["warning"])
    if summary.get("stopped"):
        raise KeyboardInterrupt  # which a training has caught
    return summary
