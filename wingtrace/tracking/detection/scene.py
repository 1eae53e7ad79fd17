"""One camera's frames, each with its aim and its difference from the background.

How much contrast an animal needs in each part of a camera's view.

What the user may say of where and how to look in one camera's frames.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise

import cv2
import numpy as np

from wingtrace.core.arrays import Image, Mask, Singles, spread_evenly
from wingtrace.core.choices import Shade
from wingtrace.tracking.detection.background import Background
from wingtrace.tracking.detection.blobs import CLEAR_STRENGTH
from wingtrace.tracking.detection.difference import Change
from wingtrace.tracking.detection.exposure import probes_for
from wingtrace.tracking.detection.outlines import AREA, find_flutters
from wingtrace.tracking.detection.pyramid import shrink
from wingtrace.tracking.detection.stabilising import Aim, Exposure, Travel, follow_scenery

_ACROSS, _SAMPLES = 40, 5  # tiles along the longer side, and pixels along a tile's
_EVERY = 64  # frames

_LOOK_AHEAD, _LEAST_AHEAD, _AHEAD_BYTES = 48, 16, 1 << 27
_SCENE_SAMPLES, _LATER_SAMPLES, _LEAST_SAMPLES = 15, 9, 5
_JUMP = 1.7  # times the noise; a key frame of compressed video changes less
_ASTRAY = 0.05  # of the frame; a camera that has turned further gets a new background


class Sight:
    def __init__(self, sensitivity: float) -> None:
        self._factor, self._count = CLEAR_STRENGTH / sensitivity, 0
        self._total = np.zeros((1, 1), np.float32)

    def add(self, frame: Image, change: Change, index: int) -> None:
        if index % _EVERY != _EVERY // 2 and index:
            return
        tiles = [max(round(_ACROSS * side / max(frame.shape)), 1) for side in frame.shape[::-1]]

        def sample(image: Image) -> Image:
            size = [_SAMPLES * count for count in tiles]
            return np.asarray(cv2.resize(image, size, interpolation=cv2.INTER_NEAREST), np.float32)

        if change.sigma.size:
            # An animal covers too little of a tile, too seldom, to count.
            scatter = 1.5 * cv2.medianBlur(np.abs(sample(change.contrast)), _SAMPLES)
            noise = np.maximum(sample(change.sigma), scatter)
        else:  # without a background, the scenery itself is what hides an animal
            grey = sample(frame)
            noise = np.maximum(2 * np.abs(grey - cv2.blur(grey, (3, 3))), 0.5)
        self._total = self._total + cv2.resize(noise, tiles, interpolation=cv2.INTER_AREA)
        self._count += 1

    @property
    def least_contrast(self) -> Singles:
        """In grey levels, on a grid of tiles; on average over the frames so far."""
        return self._total * np.float32(self._factor / max(self._count, 1))


@dataclass(frozen=True, eq=False)
class Search:
    """`watched` and `background` have the size of the frames, as they are delivered."""

    animals: Shade | None = None  # None finds both
    sensitivity: float = 1.0  # twice as much asks for half the evidence
    watched: Mask | None = None  # where animals may be
    background: Image | None = None  # the view without animals, in the frames' type
    top_view: bool = False

    @property
    def keeps_resting(self) -> bool:
        """Whether all that the background lacks is an animal, however still."""
        return self.top_view or self.background is not None


@dataclass(frozen=True)
class Elsewhere:
    """What the rest of a video can tell of the frames that are searched."""

    spread: Callable[[int], Sequence[Image]]  # so many frames from all over it
    cheap_frames: int = 0  # how many of those cost little
    opening: Iterable[Image] = ()  # its first frames, if those searched come later


def _steady_stretch(frames: Sequence[Image]) -> range:
    """The longest run of frames in which the background does not jump."""
    probes = tuple(probes_for(frames[0].shape))
    changes = np.diff(np.array([frame[probes] for frame in frames], np.float32), axis=0)
    if not len(changes):
        return range(1)
    sizes = np.abs(changes - np.sort(changes, axis=1)[:, len(probes[0]) // 2, None])
    sizes = np.sort(sizes, axis=1)[:, : len(probes[0]) * 4 // 5].mean(axis=1)
    jumps = 1 + np.flatnonzero(sizes > 1.4 * np.sort(sizes)[len(sizes) * 5 // 6] + 0.15)
    return max((range(a, b) for a, b in pairwise([0, *jumps, len(frames)])), key=len)


def _has_strayed(now: Exposure, aim: Aim, share: float) -> bool:
    shape = now.pyramid.frame.shape
    return bool(now.aim.since(aim).reach_px(shape) > share * max(shape))


class Scene:
    """Keeps a background that fits, and a record of what the camera did and could see."""

    def __init__(
        self,
        search: Search | None = None,
        elsewhere: Elsewhere | None = None,
        counted: int | None = None,
    ) -> None:
        """The camera's travel is recorded for the first `counted` frames."""
        self.search, self._elsewhere = search or Search(), elsewhere
        self.travel, self.sight = Travel(counted), Sight(self.search.sensitivity)
        self.jumps: list[int] = []  # frames at which the background changed abruptly
        self.jolts = 0  # how many of those changes were large
        self.noise = np.nan
        self.flutters = np.empty((0, AREA + 1))  # parts, in the pixels of the background
        self.unsteady = 0  # frames that no background fitted
        self.unfit_from: int | None = None  # the frame from which the user's background is no use

    def _learn(self, ahead: Sequence[Exposure], spare: Change) -> tuple[Background | None, int]:
        """A background for the coming frames, and for how many of them there is no better one."""
        first = ahead[0]
        near: list[Exposure] = []
        for own in ahead:  # in a fast pan the few frames that are needed overlap less
            share = 2 * _ASTRAY if len(near) >= _LEAST_SAMPLES else 0.5
            if own.shot != first.shot or _has_strayed(own, first.aim, share):
                break
            near.append(own)
        steady = range(len(near))
        if len(near) > 2 * _LEAST_SAMPLES:
            steady = _steady_stretch([own.pyramid.frame for own in near])
        if len(steady) < min(_LEAST_SAMPLES, len(ahead)):
            return None, len(near)
        count = min(
            max(len(steady) // 3, _LEAST_SAMPLES),
            _SCENE_SAMPLES if np.isnan(self.noise) else _LATER_SAMPLES,
        )
        chosen = [near[i] for i in spread_evenly(np.array(steady), count)]
        frames, aims = [own.pyramid.frame for own in chosen], [own.aim for own in chosen]
        background = Background(frames, aims, spare)
        self.noise = background.noise
        return background, steady.stop

    def _lay_bare(self, background: Background, now: Exposure, index: int) -> None:
        """Animals that hardly move at first show only against frames from other times."""
        if self.search.background is not None:
            aim = background.aim
            if self.travel.has_moved:  # the empty view has an aim of its own
                pair = [shrink(self.search.background)] * 12
                seen = list(follow_scenery([*pair, now.pyramid], self.search.watched))[-1]
                aim = Aim().since(seen.aim).after(now.aim)
            if not background.adopt(shrink(self.search.background).frame, aim):
                self.unfit_from = index if self.unfit_from is None else self.unfit_from
        elif self._elsewhere and index == 0 and not self.travel.has_moved:
            is_needed = self.search.top_view
            count = (
                _SCENE_SAMPLES if is_needed else min(self._elsewhere.cheap_frames, _SCENE_SAMPLES)
            )
            others = self._elsewhere.spread(count) if count >= _LEAST_SAMPLES else []
            others = [shrink(frame).frame for frame in others]
            # Other light, or another fixed pattern, must not be trusted.
            others = [frame for frame in others if is_needed or background.fits(frame)]
            if len(others) >= max(0 if is_needed else 0.8 * count, _LEAST_SAMPLES):
                background.uncover(others)

    def _expose(self, frames: Iterable[Image]) -> Iterator[Exposure]:
        opening = 0

        def count_opening() -> Iterator[Image]:
            nonlocal opening
            for frame in self._elsewhere.opening if self._elsewhere else ():
                opening += 1
                yield frame

        pyramids = map(shrink, chain(count_opening(), frames))
        for index, now in enumerate(follow_scenery(pyramids, self.search.watched)):
            self.travel.add(now, index - opening)
            if index >= opening:
                yield now

    def compare(self, frames: Iterable[Image]) -> Iterator[tuple[Exposure, Change]]:
        """It reads a little ahead. Mark each change's animals before asking for the next."""
        source = self._expose(frames)
        ahead = deque(islice(source, 1))
        if not ahead:
            return
        frame = ahead[0].pyramid.frame
        reach = max(min(_LOOK_AHEAD, _AHEAD_BYTES // frame.nbytes), _LEAST_AHEAD)
        spare, unknown = Change.unknown(frame), Change.unknown(frame)
        background, index, learnt_until, shot = None, 0, 0, 0
        while ahead:
            now, frame = ahead[0], ahead[0].pyramid.frame
            if now.shot != shot:
                background, learnt_until, shot = None, index, now.shot
            if background:
                background.expose(frame, now.aim)
            if index >= learnt_until and (
                not background
                or background.has_jumped
                or _has_strayed(now, background.aim, _ASTRAY)
            ):
                ahead.extend(islice(source, reach - len(ahead)))
                if background and background.misfit > _JUMP and background.is_abrupt:
                    self.jumps.append(index)
                    self.jolts += background.misfit > 2 * _JUMP
                learnt, count = self._learn(ahead, spare)
                background, learnt_until = learnt or background, index + count
                if learnt:
                    self._lay_bare(learnt, now, index)
                    self.flutters = find_flutters(
                        learnt.mean, learnt.sigma, learnt.least, learnt.noise
                    )
                    learnt.expose(frame, now.aim)
            change = unknown
            if background and background.is_usable:
                change = background.subtract(frame, self.search.sensitivity)
            self.unsteady += change is unknown
            self.sight.add(frame, change, index)
            yield now, change
            if background and not background.has_jumped:
                background.update(self.search.keeps_resting)
            ahead.popleft()
            ahead.extend(islice(source, 0 if ahead else 1))
            index += 1
