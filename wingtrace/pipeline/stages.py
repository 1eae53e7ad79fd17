"""The table of a project's stages, and how each calls its command.

A stage's keys in project.toml are its command's options. Workers import the library only when
they call it, so that a project is read and checked at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from wingtrace.api.commands import COMMANDS, call
from wingtrace.api.options.base import Filming, Option, Options, option
from wingtrace.api.options.tracking import PoseOptions
from wingtrace.core.errors import InputError
from wingtrace.formats.records import fingerprint, relative_path
from wingtrace.pipeline.tasks import Settings, Task

Summary = dict[str, Any]
RIG, TRACKS, BOUTS = "rig.toml", "tracks.csv", "bouts.csv"
SPLIT_FRAMES = 20_000  # long enough that the overlaps of the parts cost little
_SMALLEST_HEIGHT_PX = 64


def _call_command(task: Task, **overrides: Any) -> Summary:
    """Give the stage's command its settings, its input, and the file to write."""
    stage, settings = STAGES[task.stage], task.settings
    name = stage.choose_command(settings)
    fields = COMMANDS[name].options.fields
    source: Any
    if stage.reads:
        source = task.folder / TRACKS if settings.get("from") == "landmarks" else task.folder
    else:
        source = [task.root / path for path in settings.get("videos") or settings[name.split()[-1]]]
    values = _option_values(task, fields) | {_input_of(fields).name: source}
    if stage.output is not None:
        values["output"] = task.folder / stage.output
    if stage.scores:
        values["scores"] = task.folder / stage.scores if settings.get("scores") else None
    result = call(name, values | overrides)
    return result.summary() | {"warnings": result._own_warnings}  # each stage records its own


def _input_of(fields: Mapping[str, Option]) -> Option:
    """A command's last argument is what it works on."""
    return [field for field in fields.values() if field.argument][-1]


def _option_values(task: Task, fields: Mapping[str, Option]) -> dict[str, Any]:
    """The settings that are among these options, with paths from the project's folder."""
    values = {}
    for name, field in fields.items():
        if isinstance(value := task.settings.get(field.key), bool) and field.kind.is_file:
            continue  # a switch for a file that the stage names itself
        if value is not None:
            paths = [task.root / path for path in field.paths_in(value)]
            values[name] = (paths if field.kind.is_list else paths[0]) if paths else value
    return values


def _columns(*names: str, **renamed: str) -> Callable[[Summary], Summary]:
    keys = {name: name for name in names} | renamed
    return lambda summary: {name: summary[key] for name, key in keys.items() if key in summary}


def _columns_per_behavior(*keys: str) -> Callable[[Summary], Summary]:
    return lambda summary: {
        f"{behavior['name']}_{key}": behavior[key]
        for behavior in summary.get("behaviors", [])
        for key in keys
    }


def _median_columns(summary: Summary) -> Summary:
    medians = summary.get("medians", {})
    return {name: value for name, value in medians.items() if name != "frequency_hz"}


@dataclass(frozen=True)
class Stage:
    """One step of a project.

    Attributes:
        command: What it runs.
        output: The file that it writes in the recording's folder; "" for the folder itself.
        reads: The stages whose results it uses. It is redone whenever one of them is. A stage that
            reads none works on the videos.
        columns: Picks the columns of summary.csv from its command's summary.
        variants: Ends of `command`, of which the one that is also a key of the table is run.
        scores: The file that `scores = true` adds.
        extra_keys: Declares keys that its command lacks, or takes in another form.
        omitted_keys: Options of the command that make no sense in a project.
        unlisted_outputs: What it writes without saying so.
        work: Does a task, and returns its summary.
    """

    command: str
    output: str | None = None
    reads: tuple[str, ...] = ()
    columns: Callable[[Summary], Summary] = lambda _: {}
    variants: tuple[str, ...] = ()
    scores: str = ""
    extra_keys: type[Options] = Options
    omitted_keys: tuple[str, ...] = ()
    unlisted_outputs: tuple[str, ...] = ()
    work: Callable[[Task], Summary] = _call_command

    def choose_command(self, settings: Settings) -> str:
        return " ".join([self.command, *(name for name in self.variants if name in settings)][:2])

    @cached_property
    def keys(self) -> dict[str, Option]:
        """What its table in project.toml may hold."""
        keys = dict[str, Option]()
        for variant in self.variants or [""]:
            fields = COMMANDS[f"{self.command} {variant}".strip()].options.fields
            source = _input_of(fields)
            keys |= {variant: source} if variant else {}
            # A recording's facts stand outside the tables, but a calibration has its own videos.
            omitted = {*self.omitted_keys, *([] if variant else Filming.fields)}
            keys |= {
                field.key: field
                for field in fields.values()
                if not (field is source or field.only or field.writes or field.key in omitted)
            }
        return keys | self.extra_keys.keyed_fields()


def _sync(task: Task) -> Summary:
    if (summary := _call_command(task))["offsets"] is None:
        raise InputError("the videos do not tell their frame rate.", "Give `fps`.")
    return summary


