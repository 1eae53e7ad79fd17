"""The labels on the disk, and what other commands need beside them. Edits are saved at once."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from threading import RLock
from typing import Any

import numpy as np
from filelock import FileLock

from wingtrace.api.footage import path_of
from wingtrace.api.result import command_line
from wingtrace.calib.timing.clock import Timing
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.files import require_folder, write_together
from wingtrace.formats import labels, results
from wingtrace.formats.anipose import format_rig
from wingtrace.formats.labels import KINDS, Kind, Mends, Row, fingerprint_tracks
from wingtrace.formats.landmarks.deeplabcut import format_collected_data
from wingtrace.render.drawing import encode_png
from wingtrace.video.reader import IN_MEMORY
from wingtrace.viewer.frames import CameraFrames
from wingtrace.viewer.session import Session

_RIG, _SCORER = "points_rig.toml", "wingtrace"
Files = dict[Path, str | bytes | None]  # None stands for a file that must not be there


def _round_timing(timing: Timing) -> Timing:
    """A lone click cannot be interpolated, so it belongs to the frame in which it was made."""
    return Timing(float(np.floor(timing.offset + 0.5)), round(timing.rate, 3))


def _image_files(
    folder: Path, camera: CameraFrames, rows: Sequence[Row], names: list[str]
) -> Files:
    """Give one camera's labelled images and their table, laid out as in a DeepLabCut project."""
    place = PurePosixPath("labeled-data", results.view_path(folder, camera.name).stem)
    indices = {row["frame"]: camera.find_index(row["frame"]) for row in rows}
    shown = sorted(frame for frame, index in indices.items() if index is not None)
    images = {frame: place / f"img{frame:06}.png" for frame in shown}
    points = np.full((len(shown), len(names), 2), np.nan)
    places = {frame: index for index, frame in enumerate(shown)}
    for row in (row for row in rows if row["frame"] in places):
        points[places[row["frame"]], names.index(row["keypoint"])] = row["x"], row["y"]
    sheet = format_collected_data(names, list(images.values()), points, _SCORER) if shown else None
    return {folder / place / f"CollectedData_{_SCORER}.csv": sheet} | {
        folder / path: encode_png(camera.image(indices[frame] or 0))
        for frame, path in images.items()
        if not (folder / path).exists()
    }


def _point_files(session: Session, folder: Path, rows: Sequence[Row]) -> Files:
    """Give the images and the rig that go with clicked points."""
    rows = [row for row in rows if row["x"] is not None]
    files, names = Files(), list(dict.fromkeys(row["keypoint"] for row in rows))
    for camera in (camera for camera in session.cameras if camera.video):
        clicks = [row for row in rows if row["camera"] == camera.name]
        files |= _image_files(folder, camera, clicks, names)
    if rig := session.rig:
        timings = (_round_timing(camera.timing) for camera in session.cameras)
        files[folder / _RIG] = format_rig(rig.timed(timings))
    return files


def next_commands(session: Session) -> dict[str, list[str]]:
    """Give the commands that take the labels, by kind of label."""
    folder, sizes = session.labels, ["{}x{}".format(*camera.size) for camera in session.cameras]
    size = ",".join(sizes if len(set(sizes)) > 1 else sizes[:1])
    timings = [_round_timing(camera.timing) for camera in session.cameras]
    clocks = ["--offsets", ",".join(f"{timing.offset:.0f}" for timing in timings)] * any(timings)
    if any(timing.rate != 1 for timing in timings):
        clocks += ["--rates", ",".join(f"{timing.rate:g}" for timing in timings)]
    given = [*session.options.tracks, session.folder or session.options.source[0]][0]
    source = "TRACKS" if path_of(given) == IN_MEMORY else path_of(given)
    rate = ["--fps", f"{session.fps:g}"] if session.fps else []
    points, wand = (kind.path_in(folder) for kind in (labels.POINTS, labels.WAND))
    bouts, starts = (kind.path_in(folder) for kind in (labels.BOUTS, labels.STARTS))
    return {
        "points": [command_line("landmarks", "train", folder)]
        + [command_line("triangulate", points, "--rig", folder / _RIG)] * bool(session.rig),
        "wand": [
            command_line("calibrate", "wand", wand, "--size", size, *clocks, "--length", "METRES")
        ],
        "bouts": [
            command_line("behavior", "train", source, "--labels", bouts, *rate),
            command_line("onsets", "train", source, "--labels", starts, *rate),
        ],
        "mends": [command_line("mend", session.folder, "--labels", folder)] * bool(session.folder),
    }


class ConflictError(Exception):
    """The labels are no longer those that the page was showing."""


@dataclass(frozen=True)
class StoredLabels:
    revision: str
    rows: list[Row]


