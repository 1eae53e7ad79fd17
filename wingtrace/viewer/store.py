"""The labels on the disk. An edit is there before the page hears that it is.

What makes labels go straight into the other commands, and those commands.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from threading import RLock
from typing import Any

import numpy as np
from filelock import FileLock

from wingtrace.api.result import command_line
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.files import write_together
from wingtrace.formats import labels, results
from wingtrace.formats.anipose import toml_text
from wingtrace.formats.labels import KINDS, Kind, Mends, Row, identity_of
from wingtrace.formats.landmarks.deeplabcut import collected_data
from wingtrace.render.drawing import png_bytes
from wingtrace.viewer.contents import Contents
from wingtrace.viewer.pictures import Pictures

_RIG, _SCORER = "points_rig.toml", "wingtrace"
Files = dict[Path, str | bytes | None]


def _whole(timing: Timing) -> Timing:
    """A lone click cannot be interpolated, so it counts as of the frame in which it was shown."""
    return Timing(float(np.floor(timing.offset + 0.5)), round(timing.rate, 3))


def _labelled_images(
    folder: Path, camera: Pictures, rows: Sequence[Row], names: list[str]
) -> Files:
    """As in a DeepLabCut project."""
    place = PurePosixPath("labeled-data", results.view_path(folder, camera.name).stem)
    indices = {row["frame"]: camera.index_of(row["frame"]) for row in rows}
    shown = sorted(frame for frame, index in indices.items() if index is not None)
    images = {frame: place / f"img{frame:06}.png" for frame in shown}
    points, places = (
        np.full((len(shown), len(names), 2), np.nan),
        {f: i for i, f in enumerate(shown)},
    )
    for row in (row for row in rows if row["frame"] in places):
        points[places[row["frame"]], names.index(row["keypoint"])] = row["x"], row["y"]
    sheet = collected_data(names, list(images.values()), points, _SCORER) if shown else None
    return {folder / place / f"CollectedData_{_SCORER}.csv": sheet} | {
        folder / path: png_bytes(camera.image(indices[frame] or 0))
        for frame, path in images.items()
        if not (folder / path).exists()
    }


def for_points(contents: Contents, rows: Sequence[Row]) -> Files:
    """None stands for a file that should not be there."""
    rows = [row for row in rows if row["x"] is not None]
    files, names = Files(), list(dict.fromkeys(row["keypoint"] for row in rows))
    for camera in (own for own in contents.cameras if own.video):
        own = [row for row in rows if row["camera"] == camera.name]
        files |= _labelled_images(contents.labels, camera, own, names)
    if rig := contents.rig:
        timings = (_whole(own.timing) for own in contents.cameras)
        files[contents.labels / _RIG] = toml_text(rig.timed(timings))
    return files


def next_commands(contents: Contents) -> dict[str, list[str]]:
    """By the kind of label that they take."""
    folder, footage, cameras = contents.labels, contents.job.footage, contents.cameras
    sizes = ",".join(dict.fromkeys("{}x{}".format(*own.size) for own in cameras))
    sizes = ",".join("{}x{}".format(*own.size) for own in cameras) if "," in sizes else sizes
    timings = [_whole(own.timing) for own in cameras]
    clocks = ["--offsets", ",".join(f"{own.offset:.0f}" for own in timings)] * any(timings)
    clocks += ["--rates", ",".join(f"{t.rate:g}" for t in timings)] * any(
        t.rate != 1 for t in timings
    )
    source = next(iter(footage.tracks), None) or contents.folder or footage.inputs[0]
    rate = ["--fps", f"{contents.fps:g}"] if contents.fps else []
    points, wand = (kind.path_in(folder) for kind in (labels.POINTS, labels.WAND))
    bouts, starts = (kind.path_in(folder) for kind in (labels.BOUTS, labels.STARTS))
    return {
        "points": [command_line("landmarks", "train", folder)]
        + [command_line("triangulate", points, "--rig", folder / _RIG)] * bool(contents.rig),
        "wand": [
            command_line("calibrate", "wand", wand, "--size", sizes, *clocks, "--length", "METRES")
        ],
        "bouts": [
            command_line("behavior", "train", source, "--labels", bouts, *rate),
            command_line("onsets", "train", source, "--labels", starts, *rate),
        ],
        "mends": [command_line("mend", contents.folder, "--labels", folder)]
        * bool(contents.folder),
    }


class ConflictError(Exception):
    """The labels are no longer those that the page was showing."""


@dataclass(frozen=True)
class Stored:
    revision: str
    rows: list[Row]


def _revision(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _facts_of(contents: Contents) -> dict[str, Any]:
    cameras = [
        {"name": own.name, "size": list(own.size)}
        | ({"frames": len(own.video), "rotation": own.video.rotation} if own.video else {})
        for own in contents.cameras
    ]
    if not contents.paths:
        return {"cameras": cameras}
    tracks, frames = (
        np.concatenate([getattr(own.figures, name) for own in contents.paths])
        for name in ("tracks", "frames")
    )
    return {"cameras": cameras, "tracks": identity_of(tracks, frames)}


class Store:
    def __init__(self, contents: Contents) -> None:
        self._contents, self.folder, self._lock = contents, contents.labels, RLock()
        self._stored: dict[str, Stored] = {}
        self.mends = Mends()
        if self.folder.is_file():
            raise InputError("this is a file.", "Name a folder for the labels.", self.folder)
        known, self._facts = labels.read_facts(self.folder), _facts_of(contents)
        self._check_ownership(known)
        if known and known.get("tracks") not in (
            None,
            self._facts.get("tracks", known.get("tracks")),
        ):
            self._set_aside(known)
        self._facts = known | self._facts
        for kind in KINDS.values():
            self.read(kind)
        if rows := self.read(labels.POINTS).rows:  # the file may have been edited by hand
            self._write(for_points(contents, rows))

    def _check_ownership(self, known: dict[str, Any]) -> None:
        if (self.folder / results.RECORDING).exists():
            cause = "these are results, which labels must not replace."
            raise InputError(cause, "Give --labels a folder of its own.", self.folder)
        ours = {own["name"]: own for own in self._facts["cameras"]}
        theirs = {own["name"]: own for own in known.get("cameras", [])}
        shared = ours.keys() & theirs.keys()
        if (theirs and not shared) or any(
            (ours[n] | theirs[n]) != (theirs[n] | ours[n]) for n in shared
        ):
            raise InputError(
                f"these labels belong to other videos, of the cameras {listing(theirs, 30)}.",
                "Give --labels another folder; or, if they are the same videos, those names with "
                "--cameras and the same --rotate.",
                self.folder,
            )
        merged = theirs | {name: theirs.get(name, {}) | own for name, own in ours.items()}
        self._facts["cameras"] = list(merged.values())

    def _set_aside(self, known: dict[str, Any]) -> None:
        """Labels that name tracks would land on other animals once those are tracked anew."""
        aside = self.folder / f"earlier-{_revision(str(known['tracks']).encode())[:8]}"
        tied = [
            kind.path_in(self.folder)
            for kind in KINDS.values()
            if any(row.get("track") is not None for row in labels.read_rows(kind, self.folder))
        ]
        while aside.exists():
            aside = aside.with_name(f"{aside.name}+")
        if tied:
            write_together({aside / labels.FACTS: labels.facts_text(known)})
            for path in tied:
                path.rename(aside / path.name)
            names = listing(path.name for path in tied)
            warn(f"{names} named the animals of earlier tracks, and now lie in {aside}.")
        write_together({self.folder / labels.FACTS: labels.facts_text(known | self._facts)})

    def read(self, kind: Kind) -> Stored:
        """As the file is now, whoever wrote it."""
        with self._lock:
            path = kind.path_in(self.folder)
            revision = _revision(path.read_bytes() if path.exists() else b"")
            if kind.name not in self._stored or self._stored[kind.name].revision != revision:
                self._keep(kind, Stored(revision, labels.read_rows(kind, self.folder)))
            return self._stored[kind.name]

    def _keep(self, kind: Kind, stored: Stored) -> None:
        self._stored[kind.name] = stored
        if kind is labels.MENDS:
            self.mends = labels.mends_in(stored.rows)
            for paths in self._contents.paths:
                paths.mend(self.mends)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Against this server's other threads, and against another server."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._lock, FileLock(self.folder / ".lock", timeout=10):
                yield
        except OSError as error:
            cause = f"labels cannot be saved here ({error.strerror or error})."
            raise InputError(cause, "Start again with --labels DIR.", self.folder) from error

    def _write(self, files: dict[Path, str | bytes | None]) -> None:
        """None removes a file. The first is replaced last, so it never runs ahead of the rest."""
        encoded = {p: own.encode() if isinstance(own, str) else own for p, own in files.items()}
        changed = {
            p: own for p, own in encoded.items() if own != (p.read_bytes() if p.exists() else None)
        }
        write_together({path: own for path, own in changed.items() if own is not None})
        for path in (path for path, own in changed.items() if own is None):
            path.unlink()

    def _order(self, kind: Kind, row: Row) -> tuple[Any, ...]:
        """Readers take cameras in the order in which they appear."""
        names = [own.name for own in self._contents.cameras]
        place = names.index(row["camera"]) if row.get("camera") in names else len(names)
        return place, *(-1 if own is None else own for own in kind.key_of(row))

    def edit(
        self, kind: Kind, revision: str, remove: Sequence[Row], add: Sequence[Row]
    ) -> tuple[Stored, list[Row]]:
        """What is now stored, and the rows that went: those to `remove`, and those replaced."""
        remove, add = ([kind.checked(row) for row in own] for own in (remove, add))
        with self._alone():
            if (stored := self.read(kind)).revision != revision:
                raise ConflictError
            rows = {kind.key_of(row): row for row in stored.rows}
            gone = [
                rows.pop(key)
                for key in dict.fromkeys(map(kind.key_of, remove + add))
                if key in rows
            ]
            rows |= {kind.key_of(row): row for row in add}
            kept = sorted(rows.values(), key=lambda row: self._order(kind, row))
            text = labels.rows_text(kind, kept)
            self._write(
                {
                    kind.path_in(self.folder): text,
                    self.folder / labels.FACTS: labels.facts_text(self._facts),
                    **(for_points(self._contents, kept) if kind is labels.POINTS else {}),
                }
            )
            self._keep(kind, Stored(_revision(text.encode()), kept))
            return self._stored[kind.name], gone
