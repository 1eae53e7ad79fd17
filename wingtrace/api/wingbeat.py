"""`measure_wingbeat`: each track's wingbeat, from its pictures or its keypoints."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from wingtrace.api.known import find_body, find_length_unit, find_rig
from wingtrace.api.options.flight import WingbeatOptions
from wingtrace.api.options.kinds import PathLike
from wingtrace.api.result import Result, Summary, command
from wingtrace.api.tracking import Pose, Tracking, extend_report, resolve_tracking
from wingtrace.behavior.plausibility import Flier, check_beat
from wingtrace.behavior.wingbeat.from_images import (
    Prototypes,
    segment_prototype,
    signal_from_patches,
    signal_from_shapes,
)
from wingtrace.behavior.wingbeat.from_keypoints import signals_from_tracks
from wingtrace.behavior.wingbeat.rhythm import Rhythm, Status, measure_rhythm
from wingtrace.behavior.wingbeat.signals import BeatSignal
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, finite_median, norm
from wingtrace.core.checks import Check, check, report
from wingtrace.core.choices import BeatMethod
from wingtrace.core.errors import InputError, blaming, warn
from wingtrace.core.patches import Patches
from wingtrace.core.tracks import Tracks
from wingtrace.core.units import metres_in
from wingtrace.formats import results
from wingtrace.formats.bodies import read_body
from wingtrace.formats.points import as_tracks
from wingtrace.formats.results import get_shifts
from wingtrace.formats.text.files import encode_table
from wingtrace.render import page
from wingtrace.render.figures import Figure, figure_bytes
from wingtrace.render.plots import Panel, plot_wingbeat
from wingtrace.video.reader import open_video

Key = tuple[int, str]  # a track, and its camera if each has its own tracks
Signals = Iterator[BeatSignal | None]  # one for each key
FromPatches = Callable[[Ints, Floats, Patches], BeatSignal]

_BATCH_ANIMALS = 500  # whose patches are in memory together
_MIN_CONFIDENCE = 0.5  # of a keypoint, from 0 to 1
_MAX_UNSURE = 0.5  # of the keypoints
_CLEAR_BEAT = 0.5  # the confidence from which a beat can judge the frame rate
_MIN_SIZE_PX = 8.0  # a smaller blob is mostly blur
_SPREAD_WINGS = 0.9  # the quantile of an animal's sizes that stands for its wingspan
_MAX_PANELS = 6
_PER_TRACK = ["frequency_hz", "confidence", "status", "period_frames", "frames", "flapping_share"]
_PER_FRAME = ["frame", "track", "frequency_hz", "period_frames", "phase", "flapping"]


def _read_prototypes(paths: Sequence[Path]) -> Prototypes:
    if len(paths) != 3:
        remedy = "Give three images: up, down and neutral."
        raise InputError(f"there are {len(paths)} prototypes.", remedy)
    masks = []
    for path in paths:
        with open_video(path) as image, blaming(path):
            masks.append(segment_prototype(image.frame(0)))
    return Prototypes.from_masks(masks)


def _camera_signals(
    tracking: Tracking, source: results.Source, animals: range, method: FromPatches
) -> dict[int, BeatSignal]:
    """Make each animal's signal from the patches that show it whole and alone."""
    table, patches = results.split_view(tracking._view(source.name, animals))
    if patches is None:
        cause = "these tracks were made from tables, so there are no pictures."
        raise InputError(cause, 'Use `method="keypoints"`.', tracking._folder_as_given)
    width, height = source.size or (0, 0)
    left, top, across, down = patches.boxes.T
    is_whole = (left > 0) & (top > 0) & (left + across < width) & (top + down < height)
    # Shake is no part of a path. Whole pixels keep each centre at its place in its patch.
    shifts = np.rint(get_shifts(table)).astype(np.int64)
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


def _patch_signals(tracking: Tracking, keys: Sequence[Key], method: FromPatches) -> Signals:
    """Read the patches in batches. `keys` are sorted by camera and then by track."""
    loaded_camera, loaded, views = "", range(0), []
    for track, camera in keys:
        if camera != loaded_camera or track not in loaded:
            loaded_camera = camera
            loaded = range(track, min(track + _BATCH_ANIMALS, max(keys)[0] + 1))
            sources = [s for s in tracking._recording.sources if camera in ("", s.name)]
            views = [_camera_signals(tracking, source, loaded, method) for source in sources]
        parts = [view[track] for view in views if track in view]
        yield BeatSignal.join(parts) if parts else None


