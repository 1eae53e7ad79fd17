"""Naming what is wrong with a rig: the fewest faults that explain how its views miss each other.

Explanations are compared by their Bayesian evidence. Each competes with the plainest one: that
every number of the calibration is a little off.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from itertools import product

import numpy as np

from wingtrace.calib.audit.misfit import Agreement, Misfit
from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.parameters import CENTER, COUNT, DRIFT, FOCAL, OFFSET, READOUT, TIMING
from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.solving import is_continuous
from wingtrace.calib.uncertainty import variance_inflation
from wingtrace.core.arrays import Floats, is_seen, norm, sample_evenly
from wingtrace.core.views import Views

MIN_POINTS = 40  # that a camera shares with others, to be judged
_MIN_SPREAD, _MAX_ZOOM = 0.02, 0.5  # of the image's longer side, and of the focal length
_MAX_POINTS = 1500  # the sample that is fitted
_ROUNDS, _REWEIGHINGS = 8, 3  # of linearising anew, at most; and of the robust weights in each
_SETTLED_PX = 0.05
_FAULT_ODDS = 25.0  # twice the log of the odds at which a fault is believed
# How far each number of a calibration may be off, and the same odds against that. Together they
# part two views by some three times as much.
_SLOPPY_PX = {0.02: 0.0, 0.06: 0.0, 0.2: 4.0, 0.6: 30.0, 2.0: 50.0, 6.0: 70.0}
_STATED_DOUBT_ODDS = 10.0  # more against all but the two least, if the rig states its doubt
_RIVAL_ODDS = 6.0  # the same, within which another fault explains it as well
_MIN_SHARE = 0.2  # of the variance that is left: a fault that adds less is harmless
_SAME_FRAMES = 0.1  # offsets this close are one
_WHOLE_FRAMES = 0.06  # an offset this near a whole number is one


class Cause(Enum):
    """A kind of fault: its numbers in a camera's step, and the least that counts, in pixels."""

    TURN = (0, 1, 2), 1.2
    SHIFT = (3, 4, 5), 1.3
    CROP = (CENTER, CENTER + 1), 1.3
    LENS = (FOCAL,), 1.0
    OFFSET = (OFFSET,), 0.6
    DRIFT = (DRIFT,), 0.5
    READOUT = (READOUT,), 0.6

    def __init__(self, columns: tuple[int, ...], least_px: float) -> None:
        self.columns, self.least_px = list(columns), least_px

    @property
    def is_timing(self) -> bool:
        return self.columns[0] >= TIMING


_LIKE_TURNS = Cause.SHIFT, Cause.CROP  # where they look alike, a turn is likelier
Suspect = tuple[Cause, int]  # and the camera


@dataclass(frozen=True, eq=False)
class Fault:
    """One thing that could be wrong with a camera. It is, if `size_px` is over `limit_px`."""

    cause: Cause
    camera: int
    step: Floats  # in the units of `parameters`
    size_px: float  # how far it moves a typical pixel
    limit_px: float
    rivals: Sequence[Suspect] = ()

    @property
    def is_found(self) -> bool:
        return self.size_px > self.limit_px


@dataclass(frozen=True, eq=False)
class Explanation:
    """A rig with the faults that were found put right, and all that were looked for."""

    rig: Rig
    faults: Sequence[Fault] = ()
    noise_px: float = np.nan  # with that rig
    least_px: float = np.nan  # what any rig would leave

    @property
    def found(self) -> list[Fault]:
        return [fault for fault in self.faults if fault.is_found]


def _columns(suspects: Sequence[Suspect]) -> list[int]:
    return [camera * COUNT + column for cause, camera in suspects for column in cause.columns]


def _cost(suspects: Sequence[Suspect]) -> float:
    """The odds against them."""
    return sum(_FAULT_ODDS + _RIVAL_ODDS * (cause in _LIKE_TURNS) for cause, _ in suspects)


def _is_shared(some: Sequence[Suspect], suspects: Sequence[Suspect]) -> bool:
    """Whether every camera's clock is blamed, which leaves none to go by."""
    cameras = {camera for _, camera in suspects}
    return any(all((cause, c) in some for c in cameras) for cause in (Cause.OFFSET, Cause.DRIFT))


