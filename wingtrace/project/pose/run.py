"""The work of `wingtrace pose`."""

import os
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from wingtrace.calib.rig import MIRRORED_WARNING
from wingtrace.core.arrays import Floats, finite_median, spread_evenly
from wingtrace.core.choices import LONE_VIEW_DEG, PoseMethod
from wingtrace.core.errors import InputError, require_positive, warn
from wingtrace.core.files import replacing, write_together
from wingtrace.formats import pose, results
from wingtrace.formats.bodies.reading import body_path, read_body
from wingtrace.pose3d.templates.flight import Flight
from wingtrace.pose3d.templates.methods import METHODS, Subject, apparent_span_px
from wingtrace.pose3d.templates.quality import renderings
from wingtrace.pose3d.templates.result import LEAST_SPAN_PX, Posed, posed
from wingtrace.project.pose.cache import database_of
from wingtrace.project.pose.flights import Flights
from wingtrace.project.report import report_with
from wingtrace.render.pose_report import COLUMNS, contact_sheet, pose_part

_LEAST_FRAMES = 6
_SHOWN, _REMEMBERED = 6, 60
_SHEET = "pose.png"


@dataclass(frozen=True)
class PoseJob:
    folder: Path
    body: str | Path = "bat"
    method: PoseMethod = PoseMethod.REFINE
    wingspan_m: float | None = None
    fps: float | None = None
    tracks: Sequence[int] = ()
    view_deg: float = LONE_VIEW_DEG


def pose_of(track: int, flight: Flight | None, subject: Subject, method: PoseMethod) -> Posed | str:
    """The pose, or why there is none."""
    if flight is None or len(np.unique(flight.rows)) < _LEAST_FRAMES:
        return f"seen alone in under {_LEAST_FRAMES} frames"
    if np.quantile(apparent_span_px(flight, subject.period), 0.6) < LEAST_SPAN_PX:
        return f"under {LEAST_SPAN_PX:g} px across"
    return posed(track, *METHODS[method](flight, subject), subject.period)


def _outcomes(flights: Flights, subject: Subject, method: PoseMethod) -> Iterator[Posed | str]:
    """In order, from a few threads that never run far ahead."""
    workers = min(os.cpu_count() or 1, 8)
    # The matrices are small, and BLAS's own threads would only get in the way.
    with threadpool_limits(1), ThreadPoolExecutor(workers) as pool:
        waiting: deque[Future[Posed | str]] = deque()
        for track, flight in flights:
            waiting.append(pool.submit(pose_of, track, flight, subject, method))
            if len(waiting) > 3 * workers:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