def _list_keys(tracks: Tracks) -> list[Key]:
    return [
        (track, camera)
        for camera, view in zip(tracks.cameras or [""], tracks.per_camera(), strict=True)
        for track in np.unique(view.table["track"]).tolist()
    ]


def _keypoint_signals(tracks: Tracks, keys: Sequence[Key]) -> Signals:
    if len(tracks.keypoints) == 1:
        warn(
            "with one point an animal, the beat is read from its bobbing, and is far less "
            "sure: a path that weaves regularly can pass for a slow beat."
        )
    is_low = np.zeros(len(tracks), bool)
    if "confidence" in tracks.table:
        is_low = tracks.table["confidence"].to_numpy() < _MIN_CONFIDENCE
    share = is_low.sum() / max(len(tracks), 1)
    unused = (
        f"{share:.0%} of the points have a confidence under {_MIN_CONFIDENCE}, and are not used."
    )
    report([check("unsure keypoints", share, unused, most=_MAX_UNSURE, unit="%")])
    return signals_from_tracks(tracks, keys, ~is_low)


def _stated_fps(tracks: Tracks) -> float | None:
    if "time" not in tracks.table or not len(tracks) or not np.ptp(tracks.frames):
        return None
    try:
        _ = tracks.fps
    except InputError as uneven:
        warn(f"{uneven.cause} The rate is taken from its two ends; `fps` overrules it.")
    seconds = tracks.table["time"].to_numpy()[[tracks.frames.argmin(), tracks.frames.argmax()]]
    duration = seconds[1] - seconds[0]
    return round(float(np.ptp(tracks.frames) / duration), 3) if duration > 0 else None


def _choose_method(options: WingbeatOptions, tracking: Tracking | None) -> BeatMethod:
    if options.prototype:
        if options.method not in (None, BeatMethod.SHAPES):
            raise InputError('prototypes are for `method="shapes"`.', "Leave out one or the other.")
        return BeatMethod.SHAPES
    has_pictures = tracking and all(camera.is_video for camera in tracking._recording.sources)
    use_pictures = has_pictures and not isinstance(options.source, Pose)
    return options.method or (BeatMethod.PATCHES if use_pictures else BeatMethod.KEYPOINTS)


def _make_signals(
    options: WingbeatOptions, tracking: Tracking | None
) -> tuple[BeatMethod, float | None, list[Key], Signals, Tracks]:
    """Return the method, the frame rate, the tracks' keys, their signals, and the points used."""
    source = options.source
    path = source if isinstance(source, Path) else None
    pose = source if isinstance(source, Pose) else None
    tracks = tracking.tracks if tracking else as_tracks(source)
    keys = _list_keys(pose.keypoints if pose else tracks)
    fps = options.fps or (pose._fps if pose else tracking.fps if tracking else _stated_fps(tracks))
    if unknown := sorted(set(options.plot_tracks) - {track for track, _ in keys}):
        raise InputError(f"there is no track {unknown[0]}.", "Check the numbers.", path)
    method = _choose_method(options, tracking)
    if method is BeatMethod.KEYPOINTS:
        pose = pose or (tracking.pose if tracking else None)
        tracks = pose.keypoints if pose else tracks
        signals = _keypoint_signals(tracks, keys)
    elif not tracking:
        remedy = "Give what `track` made from videos."
        raise InputError(f'`method="{method}"` needs pictures.', remedy, path)
    elif method is BeatMethod.SHAPES:
        files, body = options.prototype, options.body or "bat"
        shapes = _read_prototypes(files) if files else Prototypes.from_body(read_body(body))
        signals = _patch_signals(tracking, keys, partial(signal_from_shapes, prototypes=shapes))
    else:
        signals = _patch_signals(tracking, keys, signal_from_patches)
    return method, fps or None, keys, signals, tracks


