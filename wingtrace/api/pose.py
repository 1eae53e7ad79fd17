"""`fit_pose`: a flapping body fitted to every tracked animal."""

import hashlib
import io
import os
import shutil
import zipfile
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from wingtrace.api.flights import Flights
from wingtrace.api.known import share_unit
from wingtrace.api.options.tracking import PoseOptions
from wingtrace.api.result import Summary, command
from wingtrace.api.tracking import SHEET, Pose, Tracking, as_tracking
from wingtrace.behavior.plausibility import Flier, check_beat
from wingtrace.body.model import Body
from wingtrace.calib.rig import MIRRORED_WARNING
from wingtrace.core.arrays import finite_median
from wingtrace.core.checks import Check, check, report
from wingtrace.core.choices import PoseMethod
from wingtrace.core.errors import InputError
from wingtrace.core.files import replacing, write_together
from wingtrace.core.threads import thread_pool
from wingtrace.core.tracks import Tracks, wrap_table
from wingtrace.core.units import metres_in
from wingtrace.formats import results
from wingtrace.formats.bodies import read_body
from wingtrace.formats.pose import PoseWriter, empty_pose, read_pose, round_pose
from wingtrace.pose3d.templates.candidates import Database, build_database
from wingtrace.pose3d.templates.flight import Flight
from wingtrace.pose3d.templates.methods import METHODS, Subject, estimate_period, estimate_span_px
from wingtrace.pose3d.templates.result import MIN_SPAN_PX, FittedFlight, render_fits, tabulate_pose
from wingtrace.render.pose_report import COLUMNS, Strip, contact_sheet

_MIN_FRAMES = 6  # fewer give no course to start from, and no beat
_MIN_BEAT_FRAMES = 30  # that fit well, for their wingbeat to judge the frame rate
_OTHER_PERIOD = 2.3  # times the expected one, or less; twice may be the estimate's own error
_MAX_POOR = 0.3  # of the frames
_SPAN_RATIOS = (0.6, 1.6)  # to the body file's
_CHECK_SPECIES = "Check the species and the rig's scale."
_WORST_TRACKS = 5  # on the contact sheet
_KEPT_TRACKS = 60  # the largest, kept in memory to choose a typical one from
_TABLES = results.POSE, results.KEYPOINTS
_SUMMARY_COLUMNS = ["track", "quality", "wingspan_m", "poor_fit", "phase", "views"]


def _cache_folder() -> Path:
    if chosen := os.environ.get("WINGTRACE_CACHE"):
        return Path(chosen)
    base = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "wingtrace"


def load_database(body: Body, progress: Callable[[str], None]) -> Database:
    """Read the body's rendered views from the user's cache, or render and store them."""
    # A few of its views name the file, so that a change to the body or to the code outdates it.
    sample = build_database(body, 24).tips.round(4)
    path = _cache_folder() / f"views-{hashlib.sha256(sample.tobytes()).hexdigest()[:20]}.npz"
    with (
        suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        path.open("rb") as file,
        np.load(file) as stored,
    ):
        return Database(stored["quaternions"], stored["tips"])
    progress(f"Rendering the {body.name} from every side, which is done once")
    database, data = build_database(body), io.BytesIO()
    np.savez(data, quaternions=database.quaternions, tips=database.tips)
    with suppress(InputError):  # without a cache it is only slower
        write_together({path: data.getvalue()})
    return database


def _fit_flight(
    track: int, flight: Flight | None, subject: Subject, method: PoseMethod
) -> FittedFlight | str:
    """Return the pose, or the reason why there is none."""
    if flight is None or len(np.unique(flight.rows)) < _MIN_FRAMES:
        return f"seen alone in under {_MIN_FRAMES} frames"
    period = subject.find_period(flight)
    if np.quantile(estimate_span_px(flight, period), 0.6) < MIN_SPAN_PX:
        return f"under {MIN_SPAN_PX:g} px across"
    trials = [(subject, period)]
    # A wrong frame rate must not force its wingbeat on the fit, where it would then go unnoticed.
    seen = estimate_period(flight, period) if subject.fps else period
    if not 1 / _OTHER_PERIOD < seen / period < _OTHER_PERIOD:
        trials.append((replace(subject, fps=None), seen))
    fits = (tabulate_pose(track, *METHODS[method](flight, *trial), trial[1]) for trial in trials)
    return max(fits, key=lambda fit: fit.overlaps.mean())


def _fit_in_threads(
    flights: Flights, subject: Subject, method: PoseMethod
) -> Iterator[FittedFlight | str]:
    """Yield the fits in order, from a few threads that never run far ahead."""
    workers = min(os.cpu_count() or 1, 8)
    # The matrices are small, and BLAS's own threads would only get in the way.
    with threadpool_limits(1), thread_pool(workers) as pool:
        waiting: deque[Future[FittedFlight | str]] = deque()
        for track, flight in flights:
            waiting.append(pool.submit(_fit_flight, track, flight, subject, method))
            if len(waiting) > 3 * workers:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