def _overlay(task: Task) -> Summary:
    settings = task.settings
    values: Summary = {
        "bouts": task.folder / BOUTS if settings.get("bouts") else None,
        "height": max(settings["height"], _SMALLEST_HEIGHT_PX) if settings.get("height") else None,
    }
    if settings.get("from") == "landmarks":
        source = _input_of(COMMANDS["overlay"].options.fields).name
        values[source] = [task.root / path for path in settings["videos"]]
        values["tracks"] = [task.folder / TRACKS]
    return _call_command(task, **values)


def _tracking_job(task: Task) -> Any:
    from wingtrace.api.track.opening import Job

    return Job(output=task.folder, **_option_values(task, Job.fields))


def _cut(task: Task) -> Summary:
    from wingtrace.api.track.parts import split_recording

    stretches = split_recording(_tracking_job(task), task.extra["frames"])
    return {"parts": [[stretch.start, stretch.stop] for stretch in stretches]}


def _track_part(task: Task) -> Summary:
    from wingtrace.api.track.run import track_job

    return track_job(_tracking_job(task).replace(stretch=range(*task.settings["part"]))).summary()


def _track(task: Task) -> Summary:
    from wingtrace.api.track.parts import Part, join_stretches

    if not (records := task.extra.get("parts")):
        return _call_command(task)
    parts = [
        Part(range(*record["settings"]["part"]), folder, record["summary"], record["warnings"])
        for folder, record in records.items()
    ]
    return join_stretches(_tracking_job(task), parts) | {"parts": len(parts)}


def _pose_options(task: Task) -> PoseOptions:
    folder = task.extra.get("whole", task.folder)
    return PoseOptions(folder, output=folder, **_option_values(task, PoseOptions.fields))


def _pose_part(task: Task) -> Summary:
    from wingtrace.api.pose import fit_share

    return fit_share(_pose_options(task), tuple(task.settings["part"]), task.folder)


def _pose(task: Task) -> Summary:
    from wingtrace.api.pose import join_shares

    if not (records := task.extra.get("parts")):
        return _call_command(task)
    tracks = task.folder / TRACKS
    if fingerprint(tracks) != task.inputs[relative_path(task.root, tracks)]:
        raise InputError("this changed while it was posed.", "Run the project again.", tracks)
    shares = {folder: record["summary"] for folder, record in records.items()}
    return join_shares(_pose_options(task), shares).summary()


class _SplitKey(Options):
    split: int = option("The length of a part, or 0.", default=0, metavar="FRAMES", ge=0)


class _ScoresKey(Options):
    scores: bool = option("Also write each frame's scores.", default=False)


class _HeightKey(Options):
    height: int = option("Of each panel; 0 for the video's own.", default=0, metavar="PX", ge=0)


_TRACKERS = ("track", "landmarks", "pose")
STAGES = {  # in the order in which they run
    "calibrate": Stage(
        "calibrate",
        RIG,
        columns=_columns(wand_error_percent="held_out_error_percent"),
        variants=("wand", "board"),
    ),
    "sync": Stage("sync", columns=_columns("offsets"), work=_sync),
    "track": Stage(
        "track",
        "",
        columns=_columns(
            "frames", "fps", "tracks", "most_at_once", "median_track_frames", "error_px"
        ),
        extra_keys=_SplitKey,
        work=_track,
    ),
    "landmarks": Stage("landmarks predict", TRACKS, columns=_columns("frames", "points")),
    "pose": Stage(
        "pose",
        reads=("track",),
        columns=_columns("posed", pose_quality="median_quality", wingspan_m="median_wingspan_m"),
        unlisted_outputs=("views/body.toml", "views/pose.json"),
        work=_pose,
    ),
    "wingbeat": Stage(
        "wingbeat",
        "wingbeat.csv",
        _TRACKERS,
        _columns(with_wingbeat="measured", wingbeat_hz="median_frequency_hz"),
    ),
    "kinematics": Stage("kinematics", "kinematics.csv", _TRACKERS, _median_columns),
    "behavior": Stage(
        "behavior predict",
        BOUTS,
        _TRACKERS,
        _columns_per_behavior("bouts", "seconds"),
        scores="scores.csv",
        extra_keys=_ScoresKey,
    ),
    "onsets": Stage(
        "onsets predict",
        "onsets.csv",
        _TRACKERS,
        _columns_per_behavior("onsets"),
        scores="onset_scores.csv",
        extra_keys=_ScoresKey,
    ),
    "overlay": Stage(
        "overlay",
        "overlay.mp4",
        (*_TRACKERS, "behavior"),
        extra_keys=_HeightKey,
        omitted_keys=("tracks", "bouts", "frame"),
        work=_overlay,
    ),
}
# A long recording is tracked and posed in parts, which are tasks of their own.
_PARTS = {
    "cut": ("track", _cut),
    "track-part": ("track", _track_part),
    "pose-part": ("pose", _pose_part),
}


def plan_task(task: Task) -> tuple[str, Callable[[Task], Summary]]:
    """Give the command that a task belongs to, and the function that does it."""
    if task.stage in _PARTS:
        return _PARTS[task.stage]
    stage = STAGES[task.stage]
    return stage.choose_command(task.settings), stage.work