class _Inquiry:
    """Weighs sets of suspects on one linear misfit. Steps are in pixels, by `reach_px`."""

    def __init__(self, rig: Rig, misfit: Misfit, start: Floats, is_moving: bool) -> None:
        self.misfit, self.reach_px = misfit, np.maximum(misfit.reach_px, 1e-9)
        is_free = np.tile((np.arange(COUNT) < TIMING) | is_moving, len(rig))
        self.weights, reach = misfit.seen.astype(np.float64), self.reach_px.ravel()
        self._spread_px = 3 * misfit.noise_px(misfit.left_after(0 * start, self.weights)) + 1
        left = misfit.left_after(start, self.weights)
        for _ in range(_REWEIGHINGS):
            self.weights = misfit.weigh(left)
            information, gradient = misfit.normal_equations(self.weights)
            information, gradient = information / np.outer(reach, reach), gradient / reach
            prior = np.diag(np.where(is_free, 0.1 / self._spread_px**2, 1e12))
            loosest = np.linalg.solve(information + prior, gradient) / reach
            left = misfit.left_after(loosest.reshape(-1, COUNT), self.weights)
        self.least_px, self._plain = misfit.noise_px(left), (information, gradient)
        self._variance = float((self.weights * norm(left) ** 2).sum())
        repeats = variance_inflation(np.where(misfit.seen[..., None], left, np.nan))
        self._sloppy = list(self._marginalize(rig, information / repeats, gradient / repeats))

    def _marginalize(
        self, rig: Rig, information: Floats, gradient: Floats
    ) -> Iterator[tuple[float, Floats, Floats]]:
        """For each sloppiness of the calibration: its evidence, and what is left to explain."""
        of_geometry = np.flatnonzero(np.arange(len(gradient)) % COUNT < TIMING)
        known = np.zeros((len(of_geometry),) * 2)
        if (root := rig.doubt) is not None:
            root = root * self.reach_px.ravel()[of_geometry, None]
            known = root @ root.T
        values, vectors = np.linalg.eigh(known)
        for sloppy_px, odds in _SLOPPY_PX.items():
            odds += _STATED_DOUBT_ODDS * (odds > 0 and rig.doubt is not None)
            root = vectors * np.sqrt(values.clip(0) + sloppy_px**2)
            coupled, pull = information[:, of_geometry] @ root, gradient[of_geometry] @ root
            inner = np.eye(len(root)) + root.T @ coupled[of_geometry]
            inverse = np.linalg.inv(inner)
            gains = coupled @ inverse
            evidence = pull @ inverse @ pull - np.linalg.slogdet(inner)[1] - odds
            yield evidence, information - gains @ coupled.T, gradient - gains @ pull

    def weigh(self, suspects: Sequence[Suspect]) -> tuple[float, Floats]:
        """The evidence for these suspects together, and their likeliest (cameras, COUNT) step."""
        columns, options = _columns(suspects), []
        for evidence, information, gradient in self._sloppy:
            inner = (
                np.eye(len(columns)) + information[np.ix_(columns, columns)] * self._spread_px**2
            )
            step = np.linalg.solve(inner, gradient[columns]) * self._spread_px**2
            options.append(
                (evidence + step @ gradient[columns] - np.linalg.slogdet(inner)[1], step)
            )
        steps = np.zeros(self.reach_px.size)
        best, steps[columns] = max(options, key=lambda option: option[0])
        return float(best), steps.reshape(-1, COUNT) / self.reach_px

    def _explained(self, suspects: Sequence[Suspect]) -> float:
        """How much they lower the weighted squares."""
        (information, gradient), columns = self._plain, _columns(suspects)
        inner = information[np.ix_(columns, columns)] + np.eye(len(columns)) / self._spread_px**2
        return float(gradient[columns] @ np.linalg.solve(inner, gradient[columns]))

    def measure(self, suspect: Suspect, others: Sequence[Suspect], is_chosen: bool = True) -> Fault:
        """A suspect's size beside the others, and the size from which it would count.

        The step of one that is not chosen is mostly chance, so only what shows of it is measured.
        """
        (cause, camera), (evidence, step) = suspect, self.weigh([*others, suspect])
        own = np.zeros_like(step)
        own[camera, cause.columns] = step[camera, cause.columns]
        moves = self.misfit.moves(own)[camera, self.misfit.seen[camera]]
        size_px = float(np.sqrt(np.mean(norm(moves) ** 2)))
        harm = self._explained([*others, suspect]) - self._explained(others)
        if not is_chosen:
            size_px = float(np.sqrt(max(harm, 0.0) / self.weights[camera].sum()))
        # Both grow with the square of the size.
        excess = min(
            (evidence - self.weigh(others)[0]) / _FAULT_ODDS, harm / (_MIN_SHARE * self._variance)
        )
        limit_px = max(cause.least_px, size_px / np.sqrt(max(excess, 0.25)))
        return Fault(cause, camera, step[camera, cause.columns], size_px, limit_px)

    def choose(self, suspects: Sequence[Suspect]) -> list[Suspect]:
        """Add and exchange suspects while that helps, then drop those that are too slight."""
        clocks = [suspect for suspect in suspects if suspect[0] is Cause.OFFSET]
        clocks = clocks[_is_shared(clocks, suspects) :]
        best: list[Suspect] = []
        while True:
            rest = [suspect for suspect in suspects if suspect not in best]
            fewer = [[kept for kept in best if kept != one] for one in best]
            options = [best, *fewer, *([*some, new] for some in (best, *fewer) for new in rest)]
            options.append([s for s in best if s[0] is not Cause.OFFSET] + clocks)  # no sync cable
            options = [some for some in options if not _is_shared(some, suspects)]
            chosen = max(options, key=lambda some: self.weigh(some)[0] - _cost(some))
            if chosen is best:
                break
            best = chosen
        while best:
            faults = [self.measure(one, [s for s in best if s != one]) for one in best]
            slightest = min(faults, key=lambda fault: fault.size_px / fault.limit_px)
            if slightest.is_found:
                break
            best.remove((slightest.cause, slightest.camera))
        return best

    def list_faults(self, suspects: Sequence[Suspect], chosen: list[Suspect]) -> Iterator[Fault]:
        least = self.weigh(chosen)[0] - _RIVAL_ODDS
        for suspect in suspects:
            others = [s for s in chosen if s != suspect]
            fault = self.measure(suspect, others, suspect in chosen)
            if suspect not in chosen:
                yield replace(fault, limit_px=max(fault.limit_px, fault.size_px))
                continue
            rest = (s for s in suspects if s not in chosen and s[0] not in _LIKE_TURNS)
            rivals = [s for s in rest if self.weigh([*others, s])[0] > least]
            if suspect[0] is Cause.OFFSET:  # whose clock is wrong is a matter of words
                rivals = [rival for rival in rivals if rival[0] is not Cause.OFFSET]
            yield replace(fault, rivals=rivals)


