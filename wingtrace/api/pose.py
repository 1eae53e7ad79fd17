"""The work of `wingtrace pose`.

The database of a body's views, kept on disk after its first use.
"""

import hashlib
import io
import os
import shutil
import zipfile
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from threadpoolctl import threadpool_limits

from wingtrace.api.flights import Flights
from wingtrace.api.result import report_with
from wingtrace.body.model import Body
from wingtrace.calib.rig import MIRRORED_WARNING
from wingtrace.core.arrays import Floats, finite_median, spread_evenly
from wingtrace.core.choices import LONE_VIEW_DEG, PoseMethod
from wingtrace.core.errors import InputError, require_positive, warn
from wingtrace.core.files import replacing, write_together
from wingtrace.formats import pose, results
from wingtrace.formats.anipose import read_toml_rig
from wingtrace.formats.bodies import body_path, read_body
from wingtrace.pose3d.templates.candidates import Database, build_database
from wingtrace.pose3d.templates.flight import Flight
from wingtrace.pose3d.templates.methods import METHODS, Subject, apparent_span_px
from wingtrace.pose3d.templates.result import LEAST_SPAN_PX, Posed, posed, renderings
from wingtrace.render.pose_report import COLUMNS, contact_sheet, pose_part

_LEAST_FRAMES = 6
_SHOWN, _REMEMBERED = 6, 60
_SHEET, _TABLES = "pose.png", (results.POSE, results.KEYPOINTS)


def _folder() -> Path:
    if own := os.environ.get("WINGTRACE_CACHE"):
        return Path(own)
    base = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "wingtrace"


def database_of(body: Body, progress: Callable[[str], None]) -> Database:
    # A few of its own views name it, so that a change to the body or to the code outdates it.
    sample = build_database(body, 24).tips.round(4)
    path = _folder() / f"views-{hashlib.sha256(sample.tobytes()).hexdigest()[:20]}.npz"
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


@dataclass(frozen=True)
class PoseJob:
    folder: Path
    body: str | Path = "bat"
    method: PoseMethod = PoseMethod.REFINE
    wingspan_m: float | None = None
    fps: float | None = None
    tracks: Sequence[int] = ()
    view_deg: float = LONE_VIEW_DEG
    share: tuple[int, int] = (0, 1)  # only this one of so many shares of the animals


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


def _doubts(summary: dict[str, Any], job: PoseJob) -> Iterator[str]:
    rig, body = job.folder / results.RIG, read_body(job.body)
    if results.read_recording(job.folder).in_space and read_toml_rig(rig).mirrored:
        yield MIRRORED_WARNING
    if not summary["posed"]:
        reasons = "; ".join(f"{count} are {why}" for why, count in summary["skipped"].items())
        yield f"no animal could be posed: {reasons or 'there are no tracks'}."
    elif summary["poor_frames"] > 0.3 * summary["frames"]:
        cause = (
            "Are the animals small, crowded, or unlike the --body?"
            if job.method is PoseMethod.REFINE
            else "The default method fits closer."
        )
        share = summary["poor_frames"] / summary["frames"]
        yield f"the fit is poor in {share:.0%} of the frames. {cause} See {_SHEET}."
    ratio = summary["median_wingspan_m"] / body.wingspan_m
    if ratio < 0.6 or ratio > 1.6:
        yield (
            f"the animals' wingspan comes out as {summary['median_wingspan_m']:.3g} m, and that "
            f"of a {body.name} is {body.wingspan_m:g}. Check the species and the "
            "rig's scale."
        )


def _tables_in(stack: ExitStack, folder: Path) -> list[BinaryIO]:
    scratches = [stack.enter_context(replacing(folder / name)) for name in _TABLES]
    return [stack.enter_context(scratch.open("wb")) for scratch in scratches]


def _pose_into(
    stack: ExitStack, job: PoseJob, output: Path, progress: Callable[[str], None]
) -> tuple[_Tally, int]:
    """And how many animals were tried. The tables take their places when `stack` closes."""
    require_positive(job.fps, "the frame rate")
    if job.wingspan_m is not None and not 0 < job.wingspan_m < 5:
        raise InputError(f"the wingspan is {job.wingspan_m:g}.", "Give it in metres.")
    if not 1 <= job.view_deg <= 150:
        raise InputError(f"the angle of view is {job.view_deg:g}.", "Give 1 to 150 degrees.")
    folder, body, recording = job.folder, read_body(job.body), results.read_recording(job.folder)
    flights, tally = Flights(folder, recording, job.tracks, job.view_deg, job.share), _Tally()
    subject = Subject(body, database_of(body, progress), job.fps or recording.fps, job.wingspan_m)
    files = _tables_in(stack, output)
    writer = pose.PoseWriter(files[0], files[1], subject.fps, recording.in_space)
    for done, found in enumerate(_outcomes(flights, subject, job.method)):
        if done % max(len(flights) // 20, 10) == 0:
            progress(f"Posing: {done} of {len(flights)} tracks")
        if isinstance(found, str):
            tally.skipped[found] += 1
        else:
            tally.add(found)
            writer.add(found.table, found.keypoints)
    return tally, len(flights)


def _finished(job: PoseJob, tally: _Tally, tracks: int, sheet: bytes | None) -> dict[str, Any]:
    """Write what goes with the tables. Returns a summary."""
    folder, qualities = job.folder, np.concatenate([np.empty(0), *tally.qualities])
    summary: dict[str, Any] = {
        "body": read_body(job.body).name,
        "method": str(job.method),
        "tracks": tracks,
        "posed": len(tally.spans_m),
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
    for doubt in _doubts(summary, job):
        warn(doubt)
    return summary | {"written": [*(str(folder / name) for name in _TABLES), *map(str, extras)]}


def pose_files(job: PoseJob, progress: Callable[[str], None] = lambda _: None) -> dict[str, Any]:
    """Write pose.csv and keypoints.csv into the folder. Returns a summary."""
    with ExitStack() as stack:
        tally, tracks = _pose_into(stack, job, job.folder, progress)
        return _finished(job, tally, tracks, tally.sheet())


def pose_share(job: PoseJob, output: Path) -> dict[str, Any]:
    """Pose the job's share of the animals into a folder of its own, for `join_shares`."""
    with ExitStack() as stack:
        tally, tracks = _pose_into(stack, job, output, lambda _: None)
        write_together({output / _SHEET: tally.sheet() or b""})
    written = [str(output / name) for name in (*_TABLES, _SHEET)]
    return {"tracks": tracks, "skipped": dict(tally.skipped), "written": written}


def join_shares(job: PoseJob, shares: Mapping[Path, Mapping[str, Any]]) -> dict[str, Any]:
    """From each one's folder and summary. The contact sheet is that of the largest."""
    tally = _Tally()
    with ExitStack() as stack:
        files = _tables_in(stack, job.folder)
        for index, (folder, summary) in enumerate(shares.items()):
            for file, name in zip(files, _TABLES, strict=True):
                with (folder / name).open("rb") as share:
                    file.write(share.readline() * (index == 0))
                    shutil.copyfileobj(share, file)
            table = pose.read_pose(folder / results.POSE)
            tally.qualities.append(table["quality"].to_numpy())
            tally.spans_m += table.drop_duplicates("track")["wingspan_m"].tolist()
            tally.poor += int(table["poor_fit"].sum())
            tally.skipped.update(summary["skipped"])
        largest = max(shares, key=lambda own: (own / results.POSE).stat().st_size)
        tracks = sum(summary["tracks"] for summary in shares.values())
        return _finished(job, tally, tracks, (largest / _SHEET).read_bytes() or None)