def _measure_blobs(tracking: Tracking, rig: Rig, numbers: Ints) -> float:
    """These animals' wingspan in the rig's unit, from their pictures and their distances."""
    centers = tracking.tracks.table[["frame", "track", *"xyz"]].rename(columns={"track": "animal"})
    centers, sizes = centers[centers["animal"].isin(numbers)], []
    for camera, source in zip(rig.cameras, tracking._recording.sources, strict=True):
        animals = range(numbers[0], numbers[0] + _BATCH_ANIMALS)
        view = results.split_view(tracking._view(source.name, animals))[0]
        view = source.at_common_frames(view[~view["touching"]])
        seen = view.reindex(columns=["frame", "animal", "length_px"]).merge(centers)
        pixel = norm(seen[[*"xyz"]].to_numpy() - camera.position) / camera.lens.focal_px[0]
        sizes.append(seen.assign(length=seen["length_px"] * pixel))
    spread = pd.concat(sizes).groupby("animal")[["length", "length_px"]].quantile(_SPREAD_WINGS)
    return finite_median(spread["length"][spread["length_px"] >= _MIN_SIZE_PX].to_numpy())


def _measure_keypoints(points: Tracks, numbers: Ints) -> float:
    """These animals' wingspan in the points' unit, as twice their reach from their middle."""
    table = points.table[points.table["track"].isin(numbers[:_BATCH_ANIMALS])]
    if "confidence" in table:
        table = table[~(table["confidence"] < _MIN_CONFIDENCE)]
    animals = [table["track"], table["frame"]]
    offsets = table[[*"xyz"]] - table.groupby(animals)[[*"xyz"]].transform("mean")
    reach = pd.Series(norm(offsets.to_numpy()), table.index).groupby(animals).max()
    return 2 * finite_median(reach.groupby("track").quantile(_SPREAD_WINGS).to_numpy())


def _check_rate(
    options: WingbeatOptions,
    tracking: Tracking | None,
    points: Tracks,
    table: pd.DataFrame,
    summary: Summary,
) -> Check:
    """Judge the frame rate by the clear beats, and by the animals' size where that is known."""
    clear = table[(table["status"] == Status.OK) & (table["confidence"] >= _CLEAR_BEAT)]
    numbers, rig, span = np.unique(clear["track"]), find_rig(tracking), np.nan
    beat_hz = finite_median(clear["frequency_hz"].to_numpy(np.float64))
    body = find_body(options.body, options.source, tracking)
    if summary["method"] != BeatMethod.KEYPOINTS:
        span = _measure_blobs(tracking, rig, numbers) if tracking and rig and len(clear) else span
    elif len(points.keypoints) == 1 and not body:
        beat_hz = np.nan  # it may be that of a weaving path
    elif len(points.keypoints) > 2 and "z" in points.axes and len(clear):
        span = _measure_keypoints(points, numbers)
    unit = find_length_unit(options.unit, rig, points)
    return check_beat(Flier(summary["fps"], bool(unit), body, span * metres_in(unit), beat_hz))


def _track_row(signal: BeatSignal | None, rhythm: Rhythm, fps: float) -> dict[str, object]:
    return {
        "frequency_hz": fps * rhythm.rate,
        "confidence": rhythm.confidence,
        "status": str(rhythm.status),
        "period_frames": 1 / rhythm.rate,
        "frames": int(signal.seen.sum()) if signal else 0,
        "flapping_share": np.nan if rhythm.flapping is None else np.nanmean(rhythm.flapping),
    }


def _panel(key: Key, signal: BeatSignal, rhythm: Rhythm, fps: float | None) -> Panel:
    verdict = str(rhythm.status)
    if rhythm.status is Status.OK:
        rate = f"{fps * rhythm.rate:.2f} Hz" if fps else f"{1 / rhythm.rate:.1f} frames"
        verdict = f"{rate}, confidence {rhythm.confidence:.2f}"
    title = f"Track {key[0]} {key[1]}".strip() + f": {verdict}"
    if (wave := rhythm.wave) is None:  # then the channel that changes most is shown
        wave = signal.values[:, np.nansum(np.diff(signal.values, axis=0) ** 2, axis=0).argmax()]
    gliding = np.zeros(len(wave)) if rhythm.flapping is None else 1 - rhythm.flapping
    spectrum = rhythm.spectrum
    assert spectrum is not None
    return Panel(title, signal.first, wave, gliding, spectrum.rates, spectrum.power, rhythm.rate)


def _describe_median(summary: Summary, digits: int) -> str:
    hertz = f"{summary['median_frequency_hz']:.2f} Hz, " if summary["fps"] else ""
    return f"{hertz}{summary['median_period_frames']:.{digits}f} frames"


