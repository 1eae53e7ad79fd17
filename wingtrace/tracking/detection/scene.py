"""One camera's frames, each stabilised and compared with a background that is kept up to date."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise

import cv2
import numpy as np

from wingtrace.core.arrays import Image, Mask, Singles, sample_evenly
from wingtrace.core.choices import Polarity
from wingtrace.tracking.detection.background import Background, choose_probes
from wingtrace.tracking.detection.blobs import CLEAR_SIGMAS
from wingtrace.tracking.detection.outlines import empty_parts, find_flutters
from wingtrace.tracking.detection.resampling import build_pyramid
from wingtrace.tracking.detection.stabilising import MotionLog, StabilisedFrame, Warp, stabilise
from wingtrace.tracking.detection.subtraction import BRIGHT, DARK, Change

_MAP_TILES, _TILE_SAMPLES = 40, 5  # tiles along the longer side, and pixels along a tile's
_MAP_EVERY_FRAMES = 64  # the map changes slowly, and sampling takes time
# The frames that are read ahead to learn a background: as many as fit in the bytes.
_MAX_AHEAD, _MIN_AHEAD, _AHEAD_BYTES = 48, 16, 1 << 27
# Of those, the frames that are used: at first, later on, and at the least. More are slower.
_FIRST_SAMPLES, _LATER_SAMPLES, _MIN_SAMPLES = 15, 9, 5
_JUMP_SIGMAS = 1.7  # a key frame of compressed video changes less
_RELEARN_SHARE = 0.05  # of the frame; a camera that has turned further gets a new background


class ContrastMap:
    """The contrast that an animal needs in each part of a camera's view."""

    def __init__(self, sensitivity: float) -> None:
        self._factor, self._count = CLEAR_SIGMAS / sensitivity, 0
        self._total = np.zeros((1, 1), np.float32)

    def add(self, frame: Image, change: Change, index: int) -> None:
        if index % _MAP_EVERY_FRAMES != _MAP_EVERY_FRAMES // 2 and index:
            return
        tiles = [max(round(_MAP_TILES * side / max(frame.shape)), 1) for side in frame.shape[::-1]]

        def sample(image: Image) -> Image:
            size = [_TILE_SAMPLES * count for count in tiles]
            return np.asarray(cv2.resize(image, size, interpolation=cv2.INTER_NEAREST), np.float32)

        if change.sigma.size:
            # An animal covers too little of a tile, too seldom, to count.
            scatter = 1.5 * cv2.medianBlur(np.abs(sample(change.contrast)), _TILE_SAMPLES)
            noise = np.maximum(sample(change.sigma), scatter)
        else:  # without a background, the scenery itself is what hides an animal
            grey = sample(frame)
            noise = np.maximum(2 * np.abs(grey - cv2.blur(grey, (3, 3))), 0.5)
        self._total = self._total + cv2.resize(noise, tiles, interpolation=cv2.INTER_AREA)
        self._count += 1

    @property
    def least_contrast(self) -> Singles:
        """The map in grey levels, on a grid of tiles, averaged over the frames so far."""
        return self._total * np.float32(self._factor / max(self._count, 1))


@dataclass(frozen=True, eq=False)
class SearchSettings:
    """Where and how to look. `watched` and `background` have the size of the frames."""

    animals: Polarity = Polarity.BOTH
    sensitivity: float = 1.0  # twice as much asks for half the evidence
    watched: Mask | None = None  # where animals may be
    background: Image | None = None  # the view without animals, in the frames' type
    top_view: bool = False

    @property
    def sign(self) -> int:
        """The sign of the animals' contrast, or 0 for both."""
        return {Polarity.BRIGHT: BRIGHT, Polarity.DARK: DARK}.get(self.animals, 0)

    @property
    def keeps_resting(self) -> bool:
        """Whether all that the background lacks is an animal, however still."""
        return self.top_view or self.background is not None


@dataclass(frozen=True)
class VideoContext:
    """Access to the rest of a video, beyond the frames that are searched."""

    spread: Callable[[int], Sequence[Image]]  # so many frames from all over it
    cheap_frames: int = 0  # how many of those cost little
    opening: Iterable[Image] = ()  # its first frames, if those searched come later