@dataclass
class _Tally:
    qualities: list[Floats] = field(default_factory=list)
    spans_m: list[float] = field(default_factory=list)
    poor: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    longest: list[Posed] = field(default_factory=list)

    def add(self, found: Posed) -> None:
        self.qualities.append(found.table["quality"].to_numpy())
        self.spans_m.append(found.table["wingspan_m"].iloc[0])
        self.poor += int(found.table["poor_fit"].sum())
        self.longest = sorted([*self.longest, found], key=lambda one: -one.table["span_px"].sum())[
            :_REMEMBERED
        ]

    def sheet(self) -> bytes | None:
        ranked, strips = sorted(self.longest, key=lambda one: -one.table["quality"].median()), []
        for found in (ranked[i] for i in spread_evenly(np.arange(len(ranked)), _SHOWN)):
            flight, table = found.flight, found.table
            own = np.flatnonzero(flight.cameras == np.bincount(flight.cameras).argmax())
            shown = own[max(len(own) - COLUMNS, 0) // 2 :][:COLUMNS]
            pairs = [
                pair
                for i, pair in enumerate(islice(renderings(found.state, flight), shown[-1] + 1))
                if i in shown
            ]
            caption = (
                f"track {table['track'].iloc[0]} from frame {flight.first + flight.rows[shown[0]]}"
            )
            strips.append((f"{caption}, quality {table['quality'].median():.2f}", pairs))
        return contact_sheet(strips) if strips else None


def _doubts(
    summary: dict[str, Any], flights: Flights, subject: Subject, method: PoseMethod
) -> Iterator[str]:
    if flights.rig.mirrored:
        yield MIRRORED_WARNING
    if not summary["posed"]:
        reasons = "; ".join(f"{count} are {why}" for why, count in summary["skipped"].items())
        yield f"no animal could be posed: {reasons or 'there are no tracks'}."
    elif summary["poor_frames"] > 0.3 * summary["frames"]:
        cause = (
            "Are the animals small, crowded, or unlike the --body?"
            if method is PoseMethod.REFINE
            else "The default method fits closer."
        )
        share = summary["poor_frames"] / summary["frames"]
        yield f"the fit is poor in {share:.0%} of the frames. {cause} See {_SHEET}."
    ratio = summary["median_wingspan_m"] / subject.body.wingspan_m
    if ratio < 0.6 or ratio > 1.6:
        yield (
            f"the animals' wingspan comes out as {summary['median_wingspan_m']:.3g} m, and that "
            f"of a {subject.body.name} is {subject.body.wingspan_m:g}. Check the species and the "
            "rig's scale."
        )


def pose_files(job: PoseJob, progress: Callable[[str], None] = lambda _: None) -> dict[str, Any]:
    """Write pose.csv and keypoints.csv into the folder. Returns a summary."""
    require_positive(job.fps, "the frame rate")
    if job.wingspan_m is not None and not 0 < job.wingspan_m < 5:
        raise InputError(f"the wingspan is {job.wingspan_m:g}.", "Give it in metres.")
    if not 1 <= job.view_deg <= 150:
        raise InputError(f"the angle of view is {job.view_deg:g}.", "Give 1 to 150 degrees.")
    folder, body, recording = job.folder, read_body(job.body), results.read_recording(job.folder)
    flights, tally = Flights(folder, recording, job.tracks, job.view_deg), _Tally()
    subject = Subject(body, database_of(body, progress), job.fps or recording.fps, job.wingspan_m)
    paths = [folder / results.POSE, folder / results.KEYPOINTS]
    with ExitStack() as stack:
        files = [
            stack.enter_context(stack.enter_context(replacing(path)).open("wb")) for path in paths
        ]
        writer = pose.PoseWriter(files[0], files[1], subject.fps, recording.in_space)
        for done, found in enumerate(_outcomes(flights, subject, job.method)):
            if done % max(len(flights) // 20, 10) == 0:
                progress(f"Posing: {done} of {len(flights)} tracks")
            if isinstance(found, str):
                tally.skipped[found] += 1
            else:
                tally.add(found)
                writer.add(found.table, found.keypoints)
        qualities, sheet = np.concatenate([np.empty(0), *tally.qualities]), tally.sheet()
        summary: dict[str, Any] = {
            "body": body.name,
            "method": str(job.method),
            "tracks": len(flights),
            "posed": len(tally.qualities),
            "skipped": dict(tally.skipped),
            "frames": len(qualities),
            "poor_frames": tally.poor,
            "median_quality": finite_median(qualities),
            "median_wingspan_m": finite_median(np.array(tally.spans_m)),
        }
        extras: dict[Path, str | bytes] = {
            **({folder / _SHEET: sheet} if sheet else {}),
            **report_with(folder, "pose", pose_part(summary, sheet)),
        }
        facts: dict[Path, str | bytes] = {
            folder / results.BODY: body_path(job.body).read_bytes(),
            **results.pose_stamp(folder, view_deg=job.view_deg),
        }
        write_together({**extras, **facts})
    for doubt in _doubts(summary, flights, subject, job.method):
        warn(doubt)
    return summary | {"written": [str(path) for path in (*paths, *extras)]}
