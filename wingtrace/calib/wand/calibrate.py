"""Calibrating a rig and its timing from a wand, and cross-validating the result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wingtrace.calib.alignment import Reference, find_frame
from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.adjust import (
    Adjustment,
    adjust,
    available_terms,
    reset_other_terms,
    supported_terms,
)
from wingtrace.calib.bundle.parameters import (
    free_but_first_pose,
    require_focal,
    require_known_terms,
)
from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig, Size
from wingtrace.calib.timing import solving
from wingtrace.calib.timing.clock import Timing
from wingtrace.calib.timing.resampling import resample_views
from wingtrace.calib.timing.solving import MovingPoints, TimingFit, is_continuous
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.uncertainty import (
    fix_gauge,
    geometry_covariance,
    in_view,
    length_sigmas,
    variance_inflation,
)
from wingtrace.calib.wand.initialization import Search, initialize_rig
from wingtrace.calib.wand.result import WandFit, check_fit, check_geometry, refuse_failure
from wingtrace.calib.wand.screening import (
    Clicks,
    ScreenedFit,
    Screening,
    measure,
    screen,
    screen_and_adjust,
)
from wingtrace.core.arrays import (
    Floats,
    Mask,
    finite_median,
    finite_rms,
    is_seen,
    norm,
    principal_spreads,
    sample_evenly,
    unit,
)
from wingtrace.core.checks import record_checks
from wingtrace.core.errors import InputError
from wingtrace.core.views import Views

FOLDS = 5  # of the cross-validation
_PROBES = 300  # test lengths on which the rig's uncertainty is measured
_DRAWS = 40  # rigs that are drawn from its covariance for that
_DRAW_SCALE = 1e-3  # draws are shrunk by this, and their effect grown back, to stay linear
_ROUGH_TERMS = ("focal", "k1", "k2")  # that a first rig fits
_ROWS_PER_PAIR = 100  # enough for a first rig; the adjustment then uses every row
_MIN_TIMED_ROWS = 30  # kept wands; with no more than this, the timing is not solved
_MAX_TIMED_ROWS = 800  # the sample from which it is solved


def unswap_ends(ends: Floats) -> Floats:
    """Exchange (cameras, frames, 2, 2) ends so that neither path jumps to the other end."""
    straight, crossed = (
        norm(later[:, 1:] - ends[:, :-1]).sum(axis=2) for later in (ends, ends[:, :, ::-1])
    )
    jumps = np.pad(crossed < 0.5 * straight, [(0, 0), (1, 0)])
    is_swapped = np.cumsum(jumps, axis=1) % 2 == 1
    return np.where(is_swapped[..., None, None], ends[:, :, ::-1], ends)


def _resample_clicks(clicks: Clicks, views: Views, rig: Rig) -> Clicks:
    """Resample the wand's rows by the rig's timing; `views` holds them as they were filmed."""
    pixels, rows = clicks.pixels.copy(), int(clicks.is_wand.sum())
    pixels[:, :rows] = resample_views(views, rig).until(rows).grid()
    return replace(clicks, pixels=pixels)


def _fit_timing(
    settled: ScreenedFit, clicks: Clicks, views: Views, free: Mask, expected: Sequence[Lens]
) -> TimingFit:
    frames = sample_evenly(np.flatnonzero(clicks.measurable), _MAX_TIMED_ROWS)
    timings = [camera.timing for camera in settled.rig.cameras]
    moving = MovingPoints(views, np.tile([0, 1], (len(frames), 1)), frames, timings)
    noise, is_wand = settled.screening.noise, np.ones(len(frames), bool)
    swapped = np.zeros((len(settled.rig), len(frames)), bool)

    def refit(rig: Rig, of_timing: Mask) -> tuple[Adjustment, float]:
        nonlocal noise, swapped
        pixels, gain = moving.pixels(rig)
        motion = moving.motion(rig, pixels)
        screening = screen(rig, Clicks(pixels, is_wand, clicks.length_m), noise, swapped)
        noise, swapped, by_timing = screening.noise, screening.swapped, motion.by_timing
        by_timing[swapped] = by_timing[swapped][:, ::-1]
        observed = replace(screening.observations, motion=motion)
        fit = adjust(
            rig, screening.measured.ends, observed, free | of_timing, expected, tolerance=0.1
        )
        return fit, noise.wand_px / gain

    return solving.solve_timing(settled.rig, moving, refit)


def _cross_validate(settled: ScreenedFit, expected: Sequence[Lens]) -> Floats:
    """Each kept wand's length, measured by a rig that was refitted without it."""
    screening, fit = settled.screening, settled.adjustment
    wands, observed = np.flatnonzero(screening.kept_wands), screening.observations
    cleaned, lengths = screening.cleaned, np.full(len(screening.kept_wands), np.nan)
    for fold in range(min(FOLDS, len(wands))):
        training = np.ones(len(lengths), dtype=bool)
        training[wands[fold::FOLDS]] = False
        refit = adjust(fit.rig, fit.points[training], observed.rows(training), fit.free, expected)
        lengths[~training] = measure(refit.rig, cleaned.rows(~training), None).lengths_m
    return lengths


