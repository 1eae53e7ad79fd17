"""The routes under /api: what the page may ask for. Nothing that it sends names a file."""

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
from wingtrace.render.drawing import display_range
from wingtrace.viewer import payloads
from wingtrace.viewer.frames import CameraFrames, encode_frame
from wingtrace.viewer.geometry import compare_poses, compute_guides
from wingtrace.viewer.payloads import Payload
from wingtrace.viewer.session import Session
from wingtrace.viewer.store import LabelStore

Query = Mapping[str, Any]
Handler = Callable[[Query], Any]
_LARGEST = 2**40  # far above any frame or track, and exact in JavaScript
_COURSE_FRAMES = 5  # before and after, over which a new pose label takes the path's direction


@dataclass(frozen=True)
class FrameReply:
    """A frame's facts and pictures in one reply, since a request costs more than a picture."""

    facts: Payload
    pictures: Sequence[bytes]


def _parse_int(query: Query, name: str, stop: int = _LARGEST) -> int:
    text = str(query.get(name))
    if not (text.isascii() and text.isdecimal() and len(text) < 15 and int(text) < stop):
        raise InputError(f"the {name} is {text[:40]}.", f"Give 0 to {stop - 1}.")
    return int(text)


def _parse_optional(query: Query, name: str, stop: int = _LARGEST) -> int | None:
    return None if query.get(name) is None else _parse_int(query, name, stop)


def _parse_array(values: Any, *shape: int) -> Any:
    """Parse an array of this shape, with NaN for null."""
    try:
        return np.array(values, np.float64).reshape(shape)
    except (TypeError, ValueError, OverflowError):
        raise InputError("these are not the numbers that were expected.") from None


def _parse_rows(query: Query, name: str) -> list[Row]:
    rows = query.get(name, [])
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise InputError(f"'{name}' is no list of rows.")
    return rows


