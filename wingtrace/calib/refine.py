"""Improving a rig from the paths of animals: which cameras have moved, and their timing.

The old rig is a prior, the anchor, which keeps the scale and the axes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.calib import geometry
from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.adjust import (
    Adjustment,
    Anchor,
    adjust,
    available_terms,
    invert_information,
)
from wingtrace.calib.bundle.parameters import COUNT, OFFSET, POSE, READOUT, TIMING, free_parameters
from wingtrace.calib.bundle.targets import Observations
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing import solving
from wingtrace.calib.timing.resampling import resample_views
from wingtrace.calib.timing.solving import MovingPoints, TimingFit, free_timing
from wingtrace.calib.triangulation.result import TriangulatedPoints, estimate_noise_px
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.calib.uncertainty import (
    attach_covariance_root,
    covariance_root,
    geometry_covariance,
    variance_inflation,
)
from wingtrace.calib.wand.initialization import guess_from_points
from wingtrace.core.arrays import (
    Floats,
    Ints,
    Mask,
    finite_median,
    is_seen,
    norm,
    sample_evenly,
)
from wingtrace.core.checks import Check, check, record_checks
from wingtrace.core.errors import InputError, listing
from wingtrace.core.views import Views

_MIN_NOISE_PX = 0.02  # keeps exact pixels from getting an infinite weight

# Standard deviations of the anchor, for a rig without a covariance.
_TURN_SIGMA_RAD = np.radians(0.2)
_SHIFT_SIGMA_BASELINES = 0.002  # 2 mm for cameras that stand 1 m apart
_LENS_SIGMA_SHARE = 0.02  # of the spreads that lenses have at large
_BUMP_SIGMA_BASELINES = 0.02  # how far a camera that has turned may also have shifted

_LOST_SHARE = 0.04  # of the image: a camera that misses by more is placed anew
_MIN_GAIN = 1.7  # the factor by which noise must fall; less could be keypoint errors that repeat
_EXPLAINED_SHARE = 0.85  # of the excess variance, which the suspects alone must explain
_TRIAL_ROUNDS = 4  # of fitting and measuring the noise anew, at most
_MAX_PAIRED = 4  # the likeliest suspects, which are also tried in pairs
_MAX_NOISE_RATIO = 0.93  # more of the geometry is fitted only if that lowers the noise to this
_USUAL_MOVES = 5.0  # times the median; a point that a new rig moves further is a wrong match
_CAMERA_WEIGHT = 0.01  # of all cameras against all points, when the old frame is kept

_FIT_ROWS = 3000  # points for the last adjustment
_TRIAL_ROWS = 700  # and for each trial of a suspect, of which there are many
_MIN_ROWS = 40  # that each camera must share with another


def _make_anchor(rig: Rig, moved: Sequence[int], lost: Sequence[int] = ()) -> Anchor:
    """The old rig as a prior: weak for `moved` cameras, and weaker still for `lost` ones."""
    baseline = float(np.median(norm(rig.positions - rig.positions.mean(axis=0)))) * 2
    weights = parameters.prior_weights([camera.lens for camera in rig.cameras])[:, :TIMING]
    lenses = 1 / np.maximum(weights, 1e-9)
    spreads = _LENS_SIGMA_SHARE * lenses
    spreads[:, :3], spreads[:, 3:POSE] = _TURN_SIGMA_RAD, _SHIFT_SIGMA_BASELINES * baseline
    known = np.zeros((spreads.size,) * 2)
    if (root := rig.doubt) is not None:
        known, spreads = root @ root.T, 0.01 * spreads
    spreads[list(moved), :3] = 1.0
    if len(rig) > 2:  # of two, a shift of one could pass for a turn of the other
        spreads[list(moved), 3:POSE] = _BUMP_SIGMA_BASELINES * baseline
    spreads[list(lost), 3:POSE] = 10 * baseline
    spreads[list(lost), POSE:] = 0.3 * lenses[list(lost), POSE:]
    return Anchor(rig, invert_information(known + np.diag(spreads.ravel() ** 2)))


def _free_poses(cameras: int, chosen: Sequence[int]) -> Mask:
    free = np.zeros((cameras, COUNT), bool)
    free[list(chosen), :POSE] = True
    return free


@dataclass(frozen=True, eq=False)
class _Misfit:
    """The residuals of a triangulation in which no view is outvoted."""

    result: TriangulatedPoints
    misses: Floats  # (cameras, points, 2)
    gain: float = 1.0  # the share of the noise that interpolation has left

    @classmethod
    def of(cls, rig: Rig, pixels: Floats) -> "_Misfit":
        result = triangulate_robust(rig.packed, pixels, np.inf)
        return cls(result, rig.project(result.points) - pixels)

    @property
    def noise_px(self) -> float:
        """A geometric mean, so that it answers to a fault in a minority of the points too."""
        each = estimate_noise_px(self.result)[self.result.views >= 2]
        if not len(each):
            return np.inf
        mean_px = np.exp(np.log(each + 0.3 * np.median(each) + _MIN_NOISE_PX).mean())
        return float(mean_px / 1.2 / self.gain)

    @property
    def residuals_px(self) -> list[float]:
        """Each camera's median."""
        return [finite_median(norm(view)) for view in self.misses]


