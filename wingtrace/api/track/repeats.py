"""Repeated frames in the videos of `track`: their check, and the job that leaves them out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from wingtrace.api.track.opening import Inputs, Job
from wingtrace.api.track.output import CameraTally, Tally
from wingtrace.core.arrays import Ints, finite_median
from wingtrace.core.checks import Check, check
from wingtrace.core.errors import listing
from wingtrace.tracking.feeds import CameraDetector
from wingtrace.video.mended import Slips
from wingtrace.video.reader import Video, mend_video, open_video
from wingtrace.video.repeats import find_repeats
from wingtrace.video.timing import count_true_frames

REPEATS = "repeated frames:"  # by which the warning of a part is known
_MANY_STALLS = 0.15  # of the frames; so many may be of a conversion whose rhythm breaks
_LEAP_RATIO = 1.5  # to the usual stride; it is 1 if no frame was lost, and else at least 2
_SAME_RATE = 0.002  # the share by which two rates that are meant to be one may differ


class RepeatsError(Exception):
    """Ends a first run without a result. The `job` has the same videos without their repeats."""

    def __init__(self, job: Job) -> None:
        self.job = job


def _is_rate_given(job: Job) -> bool:
    stated = (isinstance(v, Video) and v.fps != v._backend.clock.fps for v in job.videos)
    return bool(job.fps or job.rates or any(stated))


def _hide_losses(repeats: Ints, tally: CameraTally) -> bool:
    """Whether the animals leap after these frames, which then stand for some that were lost."""
    strides = pd.concat(tally.strides)
    strides = strides[~strides.index.isin(repeats)]
    is_after = strides.index.isin(repeats + 1)
    after, usual = (finite_median(strides[rows].to_numpy(float)) for rows in (is_after, ~is_after))
    return after > _LEAP_RATIO * usual


def _find_slips(detector: CameraDetector, tally: CameraTally) -> tuple[Slips, bool]:
    """A camera's repeats, and whether leaving them out puts the other frames at their times."""
    ticks = detector.video.ticks
    slips = find_repeats(ticks[detector.first :], detector.changes)
    if slips.cadence:
        repeats = ticks[np.diff(count_true_frames(ticks, slips.cadence), prepend=-1) == 0]
        if _hide_losses(repeats, tally):
            return Slips(stalls=tuple(repeats.tolist())), True
        return slips, True
    is_few = len(slips.stalls) <= _MANY_STALLS * len(detector.changes)
    return slips, is_few or _hide_losses(np.array(slips.stalls), tally)


def _find_rate_factors(job: Job, inputs: Inputs, found: Sequence[Slips]) -> list[float]:
    """Each camera's true frame rate, over the one that it was taken to have."""
    if job.rates:
        return [1.0] * len(found)
    steps = np.array([slips.step for slips in found])
    lengths, best = np.array(inputs.lengths).clip(1), steps.argmax()
    # A file that is longer than the others by its repeats was filmed at their rate.
    longer = np.log(lengths / lengths[best])
    is_alike = np.abs(longer + np.log(steps / steps[best])) < np.abs(longer) + _SAME_RATE
    factors = np.where(is_alike, steps[best], steps) / (steps[best] if _is_rate_given(job) else 1)
    return list(map(float, factors))


def _leave_out(job: Job, inputs: Inputs, found: Sequence[Slips], factors: Sequence[float]) -> Job:
    """The job in the cameras' true frames. What the user gave counts those of the files."""

    def renumber(frame: float, slips: Slips) -> float:
        whole = count_true_frames(np.array(round(frame)), slips.cadence or (1.0, 0.0))
        return float(whole + (frame - round(frame)) * slips.step)

    videos, offsets = [], []
    for given, source, slips, factor in zip(
        job.videos, inputs.sources, found, factors, strict=True
    ):
        with open_video(given) as video:
            videos.append(
                mend_video(video, slips, inputs.fps and inputs.fps * source.rate * factor)
            )
        offsets.append(renumber(source.timing.offset, slips))
    # At the very end, rounding might put it beyond the videos.
    stop = job.stop if job.stop and job.stop < max(inputs.lengths) - 2 else None
    return job.replace(
        videos=videos,
        offsets=offsets,
        fps=job.fps if job.rates else None,
        rates=[video.fps for video in videos] if len(set(factors)) > 1 else job.rates,
        start=int(renumber(job.start, found[0])),
        stop=stop and int(renumber(stop - 1, found[0])) + 1,
    )