def _apply_step(rig: Rig, step: Floats, epoch: tuple[float, float]) -> Rig:
    cameras = list(rig.cameras)
    for index, row in enumerate(parameters.apply_step(rig.packed, step, np.zeros(len(rig)))):
        camera, own = cameras[index], step[index, TIMING:]
        if step[index, :TIMING].any():
            camera = replace(parameters.unpack_camera(camera, row), doubt=camera.doubt)
        timing = parameters.apply_timing_step(camera.timing, own, *epoch)
        is_whole = abs(timing.offset - round(timing.offset)) < _WHOLE_FRAMES
        if own[0] and is_whole and timing.rate == 1 and not any(timing.readout):
            timing = replace(timing, offset=float(round(timing.offset)))
        cameras[index] = replace(camera, timing=timing)
    return replace(rig, cameras=tuple(cameras))


def _choose_clock(rig: Rig, step: Floats, judged: list[int]) -> int:
    """The camera that most keep time with; else the first that was given no offset."""
    rates = np.array([rig.cameras[camera].timing.rate for camera in judged])
    late = step[judged][:, [OFFSET, DRIFT]] / rates[:, None]
    alike = (np.abs(late[:, None] - late).max(axis=2) < _SAME_FRAMES).sum(axis=1)
    is_plain = [rig.cameras[camera].timing.offset == 0 for camera in judged]
    return judged[int(np.argmax(2 * alike + is_plain))]


