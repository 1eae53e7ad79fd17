"""Reading project.toml: which recordings there are, and what is to be done with each."""

import fnmatch
import glob
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from wingtrace.api.options.base import REQUIRED, Filming, Option, option
from wingtrace.api.options.kinds import File, Files, choice, several
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.names import match_name, natural_key
from wingtrace.formats.records import RECORDS
from wingtrace.formats.text.files import read_toml
from wingtrace.pipeline.stages import RIG, STAGES
from wingtrace.pipeline.tasks import Settings

FORMAT_VERSION = 1
SUMMARY, REPORT = "summary.csv", "summary.html"
_NAME = "{name}"
_CAMERA_KEYS = ("fps", "rates", "origin", "size", "profile", "cameras")  # also a calibration's
_FOLDER_NAME = re.compile(r'(?!\.)[^/\\:*?"<>|]{1,120}(?<![. ])')  # what Windows allows too


class _SharedKeys(Filming):
    stages: Annotated[list[str], several(choice(list(STAGES)))] = option("What is to be done.")


class _ProjectKeys(_SharedKeys):
    output: File = option("The folder for the results.")
    format_version: int = option("Of project.toml.", ge=0)
    recording: Any = option("The tables of the recordings.")


class _RecordingKeys(_SharedKeys):
    name: str = option("Or a pattern that picks among the names that `videos` finds.")
    videos: Files = option("One for each camera, or a pattern.")
    folder: File = option("Replaces the name in the path of its results.")


PROJECT_KEYS, RECORDING_KEYS = _ProjectKeys.keyed_fields(), _RecordingKeys.keyed_fields()


@dataclass(frozen=True)
class Recording:
    """Its `settings` are the project's with its own on top; paths in them start at the project."""

    name: str
    folder: Path
    stages: Sequence[str]
    settings: Settings
    shares_calibration: bool


@dataclass(frozen=True)
class Project:
    path: Path
    root: Path
    output: Path
    recordings: Sequence[Recording]


def _check_value(field: Option, value: Any) -> Any:
    """Give the value in the one form that a record stores, however it was typed."""
    if field.name == "recording":
        return value
    if field.name == "name" and not isinstance(value, bool | list | dict):
        value = str(value)  # a year, or a date
    typed = value
    if isinstance(value, str) and not (value := value.strip()):
        raise InputError("it is empty.", "Fill it in.")
    if isinstance(value, str) and field.kind.is_list and not field.kind.is_file:
        value = value.split(",")
    if choices := field.kind.choices:
        words = value if isinstance(value, list) else [value]
        what = "stage" if field.name == "stages" else "choice"
        names = [match_name(str(word), choices, what) for word in words]
        value = names if isinstance(value, list) else names[0]
    try:
        parsed = field.parse(value)
    except InputError as error:
        raise InputError(f"it is {typed!r}.", error.remedy) from None
    if field.name == "rotate" and any(turn % 90 for turn in parsed):
        raise InputError(f"it is {typed!r}.", "Give 0, 90, 180 or 270.")
    if not field.kind.is_file:
        return json.loads(json.dumps(parsed))
    texts = [text.strip() for text in (value if isinstance(value, list) else [value])]
    if not all(text and text.isprintable() for text in texts):
        raise InputError(f"it is {value!r}.", "Give a path with / between its folders.")
    paths = [text.replace("\\", "/") for text in texts]  # Windows's separators work everywhere
    return paths if field.kind.is_list else paths[0]


def _check_table(table: Any, keys: Mapping[str, Option], place: str) -> Settings:
    """The top of the file and a recording may also hold a table for each stage."""
    if not isinstance(table, dict):
        remedy = "Write its name in [brackets], with its keys below."
        raise InputError("this is no table.", remedy, place=place)
    allowed = [*keys, *STAGES] if "stages" in keys else list(keys)
    homes = {"the top of the file": PROJECT_KEYS, "[[recording]]": RECORDING_KEYS}
    homes |= {f"[{name}]": stage.keys for name, stage in STAGES.items()}
    settings: Settings = {}
    for typed, value in table.items():
        if typed not in allowed and (better := [home for home in homes if typed in homes[home]]):
            remedy = f"Move it to {' or '.join(better)}."
            raise InputError(f"'{typed}' does not belong here.", remedy, place=place)
        key = match_name(typed, allowed, "key", place)
        here = f"{place}, {key}" if place else key
        if key in settings:
            raise InputError("this is given twice.", "Keep one.", place=here)
        try:
            if key in keys:
                settings[key] = _check_value(keys[key], value)
            else:
                settings[key] = _check_table(value, STAGES[key].keys, here)
        except InputError as error:
            error.place = error.place or here
            raise
    return settings