@dataclass(frozen=True, eq=False)
class _Refitter:
    """Adjusts a rig to the paths. `repeats` is how many rows count as one independent row."""

    moving: MovingPoints
    anchor: Anchor
    free: Mask  # of the geometry
    repeats: float = 1.0

    def misfit(self, rig: Rig) -> _Misfit:
        pixels, gain = self.moving.pixels(rig)
        return replace(_Misfit.of(rig, pixels[:, :, 0]), gain=gain)

    def __call__(self, rig: Rig, of_timing: Mask) -> tuple[Adjustment, float]:
        lenses, free = [camera.lens for camera in self.anchor.rig.cameras], self.free | of_timing
        if not free.any():
            nothing = Adjustment(rig, np.zeros(0), 0.0, free, np.zeros((0, 0)), np.zeros(len(rig)))
            return nothing, self.misfit(rig).noise_px
        pixels = self.moving.pixels(rig)[0]
        motion = self.moving.motion(rig, pixels) if of_timing.any() else None
        before = _Misfit.of(rig, pixels[:, :, 0])
        points = np.stack([before.result.points, np.full_like(before.result.points, np.nan)], 1)
        pixels[:, ~is_seen(points)] = np.nan
        sigma_px = np.full(pixels.shape[:2], before.noise_px)
        observed = Observations(pixels, sigma_px, np.full(len(points), np.nan), 1.0, motion)
        # Rather than widening the robust loss, rows that repeat make the anchor count for more.
        anchor = replace(self.anchor, information=self.repeats * self.anchor.information)
        fit = adjust(
            rig, points, observed, free, lenses, anchor=anchor, most_steps=12, tolerance=0.5
        )
        fit = replace(fit, information=fit.information / self.repeats)
        return fit, self.misfit(fit.rig).noise_px


def _leave_one_out(rig: Rig, pixels: Floats, camera: int) -> tuple[Floats, float, float]:
    """The points that the other cameras give, their own noise, and this one's median miss."""
    others = [index for index in range(len(rig)) if index != camera]
    noise_px = _Misfit.of(rig.subset(others), pixels[others]).noise_px
    points = triangulate_robust(rig.packed[others], pixels[others], 4 * noise_px).points
    misses = norm(rig.cameras[camera].project(points) - pixels[camera])
    misses = np.nan_to_num(misses, nan=1e6)[is_seen(points) & is_seen(pixels[camera])]
    return points, noise_px, finite_median(misses)