def _keep_time_with(rig: Rig, step: Floats, judged: list[int], clock: int) -> Floats:
    rates, step = np.array([camera.timing.rate for camera in rig.cameras]), step.copy()
    for column in (OFFSET, DRIFT):
        step[judged, column] -= step[clock, column] * rates[judged] / rates[clock]
    return step


def _find_step(rig: Rig, origin: Rig, epoch: tuple[float, float]) -> Floats:
    pairs = zip(rig.cameras, origin.cameras, strict=True)
    timings = [parameters.timing_step(new.timing, old.timing, *epoch) for new, old in pairs]
    return np.hstack([parameters.departures(rig.packed, origin.packed), timings])


def _is_spread(camera: Camera, pixels: Floats) -> bool:
    """Whether the pixels are in more than one place, where any fault would explain any miss."""
    seen = pixels[is_seen(pixels)]
    return len(seen) > 0 and seen.std(axis=0).max() > _MIN_SPREAD * max(camera.lens.size)


def _list_suspects(judged: list[int], causes: Sequence[Cause], clock: int | None) -> list[Suspect]:
    exempt = {(Cause.OFFSET, clock), (Cause.DRIFT, clock)}
    return [suspect for suspect in product(causes, judged) if suspect not in exempt]


def explain_misfit(
    rig: Rig, views: Views, guess: Rig, causes: Sequence[Cause] = tuple(Cause)
) -> Explanation:
    """Find the faults of a rig, from a `guess` at the right one and views in their own frames."""
    shared, is_moving = Agreement.measure(guess, views), is_continuous(views)
    rows = sample_evenly(np.arange(len(shared.frames)), _MAX_POINTS)
    series, frames = shared.series[rows], shared.frames[rows]
    is_spread = np.array(list(map(_is_spread, rig.cameras, views.pixels)))
    causes = [cause for cause in causes if is_moving or not cause.is_timing]
    clock = None
    for _ in range(_ROUNDS):
        if len(rows) < MIN_POINTS:
            return Explanation(rig)
        epoch = float(frames.mean()), max(float(np.ptp(frames)), 1.0)
        misfit, start = (
            Misfit.measure(guess, views, series, frames, epoch),
            _find_step(guess, rig, epoch),
        )
        judged = np.flatnonzero(is_spread & (misfit.seen.sum(axis=1) >= MIN_POINTS)).tolist()
        if len(judged) < 2:
            return Explanation(rig)
        if len(judged) == 2:
            clock = _choose_clock(rig, 0 * start, judged)
        suspects = _list_suspects(judged, causes, clock)
        inquiry = _Inquiry(rig, misfit.before(start), start, is_moving)
        step = inquiry.weigh(chosen := inquiry.choose(suspects))[1]
        most = {Cause.READOUT: 1.0, Cause.DRIFT: 0.2 * epoch[1], Cause.LENS: _MAX_ZOOM}
        if absurd := [c for c in most if np.abs(step[:, c.columns]).max() > most[c]]:
            causes = [cause for cause in causes if cause not in absurd]
            step = start  # no camera is like that
            continue
        if step[best := _choose_clock(rig, step, judged), OFFSET : DRIFT + 1].any():
            clock = best  # which is not blamed again
        guess = _apply_step(rig, _keep_time_with(rig, step, judged, best), epoch)
        moved = (_find_step(guess, rig, epoch) - start) * inquiry.reach_px
        if np.abs(moved).max() < _SETTLED_PX and not step[best, OFFSET : DRIFT + 1].any():
            break
    noise_px = misfit.noise_px(inquiry.misfit.left_after(step, inquiry.weights))
    faults = list(inquiry.list_faults(suspects, chosen))
    return Explanation(guess, faults, noise_px, inquiry.least_px)
