"""What a result was made from: which tracks, and what the earlier stages said of them."""

import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from wingtrace.api.commands import COMMANDS, spell_for
from wingtrace.core.errors import InputError
from wingtrace.core.verdicts import Verdict, merge_verdicts
from wingtrace.formats import records
from wingtrace.formats.records import Record

RECORDING, REPORT, TRACKS, RIG = "recording.json", "report.html", "tracks.csv", "views/rig.toml"
# The stages that a folder of tracks keeps records of, with their usual files; the main one first.
STAGE_FILES = {
    "track": (TRACKS, "rejected.csv", "animals.csv", RECORDING, REPORT, RIG),
    "pose": ("pose.csv", "keypoints.csv", "pose.png", "views/body.toml", "views/pose.json"),
    "wingbeat": ("wingbeat.csv", "wingbeat_frames.csv"),
    "kinematics": ("kinematics.csv", "kinematics_beats.csv"),
    "behavior": ("bouts.csv", "scores.csv"),
    "onsets": ("onsets.csv", "onset_scores.csv"),
    "overlay": ("overlay.mp4",),
    "convert": (),
}
FILES = "files"  # stands in the place of a stage, for what has happened to a folder since
_COMMANDS = {"behavior": "behavior predict", "onsets": "onsets predict"}
_STALE = f"{TRACKS} has been changed since this was made from it. Run it again."
_SOURCES = ContextVar[list["Lineage"] | None]("sources", default=None)


@dataclass(frozen=True)
class Lineage:
    """It is small, so that a result need not keep its inputs in memory.

    Attributes:
        verdicts: Of each stage, down to the result's own.
        folder: Where its tracks lie, with the `states` of the stages that were read there.
        sums: What tells its tracks from others, if they are in memory.
        videos: The fingerprint of each camera's, when it was tracked.
    """

    verdicts: Sequence[Verdict] = ()
    folder: Path | None = None
    states: Mapping[str, Any] = field(default_factory=dict)
    sums: Sequence[float] = ()
    videos: Mapping[str, str | None] = field(default_factory=dict)

    def lying_in(self, folder: Path, *stages: str) -> "Lineage":
        states = {stage: _read_state(folder, stage) for stage in stages}
        return replace(self, folder=folder.resolve(), states=states, sums=())

    def with_verdicts(self, *verdicts: Verdict) -> "Lineage":
        return replace(self, verdicts=merge_verdicts([*self.verdicts, *verdicts]))

    def find_changed_stage(self) -> str | None:
        folder, states = self.folder, self.states.items()
        if not folder or not any((folder / name).exists() for name in (RECORDING, TRACKS)):
            return None  # what has been read of a folder that is gone is still of one piece
        return next((stage for stage, state in states if _read_state(folder, stage) != state), None)

    def require_current(self) -> None:
        if stage := self.find_changed_stage():
            cause = f"`wingtrace {stage}` has run here since this result was read or made."
            raise InputError(cause, "Start again from the folder, as it is now.", self.folder)


def _read_state(folder: Path, stage: str) -> Any:
    """What changes when a stage makes another result, but not when a user edits it."""
    outputs = (records.read_record(folder, stage) or {}).get("outputs", {})
    return {name: state for name, state in outputs.items() if name != REPORT}


def join_lineages(lineages: Sequence[Lineage]) -> Lineage:
    """The first one with tracks says which those are. With several folders, each is named."""
    first = next((each for each in lineages if each.folder or each.sums), Lineage())
    has_many = len({each.folder for each in lineages} - {None}) > 1
    verdicts = merge_verdicts(
        replace(verdict, stage=f"{each.folder.name}, {verdict.stage}")
        if has_many and each.folder and verdict.stage
        else verdict
        for each in lineages
        for verdict in each.verdicts
    )
    same = [each for each in reversed(lineages) if each.folder == first.folder]
    states = {stage: state for each in same for stage, state in each.states.items()}
    return replace(first, verdicts=verdicts, states=states)


@contextmanager
def gathering_sources(given: Sequence[Lineage] = ()) -> Iterator[list[Lineage]]:
    """Give a list of these, to which `note_source` adds."""
    token = _SOURCES.set(sources := list(given))
    try:
        yield sources
    finally:
        _SOURCES.reset(token)


def note_source(lineage: Lineage) -> None:
    """Say that the result which is being made also comes from this."""
    if (sources := _SOURCES.get()) is not None:
        sources.append(lineage)


def spelling_of(stage: str) -> Callable[[str], str]:
    """What turns the arguments in a stage's messages into its command's flags."""
    name = _COMMANDS.get(stage, stage)
    return partial(spell_for, name if name in COMMANDS else "track")


