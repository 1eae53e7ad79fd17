"""Figures of tracks: their paths, their measures over time, and their wingbeats."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import matplotlib
import numpy as np
import pandas as pd

from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Image, is_seen
from wingtrace.core.tracks import Tracks
from wingtrace.render.colours import KEPT_COLOUR, REJECTED_COLOUR
from wingtrace.render.figures import Figure, escape_math

_COLOURS = 20
_MOST_POINTS = 200_000  # more are thinned out, since they only slow the drawing
_MOST_SERIES = 6  # tracks whose lines can be told apart in one panel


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
    points = np.insert(points, breaks, np.nan, axis=0)
    colours = np.insert(colours, breaks, colours[breaks])
    titles = list(distinct) if len(distinct) <= _COLOURS else [""] * _COLOURS
    return [(titles[colour], points[colours == colour]) for colour in np.unique(colours)]


def _colour(index: int) -> Any:
    """The strong shades come first."""
    return matplotlib.colormaps["tab20"](2 * index % _COLOURS + index // 10)


def _plot_pixels(tracks: Tracks) -> Figure:
    views = tracks.per_camera()
    figure = Figure(figsize=(min(6 * len(views), 15), 5), layout="constrained")
    panels = figure.subplots(1, len(views), squeeze=False)[0]
    for axes, view, name in zip(panels, views, tracks.cameras or [""], strict=True):
        for index, (_, line) in enumerate(_lines(view)):
            axes.plot(*line.T, color=_colour(index), linewidth=0.9)
        axes.set(title=escape_math(name), xlabel="x, px", ylabel="y, px")
        axes.set_aspect("equal", adjustable="datalim")
        axes.invert_yaxis()
    return figure


def plot_images(images: Mapping[str, Image | bytes], columns: int = 4) -> Figure:
    """A grid of titled pictures, each grey, BGR or encoded."""
    columns = max(min(columns, len(images)), 1)
    rows = max(-(-len(images) // columns), 1)
    figure = Figure(figsize=(max(3.2 * columns, 8), max(2.7 * rows, 6)), layout="constrained")
    for place, (title, image) in enumerate(images.items(), 1):
        if isinstance(image, bytes):
            image = np.asarray(cv2.imdecode(np.frombuffer(image, np.uint8), cv2.IMREAD_COLOR))
        axes = figure.add_subplot(rows, columns, place)
        axes.imshow(image[..., ::-1] if image.ndim == 3 else image, cmap="gray")
        axes.set_title(escape_math(title), fontsize=9)
        axes.set_axis_off()
    return figure


def plot_bars(table: pd.DataFrame) -> Figure:
    """A panel for each column, with a bar for each row."""
    figure = Figure(figsize=(9.5, 1.2 + 1.8 * table.shape[1]), layout="constrained")
    panels = figure.subplots(table.shape[1], sharex=True, squeeze=False)[:, 0]
    for axes, (title, values) in zip(panels, table.items(), strict=True):
        axes.bar(
            [escape_math(str(name)) for name in table.index],
            values.astype(float),
            color=KEPT_COLOUR,
        )
        axes.set_title(escape_math(title), loc="left", fontsize=9)
    panels[-1].tick_params(axis="x", labelrotation=90 * (len(table) > 8))
    return figure


def plot_series(table: pd.DataFrame, columns: Sequence[str]) -> Figure:
    """A panel for each column that has values, with the longest tracks over time.

    A column that has a `sigma_` column is drawn with its 95% interval.
    """
    columns = [name for name in columns if table[name].notna().any()] or columns[:1]
    figure = Figure(figsize=(9.5, 0.8 + 1.7 * len(columns)), layout="constrained")
    panels = figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
    time = "time" if "time" in table else "frame"
    tracks = table.groupby([name for name in ("track", "camera") if name in table], observed=True)
    longest = sorted(tracks.indices.items(), key=lambda item: -len(item[1]))[:_MOST_SERIES]
    for index, (key, places) in enumerate(longest):
        rows = table.iloc[places]
        breaks = np.flatnonzero(np.diff(rows["frame"]) > 1) + 1
        line = np.insert(rows[[time, *columns]].to_numpy(np.float64), breaks, np.nan, axis=0)
        label = escape_math(" ".join(map(str, ["track", *np.atleast_1d(key)])))
        for axes, name, values in zip(panels, columns, line.T[1:], strict=True):
            axes.plot(line[:, 0], values, color=_colour(index), linewidth=1, label=label)
            if f"sigma_{name}" in rows:
                bar = 1.96 * np.insert(rows[f"sigma_{name}"].to_numpy(np.float64), breaks, np.nan)
                band = line[:, 0], values - bar, values + bar
                axes.fill_between(*band, color=_colour(index), alpha=0.25, linewidth=0)
    for axes, name in zip(panels, columns, strict=True):
        axes.set_ylabel(name)
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel("Seconds" if time == "time" else "Frame")
    if longest:
        title = f"The {len(longest)} longest of {tracks.ngroups}" * (tracks.ngroups > len(longest))
        handles = panels[0].get_lines()
        figure.legend(handles=handles, loc="outside right upper", title=title, frameon=False)
    return figure


def plot_trajectories(tracks: Tracks, rig: Rig | None = None) -> Figure:
    """Among the cameras, from above and from the side; or in each camera's pixels."""
    if "z" not in tracks.axes:
        return _plot_pixels(tracks)
    figure = Figure(figsize=(12.5, 7), layout="constrained")
    grid = figure.add_gridspec(2, 2, width_ratios=(1.25, 1))
    scene = figure.add_subplot(grid[:, 0], projection="3d")
    above, side = figure.add_subplot(grid[0, 1]), figure.add_subplot(grid[1, 1])
    lines, cameras = _lines(tracks), rig.cameras if rig else ()
    for index, (name, line) in enumerate(lines):
        style: dict[str, Any] = {
            "color": _colour(index),
            "linewidth": 0.9,
            "marker": ".",
            "markersize": 1.5,
        }
        scene.plot(*line.T, label=escape_math(name), **style)
        above.plot(line[:, 0], line[:, 1], **style)
        side.plot(line[:, 0], line[:, 2], **style)
    for camera in cameras:
        scene.scatter(*camera.position, color="black", marker="^")
        scene.text(*camera.position, f"  {escape_math(camera.name)}", fontsize=8)
    everything = np.concatenate(
        [
            rig.positions if rig else tracks.positions[:1] if lines else np.zeros((1, 3)),
            *(line[is_seen(line)] for _, line in lines),
        ]
    )
    low, high = everything.min(axis=0), everything.max(axis=0)
    middle, reach = (low + high) / 2, np.maximum(high - low, 0.4 * (high - low).max() + 1e-9) * 0.52
    xlim, ylim, zlim = np.column_stack([middle - reach, middle + reach])
    labels = {axis: f"{axis}, {tracks.unit}" for axis in "xyz"}
    scene.set(xlim=xlim, ylim=ylim, zlim=zlim, **{f"{a}label": text for a, text in labels.items()})
    scene.set_box_aspect(reach, zoom=0.92)
    scene.locator_params(nbins=5)
    for axes, title, upward in ((above, "Along z", "y"), (side, "Along y", "z")):
        axes.set(title=title, xlabel=labels["x"], ylabel=labels[upward])
        axes.set_aspect("equal", adjustable="datalim")
        axes.grid(alpha=0.3)
    if len(lines) > 1 and lines[0][0]:
        figure.legend(loc="outside lower center", ncols=8, fontsize=8, frameon=False)
    figure.suptitle(f"{len(tracks):,} points" + " (mirrored world)" * bool(rig and rig.mirrored))
    return figure