def _relocate_lost_camera(rig: Rig, pixels: Floats) -> tuple[Rig, list[int]]:
    """Place anew a camera that is far from where the rig has it, if any, and give its index."""
    if len(rig) < 3:
        return rig, []
    each = [_leave_one_out(rig, pixels, camera) for camera in range(len(rig))]
    worst = min(range(len(rig)), key=lambda camera: each[camera][1])
    (points, _, miss_px), camera = each[worst], rig.cameras[worst]
    if not miss_px > _LOST_SHARE * max(camera.lens.size):
        return rig, []
    rng, single = np.random.default_rng(0), np.zeros(len(points), bool)
    options = [
        replace(rig, cameras=(*rig.cameras[:worst], posed, *rig.cameras[worst + 1 :]))
        for posed in guess_from_points(rng, camera, points[:, None], pixels[worst][:, None], single)
    ]
    misses = [_leave_one_out(option, pixels, worst)[2] for option in options]
    if not options or not min(misses) < miss_px / 3:
        return rig, []
    return options[int(np.argmin(misses))], [worst]


def _free_geometry(rig: Rig, moved: Sequence[int], lost: Sequence[int]) -> Mask:
    free = _free_poses(len(rig), moved)
    free[list(lost)] = free_parameters([c.lens for c in rig.cameras], ["focal", "k1"])[list(lost)]
    return free


@dataclass(frozen=True, eq=False)
class _Suspects:
    """The cameras that have `moved`, and `rivals` that explain the misfit about as well."""

    rig: Rig
    moved: Sequence[int]
    rivals: Sequence[int] = ()


def _find_moved_cameras(
    rig: Rig, moving: MovingPoints, lost: Sequence[int], is_continuous: bool
) -> _Suspects:
    """The fewest cameras whose moving explains nearly all that moving every one of them would."""
    of_timing = free_timing(len(rig), *[OFFSET, READOUT] * is_continuous)

    def trial(start: Rig, chosen: Sequence[int]) -> tuple[float, Rig]:
        chosen = [*chosen, *lost]
        refit = _Refitter(
            moving, _make_anchor(rig, chosen, lost), _free_geometry(rig, chosen, lost)
        )
        noise_px = np.inf
        for _ in range(_TRIAL_ROUNDS):
            before_px, (fit, noise_px) = noise_px, refit(start, of_timing)
            start = fit.rig
            if noise_px > 0.97 * before_px:
                break
        return noise_px, start

    as_it_is = trial(rig, [])
    others = [camera for camera in range(len(rig)) if camera not in lost]
    singles: dict[tuple[int, ...], tuple[float, Rig]] = {
        (camera,): trial(as_it_is[1], [camera]) for camera in others
    }
    ranked = sorted(singles, key=lambda group: singles[group][0])
    least_px = min(trial(singles[ranked[0]][1], others)[0], singles[ranked[0]][0])
    if as_it_is[0] < _MIN_GAIN * least_px:
        return _Suspects(as_it_is[1], lost)
    enough_px = np.sqrt(least_px**2 + (1 - _EXPLAINED_SHARE) * (as_it_is[0] ** 2 - least_px**2))
    enough_px, trials = min(enough_px, 1.5 * least_px), singles
    if singles[ranked[0]][0] > enough_px and len(others) >= 4:
        pairs = combinations(sorted(camera for (camera,) in ranked[:_MAX_PAIRED]), 2)
        trials = {pair: trial(as_it_is[1], pair) for pair in pairs}
    best, *rest = sorted(trials, key=lambda group: trials[group][0])
    if trials[best][0] > enough_px:
        return _Suspects(as_it_is[1], lost)
    rivals = {c for group in rest if trials[group][0] < 1.03 * trials[best][0] for c in group}
    return _Suspects(trials[best][1], [*best, *lost], sorted(rivals - set(best)))


@dataclass(eq=False)
class PathFit:
    """A refined rig, and the points on animals that it was fitted to."""

    rig: Rig
    points: Floats  # (points, 3)
    pixels: Floats  # (cameras, points, 2)
    warnings: Sequence[str]


def _moving(views: Views, common: Views, rows: Ints, rig: Rig) -> MovingPoints:
    series = np.column_stack([common.series[rows], np.full(len(rows), -1)])
    return MovingPoints(
        views, series, common.frames[rows], [camera.timing for camera in rig.cameras]
    )