def _glob(root: Path, pattern: str) -> list[str]:
    """Only * and ? are wild, since names of folders hold brackets."""
    found = glob.glob(pattern.replace("[", "[[]"), root_dir=root)  # noqa: PTH207
    return sorted((path.replace(os.sep, "/") for path in found), key=natural_key)


def _find_names(root: Path, patterns: Sequence[str]) -> list[str]:
    """Any one file is enough, so that a recording which lacks a video is reported."""
    names = set()
    for pattern in (pattern.rstrip("/") for pattern in patterns if _NAME in pattern):
        parts = [
            re.escape(part).replace(r"\*", "[^/]*").replace(r"\?", "[^/]")
            for part in pattern.split(_NAME)
        ]
        regex = re.compile(f"{parts[0]}(?P<name>[^/]+){'(?P=name)'.join(parts[1:])}")
        matches = map(regex.fullmatch, _glob(root, pattern.replace(_NAME, "*")))
        names |= {match["name"] for match in matches if match}
    return sorted(names, key=natural_key)


def _merge(under: Settings, over: Settings) -> Settings:
    both = {name: under[name] | over[name] for name in STAGES if name in under and name in over}
    # A recording's own rig stands in for the project's calibration, and the other way round.
    rivals = {"rig": "calibrate", "calibrate": "rig"}
    return {key: value for key, value in under.items() if rivals.get(key) not in over} | over | both


def _expand_paths(
    settings: Settings, keys: Mapping[str, Option], root: Path, name: str
) -> Settings:
    """Put the recording's name into the paths, and find what their patterns match."""

    def expand(pattern: str) -> list[str]:
        path = str(Path(pattern).expanduser()) if pattern.startswith("~/") else pattern
        path = path.replace(_NAME, name)
        return (_glob(root, path) if re.search("[*?]", path) else []) or [path]

    expanded = dict(settings)
    for key, value in settings.items():
        if key not in keys:
            expanded[key] = _expand_paths(value, STAGES[key].keys, root, name)
        elif key != "folder" and (patterns := keys[key].paths_in(value)):
            paths = [path for pattern in patterns for path in expand(pattern)]
            if len(paths) > 1 and not keys[key].kind.is_list:
                raise InputError(f"{key} matches {listing(paths, 4)}.", "Name one.", place=name)
            expanded[key] = paths if keys[key].kind.is_list else paths[0]
    return expanded


def list_inputs(stage: str, settings: Settings) -> list[str]:
    """The files that a stage's settings name."""
    keys = RECORDING_KEYS | STAGES[stage].keys
    named = ((keys[key], value) for key, value in settings.items() if key in keys)
    return [path for field, value in named for path in field.paths_in(value)]


def _choose_stages(settings: Settings, place: str) -> list[str]:
    """The listed stages and those that they cannot do without, in order."""

    def refuse(is_wrong: object, cause: str, remedy: str = "Keep one.") -> None:
        if is_wrong:
            raise InputError(cause, remedy, place=place)

    stages = set(settings.get("stages", ["track"]))
    if "landmarks" not in stages and any(STAGES[name].reads for name in stages):
        stages.add("track")
    if "calibrate" in settings and "rig" not in settings:
        stages.add("calibrate")
    refuse(not stages, "the list of stages is empty.", f"Choose among {listing(STAGES, 20)}.")
    refuse({"track", "landmarks"} <= stages, "both track and landmarks would write tracks.csv.")
    refuse(
        {"pose", "landmarks"} <= stages,
        "pose needs the silhouettes of track.",
        "Leave out pose, or landmarks.",
    )
    refuse("calibrate" in stages and "rig" in settings, "there is both a rig and a calibration.")
    refuse(
        "calibrate" in stages and len({"wand", "board"} & {*settings.get("calibrate", {})}) != 1,
        "a calibration needs a wand or a board.",
        "Give one of them under [calibrate].",
    )
    refuse(
        "sync" in stages and "offsets" in settings,
        "there are both offsets and the stage sync.",
        "Give this recording stages of its own, or leave out the offsets.",
    )
    ordered = [name for name in STAGES if name in stages]
    for name in (name for name in ordered if not STAGES[name].variants):
        for key, field in STAGES[name].keys.items():
            is_missing = field.default is REQUIRED and key not in settings.get(name, {})
            refuse(is_missing, f"{name} needs a {key}.", f'Give {key} = "..." under [{name}].')
    return ordered


