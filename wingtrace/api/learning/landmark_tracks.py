"""Landmarks in every frame of some videos: in their pixels, or with a rig in 3D."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from wingtrace.api.footage import OpenCameras, open_cameras, require_stereo
from wingtrace.api.learning.base import Progress, TableResult
from wingtrace.api.options.kinds import PathLike
from wingtrace.api.options.learning import PredictLandmarksOptions
from wingtrace.api.result import Summary, format_table
from wingtrace.calib import dlt
from wingtrace.calib.rig import Rig
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.calib.timing.resampling import resample_views
from wingtrace.calib.triangulate import TriangulationSettings, triangulate_rows
from wingtrace.core.arrays import Floats, Image, Ints, finite_median
from wingtrace.core.choices import LandmarkMethod
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.landmarks import CANDIDATES, Peaks, near_px
from wingtrace.core.names import find_mirror_partners
from wingtrace.core.threads import prefetch
from wingtrace.core.tracks import Label, Tracks, state_unit, wrap_table
from wingtrace.core.views import Views
from wingtrace.formats import rigs
from wingtrace.formats.tracks import encode_tracks
from wingtrace.pose3d.landmarks.consistency import choose_consistent_peaks
from wingtrace.pose3d.landmarks.methods import LandmarkFinder
from wingtrace.video.pixels import to_grey, to_uint8
from wingtrace.video.reader import Video

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_IN_SPACE = 0.1  # the confidence below which a 3D point is left out, by default
_CONFIDENT = 0.5  # a peak of this confidence is more likely right than wrong
_OFTEN = 0.3  # the share of frames without a confident peak over which a landmark gets a warning
_OUTLIER_NOISES = 5  # a view is an outlier at so many times the cameras' typical disagreement


@dataclass(frozen=True)
class LandmarkDetector:
    """A trained method, and the facts of the images that it was trained on."""

    method: LandmarkMethod
    finder: LandmarkFinder
    landmarks: Sequence[str]
    animal_px: float
    in_colour: bool
    image_sizes: Sequence[Sequence[int]]
    fingerprints: Sequence[str]

    @property
    def near_px(self) -> float:
        """How close to the truth a landmark must be to count as right."""
        return near_px(self.animal_px)

    def prepare(self, image: Image) -> Image:
        return to_uint8(image if self.in_colour else to_grey(image))

    def find(self, images: Iterable[Image]) -> Iterator[Peaks]:
        return self.finder.find(map(self.prepare, images))


def _find_in_video(
    detector: LandmarkDetector,
    video: Video,
    frames: Ints,
    length: int,
    report: Callable[[int], None],
) -> Peaks:
    """The peaks in `length` common frames, of which the video's own are `frames`."""
    shape = (length, len(detector.landmarks), CANDIDATES)
    peaks = Peaks(np.full((*shape, 2), np.nan, np.float32), np.zeros(shape, np.float32))
    done = int(np.searchsorted(frames, 0))
    for part in detector.find(prefetch(video.frames(done, color=detector.in_colour))):
        rows = frames[done : done + len(part)]
        peaks.positions[rows], peaks.confidence[rows] = part.positions, part.confidence
        done += len(part)
        report(done)
    return peaks


