"""project.toml: which recordings there are, and what is to be done with each."""

import fnmatch
import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.names import natural_key
from wingtrace.formats.text.files import read_toml
from wingtrace.pipeline import keys
from wingtrace.pipeline.keys import FILES, STAGES, TABLES, Settings

FORMAT_VERSION = 1
NAME = "{name}"
SUMMARY, REPORT, RIG, RECORDS = "summary.csv", "summary.html", "rig.toml", "provenance"
_OF_LENSES = ("fps", "origin", "size", "profile", "cameras")
_BUILT_IN_BODIES = ("bat", "bird")
_FOLDER_NAME = re.compile(r'(?!\.)[^/\\:*?"<>|]{1,120}(?<![. ])')


@dataclass(frozen=True)
class Recording:
    """`settings` are the project's with its own on top; paths in them start at the project."""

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


def _matches(root: Path, pattern: str) -> list[str]:
    """Only * and ? are wild, since names of folders hold brackets."""
    found = glob.glob(pattern.replace("[", "[[]"), root_dir=root)  # noqa: PTH207
    return sorted((own.replace(os.sep, "/") for own in found), key=natural_key)


def _names_matching(root: Path, patterns: Sequence[str]) -> list[str]:
    """Any one file is enough, so that a recording which lacks a video is reported."""
    names = set()
    for pattern in (own.rstrip("/") for own in patterns if NAME in own):
        parts = [
            re.escape(own).replace(r"\*", "[^/]*").replace(r"\?", "[^/]")
            for own in pattern.split(NAME)
        ]
        reading = re.compile(f"{parts[0]}(?P<name>[^/]+){'(?P=name)'.join(parts[1:])}")
        found = map(reading.fullmatch, _matches(root, pattern.replace(NAME, "*")))
        names |= {own["name"] for own in found if own}
    return sorted(names, key=natural_key)


def _on_top(under: Settings, over: Settings) -> Settings:
    both = {
        stage: under[stage] | over[stage] for stage in TABLES if stage in under and stage in over
    }
    # A recording's own rig stands in for the project's calibration, and the other way round.
    rivals = {"rig": "calibrate", "calibrate": "rig"}
    kept = {key: own for key, own in under.items() if rivals.get(key) not in over}
    return kept | over | both


def _resolved(settings: Settings, root: Path, name: str) -> Settings:
    def paths(pattern: str) -> list[str]:
        own = str(Path(pattern).expanduser()) if pattern.startswith("~/") else pattern
        own = own.replace(NAME, name)
        return (_matches(root, own) if re.search("[*?]", own) else []) or [own]

    def value_of(key: str, value: Any) -> Any:
        if key in TABLES:
            return _resolved(value, root, name)
        if key not in FILES:
            return value
        if isinstance(value, list):
            return [path for own in value for path in paths(own)]
        if len(found := paths(value)) > 1:
            raise InputError(f"{key} matches {listing(found, 4)}.", "Name one.", place=name)
        return found[0]

    return {key: value_of(key, value) for key, value in settings.items()}


def files_in(settings: Settings) -> Iterator[str]:
    for key, value in settings.items():
        if key in FILES and not (key == "body" and value.casefold() in _BUILT_IN_BODIES):
            yield from value if isinstance(value, list) else [value]


def _stages(settings: Settings, place: str) -> list[str]:
    """With those that the listed ones cannot do without."""
    stages = set(settings.get("stages", ["track"]))
    if "landmarks" not in stages and stages - {"calibrate", "sync"}:
        stages.add("track")
    if "calibrate" in settings and "rig" not in settings:
        stages.add("calibrate")
    calibration = settings.get("calibrate", {})
    faults = [
        (not stages, "the list of stages is empty.", f"Choose among {listing(STAGES, 20)}."),
        (
            {"track", "landmarks"} <= stages,
            "both track and landmarks would write tracks.csv.",
            "Keep one.",
        ),
        (
            {"pose", "landmarks"} <= stages,
            "pose needs the silhouettes of track.",
            "Leave out pose, or landmarks.",
        ),
        (
            "calibrate" in stages and "rig" in settings,
            "there is both a rig and a calibration.",
            "Keep one.",
        ),
        (
            "calibrate" in stages and ("wand" in calibration) == ("board" in calibration),
            "a calibration needs a wand or a board.",
            "Give one of them under [calibrate].",
        ),
        (
            "sync" in stages and "offsets" in settings,
            "there are both offsets and the stage sync.",
            "Give this recording stages of its own, or leave out the offsets.",
        ),
        *(
            (
                own in stages and "model" not in settings.get(own, {}),
                f"{own} needs a model.",
                f'Give model = "..." under [{own}].',
            )
            for own in ("landmarks", "behavior", "onsets")
        ),
    ]
    for is_wrong, cause, remedy in faults:
        if is_wrong:
            raise InputError(cause, remedy, place=place)
    return [stage for stage in STAGES if stage in stages]