class Routes:
    def __init__(self, session: Session, store: LabelStore, warnings: Sequence[str] = ()) -> None:
        self.session, self.store, self.warnings = session, store, warnings
        self._table = payloads.TrackTable(session)
        self._pool = ThreadPoolExecutor(len(session.cameras))

    @property
    def get_routes(self) -> dict[str, Handler]:
        return {
            "facts": self.facts,
            "scene": lambda _: payloads.describe_scene(self.session),
            "labels": lambda _: {n: vars(self.store.read(kind)) for n, kind in KINDS.items()},
            "levels": lambda query: display_range(self._image(query)),
            "frame": self.frame,
            "tracks": self.tracks,
            "plots": self.plots,
            "posed": self.posed,
            "poses": self.poses,
            "differences": self.differences,
        }

    @property
    def post_routes(self) -> dict[str, Handler]:
        return {
            "edit": self.edit,
            "guides": self.guides,
            "body": self.body,
            "plan": self.plan,
            "mend": self.mend,
        }

    def _image(self, query: Query) -> Any:
        camera = self.session.cameras[_parse_int(query, "camera", len(self.session.cameras))]
        return camera.image(_parse_int(query, "index", len(camera.video) if camera.video else 0))

    def facts(self, _: Query) -> Payload:
        return payloads.describe_recording(self.session) | {"warnings": self.warnings}

    def frame(self, query: Query) -> FrameReply:
        """`views` has each camera's black, white and reduction; a reduction of 0 asks for none."""
        cameras, frame = self.session.cameras, _parse_int(query, "frame", self.session.length)
        views = _parse_array(str(query.get("views")).split(","), len(cameras), 3)
        trail = _parse_optional(query, "trail") or 0
        drawn = payloads.describe_frame(self.session, self.store.mends, frame, trail)

        def picture(camera: CameraFrames, facts: Payload, view: list[float]) -> bytes:
            if facts["index"] is None or view[2] < 1:
                return b""
            try:
                image = camera.image(facts["index"])
            except InputError as error:  # the other cameras can still be shown
                facts |= {"index": None, "error": str(error)}
                return b""
            return encode_frame(image, (view[0], view[1]), int(view[2]), "exact" in query)

        wanted = np.nan_to_num(views).clip(0, 65535).tolist()
        return FrameReply(drawn, list(self._pool.map(picture, cameras, drawn["cameras"], wanted)))

    def tracks(self, query: Query) -> Any:
        by, first = str(query.get("by", "track")), _parse_optional(query, "first") or 0
        return self._table.page(self.store.mends, by, "descending" in query, first)

    def plots(self, query: Query) -> Any:
        start, stop = _parse_int(query, "start"), _parse_int(query, "stop")
        track = _parse_optional(query, "track")
        return payloads.describe_plots(self.session, self.store.mends, track, start, stop)

    def posed(self, _: Query) -> int:
        """Wait until the pose has been read, and count its rows."""
        return len(self.session.pose.result()) if self.session.pose else 0

    def _check(self, kind: Kind, row: Row) -> None:
        """Check that a new label lies within the recording."""
        if "camera" in kind.columns:
            camera = next((c for c in self.session.cameras if c.name == row["camera"]), None)
            if not camera or camera.find_index(row["frame"]) is None:
                raise InputError(f"{row['camera']} has no frame {row['frame']}.")
            pixel = [row[axis] or 0 for axis in "xy"]
            if not all(-0.5 <= pixel[axis] <= camera.size[axis] - 0.5 for axis in (0, 1)):
                raise InputError("this point lies outside the image.")
        elif max(row.get("frame", 0) + 1, row.get("stop", 0)) > self.session.length:
            raise InputError(f"the recording has only {self.session.length} frames.")
        if kind is labels.POSE:
            self._parse_pose({"pose": row})

    def edit(self, query: Query) -> Any:
        if (kind := KINDS.get(str(query.get("kind")))) is None:
            raise InputError("there is no such kind of label.")
        for row in (add := _parse_rows(query, "add")):
            self._check(kind, kind.checked(row))
        revision, remove = str(query.get("revision")), _parse_rows(query, "remove")
        stored, gone = self.store.edit(kind, revision, remove, add)
        return vars(stored) | {"gone": gone}

    def guides(self, query: Query) -> Any:
        if not (rig := self.session.rig):
            raise InputError("there is no rig.", "Start with `rig`.")
        pixels = _parse_array(query.get("pixels"), len(rig), -1, 2)
        return compute_guides(rig, pixels, _parse_int(query, "current", pixels.shape[1]))

    def poses(self, query: Query) -> Any:
        """Give the poses to start a label from. `track` is a number from before any mends."""
        session, frame, track = self.session, _parse_int(query, "frame"), _parse_int(query, "track")
        place = course = estimate = None
        if session.tracks:
            view = session.tracks[0]
            rows = np.flatnonzero(view.tracks == track)
            if len(near := rows[np.abs(view.frames[rows] - frame) <= _COURSE_FRAMES]):
                place = view.centers[near[np.abs(view.frames[near] - frame).argmin()]]
                course = view.centers[near[-1]] - view.centers[near[0]]
        neutral = session.editor.neutral_pose(place, course)
        if session.pose:
            pose = session.pose.result()
            if len(found := pose[(pose["track"] == track) & (pose["frame"] == frame)]):
                estimate = found[list(POSE_COLUMNS)].iloc[0].to_dict()
                neutral |= {name: estimate[name] for name in ("wingspan_m", "span_px")}
        return {"neutral": neutral, "estimate": estimate}

    def _parse_pose(self, query: Query) -> Row:
        (given,) = _parse_rows({"pose": [query.get("pose")]}, "pose")
        pose = labels.POSE.checked({"frame": 0, "track": 0} | given)
        sizes = ["chord_scale", "girth_scale", "length_scale"]
        sizes.append("wingspan_m" if len(self.session.editor.rig) > 1 else "span_px")
        is_placed = pose["z"] is not None or len(self.session.editor.rig) == 1
        turn = np.linalg.norm([pose[f"q{axis}"] for axis in "xyzw"])
        if not (is_placed and abs(turn - 1) < 0.01 and all((pose[n] or 0) > 0 for n in sizes)):
            raise InputError("this is no pose of this recording's kind.")
        return pose

    def body(self, query: Query) -> Any:
        """Outline a pose, after moving it to a `pixel` of a `camera` if those are given."""
        editor, pose = self.session.editor, self._parse_pose(query)
        shifts, frame = self.session.shifts, _parse_optional(query, "frame") or 0
        if (camera := _parse_optional(query, "camera", len(editor.rig))) is not None:
            held, pixel = (
                _parse_optional(query, "held", len(editor.rig)),
                _parse_array(query.get("pixel"), 2),
            )
            pose = editor.move(pose, camera, pixel - shifts[camera].at(frame, pixel), held)
        (outline,) = editor.outlines(pd.DataFrame([pose]))
        place = np.array([pose[axis] for axis in "xyz" if pose[axis] is not None])
        middles = editor.rig.project(place) if len(editor.rig) > 1 else place[None, :2]
        seen = {"cameras": editor.rig.project(outline), "middles": middles}
        for pixels in seen.values():
            for points, shift in zip(pixels, shifts, strict=False):
                points += shift.at(frame, points)
        return {"pose": pose, "space": outline} | seen

    def differences(self, _: Query) -> Any:
        rows, pose = self.store.read(labels.POSE).rows, self.session.pose
        return compare_poses(rows, pose.result()) if pose else []

    def plan(self, query: Query) -> Any:
        """Give the edit that would join, split or delete, and the track to show after it."""
        if not self.session.can_mend:
            raise InputError("these tracks cannot be mended.", "Open a folder of `track`.")
        stored, view = self.store.read(labels.MENDS), self.session.tracks[0]
        mender = Mender(
            labels.mends_from_rows(stored.rows),
            lambda number: view.frames[view.tracks == number],
            int(view.tracks.max(initial=-1)) + 1,
        )
        track, after = _parse_int(query, "track"), None
        match query.get("action"):
            case "join":
                mends, after = mender.joined(track, _parse_int(query, "other"))
            case "split":
                mends, after = mender.split(track, _parse_int(query, "frame"))
            case "delete":
                mends = mender.deleted(track)
            case _:
                raise InputError("there is no such action.", "Give join, split or delete.")
        return {"remove": stored.rows, "add": labels.rows_from_mends(mends), "track": after}

    def mend(self, _: Query) -> Any:
        if not (tracking := self.session.tracking) or not tracking.folder:
            raise InputError("these tracks cannot be mended.", "Open a folder of `track`.")
        folder = tracking._file("")
        return mend_tracks(folder, labels=self.store.folder, output=folder / "mended").summary()