@dataclass(frozen=True, eq=False)
class Panel:
    """Rates are cycles a frame. Without a beat, `rate` is NaN and `wave` may be empty."""

    title: str
    first: int
    wave: Floats
    gliding: Floats  # 1 in those rows
    rates: Floats
    power: Floats
    rate: float


def plot_wingbeat(panels: Sequence[Panel], fps: float | None) -> Figure:
    figure = Figure(figsize=(9.5, 0.6 + 1.5 * max(len(panels), 1)), layout="constrained")
    scale = fps or 1.0
    rows = figure.subplots(max(len(panels), 1), 2, width_ratios=(2, 1), squeeze=False)
    for (signal, spectrum), panel in zip(rows, panels, strict=False):
        time = (panel.first + np.arange(len(panel.wave))) / scale
        signal.plot(time, panel.wave, color=KEPT_COLOUR, linewidth=1)
        if len(time):
            signal.fill_between(
                time,
                0,
                1,
                where=panel.gliding == 1,
                color="0.9",
                transform=signal.get_xaxis_transform(),
            )
        signal.set_title(escape_math(panel.title), loc="left", fontsize=9)
        spectrum.plot(scale * panel.rates, np.sqrt(panel.power), color=KEPT_COLOUR, linewidth=1)
        spectrum.axvline(scale * panel.rate, color=REJECTED_COLOUR, linewidth=0.8)
        spectrum.set_xlim(0, scale * np.fmin(5 * panel.rate, 0.5))
        for axes in (signal, spectrum):
            axes.set_yticks([])
    rows[-1, 0].set_xlabel("Seconds (glides are grey)" if fps else "Frame (glides are grey)")
    rows[-1, 1].set_xlabel("Hz" if fps else "Cycles a frame")
    return figure
