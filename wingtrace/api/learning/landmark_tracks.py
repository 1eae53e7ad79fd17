"""The work of `wingtrace landmarks predict`."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api.footage import Cameras, OpenCameras, require_stereo
from wingtrace.api.landmarks.model import Model, read_model
from wingtrace.calib import dlt
from wingtrace.calib.rig import Rig
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.calib.timing.resampling import at_common_frames
from wingtrace.calib.triangulate import Settings, triangulate_rows
from wingtrace.core.arrays import Floats, Ints, finite_median
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.core.landmarks import CANDIDATES, Peaks
from wingtrace.core.names import mirror_partners
from wingtrace.core.threads import prefetched
from wingtrace.core.tracks import Label, Tracks
from wingtrace.core.views import Views
from wingtrace.formats import rigs
from wingtrace.formats.tracks import tracks_bytes
from wingtrace.pose3d.landmarks.consistency import consistent_choice
from wingtrace.video.reader import Video

_LEAST_IN_SPACE = 0.1  # the confidence below which a 3D point is left out, unless told otherwise
_SURE, _OFTEN = 0.5, 0.3


@dataclass(frozen=True)
class PredictJob:
    model: Path
    cameras: Cameras
    output: Path
    min_confidence: float | None = None
    smooth: bool = False
    views: Path | None = None  # where to write the pixels behind the 3D points


def _watched(
    model: Model, video: Video, frames: Ints, length: int, report: Callable[[int], None]
) -> Peaks:
    """The peaks in `length` common frames, of which the video's own are `frames`."""
    shape = (length, len(model.facts.landmarks), CANDIDATES)
    peaks = Peaks(np.full((*shape, 2), np.nan, np.float32), np.zeros(shape, np.float32))
    done = int(np.searchsorted(frames, 0))
    for part in model.find(prefetched(video.frames(done, color=model.facts.in_colour))):
        rows = frames[done : done + len(part)]
        peaks.positions[rows], peaks.confidence[rows] = part.positions, part.confidence
        done += len(part)
        report(done)
    return peaks


