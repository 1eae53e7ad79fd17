"""What the page may ask, and the answers. Nothing that it sends names a file."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api.mend import mend_tracks
from wingtrace.core.errors import InputError
from wingtrace.formats import labels
from wingtrace.formats.labels import KINDS, POSE_COLUMNS, Kind, Mender, Row
from wingtrace.render.drawing import usual_range
from wingtrace.viewer import overview
from wingtrace.viewer.bodies import differences
from wingtrace.viewer.contents import Contents
from wingtrace.viewer.instant import Drawn, guides, instant
from wingtrace.viewer.overview import Listing
from wingtrace.viewer.pictures import Pictures, encoded
from wingtrace.viewer.plots import plots
from wingtrace.viewer.store import Store

Asked = Mapping[str, Any]
Answer = Callable[[Asked], Any]
_LARGEST = 2**40


@dataclass(frozen=True)
class Illustrated:
    """Sent as one, since a browser spends more on a request than on a picture."""

    facts: Drawn
    pictures: Sequence[bytes]


def _whole(asked: Asked, name: str, stop: int = _LARGEST, least: int = 0) -> int:
    text = str(asked.get(name))
    if not (text.isascii() and text.isdecimal() and len(text) < 15 and least <= int(text) < stop):
        raise InputError(f"the {name} is {text[:40]}.", f"Give {least} to {stop - 1}.")
    return int(text)


def _perhaps(asked: Asked, name: str, stop: int = _LARGEST) -> int | None:
    return None if asked.get(name) is None else _whole(asked, name, stop)


def _numbers(values: Any, *shape: int) -> Any:
    """With NaN for null."""
    try:
        return np.array(values, np.float64).reshape(shape)
    except (TypeError, ValueError, OverflowError):
        raise InputError("these are not the numbers that were expected.") from None


def _rows(asked: Asked, name: str) -> list[Row]:
    rows = asked.get(name, [])
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise InputError(f"'{name}' is no list of rows.")
    return rows


class Answers:
    def __init__(self, contents: Contents, store: Store, warnings: Sequence[str] = ()) -> None:
        self.contents, self.store, self.warnings = contents, store, warnings
        self._listing, self._pool = Listing(contents), ThreadPoolExecutor(len(contents.cameras))

    @property
    def reading(self) -> dict[str, Answer]:
        return {
            "facts": lambda _: overview.facts(self.contents) | {"warnings": self.warnings},
            "scene": lambda _: overview.scene(self.contents),
            "labels": lambda _: {n: vars(self.store.read(kind)) for n, kind in KINDS.items()},
            "levels": lambda asked: usual_range(self._image(asked)),
            "frame": self.frame,
            "tracks": self.tracks,
            "plots": self.plots,
            "posed": self.posed,
            "poses": self.poses,
            "differences": self.differences,
        }

    @property
    def sending(self) -> dict[str, Answer]:
        return {
            "edit": self.edit,
            "guides": self.guides,
            "body": self.body,
            "plan": self.plan,
            "mend": self.mend,
        }

    def _image(self, asked: Asked) -> Any:
        camera = self.contents.cameras[_whole(asked, "camera", len(self.contents.cameras))]
        return camera.image(_whole(asked, "index", len(camera.video) if camera.video else 0))

    def frame(self, asked: Asked) -> Illustrated:
        """`views` has each camera's black, white and reduction; one of 0 asks for no picture."""
        cameras, frame = self.contents.cameras, _whole(asked, "frame", self.contents.length)
        views = _numbers(str(asked.get("views")).split(","), len(cameras), 3)
        drawn = instant(self.contents, self.store.mends, frame, _perhaps(asked, "trail") or 0)

        def picture(camera: Pictures, own: Drawn, view: list[float]) -> bytes:
            if own["index"] is None or view[2] < 1:
                return b""
            try:
                image = camera.image(own["index"])
            except InputError as error:  # the other cameras can still be shown
                own |= {"index": None, "error": str(error)}
                return b""
            return encoded(image, (view[0], view[1]), int(view[2]), "exact" in asked)

        wanted = np.nan_to_num(views).clip(0, 65535).tolist()
        return Illustrated(drawn, list(self._pool.map(picture, cameras, drawn["cameras"], wanted)))

    def tracks(self, asked: Asked) -> Any:
        by, first = str(asked.get("by", "track")), _perhaps(asked, "first") or 0
        return self._listing.page(self.store.mends, by, "descending" in asked, first)

    def plots(self, asked: Asked) -> Any:
        start, stop = _whole(asked, "start"), _whole(asked, "stop")
        return plots(self.contents, self.store.mends, _perhaps(asked, "track"), start, stop)

    def posed(self, _: Asked) -> int:
        """Waits until the pose has been read."""
        return len(self.contents.pose.result()) if self.contents.pose else 0

    def _check(self, kind: Kind, row: Row) -> None:
        """That a new label lies within the recording."""
        if "camera" in kind.columns:
            camera = next((c for c in self.contents.cameras if c.name == row["camera"]), None)
            if not camera or camera.index_of(row["frame"]) is None:
                raise InputError(f"{row['camera']} has no frame {row['frame']}.")
            pixel = [row[axis] or 0 for axis in "xy"]
            if not all(
                -0.5 <= at <= side - 0.5 for at, side in zip(pixel, camera.size, strict=True)
            ):
                raise InputError("this point lies outside the image.")
        elif max(row.get("frame", 0) + 1, row.get("stop", 0)) > self.contents.length:
            raise InputError(f"the recording has only {self.contents.length} frames.")
        if kind is labels.POSE:
            self._pose_in({"pose": row})

    def edit(self, asked: Asked) -> Any:
        if (kind := KINDS.get(str(asked.get("kind")))) is None:
            raise InputError("there is no such kind of label.")
        for row in (add := _rows(asked, "add")):
            self._check(kind, kind.checked(row))
        stored, gone = self.store.edit(
            kind, str(asked.get("revision")), _rows(asked, "remove"), add
        )
        return vars(stored) | {"gone": gone}

    def guides(self, asked: Asked) -> Any:
        if not (rig := self.contents.rig):
            raise InputError("there is no rig.", "Start with --rig.")
        pixels = _numbers(asked.get("pixels"), len(rig), -1, 2)
        return guides(rig, pixels, _whole(asked, "current", pixels.shape[1]))

    def poses(self, asked: Asked) -> Any:
        """To start a label from. `track` is the machine's."""
        contents, frame, track = self.contents, _whole(asked, "frame"), _whole(asked, "track")
        place = course = estimate = None
        if contents.paths:
            own = contents.paths[0]
            rows = np.flatnonzero(own.figures.tracks == track)
            if len(near := rows[np.abs(own.frames[rows] - frame) <= 5]):
                centers = own.figures.centers[near]
                place, course = (
                    centers[np.abs(own.frames[near] - frame).argmin()],
                    centers[-1] - centers[0],
                )
        neutral = contents.poser.neutral(place, course)
        if contents.pose:
            pose = contents.pose.result()
            if len(found := pose[(pose["track"] == track) & (pose["frame"] == frame)]):
                estimate = found[list(POSE_COLUMNS)].iloc[0].to_dict()
                neutral |= {name: estimate[name] for name in ("wingspan_m", "span_px")}
        return {"neutral": neutral, "estimate": estimate}

    def _pose_in(self, asked: Asked) -> Row:
        (given,) = _rows({"pose": [asked.get("pose")]}, "pose")
        pose = labels.POSE.checked({"frame": 0, "track": 0} | given)
        sizes = ["chord_scale", "girth_scale", "length_scale"]
        sizes.append("wingspan_m" if len(self.contents.poser.rig) > 1 else "span_px")
        is_placed = pose["z"] is not None or len(self.contents.poser.rig) == 1
        turn = np.linalg.norm([pose[f"q{axis}"] for axis in "xyzw"])
        if not (is_placed and abs(turn - 1) < 0.01 and all((pose[n] or 0) > 0 for n in sizes)):
            raise InputError("this is no pose of this recording's kind.")
        return pose

    def body(self, asked: Asked) -> Any:
        """A pose as it looks, after moving it to a `pixel` of a `camera` if those are given."""
        poser, pose = self.contents.poser, self._pose_in(asked)
        shifts, frame = self.contents.shifts, _perhaps(asked, "frame") or 0
        if (camera := _perhaps(asked, "camera", len(poser.rig))) is not None:
            held, pixel = _perhaps(asked, "held", len(poser.rig)), _numbers(asked.get("pixel"), 2)
            pose = poser.moved(pose, camera, pixel - shifts[camera].at(frame, pixel), held)
        (outline,) = poser.outlines(pd.DataFrame([pose]))
        place = np.array([pose[axis] for axis in "xyz" if pose[axis] is not None])
        middles = poser.rig.project(place) if len(poser.rig) > 1 else place[None, :2]
        seen = {"cameras": poser.rig.project(outline), "middles": middles}
        for pixels in seen.values():
            for own, shift in zip(pixels, shifts, strict=False):
                own += shift.at(frame, own)
        return {"pose": pose, "space": outline} | seen

    def differences(self, _: Asked) -> Any:
        rows, pose = self.store.read(labels.POSE).rows, self.contents.pose
        return differences(rows, pose.result()) if pose else []

    def plan(self, asked: Asked) -> Any:
        """The edit that would join, split or delete, and the track to show after it."""
        if not overview.can_mend(self.contents):
            raise InputError("these tracks cannot be mended.", "Open a folder of `track`.")
        stored, figures = self.store.read(labels.MENDS), self.contents.paths[0].figures
        mender = Mender(
            labels.mends_in(stored.rows),
            lambda number: figures.frames[figures.tracks == number],
            int(figures.tracks.max(initial=-1)) + 1,
        )
        track, after = _whole(asked, "track"), None
        match asked.get("action"):
            case "join":
                mends, after = mender.joined(track, _whole(asked, "other"))
            case "split":
                mends, after = mender.split(track, _whole(asked, "frame"))
            case "delete":
                mends = mender.deleted(track)
            case _:
                raise InputError("there is no such action.", "Give join, split or delete.")
        return {"remove": stored.rows, "add": labels.rows_of(mends), "track": after}

    def mend(self, _: Asked) -> Any:
        if not self.contents.folder:
            raise InputError("these tracks cannot be mended.", "Open a folder of `track`.")
        folder = self.contents.folder
        return mend_tracks(folder, labels=self.store.folder, output=folder / "mended").summary()
