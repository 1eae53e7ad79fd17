"""What is drawn on one frame, in each camera's pixels and in space.

What clicks in some views say about the others.
"""

from functools import partial
from typing import Any

import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.core.arrays import Floats, is_seen, length_of, unit
from wingtrace.formats.labels import DELETED, Mends
from wingtrace.viewer.contents import Contents
from wingtrace.viewer.paths import Paths

Drawn = dict[str, Any]

_STEPS = 160


def _figures(paths: Paths, frame: int, trail: int) -> Drawn:
    rows = paths.rows_at(frame)
    return {
        "tracks": paths.numbers[rows].tolist(),
        "trails": paths.trails(frame, trail),
        "keypoints": paths.figures.keypoints[rows],
    }


def _bodies(contents: Contents, mends: Mends, frame: int) -> tuple[Drawn, Floats]:
    nothing: tuple[Drawn, Floats] = {"posed": [], "poor": []}, np.zeros((0, 0, 3))
    if (pose := contents.ready_pose) is None:
        return nothing
    rows = pose.iloc[slice(*np.searchsorted(pose["frame"].to_numpy(), [frame, frame + 1]))]
    if not len(rows):
        return nothing
    numbers = mends.numbers(rows["track"].to_numpy(), rows["frame"].to_numpy())
    kept, poor = numbers != DELETED, rows["poor_fit"].to_numpy() > 0
    facts = {"posed": numbers[kept].tolist(), "poor": poor[kept].tolist()}
    return facts, contents.poser.outlines(rows)[kept]


def instant(contents: Contents, mends: Mends, frame: int, trail: int) -> Drawn:
    figures = [_figures(own, frame, trail) for own in contents.paths]
    bodies, outlines = _bodies(contents, mends, frame)
    empty: Drawn = {"tracks": [], "trails": [], "keypoints": []}
    space, cameras = figures[0] if contents.in_space else empty, []
    for index, own in enumerate(contents.cameras):
        drawn = figures[index] if figures and not contents.in_space else empty
        shift = partial(contents.shifts[index].add_to, frame)
        if contents.rig and contents.in_space:
            project = contents.rig.cameras[index].project
            drawn = space | {name: shift(project(space[name])) for name in ("trails", "keypoints")}
        seen: Any = (
            shift(contents.poser.rig.cameras[index].project(outlines)) if len(outlines) else []
        )
        shown = own.own_frame(frame)
        cameras.append(
            drawn
            | bodies
            | {"outlines": seen, "frame": shown, "index": own.index_of(shown)}
            | {"guesses": contents.suggested.guesses.get((index, shown), {})}
        )
    return {"frame": frame, "cameras": cameras, "space": space | bodies | {"outlines": outlines}}


def _in_image(camera: Camera, directions: Floats, margin: float) -> Floats:
    """NaN well outside it, and where a strong distortion folds the far side back in."""
    pixels, local = camera.project(camera.position + directions), directions @ camera.rotation.T
    size = np.array(camera.lens.size)
    pixels[~(np.abs(pixels / size - 0.5) < 0.5 + margin).all(axis=1)] = np.nan
    back = camera.lens.rays_from_pixels(pixels) * local[:, 2:]
    pixels[~(length_of(back - local[:, :2]) < 1e-4 * length_of(local))] = np.nan
    return pixels


def epipolar_curve(source: Camera, pixel: Floats, camera: Camera) -> Floats:
    """(steps, 2): where `camera` sees the ray of the `source`'s pixel, from there to infinity."""
    near = unit(source.position - camera.position + 1e-12)
    far = unit(np.append(source.lens.rays_from_pixels(pixel), 1.0) @ source.rotation)

    def at(shares: Floats, margin: float) -> Floats:
        return _in_image(camera, unit(near + shares[:, None] * (far - near)), margin)

    rough = np.linspace(0, 1, 2000)
    if not len(seen := rough[is_seen(at(rough, 0.05))]):
        return np.zeros((0, 2))
    return at(np.linspace(seen[0], seen[-1], _STEPS), 0.1)


def guides(rig: Rig, pixels: Floats, current: int) -> dict[str, Any]:
    """For (cameras, points, 2) clicks. Only the `current` point gets curves."""
    points = triangulate_linear(rig.packed, pixels).points
    predicted, clicked = rig.project(points), np.flatnonzero(is_seen(pixels[:, current])).tolist()
    curves = [
        [
            epipolar_curve(rig.cameras[own], pixels[own, current], camera)
            for own in clicked
            if own != index
        ]
        for index, camera in enumerate(rig.cameras)
    ]
    return {"predicted": predicted, "residuals": length_of(predicted - pixels), "curves": curves}
