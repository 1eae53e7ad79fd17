"""Changing a folder of tracks so that it never mixes two results.

An `Update` holds the folder's lock while a stage works. Just before the stage's first file takes
its place, all that this outdates is moved aside; then the stage's record and the report's verdict
are written.
"""

import filecmp
import itertools
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path

from wingtrace.api.lineage import (
    RECORDING,
    REPORT,
    RIG,
    STAGE_FILES,
    TRACKS,
    Lineage,
    join_lineages,
    locate_videos,
    read_verdicts,
)
from wingtrace.core.errors import InputError, collecting_warnings, listing
from wingtrace.core.files import remove_scratch, watching_files, write_together
from wingtrace.core.locks import locking
from wingtrace.formats import records
from wingtrace.formats.records import RECORDS, Record
from wingtrace.render import verdict

OUTDATED, MENDED, MENDED_NOTE = "outdated", "mended", "MENDED.txt"
FOLDER_STAGES = ("track", "pose")  # whose `output` is the folder itself
_ELSEWHERE = "saved elsewhere"  # names the record of a stage that only added to the report
_SAVING_S = 120.0  # for which another stage may be putting its files in place
_ACTIVE = ContextVar[tuple["Update", ...]]("updates", default=())


@contextmanager
def holding_folder(folder: Path, stage: str) -> Iterator[None]:
    """`track` needs a folder to itself, and `pose` needs to be the only pose. Others can share."""
    made = list(itertools.takewhile(lambda path: not path.exists(), (folder, *folder.parents)))
    with suppress(OSError):  # the first file that is written says why
        folder.mkdir(parents=True, exist_ok=True)
    try:
        with locking(folder, stage, lambda job: "track" in (job, stage) or job == stage == "pose"):
            for place in ("", "views", RECORDS):
                remove_scratch(folder / place)
            yield
    finally:
        _remove_empty(made)


def _remove_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _saving(folder: Path) -> ExitStack:
    (stack := ExitStack()).enter_context(locking(folder, "saving", "saving".__eq__, _SAVING_S))
    return stack


def _is_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts


def list_outdated(folder: Path, stage: str, name: str = "") -> list[str]:
    """What a new result of the stage outdates: its own files, and all that was made from those."""
    stored, names = records.read_records(folder), list[str]()
    later = list(STAGE_FILES)[list(STAGE_FILES).index(stage) + 1 :] * (stage in FOLDER_STAGES)
    for each, record in stored.items():
        is_later = record["stage"] in later and stage in record.get("made_from", FOLDER_STAGES)
        if is_later or each == (name or stage):
            names += [*record["outputs"], f"{RECORDS}/{each}.json"]
    if (folder / RECORDING).exists() and stage in FOLDER_STAGES:
        for each in (stage, *(each for each in later if each not in stored)):
            files = STAGE_FILES[each]
            names += files if each == stage or (files and (folder / files[0]).exists()) else ()
        if stage == "track":
            names += sorted(f"views/{path.name}" for path in folder.glob("views/*.parquet"))
        names += [MENDED] * (stage == "track" and (folder / MENDED / MENDED_NOTE).exists())
    names = [each for each in names if _is_inside(each) and (each != REPORT or stage == "track")]
    # Records go first, since it is by them that readers see a change.
    names.sort(key=lambda each: not each.startswith(RECORDS))
    return [each for each in dict.fromkeys(names) if (folder / each).exists()]


def refuse_own_rig(folder: Path, inputs: Iterable[Path]) -> None:
    """`track` keeps the cameras as it used them, with any repair, under a name of its own."""
    if any(path.resolve() == (folder / RIG).resolve() for path in inputs):
        cause = "this is also an input, and `wingtrace track` would replace it."
        remedy = "Give a copy of it, or another folder for the result."
        raise InputError(cause, remedy, folder / RIG)


def list_tied_labels(folder: Path) -> list[Path]:
    """The viewer's labels in a folder of tracks that name animals by their numbers."""
    from wingtrace.formats import labels

    with suppress(InputError), collecting_warnings():
        if labels.read_facts(folder / labels.FOLDER).get("tracks"):
            return labels.find_tied_files(folder / labels.FOLDER)
    return []


