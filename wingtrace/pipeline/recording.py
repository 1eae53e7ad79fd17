"""Taking one recording through its stages, redoing only what has changed."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from wingtrace.api import folders, lineage
from wingtrace.api.options.base import Filming
from wingtrace.core.errors import InputError, warn
from wingtrace.core.verdicts import Verdict, mark_warnings
from wingtrace.formats import records
from wingtrace.formats.records import Record, relative_path
from wingtrace.pipeline.project import Project, Recording, list_inputs
from wingtrace.pipeline.stages import RIG, SPLIT_FRAMES, STAGES
from wingtrace.pipeline.tasks import Settings, Task, discard, read_valid_record
from wingtrace.pipeline.workers import NOTICES, Failure, Workers, strip_root

_SIDECARS = ("*[Tt]forms.mat", "*_lenses.txt", "*offsets.*")


def _find_sidecars(root: Path, settings: Settings) -> list[str]:
    """DLTdv's tables come with files of lenses and offsets."""
    tables = [root / path for path in (settings.get("rig", ""), *settings.get("wand", []))]
    folders = {path.parent for path in tables if path.suffix.casefold() in (".csv", ".tsv", ".txt")}
    found = (path for folder in folders for pattern in _SIDECARS for path in folder.glob(pattern))
    return sorted(relative_path(root, path) for path in found)


class _StageError(Exception):
    pass


@dataclass
class Outcome:
    """`records` are those of the stages that are finished, of which some were `done` just now."""

    name: str
    folder: Path
    records: dict[str, Record] = field(default_factory=dict)
    done: list[str] = field(default_factory=list)
    failure: tuple[str, str] | None = None  # the stage, and why

    @cached_property
    def verdicts(self) -> list[Verdict]:
        """Of each stage, once all have run. A rig that was given has that of its calibration."""
        verdicts = list(map(records.extract_verdict, self.records.values()))
        if "track" in self.records and "calibrate" not in self.records:
            return [lineage.read_rig_verdict(self.folder / lineage.RIG), *verdicts]
        return verdicts

    @property
    def warnings(self) -> list[str]:
        return mark_warnings(self.verdicts)


