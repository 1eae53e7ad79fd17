"""The frames to label next, and a model's guesses for them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from wingtrace.core.arrays import is_seen, scattered
from wingtrace.core.errors import InputError, blaming
from wingtrace.formats.landmarks.deeplabcut import read_sheet, sheet_labels
from wingtrace.formats.landmarks.suggestions import GUESSES, LIST, read_suggestions
from wingtrace.viewer.pictures import Pictures

_COUNT = 100
Guesses = dict[str, list[float]]


@dataclass(frozen=True)
class Suggested:
    """`frames` are common ones; `guesses` go by camera and that camera's own frame."""

    frames: Sequence[int]
    guesses: dict[tuple[int, int], Guesses] = field(default_factory=dict)

    @classmethod
    def spread_over(cls, length: int) -> "Suggested":
        return cls(scattered(np.random.default_rng(0), np.arange(length), _COUNT).tolist())


def videos_of(folder: Path) -> list[Path]:
    """As they were named then, which may have been from another folder."""
    videos = list(dict.fromkeys(video for video, _, _ in read_suggestions(folder)))
    for start in (Path(), *folder.absolute().parents):
        if all((start / video).exists() for video in videos):
            return [start / video for video in videos]
    remedy = f"Name the videos, and give --suggested {folder}."
    raise InputError("the videos are no longer where this says.", remedy, folder / LIST)


def _guesses_in(path: Path) -> dict[str, Guesses]:
    with blaming(path):
        sheet = read_sheet(path) if path.exists() else None
        return {
            row.picture.path.name: {
                name: point.tolist()
                for name, point in zip(row.landmarks, row.points, strict=True)
                if is_seen(point)
            }
            for row in (sheet_labels(sheet) if sheet else [])
        }


def _camera_of(video: Path, cameras: Sequence[Pictures]) -> int | None:
    """The one whose path ends as this one does."""
    parts = tuple(part for part in video.parts if part != "..")
    for depth in (len(parts), 1):
        found = [
            index
            for index, own in enumerate(cameras)
            if own.video and own.video.path.absolute().parts[-depth:] == parts[-depth:]
        ]
        if len(found) == 1:
            return found[0]
    return None


def read_suggested(folder: Path, cameras: Sequence[Pictures]) -> Suggested:
    frames, guesses, sheets = set(), {}, dict[Path, dict[str, Guesses]]()
    for path, index, image in read_suggestions(folder):
        if (camera := _camera_of(path, cameras)) is None:
            continue
        own = cameras[camera]
        if own.video and index < len(own.video):
            tick = own.video.ticks[index : index + 1]
            frames.add(int(own.timing.nearest_common(tick)[0]))
            if image.parent not in sheets:
                sheets[image.parent] = _guesses_in(folder / image.with_name(GUESSES))
            guesses[camera, int(tick[0])] = sheets[image.parent].get(image.name, {})
    if not frames:
        raise InputError("none of these frames is of these videos.", "Check --suggested.", folder)
    return Suggested(sorted(frame for frame in frames if frame >= 0), guesses)
