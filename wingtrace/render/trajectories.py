"""A picture of 3D tracks: in perspective among the cameras, from above, and from the side."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, is_seen
from wingtrace.core.tracks import Tracks
from wingtrace.render.figures import figure_bytes, literal

_COLOURS = 20
_MOST_POINTS = 200_000


def _lines(tracks: Tracks) -> list[tuple[str, Floats]]:
    """A name and a line for each colour. NaN breaks the line where a path does."""
    labels, series = tracks.series()
    by_track = len({label.track for label in labels}) > 1
    names = [
        (label.individual or f"track {label.track}") if by_track else label.keypoint
        for label in labels
    ]
    distinct = {name: index for index, name in enumerate(dict.fromkeys(names))}
    stride = 1 + len(tracks) // _MOST_POINTS
    order = np.lexsort((tracks.frames, series))[::stride]
    series, frames, points = series[order], tracks.frames[order], tracks.positions[order]
    colours = np.array([distinct[name] % _COLOURS for name in names], dtype=np.int64)[series]
    breaks = np.flatnonzero((np.diff(series) != 0) | (np.diff(frames) > 2 * stride)) + 1
    points, colours = (
        np.insert(points, breaks, np.nan, axis=0),
        np.insert(colours, breaks, colours[breaks]),
    )
    titles = list(distinct) if len(distinct) <= _COLOURS else [""] * _COLOURS
    return [(titles[colour], points[colours == colour]) for colour in np.unique(colours)]


def trajectory_plot(tracks: Tracks, rig: Rig, suffix: str = ".png") -> bytes:
    figure = Figure(figsize=(12.5, 7), layout="constrained")
    grid = figure.add_gridspec(2, 2, width_ratios=(1.25, 1))
    scene = figure.add_subplot(grid[:, 0], projection="3d")
    above, side = figure.add_subplot(grid[0, 1]), figure.add_subplot(grid[1, 1])
    palette, lines = matplotlib.colormaps["tab20"], _lines(tracks)
    for index, (name, line) in enumerate(lines):
        colour = palette(2 * index % _COLOURS + index // 10)  # the strong shades first
        style: dict[str, Any] = {
            "color": colour,
            "linewidth": 0.9,
            "marker": ".",
            "markersize": 1.5,
        }
        scene.plot(*line.T, label=literal(name), **style)
        above.plot(line[:, 0], line[:, 1], **style)
        side.plot(line[:, 0], line[:, 2], **style)
    for camera in rig.cameras:
        scene.scatter(*camera.position, color="black", marker="^")
        scene.text(*camera.position, f"  {literal(camera.name)}", fontsize=8)
    everything = np.concatenate([rig.positions, *(line[is_seen(line)] for _, line in lines)])
    low, high = everything.min(axis=0), everything.max(axis=0)
    middle, reach = (low + high) / 2, np.maximum(high - low, 0.4 * (high - low).max() + 1e-9) * 0.52
    xlim, ylim, zlim = np.column_stack([middle - reach, middle + reach])
    scene.set(xlim=xlim, ylim=ylim, zlim=zlim, xlabel="x", ylabel="y", zlabel="z")
    scene.set_box_aspect(reach, zoom=0.92)
    scene.locator_params(nbins=5)
    for axes, title, upward in ((above, "Along z", "y"), (side, "Along y", "z")):
        axes.set(title=title, xlabel="x", ylabel=upward)
        axes.set_aspect("equal", adjustable="datalim")
        axes.grid(alpha=0.3)
    if len(lines) > 1 and lines[0][0]:
        figure.legend(loc="outside lower center", ncols=8, fontsize=8, frameon=False)
    figure.suptitle(
        f"{len(tracks):,} points, in the rig's units" + " (mirrored world)" * rig.mirrored
    )
    return figure_bytes(figure, suffix)
