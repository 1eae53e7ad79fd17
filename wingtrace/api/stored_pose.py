"""The pose that a folder holds, ready to be drawn."""

from pathlib import Path

import numpy as np
import pandas as pd

from wingtrace.body.mesh import Mesh
from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.core.choices import LONE_VIEW_DEG
from wingtrace.formats import results
from wingtrace.formats.bodies import read_body
from wingtrace.formats.pose import read_pose
from wingtrace.render.overlay.bodies import Bodies, Painter


def lone_rig(source: results.Source, view_deg: float) -> Rig:
    """A nominal camera at the origin, for a video without a rig."""
    size = source.size or (1, 1)
    lens = Lens.centered(size, size[0] / 2 / np.tan(np.radians(view_deg) / 2))
    return Rig((Camera(source.name, lens, np.eye(3), np.zeros(3)),))


def in_space(table: pd.DataFrame, lens: Lens) -> pd.DataFrame:
    """A lone camera's poses, at the distances at which a span of 1 looks as large."""
    rays = np.column_stack(
        [lens.rays_from_pixels(table[["x", "y"]].to_numpy()), np.ones(len(table))]
    )
    # Off the axis a thing looks larger by the fourth root of this.
    depths = lens.focal_px[0] * np.sum(rays**2, axis=1) ** 0.25 / table["span_px"].to_numpy()
    return table.assign(wingspan_m=1.0, **dict(zip("xyz", rays.T * depths, strict=True)))


def bodies_in(folder: Path, rig: Rig | None, painter: Painter) -> Bodies:
    table = read_pose(folder / results.POSE)
    if rig is None:
        view_deg = results.pose_facts(folder).get("view_deg", LONE_VIEW_DEG)
        rig = lone_rig(results.read_recording(folder).sources[0], view_deg)
        table = in_space(table, rig.cameras[0].lens)
    return Bodies(Mesh(read_body(folder / results.BODY)), table, rig.cameras, painter)