def _describe(names: Sequence[str], slips: Slips, file_fps: float | None) -> str:
    start = f"{listing(names)} {'has' if len(names) == 1 else 'have'} {REPEATS}"
    if not slips.cadence:
        return (
            f"{start} {len(slips.stalls)} show nothing new ({listing(slips.stalls, 5)}), as when a "
            "recorder cannot keep up, or a varying frame rate is saved as a steady one."
        )
    saved = file_fps or 30
    return (
        f"{start} {1 - slips.step:.0%} of them show nothing new, as when "
        f"{saved * slips.step:.4g} frames a second are saved as {saved:.4g}."
    )


def _describe_repair(job: Job, slips: Slips, fps: float | None, file_fps: float | None) -> str:
    if not slips.cadence:
        return "They are left out, like frames that were dropped."
    done = "They are left out, so the results count the true frames and not those of the file"
    if not fps:
        return f"{done}."
    done = f"{done}, at {fps:.4g} a second."
    if not _is_rate_given(job):
        return f"{done} If it was filmed at another rate, give `fps`."
    if file_fps and abs(fps / file_fps - 1) > _SAME_RATE:
        return done
    return (
        f"{done} The rate that you gave is taken to be the camera's; if it is the file's, give "
        f"`fps={fps * slips.step:.5g}`."
    )


def _find_obstacle(job: Job, inputs: Inputs, factors: Sequence[float]) -> str:
    """Why the repeats must stay, with the remedy; empty if they need not."""
    if not job.repair:
        return "because of `repair=False`"
    if job.stretch:
        return "until the parts are joined"
    if len(set(factors)) > 1 and not (inputs.rig and inputs.fps):
        remedy = "give `fps`" if inputs.rig else "track each on its own"
        return f"since the cameras filmed at different rates; {remedy}"
    return ""


def check_repeats(job: Job, inputs: Inputs, tally: Tally) -> list[Check]:
    """Check each video, after its last frame. Raises RepeatsError if a new run can do better."""
    searched = list(map(_find_slips, inputs.detectors, tally.cameras))
    found = [slips for slips, _ in searched]
    if job.repeats:
        left = " Some remain, since they keep no one rhythm. Track the camera's own files."
        return [
            replace(known, warning=known.warning + left, repaired=False)
            if slips and not known.passed
            else known
            for known, slips in zip(job.repeats, found, strict=True)
        ]
    factors = _find_rate_factors(job, inputs, found) if any(found) else [1.0] * len(found)
    obstacle, checks = _find_obstacle(job, inputs, factors), []
    for camera, (slips, is_exact) in enumerate(searched):
        source, video = inputs.sources[camera], inputs.detectors[camera].video
        file_fps = video._backend.clock.fps
        alike = [
            other.name
            for other, its in zip(inputs.sources, found, strict=True)
            if its and (its.step, its.stalls) == (slips.step, slips.stalls)
        ]
        done = f"Speeds and wingbeats cannot be trusted: they are left in, {obstacle}."
        if not obstacle:
            fps = inputs.fps and inputs.fps * source.rate * factors[camera]
            done = _describe_repair(job, slips, fps, file_fps)
        if not (is_exact or obstacle):
            done += " The times of the others may be off by half a frame, which makes speeds noisy."
        warning = f"{_describe(alike, slips, file_fps)} {done}" if slips else ""
        judged = check(
            "repeated frames",
            1 - slips.step + len(slips.stalls) / len(video),
            warning,
            most=0,
            unit="%",
        )
        is_repaired = bool(slips) and is_exact and not obstacle
        checks.append(replace(judged, of=source.name, repaired=is_repaired))
    if any(found) and not obstacle:
        raise RepeatsError(_leave_out(job, inputs, found, factors).replace(repeats=checks))
    return checks