def _excess_error(rig: Rig, screening: Screening, held_out_m: Floats) -> float:
    """How many times the cross-validated lengths are further off than the residuals promise.

    What every camera gets wrong alike, such as where a ball's middle is, shows only in lengths.
    """
    wands = screening.kept_wands
    ends, used = screening.measured.ends[wands], screening.kept[:, wands]
    sigmas = np.hypot(*length_sigmas(rig, ends, used, screening.noise.wand_px))
    misses = held_out_m[wands] - screening.clicks.length_m
    return float(np.fmax(finite_rms(misses / sigmas), 1.0))


def _length_uncertainty(
    rng: np.random.Generator, fit: Adjustment, ends: Floats, length_m: float
) -> float:
    """The typical relative error that the rig's own uncertainty puts on a length near the wands.

    The test lengths point every way and leave the wands' cloud on every side, so a direction
    that the wand never explored shows up here even though every residual is small.
    """
    middles = ends.mean(axis=1)
    reach = max(principal_spreads(middles)[1], length_m) / 2
    centres = rng.choice(middles, _PROBES) + rng.normal(0, reach, (_PROBES, 3))
    half = unit(rng.normal(size=(_PROBES, 3))) * length_m / 2
    probes = np.concatenate([centres - half, centres + half])
    pixels = np.where(in_view(fit.rig, probes)[..., None], fit.rig.project(probes), np.nan)
    covariance = fit.covariance()
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    changes = []
    for _ in range(_DRAWS):
        step = np.zeros(fit.free.shape)
        step[fit.free] = _DRAW_SCALE * root @ rng.normal(size=len(root))
        cameras = parameters.apply_step(fit.rig.packed, step, fit.pivot_depth)
        first, second = triangulate_linear(cameras, pixels).points.reshape(2, -1, 3)
        changes.append((norm(second - first) / length_m - 1) / _DRAW_SCALE)
    return finite_median(np.sqrt(np.mean(np.square(changes), axis=0)))


def fit_wand(
    wand: Floats,
    length_m: float,
    lenses: Sequence[Lens] | None,
    *,
    sizes: Sequence[Size],
    names: Sequence[str],
    timings: Sequence[Timing],
    fisheye: bool,
    lens_terms: Sequence[str] | None,
    background: Floats | None = None,
    reference: Reference | None = None,
    solve_timing: bool = True,
    seed: int = 0,
    progress: Callable[[str], None] = lambda _: None,
) -> WandFit:
    """Fit a rig to (cameras, rows, 2 ends, 2) clicks; `wingtrace.calibrate_wand` has the rest."""
    clicks = _check_clicks(wand, background, length_m, reference)
    search = _plan_search(names, lenses, sizes, fisheye, lens_terms)
    ends, rng = clicks.pixels[:, clicks.is_wand], np.random.default_rng(seed)
    views = Views.of_grid(unswap_ends(ends))
    if any(timings):
        unplaced = (
            Camera(name, lens, np.eye(3), np.zeros(3))
            for name, lens in zip(search.names, search.lenses, strict=True)
        )
        clicks = _resample_clicks(clicks, views, Rig(tuple(unplaced)).timed(timings))
    useful = clicks.is_shared
    shared = clicks.rows(useful)

    progress("Placing the cameras")
    rig, noise = initialize_rig(rng, shared.rows(shared.sample(_ROWS_PER_PAIR)), search)
    progress("Adjusting and screening the clicks")
    expected, required = search.lenses, ["focal"] if lenses is None else []
    terms = available_terms(expected) if lens_terms is None else tuple(lens_terms)
    free, timed = free_but_first_pose(expected, terms), None
    settled = widest = screen_and_adjust(rig.timed(timings), shared, free, expected, noise)
    if (
        solve_timing
        and is_continuous(views)
        and settled.screening.kept_wands.sum() > _MIN_TIMED_ROWS
    ):
        progress("Solving the timing")
        if (timed := _fit_timing(settled, clicks, views, free, expected)).terms:
            clicks = _resample_clicks(clicks, views, timed.fit.rig)
            shared = clicks.rows(useful := clicks.is_shared)
            settled = widest = screen_and_adjust(
                timed.fit.rig, shared, free, expected, settled.screening.noise
            )
    refuse_failure(settled.screening, rig.names, max(max(lens.size) for lens in expected))
    if lens_terms is None:
        terms = supported_terms(widest.adjustment, expected, required)
        settled = _refit_with_terms(widest, shared, expected, terms)

    progress("Cross-validating")
    screening, measured = settled.screening, settled.screening.measured
    wands = measured.ends[screening.kept_wands]
    limit_px = float(screening.noise.limits_px(np.array([True, False])).max())
    if reference and reference.kind == "throw":
        thrown = resample_views(Views.of_grid(reference.pixels[:, :, None]), settled.rig)
        reference = replace(reference, pixels=thrown.grid()[:, :, 0])
    frame = find_frame(settled.rig, reference, wands.mean(axis=(0, 1)), limit_px)
    held_out_m = _cross_validate(settled, expected)
    excess = _excess_error(_add_covariance(settled, widest), screening, held_out_m)
    result = WandFit(
        rig=_add_covariance(settled, widest, excess).reframed(frame.rotation, frame.origin),
        length_m=length_m,
        lens_terms=terms,
        is_wand=clicks.is_wand,
        pixels=_in_all_rows(screening.clicks.pixels, useful, axis=1),
        swapped=_in_all_rows(screening.swapped, useful, axis=1),
        kept=_in_all_rows(screening.kept, useful, axis=1),
        residuals_px=_in_all_rows(measured.residuals_px, useful, axis=1),
        ends=_in_all_rows((measured.ends - frame.origin) @ frame.rotation.T, useful),
        lengths_m=_in_all_rows(measured.lengths_m, useful),
        held_out_lengths_m=_in_all_rows(held_out_m, useful),
        wrong_length=_in_all_rows(screening.wrong_length, useful),
        # From the widest fit, so that terms which were held still count as unknown.
        length_uncertainty=_length_uncertainty(rng, widest.adjustment, wands, length_m),
        alignment=frame.description,
        alignment_figures=frame.figures,
        noise_px=excess * screening.noise.wand_px,
        timing_terms=tuple(timed.terms if timed else ()),
        timing_sigmas=timed.sigmas if timed else None,
    )
    checks = (*check_fit(result), *check_geometry(result), *(timed.checks if timed else ()))
    result.warnings = (*record_checks(checks), *frame.warnings)
    result.rig = replace(result.rig, metadata={"fit": result.figures()})
    return result