def _shared_rows(common: Views, rig: Rig) -> Ints:
    seen = is_seen(common.pixels)
    is_shared = seen.sum(axis=0) >= 2
    counts = zip(rig.names, seen[:, is_shared].sum(axis=1), strict=True)
    if few := [f"{name} ({count})" for name, count in counts if count < _MIN_ROWS]:
        raise InputError(
            f"too few points of {listing(few)} match another camera's; {_MIN_ROWS} are needed.",
            "Give a recording with more animals in the shared view. Check the order of the cameras "
            "and their offsets, which `wingtrace sync` finds.",
        )
    return np.flatnonzero(is_shared)


def _changes(old: Rig, new: Rig) -> Iterator[dict[str, float]]:
    turns = norm(parameters.departures(new.packed, old.packed)[:, :3])
    for turn, shift in zip(turns, norm(new.positions - old.positions), strict=True):
        yield {"turned_deg": float(np.degrees(turn)), "shifted": float(shift)}


def _check_fit(
    rig: Rig, suspects: _Suspects, cameras: list[dict[str, Any]], before: _Misfit, misfit: _Misfit
) -> Iterator[Check | str]:
    for row in (cameras[index] for index in suspects.moved):
        moved = (
            f"{row['name']} has moved, or was wrong in the rig: it has been turned by "
            f"{row['turned_deg']:.2f} degrees and shifted by {row['shifted']:.3g} "
            f"{rig.unit or 'm'}. Keep the old rig for what was filmed before."
        )
        name, gain = "misfit before over after", before.noise_px / misfit.noise_px
        judged = check(name, gain, moved, most=_MIN_GAIN, of=row["name"], repaired=True)
        yield moved if judged.passed else judged  # a camera that sees little changes it little
    if suspects.rivals:
        rivals = (
            f"{listing(rig.names[index] for index in suspects.rivals)} could have moved instead. "
            "If so, the axes are now turned and distances may be off; calibrate again if you can."
        )
        yield check("other cameras that may have moved", len(suspects.rivals), rivals, most=0)
    if len(rig) == 2:
        unseen = (
            "with two cameras, a turn toward or away from the other can hardly be seen, and it "
            "changes every distance. Check a known length."
        )
        turn_deg = max(row["turned_deg"] for row in cameras)
        yield check("turn within a pair", turn_deg, unseen, most=0.05, unit="degrees")
    disagreeing = (
        f"the views still disagree by {misfit.noise_px:.1f} px. Check that the rig is this "
        "recording's, and that no camera moved while it was filmed."
    )
    most_px = 0.005 * geometry.longest_side_px(rig)
    yield check("disagreement that is left", misfit.noise_px, disagreeing, most=most_px, unit="px")
    cramped = (
        "the animals cover under 4% of the image in {}, so the rig is better only where they were."
    )
    coverages = {row["name"]: row["coverage"] for row in cameras}
    yield from geometry.check_shares("image covered", coverages, cramped, least=0.04)


def _fit_wider(
    fit: Adjustment, refit: _Refitter, timed: TimingFit
) -> tuple[Adjustment, Adjustment, str]:
    """Free every pose, then every lens. Give the fit that helps, the widest, and its name."""
    lenses = [camera.lens for camera in fit.rig.cameras]
    poses = refit.free | _free_poses(len(lenses), range(len(lenses)))
    everything = parameters.free_parameters(lenses, available_terms(lenses))
    noise_px, fitted, widest = refit.misfit(fit.rig).noise_px, "", fit
    for free, name in ((poses, "poses"), (everything, "poses and lenses")):
        for _ in range(2):
            widest, wider_px = replace(refit, free=free)(widest.rig, timed.free)
        if wider_px < _MAX_NOISE_RATIO * noise_px:
            fit, noise_px, fitted = widest, wider_px, name
    return fit, widest, fitted


