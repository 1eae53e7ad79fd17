"""The warnings of `track`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from wingtrace.core.errors import listing
from wingtrace.project.track.job import Job
from wingtrace.project.track.opening import Opened, frame_counts


def empty_results(summary: dict[str, Any], were_filmed: bool) -> Iterator[str]:
    if empty := [camera for camera in summary["cameras"] if not camera["detections"]]:
        hint = " Animals must move, and stand out from a steady background." * were_filmed
        if ignored := sum(camera.get("ignored", 0) for camera in empty):
            hint = f" The regions leave out {ignored} detections."
        yield f"no animal was found in {listing(camera['name'] for camera in empty)}.{hint}"
    if summary["outside"] and not summary["points"]:
        yield (
            f"the volumes leave out all {summary['outside']} points. Check that they are in the "
            "rig's axes and units."
        )


def _unequal_lengths(job: Job, opened: Opened) -> Iterator[str]:
    counts, stop = frame_counts(job, opened), job.stop or max(opened.lengths)
    spans = [count / source.rate for count, source in zip(counts, opened.sources, strict=False)]
    is_at_end = not job.stretch or job.stretch.stop >= stop
    if (
        is_at_end
        and stop >= min(opened.lengths)
        and spans
        and np.ptp(spans) >= 1
        and not any(own.fraction for own in opened.sources)
    ):
        each = (f"{s.name} has {count}" for s, count in zip(opened.sources, counts, strict=True))
        reach = "two of them reach" if opened.rig else "each reaches"
        yield (
            f"the videos differ in length: {listing(each, 30)} frames. They are taken to start "
            f"together, and tracked as far as {reach}."
        )


def recording_doubts(job: Job, opened: Opened, summary: dict[str, Any]) -> Iterator[str]:
    for watcher in opened.watchers:
        yield from watcher.doubts()
    yield from _unequal_lengths(job, opened)
    if not job.stretch:  # a part may well be empty
        yield from empty_results(summary, bool(opened.watchers))