def _render_report(folder: Path, stored: Mapping[str, Record], html: str) -> str:
    verdicts = read_verdicts(folder, stored, spelled=True)
    present = {each.stage.partition(" ")[0] for each in verdicts}
    for stage in STAGE_FILES.keys() - present:
        html = verdict.remove_part(html, stage)
    *stages, files = (each.spelled(_shortening(folder)) for each in verdicts)
    said = [text for each in stages for text in each.warnings]
    return verdict.replace_verdict(html, [*stages, files.without(said)])


def _read_report(folder: Path) -> str:
    """Nothing if there is none, or if the file of that name is not ours."""
    with suppress(OSError):
        if verdict.has_verdict(html := (folder / REPORT).read_text("utf-8", "replace")):
            return html
    return ""


def refresh_report(folder: Path) -> None:
    """Take the stages whose results are gone out of the report."""
    with _saving(folder):
        if html := _read_report(folder):
            html = _render_report(folder, records.read_records(folder), html)
            write_together({folder / REPORT: html})


def _shortening(folder: Path, inputs: Iterable[Path] = ()) -> Callable[[str], str]:
    """What makes the paths in a message start at the folder, so that it reads alike anywhere."""
    short = {str(path): records.relative_path(folder, path) for path in inputs}
    short |= {f"{path}{os.sep}": "" for path in (folder, folder.absolute(), folder.resolve())}
    paths = "|".join(map(re.escape, sorted(short, key=len, reverse=True)))
    return lambda text: re.sub(rf"(?<![\w./\\-])(?:{paths})", lambda found: short[found[0]], text)


def _move(source: Path, target: Path) -> None:
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        source.replace(target)
    except OSError as error:
        cause = f"an old result cannot be moved aside ({error.strerror})."
        raise InputError(cause, "Close any program that has it open.", source) from error


def _point_at_videos(old: Path, new: Path) -> None:
    """Mend the paths of a folder of tracks that has moved, so that it can still be opened."""
    from wingtrace.formats import results

    with suppress(InputError):
        recording = results.read_recording(new)
        sources = tuple(
            replace(each, path=each.path and results.relative_path(new, old / each.path))
            for each in recording.sources
        )
        text = results.format_recording(replace(recording, sources=sources))
        write_together({new / RECORDING: text})


def _holds_tracks_of(folder: Path, lineage: Lineage) -> bool:
    from wingtrace.api.tracking import sum_tracks
    from wingtrace.formats.points import read_tracks

    if lineage.folder:
        both = (records.fingerprint(each / TRACKS) for each in (folder, lineage.folder))
        return not lineage.find_changed_stage() and len(set(both)) == 1
    with collecting_warnings():
        theirs = sum_tracks(read_tracks(folder / TRACKS))
    # Each position is stored to a millionth.
    return all(abs(a - b) <= 1e-6 * theirs[0] for a, b in zip(lineage.sums, theirs, strict=True))


