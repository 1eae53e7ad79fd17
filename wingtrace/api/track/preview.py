"""`preview_tracking`: what `track` would find in short samples of each video."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from itertools import starmap
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from wingtrace.api.options.tracking import TrackOptions
from wingtrace.api.result import Contents, Result, Summary, command, format_table
from wingtrace.api.track.opening import Job, open_inputs
from wingtrace.core.arrays import Image, Ints
from wingtrace.core.errors import InputError, warn
from wingtrace.core.threads import thread_pool
from wingtrace.formats import results
from wingtrace.render.track_report import Sample, draw_sample, preview_page
from wingtrace.tracking.feeds import CameraDetector, VideoFeed
from wingtrace.tracking.linking.linker import Linker
from wingtrace.video.reader import Video

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAGE = "preview.html"
_SAMPLES, _FRAMES = 10, 48  # a sample is as long as a background takes to learn
_LARGE_PIXELS, _LARGE_SAMPLES, _LARGE_FRAMES = 4_000_000, 8, 24  # for 4K, which decodes slowly
_MAX_THREADS = 4  # each holds a sample's frames
_CAVEAT = (
    "A short sample gives a faint or slow animal less evidence than a whole run does, so one that "
    "is rejected here may be kept there. Cameras are not matched, and volumes are not applied."
)


class _RecordedVideo:
    """A video that keeps the frames that are read, and takes its `spread` from a shared cache."""

    def __init__(self, video: Video, spread: Callable[[int], list[Image]]) -> None:
        self._video, self.spread, self.read = video, spread, list[Image]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._video, name)

    def frames(self, start: int, stop: int) -> Iterator[Image]:
        for frame in self._video.frames(start, stop):
            self.read.append(frame)
            yield frame


def choose_samples(video: Video, first: int, stop: int) -> list[range]:
    """Stretches spread over the video's frames [first, stop), from key frames if some are near."""
    is_large = video.size[0] * video.size[1] > _LARGE_PIXELS
    count, length = (_LARGE_SAMPLES, _LARGE_FRAMES) if is_large else (_SAMPLES, _FRAMES)
    if stop - first < 2 * length:
        return [range(first, stop)] if stop > first else []
    count, samples = min(count, (stop - first) // length), list[range]()
    for place in np.linspace(first, stop - length, count).astype(int).tolist():
        key, free = video.key_frame_for(place), samples[-1].stop if samples else first
        start = key if key >= max(free, place - (stop - first) / count / 2) else place
        samples.append(range(start, start + length))
    return samples


def _track_sample(
    job: Job,
    source: results.Source,
    whole: CameraDetector,
    spread: Callable[[int], list[Image]],
    frames: range,
) -> Sample | str:
    """The sample, or why it cannot be read."""
    video, search, ticks = _RecordedVideo(whole.video, spread), whole.search, whole.video.ticks
    searched = range(ticks[frames.start], ticks[frames.stop - 1] + 1)
    with CameraDetector(cast(Video, video), 0, search, searched).stream() as blobs:
        try:
            found = VideoFeed(blobs).window(searched.start, searched.stop)[0]
        except InputError as error:
            return str(error)
    if not video.read:
        return f"{whole.video.path}: the sample from frame {searched.start} cannot be read."
    found = Linker(job.max_gap, search.keeps_resting, job.sensitivity).link(found).in_frame_pixels()

    def group_rows(tracks: Ints | None) -> list[Ints]:
        numbers = np.empty(0) if tracks is None else tracks
        return [np.flatnonzero(numbers == track) for track in np.unique(numbers[numbers >= 0])]

    kept, rejected, reasons = group_rows(found.tracks), group_rows(found.rejects), found.reasons
    paths = [[found.centers[rows] for rows in tracks] for tracks in (kept, rejected)]
    start, last = source.timing.nearest_common(np.array([searched[0], searched[-1]])).tolist()
    counts = Counter([] if reasons is None else (str(reasons[rows[0]]) for rows in rejected))
    jpeg = draw_sample(video.read, paths[0], paths[1], search.watched)
    return Sample(range(start, last + 1), len(kept), counts, jpeg)


def _summarize_camera(name: str, samples: list[Sample]) -> dict[str, Any]:
    reasons = sum((sample.reasons for sample in samples), Counter[str]())
    return {
        "name": name,
        "kept": sum(sample.kept for sample in samples),
        "rejected": reasons.total(),
        "reasons": dict(reasons.most_common()),
        "samples": [
            {"start": s.frames.start, "stop": s.frames.stop}
            | {"kept": s.kept, "rejected": s.reasons.total()}
            for s in samples
        ],
    }


class TrackingPreview(Result, dict[str, Any]):
    """What was found in short samples of the videos, from `preview_tracking`.

    `save(folder)` writes preview.html, which has a picture of each sample. It is also a dict
    of its `summary()`.

    Attributes:
        table: A DataFrame with a row for each sample: `camera`, its frames `start` and `stop`,
            and how many tracks were `kept` and `rejected`.
    """

    def __init__(
        self, cameras: dict[str, list[Sample]], fps: float | None, warnings: list[str]
    ) -> None:
        self._cameras, self._fps, self._notes = cameras, fps, warnings
        each = self._summarize()["cameras"]
        self.table = pd.DataFrame({"camera": c["name"]} | row for c in each for row in c["samples"])

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("warnings", "written"):  # the parts of the summary that are added later
            self.update(self.summary())

    def _summarize(self) -> Summary:
        return {"cameras": list(starmap(_summarize_camera, self._cameras.items())), "note": _CAVEAT}

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        cameras = summary["cameras"]
        kept, samples = sum(c["kept"] for c in cameras), sum(len(c["samples"]) for c in cameras)
        yield f"{kept} tracks are kept in {samples} samples"
        rows = (
            [c["name"], len(c["samples"]), c["kept"], c["rejected"], ", ".join(reasons)]
            for c in cameras
            for reasons in [(f"{count} {reason}" for reason, count in c["reasons"].items())]
        )
        yield from format_table(["camera", "samples", "kept", "rejected", "because"], rows)
        yield summary["note"]

    def plot(self) -> "Figure":
        """Draw each sample with its kept and rejected tracks."""
        from wingtrace.render.plots import plot_images  # matplotlib is slow to import

        return plot_images(
            {
                f"{name}, from frame {sample.frames.start}": sample.jpeg
                for name, samples in self._cameras.items()
                for sample in samples
            }
        )

    def _contents(self, path: Path) -> Contents:
        return {path / _PAGE: preview_page(self._cameras, self._fps, [_CAVEAT, *self._notes])}


@command(TrackOptions)
def preview_tracking(options: TrackOptions) -> TrackingPreview:
    """Track short samples from all over each video, to try settings before a long run.

    It takes the arguments of `track` but `detector`. Only preview.html goes into `output`.

        wingtrace.preview_tracking("night.mp4", sensitivity=2).plot()
    """
    if options.detector is not None:
        raise InputError("a preview shows the built-in detector.", "Leave out `detector`.")
    job, cameras, warnings = Job(**vars(options)), dict[str, list[Sample]](), list[str]()
    with ExitStack() as stack:
        opened = open_inputs(job, stack)
        if not opened.detectors:
            raise InputError("these are tables, and `preview` is for videos.", "Track them whole.")
        pool = stack.enter_context(thread_pool(min(os.cpu_count() or 1, _MAX_THREADS)))
        common = opened.frames or range(max(opened.lengths))
        for source, whole in zip(opened.sources, opened.detectors, strict=True):
            job.progress(f"Sampling {source.name}")
            ends = [
                round(source.timing.to_camera_frames(float(end)))
                for end in (common.start, common.stop)
            ]
            stretches = choose_samples(whole.video, *whole.video.ticks.searchsorted(ends).tolist())
            work = partial(_track_sample, job, source, whole, cache(whole.video.spread))
            outcomes = list(pool.map(work, stretches))
            cameras[source.name] = [item for item in outcomes if isinstance(item, Sample)]
            warnings += [
                *whole.video.warnings,
                *(item for item in outcomes if isinstance(item, str)),
            ]
    for warning in warnings:
        warn(warning)
    return TrackingPreview(cameras, opened.fps, warnings)
