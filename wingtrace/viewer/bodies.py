"""Posed bodies for the page: the estimate's, and the one that a person is turning."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from wingtrace.body.model import POSTURE, Body, posture_columns, postures_in
from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, length_of, unit
from wingtrace.formats.labels import POSE_COLUMNS, Row
from wingtrace.pose3d.templates.flight import place_in_space, up_of

_TURN = ["qx", "qy", "qz", "qw"]
_COMPARED = ("shoulder_deg", "wrist_deg")
_SPAN_PX = 80.0


def _ray(camera: Camera, pixel: Floats) -> Floats:
    return unit(np.append(camera.lens.rays_from_pixels(pixel), 1.0) @ camera.rotation)


def _nearest_along(start: Floats, way: Floats, other: Floats, other_way: Floats) -> float:
    """How far along the first line it comes closest to the other."""
    return float(np.linalg.lstsq(np.column_stack([way, -other_way]), other - start)[0][0])


@dataclass(frozen=True, eq=False)
class Poser:
    """Poses have the columns of pose.csv, so with a lone camera their places are pixels."""

    body: Body
    rig: Rig

    @property
    def level(self) -> Rotation:
        """From a frame whose z is up to the world."""
        up = up_of(self.rig) if len(self.rig) > 1 else np.array([0.0, -1.0, 0.0])
        return Rotation.align_vectors([up], [[0, 0, 1]])[0]

    def outlines(self, poses: pd.DataFrame) -> Floats:
        """(n, points, 3): the six keypoints, then around the left wing, then around the right."""
        table = poses if len(self.rig) > 1 else place_in_space(poses, self.rig.cameras[0].lens)
        poses = dict(zip(table, table.to_numpy(np.float64).T, strict=True))  # quicker to pick from
        wings = self.body.wings(postures := postures_in(poses))
        around = np.concatenate([wings[:, :, :, 0], wings[:, :, ::-1, 1]], axis=2)
        points = np.hstack([self.body.keypoints(postures), around[:, 0], around[:, 1]])
        places = np.column_stack([poses[name] for name in (*"xyz", *_TURN, "wingspan_m")])
        turns = Rotation.from_quat(places[:, 3:7]).as_matrix() * places[:, 7, None, None]
        outlines: Floats = places[:, None, :3] + points @ turns.swapaxes(1, 2)
        return outlines

    def neutral(self, place: Floats | None, course: Floats | None) -> Row:
        """In level flight with flat wings, which tells the labeller nothing of the estimate."""
        camera = self.rig.cameras[0]
        if len(self.rig) == 1:
            place = np.array(camera.lens.center_px) if place is None else place
            sized = {"x": place[0], "y": place[1], "span_px": _SPAN_PX}
            course = None if course is None else np.array([course[0], 0.0, 0.0])
        else:
            if place is None or len(place) < 3:
                place, course = self.middle(), None
            sized = dict(zip("xyz", place, strict=True)) | {"wingspan_m": self.body.wingspan_m}
        x, y, _ = (1.0, 0.0, 0.0) if course is None else self.level.inv().apply(course)
        turn = self.level * Rotation.from_euler("z", np.arctan2(y, x))
        flat = {name: own[0] for name, own in posture_columns(np.zeros((1, POSTURE))).items()}
        turned = dict(zip(_TURN, turn.as_quat(), strict=True))
        return dict.fromkeys(POSE_COLUMNS) | sized | turned | flat

    def middle(self) -> Floats:
        """Where the first two cameras look."""
        one, other = self.rig.cameras[:2]
        along = _nearest_along(one.position, one.rotation[2], other.position, other.rotation[2])
        apart = float(length_of(one.position - other.position))
        middle: Floats = one.position + one.rotation[2] * (
            along if along > apart / 10 else 3 * apart
        )
        return middle

    def moved(self, pose: Row, camera: int, pixel: Floats, held: int | None) -> Row:
        """To a pixel of one view: as far away as it was, or staying put in the `held` view."""
        if len(self.rig) == 1:
            return pose | dict(zip("xy", pixel.tolist(), strict=True))
        own, place = self.rig.cameras[camera], np.array([pose[axis] for axis in "xyz"])
        ray, distance = _ray(own, pixel), float(length_of(place - own.position))
        if held is not None and held != camera and np.isfinite(ray).all():
            other = self.rig.cameras[held].position
            along = _nearest_along(other, way := unit(place - other), own.position, ray)
            there = other + along * way if along > 0 else place
        else:
            there = own.position + distance * ray
        return (
            pose | dict(zip("xyz", there.tolist(), strict=True))
            if np.isfinite(there).all()
            else pose
        )


def differences(labels: Sequence[Row], estimate: pd.DataFrame) -> list[dict[str, Any]]:
    """In degrees, for each label that has an estimate. The orientation's is the full angle."""
    if not labels:
        return []
    both = pd.DataFrame(labels).merge(estimate, on=["frame", "track"], suffixes=("", "_fit"))
    if not len(both):
        return []
    ours, theirs = (
        Rotation.from_quat(both[[name + end for name in _TURN]].to_numpy(np.float64, copy=True))
        for end in ("", "_fit")
    )
    found = both[["frame", "track"]].assign(
        orientation_deg=np.degrees((ours.inv() * theirs).magnitude()),
        **{name: (both[name] - both[f"{name}_fit"]).abs() for name in _COMPARED},
    )
    return list(found.to_dict("records"))