def _revision(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _identify(session: Session) -> dict[str, Any]:
    """Give the facts that tie labels to these videos and tracks."""
    cameras = [
        {"name": camera.name, "size": list(camera.size)}
        | ({"frames": len(video), "rotation": video.rotation} if (video := camera.video) else {})
        for camera in session.cameras
    ]
    if not session.tracks:
        return {"cameras": cameras}
    tracks = np.concatenate([view.tracks for view in session.tracks])
    frames = np.concatenate([view.frames for view in session.tracks])
    return {"cameras": cameras, "tracks": fingerprint_tracks(tracks, frames)}


class LabelStore:
    def __init__(self, session: Session) -> None:
        self._session, self._lock = session, RLock()
        self.folder = session.labels.absolute()  # a notebook may change its working folder
        self._stored: dict[str, StoredLabels] = {}
        self.mends = Mends()
        require_folder(self.folder, "the labels")
        known, self._facts = labels.read_facts(self.folder), _identify(session)
        self._check_ownership(known)
        if "tracks" in self._facts and known.get("tracks") not in (None, self._facts["tracks"]):
            self._set_aside(known)
        self._facts = known | self._facts
        for kind in KINDS.values():
            self.read(kind)
        if rows := self.read(labels.POINTS).rows:  # the file may have been edited by hand
            self._write(_point_files(session, self.folder, rows))

    def _check_ownership(self, known: dict[str, Any]) -> None:
        if (self.folder / results.RECORDING).exists():
            cause = "these are results, which labels must not replace."
            raise InputError(cause, "Give `labels` a folder of its own.", self.folder)
        ours = {camera["name"]: camera for camera in self._facts["cameras"]}
        theirs = {camera["name"]: camera for camera in known.get("cameras", [])}
        shared = ours.keys() & theirs.keys()
        differ = any((ours[name] | theirs[name]) != (theirs[name] | ours[name]) for name in shared)
        if differ or (theirs and not shared):
            raise InputError(
                f"these labels belong to other videos, of the cameras {listing(theirs, 30)}.",
                "Give `labels` another folder; or, if they are the same videos, those names with "
                "`cameras` and the same `rotate`.",
                self.folder,
            )
        merged = theirs | {name: theirs.get(name, {}) | new for name, new in ours.items()}
        self._facts["cameras"] = list(merged.values())

    def _set_aside(self, known: dict[str, Any]) -> None:
        """Labels that name tracks would land on other animals once those are tracked anew."""
        aside = self.folder / f"earlier-{_revision(str(known['tracks']).encode())[:8]}"
        tied = labels.find_tied_files(self.folder)
        while aside.exists():
            aside = aside.with_name(f"{aside.name}+")
        if tied:
            write_together({aside / labels.FACTS: labels.format_facts(known)})
            for path in tied:
                path.rename(aside / path.name)
            names = listing(path.name for path in tied)
            warn(f"{names} named the animals of earlier tracks, and now lie in {aside}.")
        write_together({self.folder / labels.FACTS: labels.format_facts(known | self._facts)})

    def read(self, kind: Kind) -> StoredLabels:
        """Read the labels as their file is now, whoever wrote it."""
        with self._lock:
            path = kind.path_in(self.folder)
            revision = _revision(path.read_bytes() if path.exists() else b"")
            if kind.name not in self._stored or self._stored[kind.name].revision != revision:
                self._keep(kind, StoredLabels(revision, labels.read_rows(kind, self.folder)))
            return self._stored[kind.name]

    def _keep(self, kind: Kind, stored: StoredLabels) -> None:
        self._stored[kind.name] = stored
        if kind is labels.MENDS:
            self.mends = labels.mends_from_rows(stored.rows)
            for view in self._session.tracks:
                view.mend(self.mends)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Lock the folder against this server's other threads, and against another server."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._lock, FileLock(self.folder / ".lock", timeout=10):
                yield
        except OSError as error:
            cause = f"labels cannot be saved here ({error.strerror or error})."
            raise InputError(cause, "Start again with other `labels`.", self.folder) from error

    def _write(self, files: Files) -> None:
        """Write what has changed. The first file is replaced last, so it is never ahead."""
        changed = {}
        for path, content in files.items():
            data = content.encode() if isinstance(content, str) else content
            if data != (path.read_bytes() if path.exists() else None):
                changed[path] = data
        write_together({path: data for path, data in changed.items() if data is not None})
        for path in (path for path, data in changed.items() if data is None):
            path.unlink()

    def _sort_key(self, kind: Kind, row: Row) -> tuple[Any, ...]:
        """Readers take cameras in the order in which they appear."""
        names = [camera.name for camera in self._session.cameras]
        place = names.index(row["camera"]) if row.get("camera") in names else len(names)
        return place, *(-1 if key is None else key for key in kind.key_of(row))

    def edit(
        self, kind: Kind, revision: str, remove: Sequence[Row], add: Sequence[Row]
    ) -> tuple[StoredLabels, list[Row]]:
        """Save an edit. Give what is now stored, and the rows that were removed or replaced."""
        remove, add = ([kind.checked(row) for row in rows] for rows in (remove, add))
        with self._locked():
            if (stored := self.read(kind)).revision != revision:
                raise ConflictError
            rows = {kind.key_of(row): row for row in stored.rows}
            keys = dict.fromkeys(map(kind.key_of, remove + add))
            gone = [rows.pop(key) for key in keys if key in rows]
            rows |= {kind.key_of(row): row for row in add}
            kept = sorted(rows.values(), key=lambda row: self._sort_key(kind, row))
            text = labels.format_rows(kind, kept)
            files: Files = {kind.path_in(self.folder): text}
            files[self.folder / labels.FACTS] = labels.format_facts(self._facts)
            if kind is labels.POINTS:
                files |= _point_files(self._session, self.folder, kept)
            self._write(files)
            self._keep(kind, StoredLabels(_revision(text.encode()), kept))
            return self._stored[kind.name], gone