def _watched_all(model: Model, opened: OpenCameras, progress: Callable[[str], None]) -> list[Peaks]:
    total, before, said, views = sum(map(len, opened.videos)), 0, 0, []

    def report(done: int) -> None:
        nonlocal said
        if said + 10 <= (percent := 100 * (before + done) // total) < 100:
            progress(f"Finding landmarks: {(said := percent)}% of {total} frames")

    for video, offset in zip(opened.videos, opened.offsets, strict=True):
        views.append(_watched(model, video, video.ticks - offset, max(opened.lengths), report))
        before += len(video)
    return views


def _as_views(landmarks: Sequence[str], pixels: Floats, confidence: Floats) -> Views:
    """From (cameras, frames, landmarks, ...) arrays."""
    cameras, length = pixels.shape[:2]
    series, frames = np.divmod(np.arange(length * len(landmarks)), length)
    return Views(
        [Label(name) for name in landmarks],
        series,
        frames,
        pixels.swapaxes(1, 2).reshape(cameras, -1, 2).astype(np.float64).round(3),
        confidence.swapaxes(1, 2).reshape(cameras, -1).astype(np.float64).round(4),
        length,
    )


def _in_space(
    model: Model, rig: Rig, peaks: Sequence[Peaks], smooth: bool
) -> tuple[Tracks, Views, dict[str, Any]]:
    landmarks = model.facts.landmarks
    if rig.metadata.get("source") == rigs.FROM_COEFFICIENTS:
        rig = dlt.facing_points(
            rig, np.array([own.best.reshape(-1, 2) for own in peaks], np.float64)
        )
    choice = consistent_choice(rig, peaks, mirror_partners(landmarks))
    # Whole frames of offset were applied to the videos.
    rig = rig.timed(c.timing.shifted(-round(c.timing.offset)) for c in rig.cameras)
    views = at_common_frames(_as_views(landmarks, choice.pixels, choice.confidence), rig)
    kinds = np.arange(len(landmarks))
    timeline = Timeline(views.series, views.frames, kinds, 0 * kinds) if smooth else None
    # Whatever is within the model's own measure of a right answer is no outlier.
    limit_px = max(model.near_px, 5 * np.nan_to_num(choice.noise_px))
    settings = Settings(min_confidence=0.0, max_error_px=limit_px, sigma=True)
    result = triangulate_rows(rig, views.pixels, views.confidence, settings, timeline, views.kinds)
    for message in result.warnings:
        warn(message)
    if choice.noise_px > model.near_px / 2:
        warn(
            f"the cameras' landmarks typically disagree by {choice.noise_px:.1f} px, so these "
            "points cannot be trusted. Check the rig, the order of the videos, --offsets, and that "
            "the model learnt from every camera."
        )
    facts = {
        "error_px": finite_median(result.error_px),
        "second_choices": int(choice.is_second_choice.sum()),
        "swaps_mended": int(choice.is_swapped.sum()),
    }
    return views.placed(result.points, result.used, result.error_px, result.sigma), views, facts


def _judged(model: Model, name: str, video: Video, peaks: Peaks) -> dict[str, Any]:
    """A camera's part of the summary; warns where the model is often unsure."""
    shown = peaks.confidence[np.isfinite(peaks.best).any(axis=(1, 2)), :, 0]
    unsure = (shown < _SURE).sum(axis=0) / max(len(shown), 1)
    if often := [
        f"{n} ({u:.0%})" for n, u in zip(model.facts.landmarks, unsure, strict=True) if u > _OFTEN
    ]:
        sizes = model.facts.image_sizes
        other_size = " Its frames are {}x{}, but the model learnt from {}x{}.".format(
            *video.size, *sizes[0]
        )
        warn(
            f"in many frames of {video.path} the model is unsure of {listing(often)}."
            + other_size * (video.size not in map(tuple, sizes))
            + " Unless they are out of view, label the frames that `wingtrace landmarks suggest "
            "--model` picks, and train again."
        )
    for message in video.warnings:
        warn(message)
    return {
        "name": name,
        "frames": len(video),
        "sure": 1 - float(unsure.mean()),
        "file": str(video.path),
    }


def _check(job: PredictJob) -> None:
    if job.min_confidence is not None and not 0 <= job.min_confidence <= 1:
        raise InputError(f"--min-confidence is {job.min_confidence:g}.", "Give 0 to 1.")
    if (job.smooth or job.views) and not job.cameras.rig:
        raise InputError("--smooth and --views are for 3D.", "Give --rig, or leave them out.")
    for path in filter(None, (job.output, job.views)):
        if path.is_dir():
            raise InputError("this is a folder, not a file.", "Name a file to write.", path)
    if job.views and job.views.resolve() == job.output.resolve():
        raise InputError("both tables would go here.", "Give --views another name.", job.views)
    rig = job.cameras.rig
    refuse_overwriting([job.output, job.views], [*job.cameras.paths, rig.path if rig else None])


def predict_files(
    job: PredictJob, progress: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    """Write the tracks: in 3D with a rig, else each video's pixels. Returns a summary."""
    _check(job)
    model = read_model(job.model)
    with ExitStack() as stack:
        opened = job.cameras.open(stack)
        require_stereo(opened.rig)
        fps = opened.shared_fps()
        if max(opened.lengths) < 1:
            raise InputError("no frame is left after the offsets.", "Check --offsets.")
        peaks = _watched_all(model, opened, progress)
    cameras = [_judged(model, *own) for own in zip(opened.names, opened.videos, peaks, strict=True)]
    least, facts = job.min_confidence, dict[str, Any]()
    if opened.rig:
        if len(set(opened.lengths)) > 1:
            counts = listing(
                f"{n} has {c}" for n, c in zip(opened.names, opened.lengths, strict=True)
            )
            warn(f"the videos differ in length: {counts} frames. They are joined on frame number.")
        progress("Choosing among the peaks")
        tracks, views, facts = _in_space(model, opened.rig, peaks, job.smooth)
        least = _LEAST_IN_SPACE if least is None else least
    else:
        best = (
            np.array([own.best for own in peaks]),
            np.array([own.confidence[..., 0] for own in peaks]),
        )
        views = _as_views(model.facts.landmarks, *best)
        tracks = views.to_tracks(opened.names)
        tracks = tracks.per_camera()[0] if len(peaks) == 1 else tracks
    is_kept = tracks.table["confidence"] >= (least or 0.0)
    if job.smooth:
        is_kept |= tracks.table["views"] == 0
    tracks = Tracks(tracks.table[is_kept], tracks.frame_count).timed(fps)
    files = {job.output: tracks_bytes(tracks, job.output)}
    if job.views:
        files[job.views] = tracks_bytes(views.to_tracks(opened.names).timed(fps), job.views)
    write_together(files)
    return facts | {
        "method": str(model.facts.method),
        "dimensions": len(tracks.axes),
        "frames": views.frame_count,
        "landmarks": list(model.facts.landmarks),
        "points": len(tracks),
        "cameras": cameras,
        "written": list(map(str, files)),
    }