class Update:
    """One stage's change to one folder. Its record is called `name`.

    Attributes:
        notices: What was moved aside. They are no doubts about the result, and are not recorded.
    """

    def __init__(self, folder: Path, stage: str, name: str = "") -> None:
        self.folder, self.stage, self.name = folder, stage, name or stage
        self._sources: Sequence[Lineage] = ()
        self._inputs: Sequence[Path] = ()
        self.notices: list[str] = []
        self.has_begun, self._is_open, self._stack = False, True, ExitStack()
        self._real, self._aside = folder.resolve(), folder / OUTDATED
        self._before: dict[str, Record] = {}
        self._moved: list[str] = []
        self._written: list[str] = []

    @contextmanager
    def applying(self, sources: Sequence[Lineage], inputs: Sequence[Path]) -> Iterator["Update"]:
        """Give itself, or the update of this stage that is under way in the folder already.

        Args:
            sources: The lineages of what the stage reads; the list may grow as it works.
            inputs: The files that it reads, which stay where they are.
        """
        self._sources, self._inputs = sources, inputs
        if self.stage == "track":
            refuse_own_rig(self.folder, inputs)
        if outer := next((u for u in find_updates(self.folder) if u.stage == self.stage), None):
            outer._sources = outer._sources or sources
            yield outer
            return
        with self._stack as stack:
            if not find_updates(self.folder):
                stack.enter_context(holding_folder(self.folder, self.stage))
            stack.callback(_ACTIVE.reset, _ACTIVE.set((*_ACTIVE.get(), self)))
            stack.enter_context(watching_files(self._make_room))
            try:
                yield self
            except BaseException:
                if self._is_open:
                    self._undo()
                raise

    def begin(self) -> None:
        """Move aside what the result outdates. Nobody else saves here until the update ends."""
        if self.has_begun:
            return
        if not any(update.has_begun for update in find_updates(self.folder)):
            self._stack.enter_context(_saving(self.folder))
        if not self._belongs_here():
            self._is_open = False
            return
        self.has_begun, self._before = True, records.read_records(self.folder)
        taken = (int(p.name) for p in self._aside.glob("*") if re.fullmatch("[0-9]+", p.name))
        self._aside /= str(max(taken, default=0) + 1)
        for name in list_outdated(self.folder, self.stage, self.name):
            if not self._is_input(name):
                self._move_aside(name)

    def _belongs_here(self) -> bool:
        lineage = join_lineages(self._sources)
        if lineage.folder == self._real:
            lineage.require_current()
        elif self.stage not in FOLDER_STAGES and (lineage.folder or lineage.sums):
            if not (is_ours := _holds_tracks_of(self.folder, lineage)) and self.name == self.stage:
                remedy = "Give the result another name, or a folder of its own."
                raise InputError("this holds other tracks.", remedy, self.folder)
            return is_ours
        return True

    def _is_input(self, name: str) -> bool:
        path = self._real / name
        return any(each.resolve().is_relative_to(path) for each in self._inputs)

    def _move_aside(self, name: str) -> None:
        _move(self.folder / name, self._aside / name)
        self._moved.append(name)

    def _make_room(self, path: Path) -> None:
        name = records.relative_path(self._real, path.parent.resolve() / path.name)
        is_ours = find_updates(self.folder)[-1:] == [self] and self._is_open
        if not is_ours or not _is_inside(name) or name.startswith("."):
            return
        self.begin()
        if self._is_open and name not in self._written:
            if path.exists() and (name != REPORT or self.stage == "track"):
                self._move_aside(name)
            self._written.append(name)

    def _undo(self) -> None:
        """Leave the folder as it was, as far as the system allows."""
        with suppress(OSError, InputError):
            for name in self._written:
                if name != REPORT or self.stage == "track":
                    (self.folder / name).unlink(missing_ok=True)
            self._put_back(self._moved[::-1])
            self._remove_aside()

    def _put_back(self, names: Iterable[str]) -> None:
        for name in names:
            _move(self._aside / name, self.folder / name)

    def _remove_aside(self) -> None:
        if self._moved:
            shutil.rmtree(self._aside, ignore_errors=True)
            _remove_empty([self._aside.parent])

    def _is_as_before(self, name: str) -> bool:
        old, new = self._aside / name, self.folder / name
        filecmp.clear_cache()
        return old.is_file() and new.is_file() and filecmp.cmp(old, new, shallow=False)

    def _is_spare(self, name: str, by_project: bool) -> bool:
        """Whether an old file has been replaced as was asked, and holds no one's own work."""
        if name.startswith(f"{RECORDS}/") or self._is_as_before(name):
            return True
        if name == REPORT:
            return bool(_read_report(self._aside))
        if not (self.folder / name).exists():
            return False
        makers = (r for r in self._before.values() if records.is_of_project(r) or not by_project)
        state = records.fingerprint(self._aside / name)
        return any(record["outputs"].get(name) == state for record in makers)

    def _move_labels(self) -> list[str]:
        """Labels that name tracks would land on other animals."""
        from wingtrace.formats import labels
        from wingtrace.formats.points import read_tracks

        if self.stage != "track" or not (tied := list_tied_labels(self.folder)):
            return []
        if labels.belong_to(tied[0].parent, read_tracks(self.folder / TRACKS)):
            return []
        for name in (names := [f"{labels.FOLDER}/{path.name}" for path in tied]):
            self._move_aside(name)
        shutil.copy(tied[0].with_name(labels.FACTS), self._aside / labels.FOLDER)
        return names

    def _settle(self, by_project: bool) -> str:
        """Put back what proves to be still valid, and keep the rest. Give the report's page."""
        html, own = _read_report(self.folder), f"{RECORDS}/{self.name}.json"
        results = [n for n in self._moved if n != REPORT and not n.startswith(f"{RECORDS}/")]
        replaced = [name for name in results if (self.folder / name).exists()]
        main = STAGE_FILES[self.stage][:1] if self.name == self.stage else replaced[:1]
        if main and main[0] in replaced and all(map(self._is_as_before, replaced)):
            self._put_back(n for n in self._moved if n != own and not (self.folder / n).exists())
            html = verdict.copy_parts(_read_report(self._aside), html, STAGE_FILES)
            self._remove_aside()
            return html
        kept = [name for name in self._moved if not self._is_spare(name, by_project)]
        if kept := [*kept, *self._move_labels()]:
            for place in {"", MENDED} if self.stage == "track" else ():
                _point_at_videos(self.folder / place, self._aside / place)
            self.notices = [self._describe_moves(kept)]
        else:
            self._remove_aside()
        return html if REPORT in self._written else verdict.remove_part(html, self.stage)

    def _describe_moves(self, kept: Sequence[str]) -> str:
        shown = [name for name in kept if not name.startswith("views/")] or kept
        whose = {"track": "other tracks", "pose": "another pose"}.get(self.stage)
        return (
            f"{listing(shown)} belonged to {whose or 'an earlier result'}, and "
            f"{'were' if len(shown) > 1 else 'was'} moved to {self._aside}."
        )

    def finish(self, facts: Record, outputs: Sequence[Path] | None = None) -> Record:
        """Write the stage's record, which comes last. A project lists the `outputs` itself."""
        self.begin()
        self._is_open, by_project = False, records.is_of_project(facts)
        html, before = self._settle(by_project), self._before.get(self.name, {})
        if outputs is None:
            names = {*self._written, *before.get("outputs", {}).keys() & self._moved} - {REPORT}
            outputs = [self.folder / n for n in sorted(names) if (self.folder / n).exists()]
        trace = self._trace()
        record = records.make_record(self.folder, self.stage, facts | trace, outputs)
        if records.is_of_project(before) and not by_project and _agree(before, record):
            record = before | trace  # so the project has nothing to do again
        name = self.name if outputs else f"{self.stage}-{_ELSEWHERE}"
        records.record_path(self.folder, f"{self.stage}-{_ELSEWHERE}").unlink(missing_ok=True)
        contents = {records.record_path(self.folder, name): records.format_record(record)}
        if html:
            stored = records.read_records(self.folder) | {name: record}
            contents[self.folder / REPORT] = _render_report(self.folder, stored, html)
        write_together(contents)
        return record

    def _trace(self) -> Record:
        """What the record says of the result's sources."""
        lineage = join_lineages(self._sources)
        if self.stage == "track":
            videos = locate_videos(self.folder).items()
            states = {n: lineage.videos.get(n) or records.glance_at_video(p) for n, p in videos}
            return {"videos": states}
        stages = {verdict.stage.rpartition(" ")[2] for verdict in lineage.verdicts}
        made_from = ["track", *["pose"] * ("pose" in stages - {self.stage})]
        return {"made_from": made_from, "tracks": records.fingerprint(self.folder / TRACKS)}

    def shorten_paths(self, text: str) -> str:
        return _shortening(self.folder, self._inputs)(text)


