"""Each stage as the work of its command. Only the worker that needs a library imports it."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wingtrace.core import choices
from wingtrace.core.errors import InputError
from wingtrace.pipeline.keys import CLEAREST, FILES
from wingtrace.pipeline.project import RIG
from wingtrace.pipeline.records import Task

if TYPE_CHECKING:
    from wingtrace.api.track.opening import Job

Summary = dict[str, Any]
TRACKS, BOUTS = "tracks.csv", "bouts.csv"


class Given:
    """A task's settings, in the types that the commands take."""

    def __init__(self, task: Task) -> None:
        self.task, self.folder, self.get = task, task.folder, task.settings.get

    def path(self, key: str) -> Path:
        return self.task.root / str(self.task.settings[key])

    def paths(self, key: str) -> list[Path]:
        return [self.task.root / own for own in self.get(key, [])]

    def choice(self, key: str, options: type[choices.Choice]) -> choices.Choice | None:
        return options(self.task.settings[key]) if key in self.task.settings else None

    @property
    def body(self) -> str | Path:
        own = self.get("body", "bat")
        return self.path("body") if own in self.task.inputs else str(own)

    @property
    def results(self) -> Path:
        return self.folder / TRACKS if self.get("from") == "landmarks" else self.folder


def _command(name: str, given: Given, *arguments: Any, **more: Any) -> Summary:
    from wingtrace.api.commands import run_command

    values = {
        k: v
        for k, v in given.task.settings.items()
        if k not in ("videos", "model", "wand", "board", "from", "split", "part")
    }
    for key in set(values) & set(FILES) - {"body"}:
        values[key] = given.paths(key) if isinstance(values[key], list) else given.path(key)
    for key in {"size", "charuco", "checker"} & set(values):
        pairs = values[key] if key == "size" else [values[key]]
        values[key] = ",".join(f"{w}x{h}" for w, h in pairs)
    if "bones" in values:
        values["bones"] = [":".join(bone) for bone in values["bones"]]
    if "body" in values:
        values["body"] = given.body
    summary = run_command(name, *arguments, **values | more)
    del summary["warnings"]
    return summary


def _calibrate(given: Given) -> Summary:
    kind = "board" if given.get("board") else "wand"
    unused = dict.fromkeys(("fps", "origin", "size") if kind == "board" else ())
    return _command(
        f"calibrate {kind}", given, *given.paths(kind), output=given.folder / RIG, **unused
    )


def _sync(given: Given) -> Summary:
    summary = _command("sync", given, *given.paths("videos"))
    if summary["offsets"] is None:
        raise InputError("the videos do not tell their frame rate.", "Give fps.")
    return summary


def _track_job(given: Given) -> "Job":
    from wingtrace.api.track.opening import Job

    values = {k: v for k, v in given.task.settings.items() if k in Job.fields}
    for key in set(values) & set(FILES):
        values[key] = given.paths(key) if isinstance(values[key], list) else given.path(key)
    return Job(output=given.folder, **values)


def _track(given: Given) -> Summary:
    from wingtrace.api.track import parts

    if not (done := given.task.extra.get("parts")):
        return _command("track", given, *given.paths("videos"), output=given.folder)
    joined = [
        parts.Part(range(*own["settings"]["part"]), folder, own["summary"], own["warnings"])
        for folder, own in done.items()
    ]
    return parts.join_stretches(_track_job(given), joined) | {"parts": len(joined)}


def _cut(given: Given) -> Summary:
    from wingtrace.api.track.parts import stretches_of

    stretches = stretches_of(_track_job(given), given.task.extra["frames"])
    return {"parts": [[own.start, own.stop] for own in stretches]}


def _track_part(given: Given) -> Summary:
    from wingtrace.api.track.run import track_job

    return track_job(_track_job(given).replace(stretch=range(*given.get("part", [])))).summary()


def _pose_job(given: Given, folder: Path) -> Any:
    from wingtrace.api.options.tracking import PoseOptions

    values = {k: v for k, v in given.task.settings.items() if k in PoseOptions.fields}
    return PoseOptions(folder, **values).replace(body=given.body, output=folder)


def _pose(given: Given) -> Summary:
    from wingtrace.api.pose import join_shares

    if done := given.task.extra.get("parts"):
        shares = {folder: own["summary"] for folder, own in done.items()}
        return join_shares(_pose_job(given, given.folder), shares).summary()
    return _command("pose", given, given.folder)


def _pose_part(given: Given) -> Summary:
    from wingtrace.api.pose import fit_share

    share = tuple(given.get("part", (0, 1)))
    return fit_share(_pose_job(given, given.task.extra["whole"]), share, given.folder)


def _landmarks(given: Given) -> Summary:
    arguments = given.path("model"), *given.paths("videos")
    return _command("landmarks predict", given, *arguments, output=given.folder / TRACKS, size=None)


def _wingbeat(given: Given) -> Summary:
    return _command("wingbeat", given, given.results, output=given.folder / "wingbeat.csv")


def _kinematics(given: Given) -> Summary:
    return _command("kinematics", given, given.results, output=given.folder / "kinematics.csv")


def _behavior(given: Given) -> Summary:
    scores = given.folder / "scores.csv" if given.get("scores") else None
    arguments = given.path("model"), given.results
    return _command(
        "behavior predict", given, *arguments, output=given.folder / BOUTS, scores=scores
    )


def _onsets(given: Given) -> Summary:
    scores = given.folder / "onset_scores.csv" if given.get("scores") else None
    arguments, output = (given.path("model"), given.results), given.folder / "onsets.csv"
    return _command("onsets predict", given, *arguments, output=output, scores=scores)


def _clearest(folder: Path) -> int | None:
    """The animal that is seen largest for longest, or without a pose just longest."""
    from wingtrace.formats import points, pose, results

    if results.has_pose(folder) and len(posed := pose.read_pose(folder / results.POSE)):
        return int(posed.groupby("track")["span_px"].sum().idxmax())
    lengths = points.read_tracks(folder / TRACKS).table.groupby("track").size()
    return int(lengths.idxmax()) if len(lengths) else None


def _overlay(given: Given) -> Summary:
    bouts = given.folder / BOUTS if given.get("bouts") else None
    follow = _clearest(given.folder) if given.get("follow") == CLEAREST else given.get("follow")
    inputs, tracks = [given.folder], None
    if given.get("from") == "landmarks":
        inputs, tracks = given.paths("videos"), [given.results]
    height = max(given.get("height", 0), 64) if given.get("height") else None
    more = {"tracks": tracks, "bouts": bouts, "follow": follow, "height": height, "size": None}
    output = given.folder / "overlay.mp4"
    return _command("overlay", given, *inputs, output=output, **more) | {"followed": follow}


WORK: dict[str, Callable[[Given], Summary]] = {
    "calibrate": _calibrate,
    "sync": _sync,
    "cut": _cut,
    "track-part": _track_part,
    "track": _track,
    "landmarks": _landmarks,
    "pose-part": _pose_part,
    "pose": _pose,
    "wingbeat": _wingbeat,
    "kinematics": _kinematics,
    "behavior": _behavior,
    "onsets": _onsets,
    "overlay": _overlay,
}
