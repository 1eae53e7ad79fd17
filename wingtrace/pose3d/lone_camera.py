"""A video without a rig: its nominal camera, and where its poses lie in front of that."""

import numpy as np
import pandas as pd

from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig, Size


def lone_rig(name: str, size: Size, view_deg: float) -> Rig:
    """A camera at the origin with this horizontal angle of view."""
    lens = Lens.centered(size, size[0] / 2 / np.tan(np.radians(view_deg) / 2))
    return Rig((Camera(name, lens, np.eye(3), np.zeros(3)),))


def place_in_space(poses: pd.DataFrame, lens: Lens) -> pd.DataFrame:
    """Move poses from pixels to the distances at which a wingspan of 1 looks as large."""
    rays = lens.rays_from_pixels(poses[["x", "y"]].to_numpy())
    rays = np.column_stack([rays, np.ones(len(poses))])
    # Off the axis a thing looks larger by the fourth root of this.
    depths = lens.focal_px[0] * np.sum(rays**2, axis=1) ** 0.25 / poses["span_px"].to_numpy()
    return poses.assign(wingspan_m=1.0, **dict(zip("xyz", rays.T * depths, strict=True)))
