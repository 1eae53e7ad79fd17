"""`measure_wingbeat`: each track's wingbeat, from its pictures or its keypoints."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api.options.flight import WingbeatOptions
from wingtrace.api.options.kinds import PathLike
from wingtrace.api.result import Result, Summary, command
from wingtrace.api.tracking import Pose, Tracking, report_with, tracking_behind
from wingtrace.behavior.wingbeat.from_keypoints import keypoint_signal
from wingtrace.behavior.wingbeat.from_patches import patch_signal
from wingtrace.behavior.wingbeat.from_shapes import Prototypes, shape_signal
from wingtrace.behavior.wingbeat.rhythm import Rhythm, Status, rhythm_of
from wingtrace.behavior.wingbeat.signals import Signal
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median
from wingtrace.core.choices import BeatMethod
from wingtrace.core.errors import InputError, warn
from wingtrace.core.patches import Patches
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.bodies import read_body
from wingtrace.formats.points import as_tracks
from wingtrace.formats.results import shifts_in
from wingtrace.formats.text.files import table_bytes
from wingtrace.render import page
from wingtrace.render.figures import Figure, figure_bytes
from wingtrace.render.plots import Panel, plot_wingbeat
from wingtrace.video.reader import open_video

Key = tuple[int, str]  # a track, and its camera if each has its own tracks
Signals = Iterator[tuple[Key, Signal | None]]
FromPatches = Callable[[Ints, Floats, Patches], Signal]

_BATCH = 500  # animals whose patches are in memory together
_SURE = 0.5

_PLOTTED = 6
_PER_TRACK = [
    "track",
    "frequency_hz",
    "confidence",
    "status",
    "period_frames",
    "frames",
    "flapping_share",
]
_PER_FRAME = ["frame", "track", "frequency_hz", "period_frames", "phase", "flapping"]


def _mask_in(path: Path) -> Mask:
    with open_video(path) as image:
        grey = image.frame(0).astype(np.float64)
    contrast = np.abs(grey - np.median([*grey[0], *grey[-1], *grey[:, 0], *grey[:, -1]]))
    mask: Mask = contrast > 0.25 * contrast.max()
    if mask.sum() < 6:
        raise InputError("no animal shows here.", "Give one animal on a plain background.", path)
    return mask


def prototypes_in(paths: Sequence[Path]) -> Prototypes:
    if len(paths) != 3:
        raise InputError(
            f"there are {len(paths)} prototypes.", "Give three images: up, down and neutral."
        )
    return Prototypes.of(list(map(_mask_in, paths)))


def _in_view(
    tracking: Tracking, source: results.Source, animals: range, method: FromPatches
) -> dict[int, Signal]:
    table, patches = results.split_view(tracking._view(source.name, animals))
    if patches is None:
        raise InputError(
            "these tracks were made from tables, so there are no pictures.",
            'Use `method="keypoints"`.',
            tracking._named,
        )
    width, height = source.size or (0, 0)
    left, top, across, down = patches.boxes.T
    is_whole = (left > 0) & (top > 0) & (left + across < width) & (top + down < height)
    # Shake is no part of a path. Whole pixels keep each centre at its place in its patch.
    shifts = np.rint(shifts_in(table)).astype(np.int64)
    patches = replace(patches, boxes=patches.boxes - np.pad(shifts, ((0, 0), (0, 2))))
    table[["x", "y"]] -= shifts
    table = source.at_common_frames(table[is_whole & ~patches.touching])
    return {
        int(animal): method(
            rows["frame"].to_numpy(),
            rows[["x", "y"]].to_numpy(np.float64),
            patches.only(rows.index.to_numpy()),
        )
        for animal, rows in table.groupby("animal")
    }


def signals_from_patches(tracking: Tracking, keys: Sequence[Key], method: FromPatches) -> Signals:
    """`keys` are sorted by camera and then by track."""
    batch, views = ("", range(0)), list[dict[int, Signal]]()
    for track, camera in keys:
        if camera != batch[0] or track not in batch[1]:
            batch = camera, range(track, min(track + _BATCH, max(key[0] for key in keys) + 1))
            views = [
                _in_view(tracking, s, batch[1], method)
                for s in tracking._recording.sources
                if camera in ("", s.name)
            ]
        parts = [view[track] for view in views if track in view]
        yield (track, camera), Signal.joined(parts) if parts else None


def keys_of(tracks: Tracks) -> list[Key]:
    return [
        (track, camera)
        for camera, view in zip(tracks.cameras or [""], tracks.per_camera(), strict=True)
        for track in np.unique(view.table["track"]).tolist()
    ]


def signals_from_keypoints(tracks: Tracks, keys: Sequence[Key]) -> Signals:
    table = tracks.table.assign(keypoint=tracks.codes("keypoint"))
    if "confidence" in table:
        is_unsure = table["confidence"] < _SURE
        if is_unsure.mean() > 0.5:
            warn(
                f"{is_unsure.mean():.0%} of the points have a confidence under {_SURE}, and are "
                "not used."
            )
        table = table[~is_unsure]
    cameras = table["camera"].astype(str) if tracks.cameras else pd.Series("", table.index)
    groups = table.groupby([table["track"], cameras]).indices
    frames, keypoints, positions = (
        table["frame"].to_numpy(),
        table["keypoint"].to_numpy(),
        table[tracks.axes].to_numpy(np.float64),
    )
    for key in keys:
        if (rows := groups.get(key)) is None:
            yield key, None
            continue
        own, places = np.unique(frames[rows], return_inverse=True)
        points = np.full((len(own), len(tracks.keypoints), len(tracks.axes)), np.nan)
        points[places, keypoints[rows]] = positions[rows]
        yield key, keypoint_signal(own, points)


def _stated_fps(tracks: Tracks) -> float | None:
    if "time" not in tracks.table or not len(tracks) or not np.ptp(tracks.frames):
        return None
    try:
        _ = tracks.fps
    except InputError as uneven:
        warn(f"{uneven.cause} The rate is taken from its two ends; `fps` overrules it.")
    seconds = tracks.table["time"].to_numpy()[[tracks.frames.argmin(), tracks.frames.argmax()]]
    return (
        round(float(np.ptp(tracks.frames) / np.ptp(seconds)), 3)
        if seconds[1] > seconds[0]
        else None
    )


def _signals(
    options: WingbeatOptions, tracking: Tracking | None
) -> tuple[BeatMethod, float | None, list[Key], Signals]:
    source, path = options.source, options.source if isinstance(options.source, Path) else None
    has_pictures = tracking and all(camera.is_video for camera in tracking._recording.sources)
    usual = (
        BeatMethod.PATCHES
        if has_pictures and not isinstance(source, Pose)
        else BeatMethod.KEYPOINTS
    )
    method = options.method or (BeatMethod.SHAPES if options.prototype else usual)
    tracks = tracking.tracks if tracking else as_tracks(source)
    keys = keys_of(source.keypoints if isinstance(source, Pose) else tracks)
    stated = source._fps if isinstance(source, Pose) else tracking and tracking.fps
    fps = options.fps or (stated if tracking else _stated_fps(tracks)) or None
    if unknown := sorted(set(options.plot_tracks) - {track for track, _ in keys}):
        raise InputError(f"there is no track {unknown[0]}.", "Check the numbers.", path)
    if options.prototype and method is not BeatMethod.SHAPES:
        raise InputError('prototypes are for `method="shapes"`.', "Leave out one or the other.")
    if method is BeatMethod.KEYPOINTS:
        if pose := source if isinstance(source, Pose) else tracking and tracking.pose:
            tracks = pose.keypoints
        if len(tracks.keypoints) == 1:
            warn(
                "with one point an animal, the beat is read from its bobbing, and is far less "
                "sure: a path that weaves regularly can pass for a slow beat."
            )
        return method, fps, keys, signals_from_keypoints(tracks, keys)
    if not tracking:
        remedy = "Give what `track` made from videos."
        raise InputError(f'`method="{method}"` needs pictures.', remedy, path)
    make: FromPatches = patch_signal
    if method is BeatMethod.SHAPES:
        images = options.prototype
        shapes = prototypes_in(images) if images else Prototypes.of_body(read_body(options.body))
        make = partial(shape_signal, prototypes=shapes)
    return method, fps, keys, signals_from_patches(tracking, keys, make)


def _over_time(signal: Signal, rhythm: Rhythm, fps: float) -> pd.DataFrame:
    assert rhythm.cycles is not None
    assert rhythm.flapping is not None
    return pd.DataFrame(
        {
            "frame": signal.first + np.arange(len(signal.lift)),
            "frequency_hz": fps * rhythm.rates,
            "period_frames": 1 / rhythm.rates,
            "phase": np.where(rhythm.flapping == 1, rhythm.cycles.round(3) % 1, np.nan),
            "flapping": pd.array(rhythm.flapping, "Int64"),
        }
    )


def _panel(key: Key, signal: Signal, rhythm: Rhythm, fps: float | None) -> Panel:
    assert rhythm.spectrum is not None
    rate = f"{fps * rhythm.rate:.2f} Hz" if fps else f"{1 / rhythm.rate:.1f} frames"
    verdict = (
        f"{rate}, confidence {rhythm.confidence:.2f}"
        if rhythm.status is Status.OK
        else rhythm.status
    )
    wave = (
        signal.values[:, np.nansum(np.diff(signal.values, axis=0) ** 2, axis=0).argmax()]
        if rhythm.wave is None
        else rhythm.wave
    )
    gliding = np.zeros(len(wave)) if rhythm.flapping is None else 1 - rhythm.flapping
    title = f"Track {key[0]} {key[1]}".strip() + f": {verdict}"
    return Panel(
        title,
        signal.first,
        wave,
        gliding,
        rhythm.spectrum.rates,
        rhythm.spectrum.power,
        rhythm.rate,
    )


def _report(summary: dict[str, Any], png: bytes) -> str:
    rows = [
        ("Tracks with a beat", f"{summary['measured']} of {summary['tracks']}"),
        *summary["unmeasured"].items(),
    ]
    if summary["measured"]:
        hertz = f"{summary['median_frequency_hz']:.2f} Hz, " * bool(summary["fps"])
        rows.append(("Median", f"{hertz}{summary['median_period_frames']:.1f} frames"))
    note = "The signal and its spectrum, for a few tracks."
    return page.section(
        "Wingbeat", note, page.table(("Figure", "Value"), rows), page.image(png, note)
    )


class Wingbeat(Result):
    """Each animal's wingbeat, from `measure_wingbeat`.

    Attributes:
        table: A DataFrame with a row for each track, as in wingbeat.csv.
        frames: A DataFrame with the frequency and phase in each frame of the tracks that beat.
    """

    def __init__(
        self, table: pd.DataFrame, frames: pd.DataFrame, summary: Summary, panels: list[Panel]
    ) -> None:
        self.table, self.frames, self._summary, self._panels = table, frames, summary, panels
        self._folder: Path | None = None  # of tracks, whose report `output` adds a part to

    def _summarize(self) -> Summary:
        return self._summary

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        line = "A wingbeat in {measured} of {tracks} tracks, from {method}".format(**summary)
        if summary["measured"]:
            hertz = f"{summary['median_frequency_hz']:.2f} Hz, " if summary["fps"] else ""
            line += f"; median {hertz}{summary['median_period_frames']:.2f} frames"
        yield line
        yield from (f"  {count}: {why}" for why, count in summary["unmeasured"].items())

    def plot(self) -> Figure:
        """Draw each signal beside its spectrum, for the tracks of `plot_tracks`."""
        return plot_wingbeat(self._panels, self._summary["fps"])

    def save(self, path: PathLike, plot: PathLike | None = None) -> list[Path]:
        """Write `table`, and `frames` beside it as NAME_frames.csv; return the files.

        Args:
            path: The table's file, as .csv.
            plot: A file for the figure, as .png, .svg or .pdf.
        """
        _require_csv(path := Path(path))
        tables = {path: self.table, path.with_stem(f"{path.stem}_frames"): self.frames}
        files: dict[Path, str | bytes] = {p: table_bytes(t.round(4), p) for p, t in tables.items()}
        if plot:
            files[Path(plot)] = figure_bytes(self.plot(), Path(plot).suffix)
        if self._folder:
            part = _report(self._summary, figure_bytes(self.plot()))
            files |= report_with(self._folder, "wingbeat", part)
        return self._write(files)


def _require_csv(path: Path | None) -> None:
    if path and path.suffix.casefold() != ".csv":
        raise InputError("wingbeats are written as CSV.", "End the name in .csv.", path)


@command(WingbeatOptions)
def measure_wingbeat(options: WingbeatOptions) -> Wingbeat:
    """Measure each animal's wingbeat frequency, and its phase over time.

    beats = wingtrace.measure_wingbeat(tracking)
    beats.table["frequency_hz"], beats.plot()
    """
    _require_csv(options.output)
    tracking, plotted, progress = (
        tracking_behind(options.source),
        options.plot_tracks,
        options.progress,
    )
    method, fps, keys, signals = _signals(options, tracking)
    rows, frames, panels = [], [], list[Panel]()
    for done, (key, signal) in enumerate(signals):
        if done % max(len(keys) // 20, 200) == 0:
            progress(f"Finding the beat: {done} of {len(keys)} tracks")
        rhythm, names = (
            rhythm_of(signal) if signal else Rhythm(Status.SHORT),
            {"track": key[0], "camera": key[1]},
        )
        seen = int(np.isfinite(signal.values).any(axis=1).sum()) if signal else 0
        share = np.nan if rhythm.flapping is None else np.nanmean(rhythm.flapping)
        figures = (
            (fps or np.nan) * rhythm.rate,
            rhythm.confidence,
            str(rhythm.status),
            1 / rhythm.rate,
            seen,
            share,
        )
        rows.append(names | dict(zip(_PER_TRACK[1:], figures, strict=True)))
        if signal and rhythm.status is Status.OK:
            frames.append(_over_time(signal, rhythm, fps or np.nan).assign(**names))
        if signal and rhythm.spectrum and (not plotted or key[0] in plotted):
            panels = sorted(
                [*panels, _panel(key, signal, rhythm, fps)],
                key=lambda p: (np.isnan(p.rate), -np.isfinite(p.wave).sum()),
            )[:_PLOTTED]
    table, by_camera = (
        pd.DataFrame(rows, columns=[*_PER_TRACK, "camera"]),
        any(camera for _, camera in keys),
    )
    period = finite_median(table["period_frames"].to_numpy(np.float64))
    summary: dict[str, Any] = {
        "method": str(method),
        "fps": fps,
        "tracks": len(keys),
        "measured": len(frames),
        "unmeasured": dict(Counter(status for status in table["status"] if status != Status.OK)),
        "median_frequency_hz": (fps or np.nan) / period,
        "median_period_frames": period,
    }
    if plotted and len(panels) < len(set(plotted)):
        warn(f"a plot holds up to {_PLOTTED} tracks, and none that is too short for a spectrum.")
    if not frames:
        reasons = "; ".join(f"{count}: {why}" for why, count in summary["unmeasured"].items())
        warn(f"no wingbeat was measured ({reasons or 'there are no tracks'}).")
    elif not fps:
        warn(
            "the frame rate is unknown, so only periods in frames are given. Give `fps` for hertz."
        )
    over_time, cameras = (
        pd.concat(frames or [pd.DataFrame()], ignore_index=True),
        ["camera"] * by_camera,
    )
    tables = table[_PER_TRACK + cameras], over_time.reindex(columns=_PER_FRAME + cameras)
    wingbeat = Wingbeat(*tables, summary, panels)
    if tracking:
        wingbeat._inputs = tracking._inputs
        wingbeat._folder = tracking._file("") if tracking.folder and options.output else None
    return wingbeat
