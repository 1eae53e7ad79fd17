"""Following a rig through a recording: what was wrong from the start, and what changed when."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from wingtrace.calib.audit.changes import Change, undo_changes
from wingtrace.calib.audit.faults import MIN_POINTS, Cause, Explanation, explain_misfit
from wingtrace.calib.audit.misfit import Agreement, measure_jitter_px
from wingtrace.calib.geometry import longest_side_px
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Ints, finite_mean, finite_median, is_seen, norm
from wingtrace.core.views import Views

_BIN_FRAMES = 8
_SAMPLE_ROWS, _SEARCH_ROWS = 10_000, 3000  # of each camera: to judge a rig, and to look for another
_STRETCH_FRAMES, _MIN_STRETCHES, _MAX_STRETCHES = 48, 3, 24  # of a sample; the least length
_REMATCHINGS = 3  # a better rig matches more animals, and more surely
_GOOD_SHARE = 0.7  # of the detections, or of the points in view: with less, another rig is sought
MATCHED_SHARE = 0.4  # of the best camera's rows; with less, the matches may be chance
_MANY_SERIES = 20
_SEARCH_GAIN = 1.2  # times the score, for a rig that was found by search
_BLOCKS, _MIN_BLOCKS = 40, 2  # into which a sample is cut by time; and the least on either side
_STEP, _STEP_SIGMAS = 0.22, 4.0  # in a share or in the log of the noise, to be looked into
_SPLIT_GAIN = 1.02  # times the score, for a change to be believed
_MAX_SPLITS = 4  # halvings of a recording
_GAINED_BENDS = 0.8  # times the bends, for a gained frame to be likelier than a skipped one
_MIN_FRAMES = 16  # on either side of a change
_NEAR_FRAMES = 3  # either side of a change's rough place
_CHANGES = Cause.TURN, Cause.LENS, Cause.OFFSET

# The noise that is to be expected: a share of an animal's size, and a rig that states none.
_SIZE_SHARE, _UNKNOWN_RIG_PX = 0.1, 1.0
_NOISE_RATIO = 3.0  # times what is expected, which is still acceptable
_MAX_NOISE_SHARE = 0.005  # of the image's longer side, however noisy each camera is


class Witness(Protocol):
    """What the cameras saw. Stretches are of common frames."""

    counts: Counter[int]  # the rows of all cameras together, by `count_by_bin`

    @property
    def size_px(self) -> float:
        """Of an animal, or 0."""

    def pair(self, rig: Rig, stretches: Sequence[range], anew: bool = True) -> Views:
        """The views in their own frames. What no other camera saw is a series of its own.

        Unless they are paired `anew`, they may be paired as they were for the given rig.
        """

    def guess(self, rig: Rig, stretches: Sequence[range]) -> Iterator[Rig]:
        """Rigs that are far from this one, and under which the views may pair better."""


def count_by_bin(frames: Ints) -> dict[int, int]:
    """How many common frames fall in each bin that has any."""
    bins, counts = np.unique(frames.clip(0) // _BIN_FRAMES, return_counts=True)
    return dict(zip(bins.tolist(), counts.tolist(), strict=True))


def cut_views(views: Views, rig: Rig, stretches: Sequence[range]) -> Views:
    """What each camera saw in these stretches."""
    edges = np.ravel([(stretch.start, stretch.stop) for stretch in stretches])
    common = np.array([camera.timing.nearest_common(views.frames) for camera in rig.cameras])
    inside = np.searchsorted(edges, common, side="right") % 2 == 1
    part = views.rows(kept := inside.any(axis=0))
    return replace(part, pixels=np.where(inside[:, kept, None], part.pixels, np.nan))


@dataclass(frozen=True, eq=False)
class Paired:
    """A sample of a recording under one rig."""

    rig: Rig
    views: Views
    size_px: float

    @cached_property
    def agreement(self) -> Agreement:
        return Agreement.measure(self.rig, self.views)

    @cached_property
    def frames(self) -> list[Ints]:
        """The common frames of each camera's rows."""
        pairs = zip(self.rig.cameras, is_seen(self.views.pixels), strict=True)
        return [camera.timing.nearest_common(self.views.frames[seen]) for camera, seen in pairs]

    @property
    def shares(self) -> Floats:
        """Of each camera's rows, those that another camera saw too."""
        rows = [
            len(own) / c.timing.rate for own, c in zip(self.frames, self.rig.cameras, strict=True)
        ]
        shares: Floats = np.minimum(self.agreement.seen.sum(axis=1) / np.maximum(rows, 1), 1.0)
        return shares

    @property
    def noise_px(self) -> float:
        return finite_median(self.agreement.noises_px)

    @cached_property
    def jitter_px(self) -> float:
        return float(np.hypot(measure_jitter_px(self.views), _SIZE_SHARE * self.size_px))

    @property
    def limit_px(self) -> float:
        """The most noise that the cameras' own, the animals' size and the calibration explain."""
        of_rig = self.rig.metadata.get("fit", {}).get("noise_px", _UNKNOWN_RIG_PX)
        image_px = longest_side_px(self.rig)
        expected_px = np.hypot(self.jitter_px, of_rig)
        return float(np.fmin(_NOISE_RATIO * expected_px, _MAX_NOISE_SHARE * image_px))

    @property
    def is_poor(self) -> bool:
        seen, missed = self.agreement.seen.sum(axis=1), self.agreement.missed.sum(axis=1)
        is_blind = (missed > MIN_POINTS) & (seen < _GOOD_SHARE * (seen + missed))
        is_blind &= (self.shares < _GOOD_SHARE) & (np.array(list(map(len, self.frames))) > 0)
        # Two cameras may pair a crowd wrongly, with no more than a little noise to show for it.
        exact_px = _NOISE_RATIO * self.jitter_px + 0.5 if len(self.rig) == 2 else np.inf
        is_noisy = self.noise_px > np.fmin(self.limit_px, exact_px)
        enough = MATCHED_SHARE if self.noise_px < 2 * self.jitter_px else _GOOD_SHARE
        return bool(self.shares.max() < enough or is_blind.any() or is_noisy)

    @property
    def is_slight(self) -> bool:
        """Whether so few animals match that a search could have brought that about."""
        matched = len(np.unique(self.agreement.series))
        return bool(self.shares.max() < MATCHED_SHARE and matched < _MANY_SERIES)

    def find_step(self) -> int | None:
        """The frame at which the noise or a camera's share changes most clearly, if it does."""
        every, points = np.concatenate(self.frames), self.agreement
        count = min(_BLOCKS, 4 * len(every) // (MIN_POINTS * len(self.rig)))
        if count < 4 * _MIN_BLOCKS:
            return None
        edges = np.unique(np.quantile(every, np.arange(1, count) / count, method="higher"))
        blocks, count = np.searchsorted(edges, points.frames, side="right"), len(edges) + 1
        profiles = [np.log([finite_median(points.noises_px[blocks == b]) for b in range(count)])]
        for own, seen, camera in zip(self.frames, points.seen, self.rig.cameras, strict=True):
            rows = np.bincount(np.searchsorted(edges, own, side="right"), minlength=count)
            matched = np.bincount(blocks[seen], minlength=count) * camera.timing.rate
            profiles.append(matched / np.where(rows, rows, np.nan))
        sigmas, block = max(map(_find_step, profiles))
        return int(edges[block - 1]) if sigmas > _STEP_SIGMAS else None


def _find_step(profile: Floats) -> tuple[float, int]:
    """The clearest step of a profile, in standard errors, and the index just after it."""
    known, best = np.flatnonzero(np.isfinite(profile)), (0.0, 0)
    for cut in range(_MIN_BLOCKS, len(known) - _MIN_BLOCKS + 1):
        early, late = np.split(profile[known], [cut])
        if (step := abs(early.mean() - late.mean())) > _STEP:
            variance = (len(early) * early.var() + len(late) * late.var()) / (len(known) - 2)
            error = np.sqrt((variance + 1e-4) * (1 / len(early) + 1 / len(late)))
            best = max(best, (float(step / error), int(known[cut])))
    return best


@dataclass(frozen=True, eq=False)
class Epoch:
    """Frames through which the rig stayed the same. Its faults are against the epoch before.

    `changes` begin it. If the views agree in some of it only, `worst` is the other part.
    """

    span: range
    explanation: Explanation
    paired: Paired
    changes: Sequence[Change] = ()
    worst: "Epoch | None" = None

    @property
    def rig(self) -> Rig:
        return self.explanation.rig

    @property
    def score(self) -> float:
        return self.paired.agreement.score


def _list_changes(before: Rig, after: Epoch, frame: int, gaining: bool = False) -> Iterator[Change]:
    """What turns one rig into the next at a common frame.

    Most cameras keep in step. Where that does not tell, one skips frames, unless it is `gaining`.
    """
    pairs = list(zip(before.cameras, after.rig.cameras, strict=True))
    late = [(new.timing.offset - old.timing.offset) / old.timing.rate for old, new in pairs]
    steady = max(
        sorted(late, reverse=not gaining), key=lambda own: np.sum(abs(np.subtract(late, own)) < 0.5)
    )
    turned = {fault.camera for fault in after.explanation.found if not fault.cause.is_timing}
    for index, (old, new) in enumerate(pairs):
        skipped = round((steady - late[index]) * old.timing.rate)
        if skipped or index in turned:
            own = round(old.timing.to_camera_frames(1.0 * frame))
            yield Change(index, own, skipped, new if index in turned else None)


def _measure_bends(views: Views) -> float:
    """The mean second difference of the cameras' paths, in pixels."""
    return finite_mean(norm(views.differences(2)))


class History:
    """Finds the epochs of a recording."""

    def __init__(self, witness: Witness, cameras: int) -> None:
        self._witness = witness
        bins, counts = np.array(sorted(witness.counts.items()) or [(0, 0)]).T
        self._starts, self._counts = _BIN_FRAMES * bins, counts / cameras
        self.span = range(self._starts[-1] + _BIN_FRAMES)

    def _sample(self, span: range, rows: int = _SAMPLE_ROWS) -> list[range]:
        """Stretches with about so many rows in all, from a span's first animals to its last."""
        inside = slice(*self._starts.searchsorted([span.start - _BIN_FRAMES + 1, span.stop]))
        starts, counts = self._starts[inside], self._counts[inside]
        if (totals := np.append(0, np.cumsum(counts)))[-1] <= rows:
            return [span]
        least = _STRETCH_FRAMES * np.average(counts / _BIN_FRAMES, weights=counts)
        count = int(np.clip(rows / least, _MIN_STRETCHES, _MAX_STRETCHES))
        each, is_taken = max(rows / count, least), np.zeros(len(counts), bool)
        for first in np.linspace(0, totals[-1] - each, count):
            is_taken |= (totals[1:] > first) & (totals[:-1] < first + each)
        firsts, stops = np.flatnonzero(np.diff(is_taken, prepend=0, append=0)).reshape(-1, 2).T
        edges = np.array([starts[firsts], starts[stops - 1] + _BIN_FRAMES])
        return [range(*ends) for ends in edges.clip(span.start, span.stop).T.tolist()]

    def pair(self, rig: Rig, span: range, anew: bool = True) -> Paired:
        views = self._witness.pair(rig, self._sample(span), anew)
        return Paired(rig, views, self._witness.size_px)

    def _settle(self, rig: Rig, span: range, start: Paired, causes: Sequence[Cause]) -> Epoch:
        """Explain the misfit and pair the views again, in turns."""
        paired = start
        for _ in range(_REMATCHINGS):
            explanation = explain_misfit(rig, paired.views, paired.rig, causes)
            if not explanation.found and paired.rig is rig:
                return Epoch(span, replace(explanation, rig=rig), paired)
            before, paired = paired, self.pair(explanation.rig, span)
            if paired.agreement.score < 1.01 * before.agreement.score:
                break
        return Epoch(span, explanation, paired)

    def _fit(self, start: Paired, span: range, causes: Sequence[Cause]) -> Epoch:
        """The rig that suits a span best. One that still suits it badly is not believed."""
        rig = start.rig
        best = self._settle(rig, span, start, causes)
        if best.paired.is_poor:
            for guess in self._witness.guess(rig, self._sample(span, _SEARCH_ROWS)):
                trial = self._settle(rig, span, self.pair(guess, span), causes)
                is_better = trial.explanation.found and trial.score > _SEARCH_GAIN * best.score
                if is_better and not trial.paired.is_slight:
                    best = trial
                if not best.paired.is_poor:
                    break
        explanation, paired = best.explanation, best.paired
        is_explained = paired.noise_px < min(start.noise_px / 2, 1.5 * explanation.least_px)
        is_sound = paired.noise_px <= paired.limit_px or is_explained
        moved = {fault.camera for fault in explanation.found if not fault.cause.is_timing}
        is_sound &= 2 * len(moved) <= len(rig)  # else it is rather the wrong rig
        if explanation.found and not (is_sound and best.score > start.agreement.score):
            return Epoch(span, Explanation(rig), start)
        return best

    def _locate(self, before: Epoch, after: Epoch) -> tuple[int, list[Change]]:
        """The common frame from which the later rig suits better, and the changes there."""
        span, rigs = range(before.span.start, after.span.stop), (before.rig, after.rig)
        while True:
            stretches = self._sample(span)
            early, late = (self.pair(rig, span).agreement for rig in rigs)
            ends = np.concatenate([[span.start], early.frames + 1, late.frames + 1])
            ends, places = np.unique(ends.clip(span.start, span.stop), return_inverse=True)
            gains = np.bincount(places, np.concatenate([[0], early.scores, -late.scores]))
            frame = int(ends[np.cumsum(gains).argmax()])
            first = max((s.start for s in stretches if s.stop <= frame), default=span.start)
            last = min((s.stop for s in stretches if s.start >= frame), default=span.stop)
            if (narrower := range(first, last)) == span or len(stretches) == 1:
                break
            span = narrower
        near = [range(frame - _STRETCH_FRAMES, frame + _STRETCH_FRAMES)]
        pairings = [self._witness.pair(rig, near) for rig in rigs]

        def undo(at: int, gaining: bool) -> list[Views]:
            changes = list(_list_changes(before.rig, after, at, gaining))
            return [undo_changes(changes, before.rig, views) for views in pairings]

        def place(gaining: bool) -> tuple[float, int]:
            """How rough the paths are left at the best frame, and that frame."""
            best = max(
                range(frame - _NEAR_FRAMES, frame + _NEAR_FRAMES + 1),
                key=lambda at: sum(
                    Agreement.measure(before.rig, v).score for v in undo(at, gaining)
                ),
            )
            around = [range(best - _NEAR_FRAMES, best + _NEAR_FRAMES + 1)]
            return _measure_bends(cut_views(undo(best, gaining)[0], before.rig, around)), best

        # Both make two cameras agree, but the wrong one leaves a halt or a leap in every path.
        skip, gain = place(False), place(True)
        frame = (gain if (gaining := gain[0] < _GAINED_BENDS * skip[0]) else skip)[1]
        return frame, list(_list_changes(before.rig, after, frame, gaining))

    def _score(self, epochs: Sequence[Epoch], stretches: Sequence[range]) -> float:
        total = 0.0
        for epoch in epochs:
            start, stop = epoch.span.start, epoch.span.stop
            if own := [
                r for s in stretches if (r := range(max(s.start, start), min(s.stop, stop)))
            ]:
                total += Agreement.measure(epoch.rig, self._witness.pair(epoch.rig, own)).score
        return total

    def _trace(self, rig: Rig, span: range, causes: Sequence[Cause], splits: int) -> list[Epoch]:
        start = self.pair(rig, span, anew=span != self.span)
        whole = self._fit(start, span, causes)
        cut = whole.paired.find_step()
        if whole.explanation.found and (cut or whole.paired.is_poor or _has_drift(whole)):
            cut = start.find_step() or cut  # faults that were fitted across a change blur it
        if not (cut and splits and span.start + _MIN_FRAMES <= cut <= span.stop - _MIN_FRAMES):
            return [whole]
        early = self._trace(rig, range(span.start, cut), causes, splits - 1)
        late = self._trace(early[-1].rig, range(cut, span.stop), _CHANGES, splits - 1)
        epochs = [*early, *late]
        if len(epochs) > 2 or any(_list_changes(early[0].rig, late[0], cut)):
            stretches = self._sample(span)
            gain = 1.0 if _has_drift(whole) else _SPLIT_GAIN  # a drift is no simpler than a skip
            if self._score(epochs, stretches) > gain * self._score([whole], stretches):
                return epochs
        sides = (epoch.worst or epoch for epoch in epochs)
        worst = min(sides, key=lambda e: e.score / max(sum(map(len, e.paired.frames)), 1))
        worst = Epoch(worst.span, Explanation(whole.rig), self.pair(whole.rig, worst.span))
        return [replace(whole, worst=worst)]

    def trace(self, rig: Rig) -> list[Epoch]:
        """The epochs in their order. The first has the faults of the rig itself."""
        epochs = self._trace(rig, self.span, tuple(Cause), _MAX_SPLITS)
        located = epochs[:1]
        for before, after in pairwise(epochs):
            if any(_list_changes(before.rig, after, 0)):
                frame, changes = self._locate(before, after)
                after = replace(after, span=range(frame, after.span.stop), changes=changes)
                if frame <= 0 and located == [before] and before.rig is rig:  # so from the start
                    located, after = [], replace(after, span=range(after.span.stop), changes=())
            located.append(after)
        return located


def _has_drift(epoch: Epoch) -> bool:
    return any(fault.cause is Cause.DRIFT for fault in epoch.explanation.found)