@dataclass
class _Tally:
    """What the summary and the contact sheet need of poses that are no longer in memory."""

    tracks: int = 0
    rows: list[pd.DataFrame] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    largest: list[FittedFlight] = field(default_factory=list)
    worst: list[FittedFlight] = field(default_factory=list)

    def add(self, found: FittedFlight) -> None:
        self.rows.append(found.table[_SUMMARY_COLUMNS].copy())
        clearest = sorted([*self.largest, found], key=lambda one: -one.table["span_px"].sum())
        self.largest = clearest[:_KEPT_TRACKS]
        self.worst = sorted([*self.worst, found], key=lambda one: one.worst_quality)[:_WORST_TRACKS]

    def draw_sheet(self) -> bytes | None:
        """The frames around the worst ones, and a typical track's middle to compare them with."""
        if not self.worst:
            return None
        strips = [_make_strip("worst", found, found.worst_picture) for found in self.worst]
        ranked = sorted(self.largest, key=lambda one: one.table["quality"].median())
        typical = ranked[len(ranked) // 2]
        return contact_sheet([*strips, _make_strip("typical", typical, len(typical.overlaps) // 2)])


def _make_strip(kind: str, found: FittedFlight, picture: int) -> Strip:
    """One camera's pictures around the given one."""
    flight, camera = found.flight, found.flight.cameras[picture]
    view = np.flatnonzero(flight.cameras == camera)
    first = min(np.searchsorted(view, picture) - COLUMNS // 2, len(view) - COLUMNS)
    shown = view[max(first, 0) :][:COLUMNS]
    rendered = islice(render_fits(found.state, flight), shown[-1] + 1)
    rows, row = found.table.iloc[flight.rows[shown]], found.table.iloc[flight.rows[picture]]
    return Strip(
        f"{kind}: track {row['track']:.0f} in {flight.rig.names[camera]}, around frame "
        f"{row['frame']:.0f} with quality {row['quality']:.2f}",
        [pair for i, pair in enumerate(rendered) if i in shown],
        rows["quality"].tolist(),
        (rows["poor_fit"] > 0).tolist(),
    )


def _measure_beat_rate(rows: pd.DataFrame) -> float:
    """The median wingbeat of the frames that fit well, in cycles a frame."""
    is_good = (rows["poor_fit"] == 0) & (rows["views"] > 0)
    phases = rows["phase"].where(is_good).astype(np.float64)
    angles = 2 * np.pi * phases.groupby(rows["track"]).diff().dropna()
    # Each track's steps are averaged as directions, so that a few wild ones count for little.
    steps = pd.DataFrame({"sin": np.sin(angles), "cos": np.cos(angles)})
    means = steps.groupby(rows["track"]).transform("mean")
    rates = np.abs(np.arctan2(means["sin"], means["cos"]).to_numpy()) / (2 * np.pi)
    return finite_median(rates) if len(rates) >= _MIN_BEAT_FRAMES else np.nan


def _check_pose(pose: Pose, options: PoseOptions, rows: pd.DataFrame) -> Iterator[Check | str]:
    summary, body, rig = pose._summary, pose._body, pose.tracking.rig
    if rig and rig.mirrored:
        yield MIRRORED_WARNING
    reasons = "; ".join(f"{count} are {why}" for why, count in summary["skipped"].items())
    none = f"no animal could be posed: {reasons or 'there are no tracks'}."
    yield check("tracks posed", summary["posed"], none, least=1)
    if not summary["posed"]:
        return
    cause = "The default method fits closer."
    if options.method is PoseMethod.REFINE:
        cause = "Are the animals small, crowded, or unlike the `body`?"
    share = summary["poor_frames"] / summary["frames"]
    poor = f"the fit is poor in {share:.0%} of the frames. {cause} See {SHEET}."
    yield check("poor fits", share, poor, most=_MAX_POOR, unit="%")
    # Rounded as in pose.csv, so that tracks in memory and in files leave the same record.
    fps, span_m = options.fps or pose.tracking.fps or np.nan, round(summary["median_wingspan_m"], 4)
    is_stated = bool(_find_unit(pose.tracking, options))
    flier = Flier(fps, is_stated, body, span_m, round(fps * _measure_beat_rate(rows), 2))
    remedy = flier.explain_unit() if flier.is_too_large else _CHECK_SPECIES
    unlike = (
        f"the animals' wingspan comes out as {span_m:.3g} m, and that of a {body.name} is "
        f"{body.wingspan_m:g}. {remedy}"
    )
    least, most = (round(ratio * body.wingspan_m, 6) for ratio in _SPAN_RATIOS)
    yield check("wingspan", span_m, unlike, least=least, most=most, unit="m")
    yield check_beat(flier)


def _find_unit(tracking: Tracking, options: PoseOptions) -> str | None:
    rig = share_unit(options.unit, tracking.rig, [tracking.tracks])[0]
    return rig.unit if rig else None


def _open_tables(stack: ExitStack, folder: Path) -> list[BinaryIO]:
    scratches = [stack.enter_context(replacing(folder / name)) for name in _TABLES]
    return [stack.enter_context(scratch.open("wb")) for scratch in scratches]


def _convert_from_metres(found: FittedFlight, unit: str | None) -> tuple[pd.DataFrame, Tracks]:
    if not unit:
        return found.table, found.keypoints
    places = {axis: found.table[axis] / metres_in(unit) for axis in "xyz"}
    return found.table.assign(**places), found.keypoints.in_unit(unit)


def _fit_each(
    tracking: Tracking, options: PoseOptions, tally: _Tally, share: tuple[int, int] = (0, 1)
) -> Iterator[tuple[pd.DataFrame, Tracks]]:
    """Check the input at once, then yield the rows and keypoints of each animal that is posed."""
    body, flights = read_body(options.body), Flights(tracking, options, share)
    database, tally.tracks = load_database(body, options.progress), len(flights)
    subject = Subject(body, database, options.fps or tracking.fps, options.wingspan)

    def fit() -> Iterator[tuple[pd.DataFrame, Tracks]]:
        for done, found in enumerate(_fit_in_threads(flights, subject, options.method)):
            if done % max(len(flights) // 20, 10) == 0:
                options.progress(f"Posing: {done} of {len(flights)} tracks")
            if isinstance(found, str):
                tally.skipped[found] += 1
            else:
                tally.add(found)
                yield _convert_from_metres(found, flights.unit)

    return fit()


def _write_tables(
    stack: ExitStack, folder: Path, tracking: Tracking, options: PoseOptions, fits: Iterator[Any]
) -> None:
    table, keypoints = _open_tables(stack, folder)
    fps, unit = options.fps or tracking.fps, _find_unit(tracking, options)
    writer = PoseWriter(table, keypoints, fps, tracking._recording.in_space, unit)
    for fit in fits:
        writer.add(*fit)


def _conclude(tracking: Tracking, options: PoseOptions, tally: _Tally, png: bytes | None) -> Pose:
    """Make the result and give its warnings. Without `output`, the caller adds the tables."""
    pose = Pose(tracking, options.body, options.view_angle, options.output)
    rows = pd.concat(tally.rows or [pd.DataFrame(columns=_SUMMARY_COLUMNS)], ignore_index=True)
    figures = pose._figures(rows, tally.tracks, dict(tally.skipped))
    pose._summary = {"body": pose._body.name, "method": str(options.method)} | figures
    pose._sheet = png or b""
    if options.output:
        pose.written = pose._write_with_extras(options.output, {})
    report(_check_pose(pose, options, rows))
    return pose


@command(PoseOptions)
def fit_pose(options: PoseOptions) -> Pose:
    """Fit a flapping body to every tracked animal: its orientation and wings in each frame.

    Example:
        pose = wingtrace.fit_pose(tracking, body="bat")
        pose.table, pose.keypoints
    """
    tracking, tally = as_tracking(options.tracking), _Tally()
    fits = _fit_each(tracking, options, tally)
    if options.output:
        placed = tracking._ensure_saved_in(options.output)
        with ExitStack() as stack:
            _write_tables(stack, options.output, tracking, options, fits)
            pose = _conclude(tracking, options, tally, tally.draw_sheet())
        pose.written = [*placed, *pose.written]
        return pose
    tables, keypoints = zip(*list(fits) or [empty_pose(tracking._recording.in_space)], strict=True)
    joined = wrap_table(pd.concat((part.table for part in keypoints), ignore_index=True))
    pose = _conclude(tracking, options, tally, tally.draw_sheet())
    fps = options.fps or tracking.fps
    pose.table, pose.keypoints = round_pose(pd.concat(tables, ignore_index=True), joined, fps)
    return pose


def fit_share(options: PoseOptions, share: tuple[int, int], folder: Path) -> Summary:
    """Pose share i of n of the animals into a separate folder, for `join_shares`."""
    tracking, tally = as_tracking(options.tracking), _Tally()
    with ExitStack() as stack:
        _write_tables(stack, folder, tracking, options, _fit_each(tracking, options, tally, share))
        write_together({folder / SHEET: tally.draw_sheet() or b""})
    written = [str(folder / name) for name in (*_TABLES, SHEET)]
    return {"tracks": tally.tracks, "skipped": dict(tally.skipped), "written": written}


def join_shares(options: PoseOptions, shares: Mapping[Path, Summary]) -> Pose:
    """Join the shares' tables in `output`. The one with the worst frame gives the contact sheet."""
    assert options.output
    tally = _Tally(sum(summary["tracks"] for summary in shares.values()))
    with ExitStack() as stack:
        files = _open_tables(stack, options.output)
        for index, (folder, summary) in enumerate(shares.items()):
            for file, name in zip(files, _TABLES, strict=True):
                with (folder / name).open("rb") as share:
                    file.write(share.readline() * (index == 0))
                    shutil.copyfileobj(share, file)
            tally.rows.append(read_pose(folder / results.POSE)[_SUMMARY_COLUMNS])
            tally.skipped.update(summary["skipped"])
        worst = [rows["quality"][rows["views"] > 0].min() for rows in tally.rows]
        png = (list(shares)[np.argmin(np.nan_to_num(worst, nan=np.inf))] / SHEET).read_bytes()
        return _conclude(as_tracking(options.tracking), options, tally, png)
