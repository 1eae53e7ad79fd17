"""Each stage as the work of its command. Only the worker that needs a library imports it."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wingtrace.core import choices
from wingtrace.core.choices import LONE_VIEW_DEG, LONGEST_GAP, Origin
from wingtrace.core.errors import InputError
from wingtrace.pipeline.keys import CLEAREST
from wingtrace.pipeline.project import RIG
from wingtrace.pipeline.records import Task

if TYPE_CHECKING:
    from wingtrace.api.behavior.recordings import RecordingFiles
    from wingtrace.api.pose import PoseJob
    from wingtrace.api.track.inputs import RigFile
    from wingtrace.api.track.job import Job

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
    def sizes(self) -> list[tuple[int, int]]:
        return [(width, height) for width, height in self.get("size", [])]

    @property
    def rig(self) -> "RigFile | None":
        from wingtrace.api.track.inputs import RigFile

        if not self.get("rig"):
            return None
        return RigFile(
            self.path("rig"), self.choice("origin", Origin), self.sizes, self.paths("profile")
        )

    @property
    def filming(self) -> tuple[Any, ...]:
        """The rig, rate, names, offsets and rotations, in the order that all jobs take them."""
        return (
            self.rig,
            self.get("fps"),
            self.get("cameras", []),
            self.get("offsets", []),
            self.get("rotate", [0]),
        )

    @property
    def body(self) -> str | Path:
        own = self.get("body", "bat")
        return self.path("body") if own in self.task.inputs else str(own)

    @property
    def results(self) -> Path:
        return self.folder / TRACKS if self.get("from") == "landmarks" else self.folder

    @property
    def recording(self) -> "RecordingFiles":
        from wingtrace.api.behavior.recordings import RecordingFiles

        return RecordingFiles([self.results])


def _calibrate(given: Given) -> Summary:
    from wingtrace.api.calibrate.clicked import WandFiles, calibrate_wand_files, videos_among
    from wingtrace.api.calibrate.clicks import Optics

    terms = given.get("lens_terms") and [
        own for own in given.get("lens_terms", []) if own != "none"
    ]
    optics = Optics(
        given.paths("profile"),
        given.sizes,
        given.choice("origin", Origin),
        given.get("cameras", []),
        terms,
    )
    output, fisheye, offsets = (
        given.folder / RIG,
        given.get("fisheye", False),
        given.get("offsets", []),
    )
    if given.get("board"):
        from wingtrace.api.calibrate.board import calibrate_board_files
        from wingtrace.api.calibrate.filmed import Filmed
        from wingtrace.calib.board.detection import pattern_of

        pattern = pattern_of(
            *map(given.get, ("charuco", "checker", "square", "marker", "dictionary"))
        )
        return calibrate_board_files(
            Filmed(given.paths("board"), optics, offsets), pattern, output, fisheye=fisheye
        )
    wand = given.paths("wand")
    aligned: Any = {
        own: given.path(own) for own in ("axes", "plumb", "plane", "throw") if given.get(own)
    }
    files = WandFiles(
        wand[0],
        given.get("length"),
        given.paths("background"),
        aligned,
        given.get("fps"),
        videos_among(wand),
        given.choice("ends", choices.Ends),
        offsets,
    )
    return calibrate_wand_files(files, optics, output, fisheye=fisheye)


def _sync(given: Given) -> Summary:
    from wingtrace.api.sync import sync_files

    summary = sync_files(
        given.paths("videos"),
        given.choice("by", choices.Cue),
        given.get("fps"),
        given.get("minutes", 10.0),
    )
    if summary["offsets"] is None:
        raise InputError("the videos do not tell their frame rate.", "Give fps.")
    return summary


def _track_job(given: Given) -> "Job":
    from wingtrace.api.track.job import Job

    rig, fps, cameras, offsets, rotate = given.filming
    looks = given.choice("animals", choices.Shade), given.get("top_view", False)
    return Job(
        given.paths("videos"),
        given.folder,
        rig,
        fps,
        cameras,
        offsets,
        rotate,
        *looks,
        given.get("max_gap", LONGEST_GAP),
        start=given.get("start", 0),
        stop=given.get("stop"),
        regions=given.paths("regions"),
        background=given.paths("background"),
        sensitivity=given.get("sensitivity", 1.0),
    )


def _track(given: Given) -> Summary:
    from wingtrace.api.track import parts, run

    if not (done := given.task.extra.get("parts")):
        return run.track_files(_track_job(given))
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
    from wingtrace.api.track.parts import track_stretch

    return track_stretch(_track_job(given), range(*given.get("part", [])), given.folder)


def _pose_job(given: Given, folder: Path) -> "PoseJob":
    from wingtrace.api.pose import PoseJob

    method = given.choice("method", choices.PoseMethod) or choices.PoseMethod.REFINE
    view_deg, share = given.get("view_angle", LONE_VIEW_DEG), tuple(given.get("part", (0, 1)))
    return PoseJob(
        folder, given.body, method, given.get("wingspan"), view_deg=view_deg, share=share
    )


def _pose(given: Given) -> Summary:
    from wingtrace.api.pose import join_shares, pose_files

    job = _pose_job(given, given.folder)
    if done := given.task.extra.get("parts"):
        return join_shares(job, {folder: own["summary"] for folder, own in done.items()})
    return pose_files(job)


def _pose_part(given: Given) -> Summary:
    from wingtrace.api.pose import pose_share

    return pose_share(_pose_job(given, given.task.extra["whole"]), given.folder)


def _landmarks(given: Given) -> Summary:
    from wingtrace.api.footage import Cameras
    from wingtrace.api.landmarks.predict import PredictJob, predict_files

    cameras, least = Cameras(given.paths("videos"), *given.filming), given.get("min_confidence")
    return predict_files(
        PredictJob(
            given.path("model"), cameras, given.folder / TRACKS, least, given.get("smooth", False)
        )
    )


def _wingbeat(given: Given) -> Summary:
    from wingtrace.api.wingbeat import BeatJob, wingbeat_files

    method = given.choice("method", choices.BeatMethod)
    return wingbeat_files(
        BeatJob(given.results, given.folder / "wingbeat.csv", method, body=given.body)
    )


def _kinematics(given: Given) -> Summary:
    from wingtrace.api.kinematics import Job, kinematics_files

    roles = {
        own: given.get(own, "")
        for own in ("center", "head", "tail", "left_tip", "right_tip")
        if given.get(own)
    }
    output, least = given.folder / "kinematics.csv", given.get("min_confidence", 0.5)
    return kinematics_files(
        Job(given.results, output, smooth_s=given.get("smooth"), min_confidence=least, roles=roles)
    )


def _behavior(given: Given) -> Summary:
    from wingtrace.api.behavior.predict import PredictJob, predict_files

    scores = given.folder / "scores.csv" if given.get("scores") else None
    return predict_files(
        PredictJob(given.path("model"), given.recording, given.folder / BOUTS, None, scores)
    )


def _onsets(given: Given) -> Summary:
    from wingtrace.api.onsets.run import PredictJob, predict_files

    scores = given.folder / "onset_scores.csv" if given.get("scores") else None
    return predict_files(
        PredictJob(
            given.path("model"),
            given.recording,
            given.folder / "onsets.csv",
            scores,
            given.get("threshold"),
        )
    )


def _clearest(folder: Path) -> int | None:
    """The animal that is seen largest for longest, or without a pose just longest."""
    from wingtrace.formats import points, pose, results

    if results.has_pose(folder) and len(posed := pose.read_pose(folder / results.POSE)):
        return int(posed.groupby("track")["span_px"].sum().idxmax())
    lengths = points.read_tracks(folder / TRACKS).table.groupby("track").size()
    return int(lengths.idxmax()) if len(lengths) else None


def _overlay(given: Given) -> Summary:
    from wingtrace.api.overlay import Footage, Look, overlay_files

    bouts = given.folder / BOUTS if given.get("bouts") else None
    footage = Footage([given.folder], bouts=bouts)
    if given.get("from") == "landmarks":
        rig, fps, cameras, offsets, rotate = given.filming
        footage = Footage(
            given.paths("videos"), [given.results], rig, fps, cameras, offsets, rotate, bouts=bouts
        )
    follow = _clearest(given.folder) if given.get("follow") == CLEAREST else given.get("follow")
    look = Look(
        given.get("start"),
        given.get("stop"),
        follow,
        trail=given.get("trail", Look.trail),
        bones=[(one, other) for one, other in given.get("bones", [])],
        height_px=given.get("height") and max(given.get("height", 0), 64),
        play_fps=given.get("play_fps"),
        shaded=given.get("shaded", False),
    )
    return overlay_files(footage, given.folder / "overlay.mp4", look) | {"followed": follow}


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
