"""Frames in, blobs out: learning the background, and everything that is measured to do without
settings."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from wingtrace.core.arrays import Floats, Image, spread_evenly
from wingtrace.tracking.detection.background import BRIGHT, DARK, Background, probes_of
from wingtrace.tracking.detection.blobs import CONTRAST, SIZE, STRENGTH, BlobFinder, Blobs, X, Y
from wingtrace.tracking.detection.top_view import Segmenter

_LOOK_AHEAD, _LEAST_AHEAD, _AHEAD_BYTES = 48, 16, 1 << 27
_SAMPLES, _LEAST_SAMPLES = 15, 5
_LEAST_STRENGTH = 2.2
_SOMETHING = 50.0  # a weight that noise does not reach
_CHECKS, _CHECK_EVERY = 6, 24  # looks at the side away from the animals, where all is noise


def _steady_stretch(frames: Sequence[Image]) -> range:
    """The longest run of frames in which the background does not jump."""
    probes = probes_of(frames[0])
    changes = np.diff(np.array([frame.ravel()[probes] for frame in frames], np.float64), axis=0)
    if not len(changes):
        return range(1)
    sizes = np.abs(changes - np.median(changes, axis=1, keepdims=True))
    sizes = np.sort(sizes, axis=1)[:, : len(probes) * 4 // 5].mean(axis=1)
    jumps = 1 + np.flatnonzero(sizes > 1.4 * np.quantile(sizes, 0.85) + 0.15)
    return max((range(a, b) for a, b in pairwise([0, *jumps, len(frames)])), key=len)


def _weight(blobs: Blobs) -> float:
    """How much there is to see. Each spot counts by its size, so specks count little."""
    return float(np.sum(blobs.spots[:, STRENGTH] * blobs.spots[:, SIZE]))


def _lingers(before: Blobs, after: Blobs) -> bool:
    """Whether most of what there is to see has hardly left its place."""
    spots = before.spots[:, None]
    apart = np.hypot(after.spots[:, X] - spots[..., X], after.spots[:, Y] - spots[..., Y])
    stayed = before.spots[np.any(apart < 0.5 * spots[..., SIZE], axis=1)]
    return _weight(replace(before, spots=stayed)) > max(0.6 * _weight(before), _SOMETHING)


class Detector:
    """`polarity` is BRIGHT, DARK or None for whichever shows more.

    `elsewhere(count)` gives frames from all over the video, `cheap_frames` of them at little cost.
    With `top_view`, animals are cut into body, wings and legs, and one that sits still never fades
    into the background.
    """

    def __init__(
        self,
        polarity: int | None = None,
        elsewhere: Callable[[int], Iterable[Image]] | None = None,
        top_view: bool = False,
        cheap_frames: int = 0,
    ) -> None:
        self.polarity, self._is_told = polarity or BRIGHT, polarity is not None
        self._elsewhere, self._keep_resting, self._cheap_frames = elsewhere, top_view, cheap_frames
        self._segmenter = Segmenter() if top_view else None
        self.least_strength = _LEAST_STRENGTH
        self.jumps: list[int] = []  # frames at which the background changed abruptly
        self.doubtful_until = 0  # before this frame, animals were sought with the other polarity
        self.noise, self._has_begun = np.nan, False
        self._weights = [0.0, 0.0]
        self._false_strengths: deque[Floats] = deque(maxlen=4 * _CHECKS)

    def _check(self, frames: Sequence[Image], background: Background, finder: BlobFinder) -> bool:
        """Settle the polarity and the least strength. Returns whether the polarity changed."""
        sides, was = [], self.polarity
        for frame in frames:
            background.expose(frame)
            sides.append(
                [finder.find(frame, background, p, _LEAST_STRENGTH) for p in (BRIGHT, DARK)]
            )
        for side in (BRIGHT, DARK):
            self._weights[side] += sum(_weight(blobs[side]) for blobs in sides)
        margin = 1.0 if len(frames) > 1 and not self._has_begun else 3.0
        if not self._is_told and self._weights[1 - was] > margin * self._weights[was] + _SOMETHING:
            self.polarity = 1 - was
            self._false_strengths.clear()
        for blobs in sides:
            true, false = blobs[self.polarity].spots, blobs[1 - self.polarity].spots
            # What rivals the animals is no noise, but a shadow or the place where one sat.
            is_noise = false[:, CONTRAST] < 0.3 * true[:, CONTRAST].max(initial=0)
            self._false_strengths.append(false[is_noise | (not len(true)), STRENGTH])
        strongest = [strengths.max(initial=0) for strengths in self._false_strengths]
        self.least_strength = max(float(np.median(strongest)), _LEAST_STRENGTH)
        return self.polarity != was

    def _find(self, frame: Image, background: Background, finder: BlobFinder) -> Blobs:
        # Against a background that does not fit, only what stands well out is believed.
        least = self.least_strength * (2 * background.misfit if background.has_jumped else 1)
        blobs = finder.find(frame, background, self.polarity, least)
        if not self._segmenter:
            return blobs
        return self._segmenter.segment(blobs, background.mean if self.polarity == DARK else None)

    def _learn(self, frames: Sequence[Image], finder: BlobFinder, is_first: bool) -> Background:
        def some(count: int) -> list[Image]:
            return [frames[i] for i in spread_evenly(np.arange(len(frames)), count)]

        background = Background(some(_SAMPLES))
        self._check(some(_CHECKS), background, finder)
        self.noise = float(np.median(background.sigma.ravel()[background.probes]))
        if self._elsewhere and is_first:
            self._look_elsewhere(self._elsewhere, frames, background, finder)
        return background

    def _look_elsewhere(
        self,
        elsewhere: Callable[[int], Iterable[Image]],
        frames: Sequence[Image],
        background: Background,
        finder: BlobFinder,
    ) -> None:
        """Animals that hardly move at first show only against frames from other times."""
        early = []
        for frame in (frames[0], frames[len(frames) // 8]):
            background.expose(frame)
            early.append(finder.find(frame, background, self.polarity, self.least_strength))
        is_blind = background.restless_px > 50 + np.sum(early[0].spots[:, SIZE] ** 2)
        is_needed = self._keep_resting or is_blind or _lingers(*early)
        count = _SAMPLES if is_needed else min(self._cheap_frames, _SAMPLES)
        others = list(elsewhere(count)) if count >= _LEAST_SAMPLES else []
        if not is_needed:  # then other light, or another fixed pattern, must not be trusted
            others = [frame for frame in others if background.fits(frame)]
        if len(others) >= (_LEAST_SAMPLES if is_needed else max(0.8 * count, _LEAST_SAMPLES)):
            if max(self._weights) < 4 * _SOMETHING or is_needed:
                self._settle_polarity(others, finder)
            background.uncover(others, self.polarity)
        for frame in others if self._segmenter else ():  # to learn the size of one body
            background.expose(frame)
            self._find(frame, background, finder)

    def _settle_polarity(self, frames: Sequence[Image], finder: BlobFinder) -> None:
        self._check(frames, Background(frames), finder)
        self._false_strengths.clear()  # the light may have changed between these

    def detect(self, frames: Iterable[Image]) -> Iterator[Blobs]:
        """Each frame's blobs, in order. It reads a little ahead to learn the background."""
        source = iter(frames)
        ahead = deque(islice(source, 1))
        if not ahead:
            return
        reach = max(min(_LOOK_AHEAD, _AHEAD_BYTES // ahead[0].nbytes), _LEAST_AHEAD)
        finder, background = BlobFinder(ahead[0]), None
        index = learned_until = 0
        while ahead:
            frame = ahead[0]
            if background:
                background.expose(frame)
            if not background or (background.has_jumped and index >= learned_until):
                ahead.extend(islice(source, reach - len(ahead)))
                steady = _steady_stretch(ahead)
                learned_until = index + steady.stop
                self.jumps += [index] if background and background.is_abrupt else []
                if not background or len(steady) >= _LEAST_SAMPLES:
                    background = self._learn([ahead[i] for i in steady], finder, not background)
                background.expose(frame)
            is_empty = max(self._weights) < 4 * _SOMETHING and not self._is_told
            is_due = is_empty or index % _CHECK_EVERY == _CHECK_EVERY - 1
            if is_due and not background.has_jumped and self._check([frame], background, finder):
                self.doubtful_until = 0 if is_empty else index
            yield self._find(frame, background, finder)
            if not background.has_jumped:
                background.update(frame, self.polarity, self._keep_resting)
            ahead.popleft()
            self._has_begun = True
            ahead.extend(islice(source, 0 if ahead else 1))
            index += 1