def _refit_with_terms(
    widest: ScreenedFit, clicks: Clicks, expected: Sequence[Lens], terms: Sequence[str]
) -> ScreenedFit:
    free, screening = free_but_first_pose(expected, terms), widest.screening
    rig = reset_other_terms(widest.rig, expected, terms)
    rig = adjust(rig, widest.adjustment.points, screening.observations, free, expected).rig
    return screen_and_adjust(rig, clicks, free, expected, screening.noise)


def _add_covariance(settled: ScreenedFit, widest: ScreenedFit, excess: float = 1.0) -> Rig:
    screening, rig = settled.screening, settled.rig
    misses = rig.project(screening.measured.ends) - screening.cleaned.pixels
    covariance = geometry_covariance(widest.adjustment, settled.adjustment.free)
    covariance *= excess**2 * variance_inflation(misses[:, screening.kept_wands])
    ends = screening.measured.ends[screening.kept_wands]
    used = screening.kept[:, screening.kept_wands]
    return fix_gauge(rig, covariance, ends.reshape(-1, 3), used.reshape(len(rig), -1))


def _in_all_rows(values: NDArray[Any], useful: Mask, axis: int = 0) -> NDArray[Any]:
    shape = (*values.shape[:axis], len(useful), *values.shape[axis + 1 :])
    spread = np.full(shape, False if values.dtype == bool else np.nan)
    np.moveaxis(spread, axis, 0)[useful] = np.moveaxis(values, axis, 0)
    return spread


def _check_clicks(
    ends: Floats, background: Floats | None, length_m: float, reference: Reference | None
) -> Clicks:
    if ends.ndim != 4 or ends.shape[2:] != (2, 2) or len(ends) < 2:
        raise InputError(
            f"the wand's clicks have shape {ends.shape}.",
            "Give (cameras, rows, 2 ends, x and y), with two cameras or more.",
        )
    singles = ends[:, :0, 0] if background is None else background
    aligning = reference.pixels if reference else None
    for what, pixels in (("background", singles), ("alignment", aligning)):
        if pixels is not None and (pixels.ndim != 3 or pixels.shape[::2] != (len(ends), 2)):
            raise InputError(
                f"the {what} points have shape {pixels.shape}.",
                f"Give ({len(ends)} cameras, points, x and y), like the wand.",
            )
    if not is_seen(ends).any():
        raise InputError("there is not one click on the wand.", "Digitise both ends of the wand.")
    return Clicks.of(ends, singles, length_m)


def _plan_search(
    names: Sequence[str],
    lenses: Sequence[Lens] | None,
    sizes: Sequence[Size],
    fisheye: bool,
    lens_terms: Sequence[str] | None,
) -> Search:
    require_known_terms(lens_terms or ())
    terms = _ROUGH_TERMS if lens_terms is None else [t for t in _ROUGH_TERMS if t in lens_terms]
    factors: tuple[float, ...] = (1.0, 0.7, 1.4) if "focal" in terms else (1.0,)
    if lenses is None:
        require_focal(terms)
        lenses = [Lens.centered(s, max(s) * (0.5 if fisheye else 1.0), fisheye) for s in sizes]
        factors = (1.0, 0.65, 1.6) if fisheye else (1.0, 0.5, 2.0, 5.0)
    elif fisheye:
        lenses = [
            lens if lens.fisheye else replace(lens, fisheye=True, distortion=()) for lens in lenses
        ]
    # A wand cannot tell a world from its mirror image; the result is always right-handed.
    return Search(names, [lens.unmirrored() for lens in lenses], terms, factors)
