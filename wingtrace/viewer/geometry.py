"""The geometry of labelling: epipolar guides for clicks, and a body that a person poses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from wingtrace.body.model import POSTURE, Body, postures_from_columns, postures_to_columns
from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.core.arrays import Floats, is_seen, norm, unit
from wingtrace.core.track_table import with_unit
from wingtrace.formats.labels import POSE_COLUMNS, Row
from wingtrace.pose3d.templates.flight import guess_up, place_in_space
from wingtrace.render.shading import find_placements, place_in_world

_TURN = ["qx", "qy", "qz", "qw"]
_COMPARED = ("shoulder_deg", "wrist_deg")
_NEUTRAL_SPAN_PX = 80.0  # of a new label in a lone camera: large enough to take hold of
_CURVE_POINTS = 160  # the tests hold a fisheye's epipolar curve to 0.1 px with so many


def _ray(camera: Camera, pixel: Floats) -> Floats:
    return unit(np.append(camera.lens.rays_from_pixels(pixel), 1.0) @ camera.rotation)


def _closest_approach(start: Floats, way: Floats, other: Floats, other_way: Floats) -> float:
    """How far along the first line it comes closest to the other."""
    return float(np.linalg.lstsq(np.column_stack([way, -other_way]), other - start)[0][0])


def _project_into_image(camera: Camera, directions: Floats, margin: float) -> Floats:
    """Give NaN well outside the image, and where a strong distortion folds the far side back in."""
    pixels, local = camera.project(camera.position + directions), directions @ camera.rotation.T
    size = np.array(camera.lens.size)
    pixels[~(np.abs(pixels / size - 0.5) < 0.5 + margin).all(axis=1)] = np.nan
    back = camera.lens.rays_from_pixels(pixels) * local[:, 2:]
    pixels[~(norm(back - local[:, :2]) < 1e-4 * norm(local))] = np.nan
    return pixels


def epipolar_curve(source: Camera, pixel: Floats, camera: Camera) -> Floats:
    """The (n, 2) pixels at which `camera` sees the ray of a pixel of `source`."""
    near = unit(source.position - camera.position + 1e-12)
    far = _ray(source, pixel)

    def at(shares: Floats, margin: float) -> Floats:
        return _project_into_image(camera, unit(near + shares[:, None] * (far - near)), margin)

    rough = np.linspace(0, 1, 2000)
    if not len(seen := rough[is_seen(at(rough, 0.05))]):
        return np.zeros((0, 2))
    return at(np.linspace(seen[0], seen[-1], _CURVE_POINTS), 0.1)


def compute_guides(rig: Rig, pixels: Floats, current: int) -> dict[str, Any]:
    """Tell what (cameras, points, 2) clicks say of the other views. Only `current` gets curves."""
    predicted = rig.project(triangulate_linear(rig.packed, pixels).points)
    clicks = [(c, p) for c, p in zip(rig.cameras, pixels[:, current], strict=True) if is_seen(p)]
    curves = [
        [epipolar_curve(source, pixel, camera) for source, pixel in clicks if source is not camera]
        for camera in rig.cameras
    ]
    return {"predicted": predicted, "residuals": norm(predicted - pixels), "curves": curves}


@dataclass(frozen=True, eq=False)
class PoseEditor:
    """Outlines and moves poses. As in pose.csv, their positions are pixels for a lone camera."""

    body: Body
    rig: Rig
    unit: str | None = None  # of the positions

    @property
    def level(self) -> Rotation:
        """The rotation to the world from axes whose z is up."""
        up = guess_up(self.rig) if len(self.rig) > 1 else np.array([0.0, -1.0, 0.0])
        return Rotation.align_vectors([up], [[0, 0, 1]])[0]

    def outlines(self, poses: pd.DataFrame) -> Floats:
        """(n, points, 3): the six keypoints, then around the left wing, then around the right."""
        table = poses if len(self.rig) > 1 else place_in_space(poses, self.rig.cameras[0].lens)
        table = with_unit(table, None)
        poses = dict(zip(table, table.to_numpy(np.float64).T, strict=True))  # quicker to pick from
        wings = self.body.wings(postures := postures_from_columns(poses))
        around = np.concatenate([wings[:, :, :, 0], wings[:, :, ::-1, 1]], axis=2)
        points = np.hstack([self.body.keypoints(postures), around[:, 0], around[:, 1]])
        return place_in_world(points, find_placements(poses, self.unit))

    def neutral_pose(self, place: Floats | None, course: Floats | None) -> Row:
        """Level flight with flat wings, which tells the labeller nothing of the estimate."""
        camera = self.rig.cameras[0]
        if len(self.rig) == 1:
            place = np.array(camera.lens.center_px) if place is None else place
            sized = {"x": place[0], "y": place[1], "span_px": _NEUTRAL_SPAN_PX}
            course = None if course is None else np.array([course[0], 0.0, 0.0])
        else:
            if place is None or len(place) < 3:
                place, course = self.find_middle(), None
            sized = dict(zip("xyz", place, strict=True)) | {"wingspan_m": self.body.wingspan_m}
        x, y, _ = (1.0, 0.0, 0.0) if course is None else self.level.inv().apply(course)
        turn = self.level * Rotation.from_euler("z", np.arctan2(y, x))
        flat = {
            name: column[0] for name, column in postures_to_columns(np.zeros((1, POSTURE))).items()
        }
        turned = dict(zip(_TURN, turn.as_quat(), strict=True))
        return dict.fromkeys(POSE_COLUMNS) | sized | turned | flat

    def find_middle(self) -> Floats:
        """Find the point at which the first two cameras look."""
        one, other = self.rig.cameras[:2]
        along = _closest_approach(one.position, one.rotation[2], other.position, other.rotation[2])
        apart = float(norm(one.position - other.position))
        distance = along if along > apart / 10 else 3 * apart  # else they are parallel, or diverge
        middle: Floats = one.position + one.rotation[2] * distance
        return middle

    def move(self, pose: Row, camera: int, pixel: Floats, held: int | None) -> Row:
        """Move a pose to a pixel of one view: at the same distance, or fixed in the `held` view."""
        if len(self.rig) == 1:
            return pose | dict(zip("xy", pixel.tolist(), strict=True))
        view, place = self.rig.cameras[camera], np.array([pose[axis] for axis in "xyz"])
        ray, distance = _ray(view, pixel), float(norm(place - view.position))
        if held is not None and held != camera and np.isfinite(ray).all():
            other = self.rig.cameras[held].position
            along = _closest_approach(other, way := unit(place - other), view.position, ray)
            there = other + along * way if along > 0 else place
        else:
            there = view.position + distance * ray
        moved = dict(zip("xyz", there.tolist(), strict=True))
        return pose | moved if np.isfinite(there).all() else pose


def compare_poses(labels: Sequence[Row], estimate: pd.DataFrame) -> list[dict[str, Any]]:
    """Give each label's differences from its estimate in degrees, as full rotation angles."""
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