def _find_in_videos(
    detector: LandmarkDetector, opened: OpenCameras, progress: Progress
) -> list[Peaks]:
    total, views = sum(map(len, opened.videos)), []
    before = reported = 0  # the frames of earlier videos, and the last percentage

    def report(done: int) -> None:
        nonlocal reported
        if reported + 10 <= (percent := 100 * (before + done) // total) < 100:
            reported = percent
            progress(f"Finding landmarks: {percent}% of {total} frames")

    for video, offset in zip(opened.videos, opened.offsets, strict=True):
        views.append(
            _find_in_video(detector, video, video.ticks - offset, max(opened.lengths), report)
        )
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


def _triangulate(
    detector: LandmarkDetector, rig: Rig, peaks: Sequence[Peaks], smooth: bool
) -> tuple[Tracks, Views, Summary]:
    landmarks = detector.landmarks
    if rig.metadata.get("source") == rigs.FROM_COEFFICIENTS:
        rig = dlt.orient_to_points(
            rig, np.array([view.best.reshape(-1, 2) for view in peaks], np.float64)
        )
    choice = choose_consistent_peaks(rig, peaks, find_mirror_partners(landmarks))
    # Whole frames of offset were applied to the videos.
    rig = rig.timed(c.timing.shifted(-round(c.timing.offset)) for c in rig.cameras)
    views = resample_views(_as_views(landmarks, choice.pixels, choice.confidence), rig)
    kinds = np.arange(len(landmarks))
    timeline = Timeline(views.series, views.frames, kinds, 0 * kinds) if smooth else None
    # Whatever is within the model's own measure of a right answer is no outlier.
    limit_px = max(detector.near_px, _OUTLIER_NOISES * np.nan_to_num(choice.noise_px))
    settings = TriangulationSettings(min_confidence=0.0, max_error_px=limit_px, sigma=True)
    result = triangulate_rows(rig, views.pixels, views.confidence, settings, timeline, views.kinds)
    for message in result.warnings:
        warn(message)
    if choice.noise_px > detector.near_px / 2:
        warn(
            f"the cameras' landmarks typically disagree by {choice.noise_px:.1f} px, so these "
            "points cannot be trusted. Check the rig, the order of the videos, `offsets`, and that "
            "the model learnt from every camera."
        )
    facts = {
        "error_px": finite_median(result.error_px),
        "second_choices": int(choice.is_second_choice.sum()),
        "swaps_mended": int(choice.is_swapped.sum()),
    }
    tracks = views.placed(result.points, result.used, result.error_px, result.sigma)
    return state_unit(tracks, rig.unit), views, facts


def _summarize_camera(detector: LandmarkDetector, name: str, video: Video, peaks: Peaks) -> Summary:
    """A camera's part of the summary; warns where the model is often unsure."""
    shown = peaks.confidence[np.isfinite(peaks.best).any(axis=(1, 2)), :, 0]
    unsure = (shown < _CONFIDENT).sum(axis=0) / max(len(shown), 1)
    if often := [
        f"{n} ({u:.0%})" for n, u in zip(detector.landmarks, unsure, strict=True) if u > _OFTEN
    ]:
        sizes = detector.image_sizes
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
    sure = 1 - float(unsure.mean())
    return {"name": name, "frames": len(video), "sure": sure, "file": str(video.path)}


class Landmarks(TableResult):
    """The landmarks in every frame, from `LandmarkModel.predict`.

    Attributes:
        tracks: `Tracks` in the rig's unit, or without a rig in each video's pixels.
        views: With a rig, the `Tracks` of the pixels behind the 3D points; else None.
        rig: The `Rig` as it was used, or None.
    """

    def __init__(
        self, tracks: Tracks, views: Views, opened: OpenCameras, fps: float | None, summary: Summary
    ) -> None:
        self.tracks, self.rig, self._summary = tracks, opened.rig, summary
        self._views, self._cameras, self._fps = views, opened.names, fps

    @cached_property
    def views(self) -> Tracks | None:
        return self._views.to_tracks(self._cameras).timed(self._fps) if self.rig else None

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield (
            f"{summary['points']} points of {len(summary['landmarks'])} landmarks in "
            f"{summary['dimensions']}D over {summary['frames']} frames"
        )
        if summary["dimensions"] == 3 and summary["points"]:
            yield (
                f"Median error {summary['error_px']:.2f} px; {summary['second_choices']} peaks "
                f"overruled, and {summary['swaps_mended']} left-right swaps mended"
            )
        rows = (
            [camera["name"], camera["frames"], f"{camera['sure']:.0%}", Path(camera["file"]).name]
            for camera in summary["cameras"]
        )
        yield from format_table(("camera", "frames", "sure", "file"), rows)

    def _encode(self, name: str, path: Path) -> bytes | None:
        tracks = self.views if name == "views" else self.tracks
        return None if tracks is None else encode_tracks(tracks, path)

    def plot(self) -> "Figure":
        """Draw the landmarks' paths: in space among the cameras, or in each camera's pixels."""
        from wingtrace.render.plots import plot_trajectories

        return plot_trajectories(self.tracks, self.rig)

    def save(self, path: PathLike, views: PathLike | None = None) -> list[Path]:
        """Write `tracks`, and return the files.

        Args:
            path: Their file, as .csv or .parquet.
            views: A file for `views`.
        """
        return self._save_tables(output=path, views=views)


def track_landmarks(detector: LandmarkDetector, options: PredictLandmarksOptions) -> Landmarks:
    """Find the landmarks in each video, and with a rig triangulate those that agree."""
    if (options.smooth or options.views) and not options.rig:
        raise InputError("`smooth` and `views` are for 3D.", "Give `rig`, or leave them out.")
    if folders := [path for path in options.files(written=True) if path.is_dir()]:
        raise InputError("this is a folder, not a file.", "Name a file to write.", folders[0])
    with ExitStack() as stack:
        opened = open_cameras(stack, options.videos, options.filming())
        require_stereo(opened.rig)
        fps = opened.shared_fps()
        if max(opened.lengths) < 1:
            raise InputError("no frame is left after the offsets.", "Check `offsets`.")
        peaks = _find_in_videos(detector, opened, options.progress)
    seen = zip(opened.names, opened.videos, peaks, strict=True)
    cameras = [_summarize_camera(detector, *camera) for camera in seen]
    least, figures = options.min_confidence, Summary()
    if opened.rig:
        if len(set(opened.lengths)) > 1:
            counts = listing(map("{} has {}".format, opened.names, opened.lengths))
            warn(f"the videos differ in length: {counts} frames. They are joined on frame number.")
        options.progress("Choosing among the peaks")
        tracks, views, figures = _triangulate(detector, opened.rig, peaks, options.smooth)
        least = _LEAST_IN_SPACE if least is None else least
    else:
        confidence = np.array([view.confidence[..., 0] for view in peaks])
        views = _as_views(detector.landmarks, np.array([view.best for view in peaks]), confidence)
        tracks = views.to_tracks(opened.names)
        tracks = tracks.per_camera()[0] if len(peaks) == 1 else tracks
    is_kept = tracks.table["confidence"] >= (least or 0.0)
    if options.smooth:
        is_kept |= tracks.table["views"] == 0  # points that bridge a gap
    tracks = wrap_table(tracks.table[is_kept], tracks.frame_count).timed(fps)
    summary = figures | {
        "method": str(detector.method),
        "dimensions": len(tracks.axes),
        "frames": views.frame_count,
        "landmarks": list(detector.landmarks),
        "points": len(tracks),
        "cameras": cameras,
    }
    return Landmarks(tracks, views, opened, fps, summary)