def _list_recordings(root: Path, tables: Any) -> Iterator[tuple[str, Settings, bool]]:
    """Each recording's name and own settings, and whether a pattern found it."""
    if not tables or not isinstance(tables, list | dict):
        raise InputError("there is no recording.", "Add [[recording]] with its name and videos.")
    for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
        settings = _check_table(table, RECORDING_KEYS, place := f"recording {number}")
        if not re.search("[*?]", name := settings.pop("name", "*")):
            yield name, settings, False
            continue
        if not any(_NAME in video for video in settings.get("videos", [])):
            remedy = f'Give it a name, or a pattern such as videos = "nights/{_NAME}/cam*.mp4".'
            raise InputError("this recording has no name.", remedy, place=place)
        if not (names := fnmatch.filter(_find_names(root, settings["videos"]), name)):
            remedy = "Paths start at the project's folder. Check that the disk is connected."
            raise InputError(f"nothing matches {listing(settings['videos'])}.", remedy, place=place)
        yield from ((found, settings, True) for found in names)


def _name_recordings(root: Path, tables: Any) -> dict[str, Settings]:
    """A recording that is listed adds its settings to those of the pattern that also finds it."""
    entries, named = list(_list_recordings(root, tables)), dict[str, Settings]()
    for by_pattern in (True, False):
        taken = set()
        for name, settings, _ in (entry for entry in entries if entry[2] is by_pattern):
            if name.casefold() in taken:
                raise InputError(f"two recordings are called {name}.", "Give each its own name.")
            taken.add(name.casefold())
            named[name] = _merge(named.get(name, {}), settings)
    for name, settings in named.items():
        if not _FOLDER_NAME.fullmatch(name) or name.casefold() in (SUMMARY, REPORT, RIG, RECORDS):
            cause = f"'{name}' cannot be the name of a recording's folder."
            raise InputError(cause, "Choose another.")
        if not settings.get("videos"):
            remedy = 'Give videos = ["cam1.mp4", "cam2.mp4"].'
            raise InputError("there are no videos.", remedy, place=name)
    return named


def read_project(path: Path) -> Project:
    """Read and check a project. A folder stands for its project.toml."""
    path = path / "project.toml" if path.is_dir() else path
    root, recordings = path.absolute().parent.resolve(), []
    with blaming(path):
        shared = _check_table(read_toml(path), PROJECT_KEYS, "")
        if shared.pop("format_version", FORMAT_VERSION) > FORMAT_VERSION:
            raise InputError("this project is for a newer wingtrace.", "Update wingtrace.")
        output = (root / Path(shared.pop("output", "results")).expanduser()).resolve()
        targets = list_inputs("calibrate", shared.get("calibrate", {}))
        has_one_rig = not any(_NAME in target for target in targets)
        for name, specific in _name_recordings(root, shared.pop("recording", None)).items():
            settings = _merge(shared, specific)
            is_shared = has_one_rig and "calibrate" not in specific
            if "calibrate" in settings:  # one that all share takes nothing from a recording
                outer = shared if is_shared else settings
                inherited = {key: outer[key] for key in _CAMERA_KEYS if key in outer}
                settings["calibrate"] = inherited | settings["calibrate"]
            settings = _expand_paths(settings, RECORDING_KEYS, root, name)
            folder = (output / settings.pop("folder", name)).resolve()
            stages = _choose_stages(settings, name)
            recordings.append(Recording(name, folder, stages, settings, is_shared))
        if len({str(each.folder).casefold() for each in recordings}) < len(recordings):
            raise InputError("two recordings have the same folder.", "Give each its own.")
    used = {stage for recording in recordings for stage in recording.stages}
    configured = {key for recording in recordings for key in recording.settings}
    if idle := [stage for stage in STAGES if stage in configured - used]:
        warn(f"{path} has settings for {listing(idle)}, which is not among the stages.")
    return Project(path, root, output, recordings)