def _agree(old: Record, new: Record) -> bool:
    outputs = {name: state for name, state in old["outputs"].items() if name != REPORT}
    return bool(outputs == new["outputs"] and len(old["warnings"]) == len(new["warnings"]))


def find_updates(folder: Path) -> list[Update]:
    """Those that are under way in a folder, in this call; the innermost last."""
    return [update for update in _ACTIVE.get() if update._real == folder.resolve()]


def plan_update(stage: str, output: Path, source: Lineage, adds_to_report: bool) -> Update | None:
    """The update that saving a result to `output` is, if it concerns a folder of tracks."""
    if stage in FOLDER_STAGES:
        return Update(output, stage)
    if stage not in STAGE_FILES or not (source.folder or source.sums):
        return None
    is_usual = output.name in STAGE_FILES[stage][:1]
    if (output.parent / RECORDING).is_file() and (is_usual or not source.folder):
        return Update(output.parent, stage, "" if is_usual else f"{stage}-{output.name}")
    if not source.folder:
        return None
    if _is_inside(name := records.relative_path(source.folder, output.resolve())):
        folder = next((p for p in output.parents if p.resolve() == source.folder), source.folder)
        return Update(folder, stage, f"{stage}-{name.replace('/', ' ')}")
    return Update(source.folder, stage, f"{stage}-{_ELSEWHERE}") if adds_to_report else None