class Pipeline:
    """Gives the workers one recording's tasks, and keeps their records in `outcome`."""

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

    def _gather_settings(self, stage: str) -> Settings:
        """A stage's table, with what it needs to know of the recording and the earlier stages."""
        typed, finished = self._recording.settings, self.outcome.records
        table = dict(typed.get(stage, {}))
        if stage == "calibrate":
            return ({"unit": typed["unit"]} if "unit" in typed else {}) | table
        filming = {key: typed[key] for key in ("videos", *Filming.fields) if key in typed}
        if "calibrate" in finished:
            stated = "origin", "size", "profile", "unit"  # by the new rig
            filming = {k: v for k, v in filming.items() if k not in stated}
            filming["rig"] = relative_path(self._root, self._rig_folder / RIG)
        if "sync" in finished:
            filming["offsets"] = list(map(float, finished["sync"]["summary"]["offsets"].split(",")))
        if stage == "sync":
            return {key: filming[key] for key in ("videos", "fps") if key in filming} | table
        if not STAGES[stage].reads:
            return filming | table
        if "landmarks" in finished:
            table |= {"from": "landmarks"} | (filming if stage == "overlay" else {})
        return table | ({"bouts": True} if stage == "overlay" and "behavior" in finished else {})

    def _make_task(self, stage: str) -> Task:
        settings = self._gather_settings(stage)
        names = [*list_inputs(stage, settings), *_find_sidecars(self._root, settings)]
        inputs = {name: records.fingerprint(self._root / name) for name in names}
        for earlier in STAGES[stage].reads:
            inputs |= {
                relative_path(self._root, self._folder / name): state
                for name, state in self.outcome.records.get(earlier, {}).get("outputs", {}).items()
                if not name.endswith((".html", ".png"))
            }
        folder = self._rig_folder if stage == "calibrate" else self._folder
        return Task(stage, self._root, folder, settings, inputs)

    def _run_tasks(self, tasks: Sequence[Task]) -> list[Record]:
        """Side by side, but for those that were finished before."""
        started: list[Any] = [
            read_valid_record(task) or self._workers.submit(task) for task in tasks
        ]
        results = [each if isinstance(each, dict) else each.result() for each in started]
        for result in results:
            if isinstance(result, Failure):
                raise _StageError(result.message)
        return results

    def _parts_folder(self, stage: str) -> Path:
        return self._folder / f".{stage}-parts"

    def _split(self, task: Task) -> list[Any]:
        """Stretches of time to track, or as many shares of the animals to pose."""
        if task.stage == "pose":
            count = self.outcome.records["track"]["summary"].get("parts", 0)
            return [[index, count] for index in range(count)]
        if task.stage != "track" or not (frames := task.settings.get("split", SPLIT_FRAMES)):
            return []
        cut = replace(
            task, stage="cut", folder=self._parts_folder("track"), extra={"frames": frames}
        )
        parts = list(self._run_tasks([cut])[0]["summary"]["parts"])
        if not parts:  # nothing is worth keeping for a later run
            shutil.rmtree(cut.folder, ignore_errors=True)
        return parts

    def _run_in_parts(self, task: Task) -> Record:
        parts = [
            replace(
                task,
                stage=f"{task.stage}-part",
                folder=self._parts_folder(task.stage) / str(index),
                settings=task.settings | {"part": part},
                extra={"whole": self._folder},
            )
            for index, part in enumerate(self._split(task))
        ]
        done = dict(zip((part.folder for part in parts), self._run_tasks(parts), strict=True))
        return self._run_tasks([replace(task, extra={"parts": done})])[0]

    def _holds_own_work(self, task: Task) -> bool:
        """Whether the stage would outdate what the project cannot make again, or an input."""
        if task.stage not in folders.FOLDER_STAGES:
            return False
        made = {
            output
            for name, record in records.read_records(task.folder).items()
            if records.is_of_project(record)
            for output in (*record["outputs"], f"{records.RECORDS}/{name}.json")
        }
        inputs = {(self._root / n).resolve() for n in list_inputs(task.stage, task.settings)}
        return bool(task.stage == "track" and folders.list_tied_labels(task.folder)) or any(
            name not in made or (task.folder / name).resolve() in inputs
            for name in folders.list_outdated(task.folder, task.stage)
        )

    def _discard_outdated(self, task: Task) -> None:
        """Remove the project's own results, unless the stage is to move them aside with others."""
        stage = task.stage
        rivals = {"track": ["landmarks"], "landmarks": ["track"]}.get(stage, [])
        readers = [name for name, later in STAGES.items() if stage in later.reads]
        if stage == "track":
            folders.refuse_own_rig(task.folder, (self._root / name for name in task.inputs))
        with folders.holding_folder(task.folder, "track" if rivals else stage):
            if not self._holds_own_work(task):
                for stale in (*reversed(readers), *rivals, stage):
                    discard(task.folder, stale)
                folders.refresh_report(task.folder)

    def _run_stage(self, stage: str) -> None:
        task = self._make_task(stage)
        if not (record := read_valid_record(task)):
            # Before anything is discarded: the disk with the videos may only be unplugged.
            if missing := [name for name, state in task.inputs.items() if state is None]:
                cause = "there is no such file, or it cannot be read."
                raise InputError(cause, "Check the path, and its disk.", Path(missing[0]))
            self._progress(f"{self.outcome.name}: {stage}")
            self._discard_outdated(task)
            record = self._run_in_parts(task)
            for notice in record.pop(NOTICES, ()):
                warn(notice)
            self.outcome.done.append(stage)
        shutil.rmtree(self._parts_folder(stage), ignore_errors=True)
        self.outcome.records[stage] = record

    def run(self, stages: Sequence[str]) -> Outcome:
        """Run stages until one of them fails."""
        for stage in stages:
            if self.outcome.failure:
                break
            try:
                self._run_stage(stage)
            except (_StageError, InputError) as error:
                self.outcome.failure = stage, strip_root(str(error), self._root)
        return self.outcome
