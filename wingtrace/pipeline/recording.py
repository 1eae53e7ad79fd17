"""One recording through its stages, redoing only what has changed."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from wingtrace.core.errors import InputError
from wingtrace.pipeline import records
from wingtrace.pipeline.keys import Settings
from wingtrace.pipeline.project import RIG, Project, Recording, files_in
from wingtrace.pipeline.records import Record, Task
from wingtrace.pipeline.workers import Failure, Workers, portable

SPLIT_FRAMES = 20_000
_FILMING = ("videos", "rig", "fps", "cameras", "offsets", "rotate", "origin", "size", "profile")
_SOURCES = ("track", "landmarks", "pose")
# The stages whose results each one reads. It is redone whenever one of them is.
_READS = {
    "pose": ("track",),
    "wingbeat": _SOURCES,
    "kinematics": _SOURCES,
    "behavior": _SOURCES,
    "onsets": _SOURCES,
    "overlay": (*_SOURCES, "behavior"),
}
_BESIDE = ("*[Tt]forms.mat", "*_lenses.txt", "*offsets.*")


def _read_beside(root: Path, settings: Settings) -> list[str]:
    """DLTdv's tables come with files of lenses and offsets."""
    tables = [root / own for own in (settings.get("rig", ""), *settings.get("wand", []))]
    folders = {own.parent for own in tables if own.suffix.casefold() in (".csv", ".tsv", ".txt")}
    found = (path for folder in folders for pattern in _BESIDE for path in folder.glob(pattern))
    return sorted(records.seen_from(root, path) for path in found)


class StageError(Exception):
    pass


@dataclass
class Outcome:
    """`records` are those of the stages that are finished, of which some were `done` just now."""

    name: str
    folder: Path
    records: dict[str, Record] = field(default_factory=dict)
    done: list[str] = field(default_factory=list)
    failure: tuple[str, str] | None = None  # the stage, and why


class Pipeline:
    def __init__(
        self,
        project: Project,
        recording: Recording,
        workers: Workers,
        progress: Callable[[str], None],
    ) -> None:
        self._root, self._recording, self._workers = project.root, recording, workers
        self._progress, self._folder = progress, recording.folder
        self._rig_folder = project.output if recording.shares_calibration else recording.folder
        self.outcome = Outcome(recording.name, recording.folder)

    def _settings(self, stage: str) -> Settings:
        given, finished = self._recording.settings, self.outcome.records
        own = dict(given.get(stage, {}))
        if stage == "calibrate":
            return own
        filming = {key: given[key] for key in _FILMING if key in given}
        if "calibrate" in finished:
            filming = {
                key: own for key, own in filming.items() if key not in ("origin", "size", "profile")
            }
            filming["rig"] = records.seen_from(self._root, self._rig_folder / RIG)
        if "sync" in finished:
            filming["offsets"] = [
                float(own) for own in finished["sync"]["summary"]["offsets"].split(",")
            ]
        if stage == "sync":
            return {key: filming[key] for key in ("videos", "fps") if key in filming} | own
        if stage in ("track", "landmarks"):
            return filming | own
        if "landmarks" in finished:
            own |= {"from": "landmarks"} | (filming if stage == "overlay" else {})
        return own | ({"bouts": True} if stage == "overlay" and "behavior" in finished else {})

    def _task(self, stage: str) -> Task:
        settings = self._settings(stage)
        names = [*files_in(settings), *_read_beside(self._root, settings)]
        inputs = {name: records.fingerprint(self._root / name) for name in names}
        for earlier in (own for own in _READS.get(stage, ()) if own in self.outcome.records):
            outputs = self.outcome.records[earlier]["outputs"].items()
            inputs |= {
                records.seen_from(self._root, self._folder / name): own
                for name, own in outputs
                if not name.endswith((".html", ".png"))
            }
        return Task(
            stage,
            self._root,
            self._rig_folder if stage == "calibrate" else self._folder,
            settings,
            inputs,
        )

    def _all(self, tasks: Sequence[Task]) -> list[Record]:
        """Side by side, but for those that were finished before."""
        known = list(map(records.still_holds, tasks))
        futures = [
            None if own else self._workers.submit(task)
            for task, own in zip(tasks, known, strict=True)
        ]
        outcomes: list[Any] = [
            future.result() if future else own for future, own in zip(futures, known, strict=True)
        ]
        for failure in (own for own in outcomes if isinstance(own, Failure)):
            raise StageError(failure.message)
        return outcomes

    def _parts_of(self, stage: str) -> Path:
        return self._folder / f".{stage}-parts"

    def _parts(self, task: Task) -> list[Any]:
        """Stretches of time to track, or as many shares of the animals to pose."""
        if task.stage == "pose":
            count = self.outcome.records["track"]["summary"].get("parts", 0)
            return [[index, count] for index in range(count)]
        if task.stage != "track" or not (frames := task.settings.get("split", SPLIT_FRAMES)):
            return []
        cutting = replace(
            task, stage="cut", folder=self._parts_of(task.stage), extra={"frames": frames}
        )
        parts = list(self._all([cutting])[0]["summary"]["parts"])
        if not parts:  # nothing is worth keeping for a later run
            shutil.rmtree(cutting.folder, ignore_errors=True)
        return parts

    def _made(self, task: Task) -> Record:
        parts = [
            replace(
                task,
                stage=f"{task.stage}-part",
                folder=self._parts_of(task.stage) / str(index),
                settings=task.settings | {"part": part},
                extra={"whole": self._folder},
            )
            for index, part in enumerate(self._parts(task))
        ]
        done = dict(zip((own.folder for own in parts), self._all(parts), strict=True))
        return self._all([replace(task, extra={"parts": done})])[0]

    def _stage(self, stage: str) -> None:
        task = self._task(stage)
        if not (record := records.still_holds(task)):
            # Before anything is discarded: the disk with the videos may only be unplugged.
            if missing := [name for name, state in task.inputs.items() if state is None]:
                cause = "there is no such file, or it cannot be read."
                raise InputError(cause, "Check the path, and its disk.", Path(missing[0]))
            self._progress(f"{self.outcome.name}: {stage}")
            rivals = {"track": ["landmarks"], "landmarks": ["track"]}.get(stage, [])
            readers = [later for later, read in _READS.items() if stage in read]
            for stale in (*reversed(readers), *rivals, stage):
                records.discard(task.folder, stale)
            record = self._made(task)
            self.outcome.done.append(stage)
        shutil.rmtree(self._parts_of(stage), ignore_errors=True)
        self.outcome.records[stage] = record

    def run(self, stages: Sequence[str]) -> Outcome:
        """Until one of them fails."""
        for stage in stages:
            if self.outcome.failure:
                break
            try:
                self._stage(stage)
            except (StageError, InputError) as error:
                self.outcome.failure = stage, portable(str(error), self._root)
        return self.outcome