def _find_steady_frames(frames: Sequence[Image]) -> range:
    """The longest run of frames in which the background does not jump."""
    probes = tuple(choose_probes(frames[0].shape))
    changes = np.diff(np.array([frame[probes] for frame in frames], np.float32), axis=0)
    if not len(changes):
        return range(1)
    sizes = np.abs(changes - np.sort(changes, axis=1)[:, len(probes[0]) // 2, None])
    sizes = np.sort(sizes, axis=1)[:, : len(probes[0]) * 4 // 5].mean(axis=1)
    jumps = 1 + np.flatnonzero(sizes > 1.4 * np.sort(sizes)[len(sizes) * 5 // 6] + 0.15)
    return max((range(a, b) for a, b in pairwise([0, *jumps, len(frames)])), key=len)


def _has_strayed(now: StabilisedFrame, motion: Warp, share: float = _RELEARN_SHARE) -> bool:
    shape = now.pyramid.frame.shape
    return bool(now.motion.since(motion).reach_px(shape) > share * max(shape))


class Scene:
    """Keeps a background that fits, and a record of what the camera did and could see."""

    def __init__(
        self,
        search: SearchSettings | None = None,
        context: VideoContext | None = None,
        counted: int | None = None,
    ) -> None:
        """The camera's motion is logged for the first `counted` frames."""
        self.search, self._context = search or SearchSettings(), context
        self.motion_log, self.contrast_map = (
            MotionLog(counted),
            ContrastMap(self.search.sensitivity),
        )
        self.jumps: list[int] = []  # frames at which the background changed abruptly
        self.large_jumps = 0  # how many of those were large
        self.noise = np.nan
        self.flutters = empty_parts(0)  # from `find_flutters`
        self.unsteady = 0  # frames that no background fitted
        self.unfit_from: int | None = None  # the frame from which the user's background is no use

    def _learn(
        self, ahead: Sequence[StabilisedFrame], spare: Change
    ) -> tuple[Background | None, int]:
        """Learn a background from the coming frames. Also returns for how many it is the best."""
        first = ahead[0]
        near: list[StabilisedFrame] = []
        for later in ahead:  # in a fast pan the few frames that are needed overlap less
            share = 2 * _RELEARN_SHARE if len(near) >= _MIN_SAMPLES else 0.5
            if later.shot != first.shot or _has_strayed(later, first.motion, share):
                break
            near.append(later)
        steady = range(len(near))
        if len(near) > 2 * _MIN_SAMPLES:
            steady = _find_steady_frames([later.pyramid.frame for later in near])
        if len(steady) < min(_MIN_SAMPLES, len(ahead)):
            return None, len(near)
        most = _FIRST_SAMPLES if np.isnan(self.noise) else _LATER_SAMPLES
        count = min(max(len(steady) // 3, _MIN_SAMPLES), most)
        chosen = [near[i] for i in sample_evenly(np.array(steady), count)]
        frames = [sample.pyramid.frame for sample in chosen]
        background = Background(frames, [sample.motion for sample in chosen], spare)
        self.noise = background.noise
        return background, steady.stop

    def _clear_animals(self, background: Background, now: StabilisedFrame, index: int) -> None:
        """Remove resting animals from it, by the user's empty view or frames from other times."""
        if self.search.background is not None:
            motion = background.motion
            if self.motion_log.has_moved:  # the empty view may be shifted too
                pair = [build_pyramid(self.search.background)] * 12
                seen = list(stabilise([*pair, now.pyramid], self.search.watched))[-1]
                motion = Warp().since(seen.motion).after(now.motion)
            if not background.use_empty_view(build_pyramid(self.search.background).frame, motion):
                self.unfit_from = index if self.unfit_from is None else self.unfit_from
        elif self._context and index == 0 and not self.motion_log.has_moved:
            is_needed = self.search.top_view
            cheap = min(self._context.cheap_frames, _FIRST_SAMPLES)
            count = _FIRST_SAMPLES if is_needed else cheap
            others = self._context.spread(count) if count >= _MIN_SAMPLES else []
            others = [build_pyramid(frame).frame for frame in others]
            # Other light, or another fixed pattern, must not be trusted.
            others = [frame for frame in others if is_needed or background.fits(frame)]
            if len(others) >= max(0 if is_needed else 0.8 * count, _MIN_SAMPLES):
                background.remove_resting(others)

    def _stabilise(self, frames: Iterable[Image]) -> Iterator[StabilisedFrame]:
        opening = 0

        def count_opening() -> Iterator[Image]:
            nonlocal opening
            for frame in self._context.opening if self._context else ():
                opening += 1
                yield frame

        pyramids = map(build_pyramid, chain(count_opening(), frames))
        for index, now in enumerate(stabilise(pyramids, self.search.watched)):
            self.motion_log.add(now, index - opening)
            if index >= opening:
                yield now

    def compare(self, frames: Iterable[Image]) -> Iterator[tuple[StabilisedFrame, Change]]:
        """Yield each frame with its change. Mark its animals before asking for the next."""
        source = self._stabilise(frames)
        ahead = deque(islice(source, 1))
        if not ahead:
            return
        frame = ahead[0].pyramid.frame
        reach = max(min(_MAX_AHEAD, _AHEAD_BYTES // frame.nbytes), _MIN_AHEAD)
        spare, unknown = Change.unknown(frame), Change.unknown(frame)
        background, index, learnt_until, shot = None, 0, 0, 0
        while ahead:
            now, frame = ahead[0], ahead[0].pyramid.frame
            if now.shot != shot:
                background, learnt_until, shot = None, index, now.shot
            if background:
                background.fit_exposure(frame, now.motion)
            is_stale = (
                not background or background.has_jumped or _has_strayed(now, background.motion)
            )
            if is_stale and index >= learnt_until:
                ahead.extend(islice(source, reach - len(ahead)))
                if background and background.misfit > _JUMP_SIGMAS and background.is_abrupt:
                    self.jumps.append(index)
                    self.large_jumps += background.misfit > 2 * _JUMP_SIGMAS
                learnt, count = self._learn(ahead, spare)
                background, learnt_until = learnt or background, index + count
                if learnt:
                    self._clear_animals(learnt, now, index)
                    self.flutters = find_flutters(
                        learnt.mean, learnt.sigma, learnt.least, learnt.noise
                    )
                    learnt.fit_exposure(frame, now.motion)
            change = unknown
            if background and background.is_usable:
                change = background.subtract(frame, self.search.sensitivity)
            self.unsteady += change is unknown
            self.contrast_map.add(frame, change, index)
            yield now, change
            if background and not background.has_jumped:
                background.update(self.search.keeps_resting)
            ahead.popleft()
            ahead.extend(islice(source, 0 if ahead else 1))
            index += 1
