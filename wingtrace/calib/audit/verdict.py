"""The checks of a recording against itself, each with its cause and remedy in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from wingtrace.calib.audit.changes import Change
from wingtrace.calib.audit.faults import MIN_POINTS, Cause, Fault
from wingtrace.calib.audit.history import MATCHED_SHARE, Epoch, History, Witness
from wingtrace.calib.audit.misfit import chance_px
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats
from wingtrace.core.checks import Check, check
from wingtrace.core.errors import listing

_NAMES = {
    Cause.TURN: "turn since calibration",
    Cause.SHIFT: "shift since calibration",
    Cause.CROP: "turn since calibration",
    Cause.LENS: "lens since calibration",
    Cause.OFFSET: "offset in time",
    Cause.DRIFT: "clock drift",
    Cause.READOUT: "rolling shutter",
}
_INSTEAD = {
    Cause.TURN: "a turn of {}",
    Cause.LENS: "a zoom of {}",
    Cause.OFFSET: "an offset of {}",
    Cause.DRIFT: "a drift of {}'s clock",
    Cause.READOUT: "a rolling shutter in {}",
}
_KEEP_RIG = "Your rig is unchanged; `calibrate refine` writes a new one."
_UNREPAIRED = "That has not been repaired, so 3D cannot be trusted."
_MIN_MISFIT_PX, _MISFIT_RATIO = 1.5, 2.0  # that another rig could take away: also times the rest
_CHANCE_LAGS = 23, -31, 41  # frames, at which views pair by chance
_CHANCE_RATIO, _FITTED_RATIO = 1.5, 2.0  # times their best score; and what a fitted rig adds to it
_KEPT_SHARE = 0.25  # of a camera's usual matches, in a part of the recording
_MIN_SERIES = 20  # in a part of a recording: fewer may all have flown outside the shared view


def _count_frames(count: float) -> str:
    text = f"{abs(count):.2f}".rstrip("0").rstrip(".")
    return f"{text} frame{'s' * (text != '1')}"


@dataclass(frozen=True, eq=False)
class Audit:
    """What a recording says of the rig that was `given`.

    `lift` is how many times better the views pair than by chance; NaN where that is in no doubt.
    """

    given: Rig
    epochs: Sequence[Epoch]
    lift: float = np.nan

    @property
    def is_chance(self) -> bool:
        return self.lift < _CHANCE_RATIO

    @property
    def rig(self) -> Rig:
        """The rig as it was when the recording began."""
        return self.epochs[0].rig

    @property
    def changes(self) -> list[Change]:
        return [change for epoch in self.epochs for change in epoch.changes]

    @property
    def has_faults(self) -> bool:
        return not self.is_chance and bool(self.changes or self.epochs[0].explanation.found)

    def _describe(self, fault: Fault) -> tuple[str, str]:
        """What is wrong, and what prevents it."""
        old, new = self.given.cameras[fault.camera], self.rig.cameras[fault.camera]
        name, size = old.name, f"{fault.size_px:.1f} px"
        if fault.cause is Cause.TURN:
            degrees = np.degrees(np.linalg.norm(fault.step))
            return (
                f"{name} has turned by {size} ({degrees:.2f} degrees) since it was calibrated",
                _KEEP_RIG,
            )
        if fault.cause is Cause.SHIFT:
            share = np.linalg.norm(fault.step) / np.ptp(self.given.positions, axis=0).max()
            far = f"{share:.1%} of the rig's width, or {size}"
            return f"{name} has been moved since it was calibrated, by about {far}", _KEEP_RIG
        if fault.cause is Cause.CROP:
            why = "or a crop or a stabiliser has shifted its picture"
            return f"{name} has turned by {size} since it was calibrated, {why}", _KEEP_RIG
        if fault.cause is Cause.LENS:
            change = f"its focal length is off by {fault.step[0]:+.2%}, or {size}"
            return (
                f"{name} has been zoomed or refocused since it was calibrated: {change}",
                _KEEP_RIG,
            )
        if fault.cause is Cause.READOUT:
            taking = f"which takes {_count_frames(fault.step[0])} from top to bottom"
            return f"{name} has a rolling shutter that the rig does not know, {taking}", _KEEP_RIG
        offsets = ",".join(f"{round(c.timing.offset, 2) + 0:g}" for c in self.rig.cameras)
        if fault.cause is Cause.DRIFT:
            gain = new.timing.rate / old.timing.rate - 1
            drift = f"it runs {abs(gain):.3%} too {'fast' if gain > 0 else 'slow'}"
            remedy = f'`offsets="{offsets}"` fits at the start; `calibrate refine` keeps the rate.'
            return f"the clock of {name} drifts against the others: {drift}", remedy
        lag = new.timing.offset - old.timing.offset
        when = "than its offset says" if old.timing.offset else "than the others"
        return (
            f"{name} shows each instant {_count_frames(lag)} {'later' if lag > 0 else 'earlier'} "
            f"{when}, so it is out of step",
            f'Check the synchronisation; `offsets="{offsets}"` fits.',
        )

    def _judge_repair(self, fault: Fault, is_repaired: bool) -> tuple[str, bool]:
        """What was done about a fault, and whether that has put the result right."""
        names, doubt = self.given.names, ""
        if rivals := [_INSTEAD[cause].format(names[camera]) for cause, camera in fault.rivals]:
            doubt = f"{listing(rivals, 3)} would explain it as well"
        if len(names) == 2 and fault.cause in (Cause.TURN, Cause.SHIFT, Cause.CROP):
            doubt = (
                "with two cameras it may have been the other, and a move toward it cannot be seen"
            )
        if not is_repaired:
            return f"{_UNREPAIRED}{f' Also, {doubt}.' * bool(doubt)}", False
        if doubt:
            made = f"The views have been made to agree, but {doubt}, so distances may be off."
            return f"{made} Check a known length.", False
        return "That has been allowed for.", True

    def _check_fault(self, fault: Fault, is_repaired: bool) -> Check:
        done, is_right = self._judge_repair(fault, is_repaired)
        return check(
            _NAMES[fault.cause],
            fault.size_px,
            lambda: "{}. {done} {}".format(*self._describe(fault), done=done),
            most=fault.limit_px,
            unit="px",
            of=self.given.names[fault.camera],
            repaired=is_right,
        )

    def _check_skips(self, is_repaired: bool) -> Iterator[Check]:
        done = "That has been allowed for." if is_repaired else _UNREPAIRED
        for (camera, name), sign in product(enumerate(self.given.names), (1, -1)):
            skips = [c for c in self.changes if c.camera == camera and sign * c.skipped > 0]
            verb, word = ("skipped", "before") if sign > 0 else ("gained", "at")
            places = listing(
                f"{_count_frames(c.skipped)} {word} its frame {c.frame}" for c in skips
            )
            warning = (
                f"{name} {verb} {places}, with no gap in its timestamps, and is out of step from "
                f"there on. {done} A faster card or a lower frame rate may prevent it."
            )
            if (count := sign * sum(skip.skipped for skip in skips)) or sign > 0:
                yield check(f"{verb} frames", count, warning, most=0, of=name, repaired=is_repaired)

    def _check_knocks(self, camera: int, is_repaired: bool) -> Iterator[Check]:
        name = self.given.names[camera]
        knocks = [
            (fault, epoch.span.start)
            for epoch in self.epochs[1:]
            for fault in epoch.explanation.found
            if fault.camera == camera and not fault.cause.is_timing
        ]
        if knocks:
            fault = max((fault for fault, _ in knocks), key=lambda fault: fault.size_px)
            done, is_right = self._judge_repair(fault, is_repaired)
            verb = "was knocked, and has turned" if fault.cause is Cause.TURN else "was zoomed"
            warning = (
                f"{name} {verb} by {fault.size_px:.1f} px, at frame "
                f"{listing(dict.fromkeys(frame for _, frame in knocks))}. {done} What it filmed "
                "later needs a new rig."
            )
            measure = "knock while filming", fault.size_px, warning
            yield check(*measure, most=fault.limit_px, unit="px", of=name, repaired=is_right)

    def check_noise(self, advice: str) -> Iterator[Check]:
        """What no fault explains, by place and by time. `advice` is the remedy."""
        parts = [part for epoch in self.epochs for part in (epoch, epoch.worst) if part]
        measured = [part for part in parts if len(part.paired.agreement.frames) >= MIN_POINTS]
        if not measured:
            return
        worst = max(measured, key=lambda part: part.paired.noise_px / part.paired.limit_px)
        if parts[0].paired.noise_px > parts[0].paired.limit_px:
            worst = parts[0]

        def place(part: Epoch) -> str:
            is_whole = part is parts[0] and len(self.epochs) == 1
            return "" if is_whole else f"from about frame {part.span.start} to {part.span.stop}, "

        noise_px, limit_px = worst.paired.noise_px, worst.paired.limit_px
        warning = (
            f"{place(worst)}the views disagree by {noise_px:.1f} px in a typical point, where "
            f"their noise explains {limit_px:.1f} px at most, so 3D cannot be trusted. {advice}"
        )
        yield (
            noise := check("disagreement of the views", noise_px, warning, most=limit_px, unit="px")
        )
        left = self.epochs[0].explanation
        misfit_px = np.sqrt(max(left.noise_px**2 - left.least_px**2, 0.0))
        warning = (
            f"the views miss each other by {misfit_px:.1f} px in a way that depends on the place, "
            "and that no one camera explains. The rig is inexact where these animals fly, or "
            "several cameras have moved. `calibrate refine` improves it."
        )
        if noise.passed:
            most = max(_MIN_MISFIT_PX, _MISFIT_RATIO * left.least_px)
            yield check("misfit by place", misfit_px, warning, most=most, unit="px")
        if poorest := min(self._measure_parts(parts), default=None, key=lambda row: row[0].min()):
            kept, part = poorest
            warning = (
                f"{place(part)}hardly any animal in "
                f"{listing(np.array(self.given.names)[kept < _KEPT_SHARE])} matches, though "
                "elsewhere they do. A camera may have been knocked or paused there. Track that "
                "part on its own, with `start`, `stop` and its own `offsets` or rig."
            )
            yield check("share matched in a part", kept.min(), warning, least=_KEPT_SHARE, unit="%")

    @staticmethod
    def _measure_parts(parts: Sequence[Epoch]) -> Iterator[tuple[Floats, Epoch]]:
        """For each later part, how much of its usual share of matches each camera keeps there."""
        usual = np.max([part.paired.shares for part in parts], axis=0)
        for part in parts[1:]:
            is_busy = np.array(list(map(len, part.paired.frames))) >= MIN_POINTS
            if is_busy.sum() > 1 and len(np.unique(part.paired.views.series)) >= _MIN_SERIES:
                kept = part.paired.shares / usual.clip(1e-9)
                yield np.where(is_busy & (usual > MATCHED_SHARE), kept, 1.0), part

    def check_faults(self, is_repaired: bool) -> Iterator[Check]:
        first = self.epochs[0].explanation
        drifting = {(Cause.OFFSET, f.camera) for f in first.found if f.cause is Cause.DRIFT}
        faults = [fault for fault in first.faults if (fault.cause, fault.camera) not in drifting]
        named = {(_NAMES[fault.cause], fault.camera) for fault in first.found}
        for fault in faults:
            is_plain = (
                fault.cause is not Cause.CROP and (_NAMES[fault.cause], fault.camera) not in named
            )
            if fault.is_found or is_plain:
                yield self._check_fault(fault, is_repaired)
        # What cannot be told is listed too, as not measured.
        for camera in sorted(set(range(len(self.given))) - {fault.camera for fault in faults}):
            yield check(_NAMES[Cause.TURN], np.nan, "", unit="px", of=self.given.names[camera])
        if len(self.given) == 2:
            yield check("turn toward the other camera", np.nan, "", unit="px")
        if faults or self.changes:
            yield from self._check_skips(is_repaired)
        for camera in range(len(self.given)):
            yield from self._check_knocks(camera, is_repaired)

    def checks(self, is_repaired: bool, advice: str) -> Iterator[Check]:
        """Every check. `advice` is the remedy for views that disagree for no known reason."""
        if np.isfinite(self.lift):
            warning = (
                "nothing matches between the cameras more than it would by chance, so the tracks "
                "are coincidences. Check that the videos show the same moment (`wingtrace sync` "
                "finds their offsets), that they share a view, and that the rig is this "
                "recording's."
            )
            yield check(
                "matches against chance", self.lift, warning, least=_CHANCE_RATIO, unit="times"
            )
        if self.is_chance:
            return
        yield from self.check_faults(is_repaired)
        yield from self.check_noise(advice)


def audit_recording(rig: Rig, witness: Witness, is_matched: bool) -> Audit:
    """Check a rig against what it filmed. Views that had to be matched may have been by chance."""
    history = History(witness, len(rig))
    epochs = history.trace(rig)
    best = max(epochs, key=lambda epoch: epoch.score)
    paired, lift = best.paired, np.nan
    is_doubtful = paired.shares.max() < MATCHED_SHARE or paired.noise_px > paired.limit_px
    if is_matched and is_doubtful and sorted(map(len, paired.frames))[-2] >= MIN_POINTS:
        scores = [float(MIN_POINTS)]
        for lag in _CHANCE_LAGS:
            timings = (c.timing.shifted(index * lag) for index, c in enumerate(best.rig.cameras))
            scores.append(history.pair(best.rig.timed(timings), best.span).agreement.score)
        lift = best.score / max(scores) / (1.0 if best.rig is rig else _FITTED_RATIO)
        lift = float(np.fmin(lift, chance_px(rig) / paired.noise_px))
    return Audit(rig, epochs, lift)