def _entries(root: Path, given: Any) -> Iterator[tuple[str, Settings, bool]]:
    """Each recording's name and own settings, and whether a pattern found it."""
    if not given or not isinstance(given, list | dict):
        raise InputError("there is no recording.", "Add [[recording]] with its name and videos.")
    for number, table in enumerate(given if isinstance(given, list) else [given], 1):
        own = keys.checked(
            table, keys.OF_RECORDING, place := f"recording {number}", has_stages=True
        )
        if not re.search("[*?]", name := own.pop("name", "*")):
            yield name, own, False
            continue
        if not any(NAME in video for video in own.get("videos", [])):
            remedy = f'Give it a name, or a pattern such as videos = "nights/{NAME}/cam*.mp4".'
            raise InputError("this recording has no name.", remedy, place=place)
        if not (names := fnmatch.filter(_names_matching(root, own["videos"]), name)):
            remedy = "Paths start at the project's folder. Check that the disk is connected."
            raise InputError(f"nothing matches {listing(own['videos'])}.", remedy, place=place)
        yield from ((found, own, True) for found in names)


def _named(root: Path, given: Any) -> dict[str, Settings]:
    """A recording that is listed adds its settings to those of the pattern that also finds it."""
    entries, named = list(_entries(root, given)), dict[str, Settings]()
    for is_found in (True, False):
        names = [name.casefold() for name, _, own in entries if own is is_found]
        for name, settings in ((n, s) for n, s, own in entries if own is is_found):
            if names.count(name.casefold()) > 1:
                raise InputError(f"two recordings are called {name}.", "Give each its own name.")
            named[name] = _on_top(named.get(name, {}), settings)
    for name, settings in named.items():
        if not _FOLDER_NAME.fullmatch(name) or name.casefold() in (SUMMARY, REPORT, RIG, RECORDS):
            raise InputError(
                f"'{name}' cannot be the name of a recording's folder.", "Choose another."
            )
        if not settings.get("videos"):
            raise InputError(
                "there are no videos.", 'Give videos = ["cam1.mp4", "cam2.mp4"].', place=name
            )
    return named


def read_project(path: Path) -> Project:
    """A folder stands for its project.toml."""
    path = path / "project.toml" if path.is_dir() else path
    root, recordings = path.absolute().parent.resolve(), []
    with blaming(path):
        shared = keys.checked(read_toml(path), keys.OF_PROJECT, "", has_stages=True)
        if shared.pop("format_version", FORMAT_VERSION) > FORMAT_VERSION:
            raise InputError("this project is for a newer wingtrace.", "Update wingtrace.")
        output = (root / Path(shared.pop("output", "results")).expanduser()).resolve()
        is_one_rig = not any(NAME in own for own in files_in(shared.get("calibrate", {})))
        for name, own in _named(root, shared.pop("recording", None)).items():
            settings = _on_top(shared, own)
            is_shared = is_one_rig and "calibrate" not in own
            if "calibrate" in settings:  # one that all share takes nothing from a recording
                around = shared if is_shared else settings
                settings["calibrate"] = {
                    k: around[k] for k in _OF_LENSES if k in around
                } | settings["calibrate"]
            settings = _resolved(settings, root, name)
            folder = (output / settings.pop("folder", name)).resolve()
            recordings.append(Recording(name, folder, _stages(settings, name), settings, is_shared))
        if len({str(own.folder).casefold() for own in recordings}) < len(recordings):
            raise InputError("two recordings have the same folder.", "Give each its own.")
    used = {stage for own in recordings for stage in own.stages}
    if idle := [
        s for s in STAGES if s not in used and any(s in own.settings for own in recordings)
    ]:
        warn(f"{path} has settings for {listing(idle)}, which is not among the stages.")
    return Project(path, root, output, recordings)