def read_rig_verdict(rig: Any) -> Verdict:
    """The warnings that a `Rig`, or its rig.toml, has kept from its calibration."""
    metadata, warnings = getattr(rig, "metadata", {}), list[str]()
    with suppress(OSError, ValueError, AttributeError, TypeError):  # its reader will say why
        if isinstance(rig, Path) and rig.suffix.casefold() == ".toml":
            metadata = tomllib.loads(rig.read_text("utf-8-sig")).get("metadata", {})
        for key in ("fit", "refined"):
            warnings += [str(text) for text in metadata.get(key, {}).get("warnings", ()) if text]
    # That a camera had moved is what `calibrate refine` has put right.
    doubts = (text for text in warnings if " has moved, or was wrong in the rig" not in text)
    return Verdict("calibrate", list(dict.fromkeys(doubts)))


def locate_videos(folder: Path) -> dict[str, Path]:
    from wingtrace.formats.results import read_recording  # pandas is slow to import

    with suppress(InputError):
        sources = read_recording(folder).sources
        return {each.name: folder / each.path for each in sources if each.is_video and each.path}
    return {}


def check_video(camera: str, path: Path, tracked: str | None) -> list[str]:
    """Warn if a video is not the one that was `tracked`. One that is missing is another matter."""
    if not tracked or records.glance_at_video(path) in (tracked, None):
        return []
    return [_describe_replaced(camera, path)]


def _describe_replaced(camera: str, path: Path) -> str:
    return (
        f"{path.name} is not the video of {camera} that was tracked. Unless it has the same "
        "frames, put that one back or run `wingtrace track` again."
    )


def _check_videos(folder: Path, record: Record) -> Iterator[str]:
    for camera, path in locate_videos(folder).items() if record else ():
        if "videos" in record:
            yield from check_video(camera, path, record["videos"].get(camera))
            continue
        # A project of an older release has them among its inputs, by their paths from its own.
        known = [s for name, s in record.get("inputs", {}).items() if Path(name).name == path.name]
        if known and records.fingerprint(path) not in (*known, None):
            yield _describe_replaced(camera, path)


def _check_files(folder: Path, record: Record) -> Verdict:
    checks = records.check_tables(folder)
    return Verdict(FILES, [*(c.warning for c in checks), *_check_videos(folder, record)], checks)


def _read_unrecorded(folder: Path, stage: str) -> Verdict:
    """Older releases kept the warnings of `track` in its report, and no others."""
    from wingtrace.render.verdict import parse_track_warnings

    with suppress(OSError):
        if stage == "track":
            html = (folder / REPORT).read_text("utf-8", "replace")
            return Verdict(stage, parse_track_warnings(html))
    return Verdict(stage, is_known=False)


def _is_present(folder: Path, record: Record) -> bool:
    """Whether any of its results is left."""
    names = [name for name in record["outputs"] if not re.match(f"views/|{REPORT}$", name)]
    return not names or any((folder / name).exists() for name in names)


def read_verdicts(
    folder: Path, stored: Mapping[str, Record] | None = None, spelled: bool = False
) -> list[Verdict]:
    """What every stage found whose results the folder holds, and what has befallen its files."""
    stored = records.read_records(folder) if stored is None else stored
    verdicts = [read_rig_verdict(folder / RIG)]
    changes = _check_files(folder, stored.get("track", {}))
    tracks = None if changes.checks else records.fingerprint(folder / TRACKS)  # a cut is no edit
    for stage, files in STAGE_FILES.items():
        if stage not in stored and stage in ("track", "pose", "wingbeat", "kinematics"):
            verdicts += [_read_unrecorded(folder, stage)] if (folder / files[0]).exists() else []
        for name, record in sorted(stored.items()):
            if record["stage"] == stage and _is_present(folder, record):
                verdict = records.extract_verdict(record)
                if spelled and not records.is_of_project(record):  # which has its keys already
                    verdict = verdict.spelled(spelling_of(stage))
                title = stage if name == stage else f"{stage} ({name.partition('-')[2]})"
                is_stale = tracks and record.get("tracks", tracks) != tracks
                warnings = [*verdict.warnings, *[_STALE] * bool(is_stale)]
                verdicts.append(replace(verdict, stage=title, warnings=warnings))
    if spelled:
        verdicts[0] = verdicts[0].spelled(spelling_of("calibrate wand"))
    return [*verdicts, changes]


def read_lineage(folder: Path, *stages: str, verdicts: Sequence[Verdict] | None = None) -> Lineage:
    """Of the results of these stages. `verdicts` are the folder's, if they have been read."""
    lineage = Lineage().lying_in(folder, *stages)
    verdicts = read_verdicts(folder) if verdicts is None else verdicts
    wanted = [verdict for verdict in verdicts if verdict.stage in ("calibrate", *stages, FILES)]
    videos = (records.read_record(folder, "track") or {}).get("videos", {})
    return replace(lineage, verdicts=wanted, videos=videos)


def find_lineage(path: Path) -> Lineage | None:
    """Of a folder of tracks, or of one of its tables."""
    with suppress(OSError):
        if (path / RECORDING).is_file():
            return read_lineage(path, "track")
        if (stage := records.TABLES.get(path.name)) and (path.parent / RECORDING).is_file():
            return read_lineage(path.parent, "track", stage)
    return None