def _keep_frame(old: Rig, new: Rig, pixels: Floats) -> Rig:
    """Turn, shift and scale the new rig so that its points lie best on the old one's.

    A rig without a covariance was most likely made to be right about points, not about cameras.
    """
    was, now = (_Misfit.of(rig, pixels).result.points for rig in (old, new))
    usual = (apart := norm(now - was)) <= _USUAL_MOVES * finite_median(apart)
    was, now = np.vstack([was[usual], old.positions]), np.vstack([now[usual], new.positions])
    # The cameras count a little, which settles the turn about a straight flight.
    weights = np.repeat([1 / usual.sum(), _CAMERA_WEIGHT / len(old)], [usual.sum(), len(old)])
    target, middle = (np.average(points, 0, weights) for points in (was, now))
    turn = Rotation.align_vectors(was - target, now - middle, weights)[0].as_matrix()
    scale = np.sqrt((weights @ norm(was - target) ** 2) / (weights @ norm(now - middle) ** 2))
    return new.reframed(turn, middle - turn.T @ target / scale, scale)


def fit_paths(
    rig: Rig,
    views: Views,
    solve_timing: bool = True,
    progress: Callable[[str], None] = lambda _: None,
) -> PathFit:
    """Refine a rig. `views` has the same animals in every camera, in that camera's own frames."""
    common = resample_views(views, rig)
    shared = _shared_rows(common, rig)
    moving, few = (
        _moving(views, common, sample_evenly(shared, n), rig) for n in (_FIT_ROWS, _TRIAL_ROWS)
    )
    is_continuous = solve_timing and solving.is_continuous(views)
    progress("Looking for a camera that has moved")
    start, lost = _relocate_lost_camera(rig, few.pixels(rig)[0][:, :, 0])
    suspects = _find_moved_cameras(start, few, lost, is_continuous)

    progress("Adjusting")
    anchor, free = (
        _make_anchor(start, suspects.moved, lost),
        _free_geometry(rig, suspects.moved, lost),
    )
    refit = _Refitter(moving, anchor, free)
    refit = replace(refit, repeats=variance_inflation(refit.misfit(suspects.rig).misses))
    timed = solving.solve_timing(suspects.rig, moving, refit, is_continuous)
    fit, widest, fitted = _fit_wider(timed.fit, refit, timed)
    if fitted and is_continuous:  # a poor geometry may have hidden the timing, or passed for it
        refit = replace(refit, free=fit.free & (np.arange(free.shape[1]) < TIMING))
        fit = (timed := solving.solve_timing(fit.rig, moving, refit)).fit
    refined = fit.rig
    if rig.doubt is None and fitted and not suspects.moved:
        refined = _keep_frame(rig, refined, moving.pixels(refined)[0][:, :, 0])
    # A fit takes up the residuals that showed the rig's error, so its covariance must tell it.
    if rig.doubt is not None or fitted or suspects.moved:
        refined = attach_covariance_root(
            refined, covariance_root(geometry_covariance(widest, widest.free))
        )

    pixels = moving.pixels(refined)[0][:, :, 0]
    before, after = refit.misfit(rig), refit.misfit(refined)
    timings = solving.timing_figures(refined, timed.sigmas)
    cameras = [
        {
            "name": camera.name,
            "moved": index in suspects.moved,
            "points": int(is_seen(pixels[index]).sum()),
            "error_before_px": before.residuals_px[index],
            "error_px": after.residuals_px[index],
            "coverage": geometry.coverage(camera.lens, pixels[index]),
        }
        | change
        | (timings[index] if refined.is_timed else {})
        for index, (camera, change) in enumerate(
            zip(refined.cameras, _changes(rig, refined), strict=True)
        )
    ]
    warnings = tuple(
        record_checks([*_check_fit(refined, suspects, cameras, before, after), *timed.checks])
    )
    summary = {
        "points": len(moving.frames),
        "moved": [rig.names[index] for index in sorted(suspects.moved)],
        "fitted": fitted or ("the cameras that moved" if suspects.moved else "none"),
        "timing_terms": timed.terms,
        "noise_before_px": before.noise_px,
        "noise_px": after.noise_px,
        "warnings": list(warnings),
        "cameras": cameras,
    }
    kept = {key: value for key, value in rig.metadata.items() if key != "source"}
    refined = replace(refined, metadata=kept | {"refined": summary})
    return PathFit(refined, after.result.points, pixels, warnings)
