"""The work of `wingtrace wingbeat`.

Each track's signal, from a folder's patches or from a file of keypoints.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api.result import report_with
from wingtrace.behavior.kinematics.clock import rate_of
from wingtrace.behavior.wingbeat.from_keypoints import keypoint_signal
from wingtrace.behavior.wingbeat.from_patches import patch_signal
from wingtrace.behavior.wingbeat.from_shapes import Prototypes, shape_signal
from wingtrace.behavior.wingbeat.rhythm import Rhythm, Status, rhythm_of
from wingtrace.behavior.wingbeat.signals import Signal
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median
from wingtrace.core.choices import BeatMethod
from wingtrace.core.errors import InputError, require_positive, warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.core.patches import Patches
from wingtrace.core.tracks import Tracks
from wingtrace.formats import results
from wingtrace.formats.bodies import read_body
from wingtrace.formats.points import read_tracks
from wingtrace.formats.results import shifts_in
from wingtrace.formats.text.writing import guarded_table
from wingtrace.render import page
from wingtrace.render.wingbeat_plot import Panel, wingbeat_plot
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
    folder: Path, source: results.Source, animals: range, method: FromPatches
) -> dict[int, Signal]:
    table, patches = results.read_view(results.view_path(folder, source.name), animals)
    if patches is None:
        raise InputError(
            "these tracks were made from tables, so there are no pictures.",
            "Use --method keypoints.",
            folder,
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


def signals_from_patches(
    folder: Path, recording: results.Recording, keys: Sequence[Key], method: FromPatches
) -> Signals:
    """`keys` are sorted by camera and then by track."""
    batch, views = ("", range(0)), list[dict[int, Signal]]()
    for track, camera in keys:
        if camera != batch[0] or track not in batch[1]:
            batch = camera, range(track, min(track + _BATCH, max(key[0] for key in keys) + 1))
            views = [
                _in_view(folder, s, batch[1], method)
                for s in recording.sources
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


@dataclass(frozen=True)
class BeatJob:
    source: Path
    output: Path | None = None
    method: BeatMethod | None = None
    fps: float | None = None
    plot: Path | None = None
    plotted: Sequence[int] = ()
    body: str | Path = "bat"
    prototypes: Sequence[Path] = ()


def _stated_fps(tracks: Tracks) -> float | None:
    if "time" not in tracks.table or not len(tracks) or not np.ptp(tracks.frames):
        return None
    try:
        rate_of(tracks)
    except InputError as uneven:
        warn(f"{uneven.cause} The rate is taken from its two ends; --fps overrules it.")
    seconds = tracks.table["time"].to_numpy()[[tracks.frames.argmin(), tracks.frames.argmax()]]
    return (
        round(float(np.ptp(tracks.frames) / np.ptp(seconds)), 3)
        if seconds[1] > seconds[0]
        else None
    )


def _signals(job: BeatJob) -> tuple[BeatMethod, float | None, list[Key], Signals]:
    folder = job.source
    recording = results.read_recording(folder) if folder.is_dir() else None
    has_pictures = bool(recording and all(source.is_video for source in recording.sources))
    usual = (
        BeatMethod.SHAPES
        if job.prototypes
        else BeatMethod.PATCHES
        if has_pictures
        else BeatMethod.KEYPOINTS
    )
    method, tracks = (
        job.method or usual,
        read_tracks(folder / results.TRACKS if recording else job.source),
    )
    fps, keys = (
        job.fps or (recording.fps if recording else _stated_fps(tracks)),
        keys_of(tracks),
    )
    if unknown := sorted(set(job.plotted) - {track for track, _ in keys}):
        raise InputError(f"there is no track {unknown[0]}.", "Check the numbers.", job.source)
    if job.prototypes and method is not BeatMethod.SHAPES:
        raise InputError("prototypes are for --method shapes.", "Leave out one or the other.")
    if method is BeatMethod.KEYPOINTS:
        if recording and results.has_pose(folder):
            tracks = read_tracks(folder / results.KEYPOINTS)
        if len(tracks.keypoints) == 1:
            warn(
                "with one point an animal, the beat is read from its bobbing, and is far less "
                "sure: a path that weaves regularly can pass for a slow beat."
            )
        return method, fps, keys, signals_from_keypoints(tracks, keys)
    if not recording:
        raise InputError(
            f"--method {method} needs pictures.",
            "Give a folder that `track` made from videos.",
            job.source,
        )
    make: FromPatches = patch_signal
    if method is BeatMethod.SHAPES:
        shapes = (
            prototypes_in(job.prototypes)
            if job.prototypes
            else Prototypes.of_body(read_body(job.body))
        )
        make = partial(shape_signal, prototypes=shapes)
    return method, fps, keys, signals_from_patches(folder, recording, keys, make)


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


def _text(table: pd.DataFrame, columns: list[str], by_camera: bool) -> str:
    text: str = (
        table.reindex(columns=columns + ["camera"] * by_camera)
        .round(4)
        .pipe(guarded_table)
        .to_csv(index=False, lineterminator="\n")
    )
    return text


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


def wingbeat_files(
    job: BeatJob, progress: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    """Write a row for each track, and beside it one for each frame. Returns a summary."""
    require_positive(job.fps, "the frame rate")
    output = job.output or (job.source if job.source.is_dir() else Path()) / "wingbeat.csv"
    if output.suffix.casefold() != ".csv":
        raise InputError("wingbeats are written as CSV.", "End the name in .csv.", output)
    over_time = output.with_stem(f"{output.stem}_frames")
    inputs = [
        job.source,
        *(job.source / name for name in (results.TRACKS, results.POSE, results.KEYPOINTS)),
    ]
    refuse_overwriting([output, over_time, job.plot], [*inputs, *job.prototypes])
    method, fps, keys, signals = _signals(job)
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
        if signal and rhythm.spectrum and (not job.plotted or key[0] in job.plotted):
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
    files: dict[Path, str | bytes] = {
        output: _text(table, _PER_TRACK, by_camera),
        over_time: _text(pd.concat(frames or [pd.DataFrame()]), _PER_FRAME, by_camera),
    }
    if job.plotted and len(panels) < len(set(job.plotted)):
        warn(f"a plot holds up to {_PLOTTED} tracks, and none that is too short for a spectrum.")
    if job.plot:
        files[job.plot] = wingbeat_plot(panels, fps, job.plot.suffix)
    if job.source.is_dir():
        files |= report_with(job.source, "wingbeat", _report(summary, wingbeat_plot(panels, fps)))
    write_together(files)
    if not frames:
        reasons = "; ".join(f"{count}: {why}" for why, count in summary["unmeasured"].items())
        warn(f"no wingbeat was measured ({reasons or 'there are no tracks'}).")
    elif not fps:
        warn(
            "the frame rate is unknown, so only periods in frames are given. Give --fps for hertz."
        )
    return summary | {"written": [str(path) for path in files]}