def _report(summary: Summary, png: bytes) -> str:
    rows = [("Tracks with a beat", f"{summary['measured']} of {summary['tracks']}")]
    rows += summary["unmeasured"].items()
    if summary["measured"]:
        rows.append(("Median", _describe_median(summary, 1)))
    note = "The signal and its spectrum, for a few tracks."
    table = page.table(("Figure", "Value"), rows)
    return page.section("Wingbeat", note, table, page.image(png, note))


class Wingbeat(Result):
    """Each animal's wingbeat, from `measure_wingbeat`.

    Attributes:
        table: A DataFrame with a row for each track, as in wingbeat.csv.
        frames: A DataFrame with the frequency and phase in each frame of the tracks that beat.
    """

    def __init__(
        self, table: pd.DataFrame, frames: pd.DataFrame, summary: Summary, panels: list[Panel]
    ) -> None:
        self.table, self.frames = table, frames
        self._summary = summary
        self._panels = panels
        self._folder: Path | None = None  # of tracks, whose report `output` adds a part to

    def _summarize(self) -> Summary:
        return self._summary

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        line = "A wingbeat in {measured} of {tracks} tracks, from {method}".format(**summary)
        yield f"{line}; median {_describe_median(summary, 2)}" if summary["measured"] else line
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
        files: dict[Path, str | bytes] = {p: encode_table(t.round(4), p) for p, t in tables.items()}
        if plot:
            files[Path(plot)] = figure_bytes(self.plot(), Path(plot).suffix)
        if self._folder:
            part = _report(self._summary, figure_bytes(self.plot()))
            files |= extend_report(self._folder, "wingbeat", part)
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
    tracking = resolve_tracking(options.source)
    method, fps, keys, signals, points = _make_signals(options, tracking)
    plotted = set(options.plot_tracks)
    rows, frames, panels = [], [], []
    for done, (key, signal) in enumerate(zip(keys, signals, strict=True)):
        if done % max(len(keys) // 20, 200) == 0:
            options.progress(f"Finding the beat: {done} of {len(keys)} tracks")
        rhythm = measure_rhythm(signal) if signal else Rhythm(Status.SHORT)
        names = {"track": key[0], "camera": key[1]}
        rows.append(names | _track_row(signal, rhythm, fps or np.nan))
        if signal and rhythm.status is Status.OK:
            frames.append(rhythm.frame_table(signal.first, fps or np.nan).assign(**names))
        if signal and rhythm.spectrum and (not plotted or key[0] in plotted):
            panels.append(_panel(key, signal, rhythm, fps))
            panels.sort(key=lambda panel: (np.isnan(panel.rate), -np.isfinite(panel.wave).sum()))
            del panels[_MAX_PANELS:]
    camera_column = ["camera"] if any(camera for _, camera in keys) else []
    table = pd.DataFrame(rows, columns=["track", *_PER_TRACK, *camera_column])
    per_frame = pd.concat(frames or [pd.DataFrame()], ignore_index=True)
    period = finite_median(table["period_frames"].to_numpy(np.float64))
    unmeasured = dict(Counter(status for status in table["status"] if status != Status.OK))
    summary = {
        "method": str(method),
        "fps": fps,
        "tracks": len(keys),
        "measured": len(frames),
        "unmeasured": unmeasured,
        "median_frequency_hz": (fps or np.nan) / period,
        "median_period_frames": period,
    }
    if len(panels) < len(plotted):
        warn(f"a plot holds up to {_MAX_PANELS} tracks, and none that is too short for a spectrum.")
    reasons = "; ".join(f"{count}: {why}" for why, count in unmeasured.items())
    none = f"no wingbeat was measured ({reasons or 'there are no tracks'})."
    report([check("tracks with a wingbeat", len(frames), none, least=1)])
    if fps:
        report([_check_rate(options, tracking, points, table, summary)])
    elif frames:
        warn(
            "the frame rate is unknown, so only periods in frames are given. Give `fps` for hertz."
        )
    beats = Wingbeat(table, per_frame.reindex(columns=_PER_FRAME + camera_column), summary, panels)
    if tracking:
        beats._inputs = tracking._inputs
        beats._folder = tracking._file("") if tracking.folder and options.output else None
    return beats
