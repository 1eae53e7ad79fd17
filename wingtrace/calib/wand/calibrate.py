"""Wand clicks in, a rig out.

Measures of a wand calibration that its own residual cannot flatter.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wingtrace.calib.alignment import Reference, find_frame
from wingtrace.calib.bundle import adjust as selection
from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.adjust import Adjustment, adjust
from wingtrace.calib.bundle.parameters import require_known_terms
from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig, default_names, per_camera, sizes_per_camera
from wingtrace.calib.timing.clock import timings_for
from wingtrace.calib.timing.resampling import at_common_frames
from wingtrace.calib.timing.solving import is_continuous
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.uncertainty import covariance_of, in_view, repeats_in, tied_to_points
from wingtrace.calib.wand import result as trust
from wingtrace.calib.wand.clicks import Clicks
from wingtrace.calib.wand.initialization import Search, first_rig
from wingtrace.calib.wand.result import WandCalibration
from wingtrace.calib.wand.screening import Settled, anchored, measure, settle
from wingtrace.calib.wand.timing import at_common_rows, steady_ends, timed_by_wand
from wingtrace.core.arrays import (
    Floats,
    Mask,
    finite_median,
    is_seen,
    length_of,
    principal_spreads,
    unit,
)
from wingtrace.core.errors import InputError, require_positive
from wingtrace.core.views import Views

FOLDS = 5
_PROBES, _DRAWS = 300, 40
_SMALL = 1e-3  # draws are shrunk by this, and their effect grown back, to stay linear

_ROUGH_TERMS = ("focal", "k1", "k2")
_ROWS_PER_PAIR = 100  # enough for a first rig; the adjustment then uses every row
_LEAST_TIMED = 30


def held_out_lengths(settled: Settled, expected: Sequence[Lens]) -> Floats:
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


def length_uncertainty(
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
        step[fit.free] = _SMALL * root @ rng.normal(size=len(root))
        cameras = parameters.stepped(fit.rig.packed, step, fit.pivot_depth)
        first, second = triangulate_linear(cameras, pixels).points.reshape(2, -1, 3)
        changes.append((length_of(second - first) / length_m - 1) / _SMALL)
    return finite_median(np.sqrt(np.mean(np.square(changes), axis=0)))


def calibrate_wand(
    wand: ArrayLike,
    length_m: float,
    lenses: Sequence[Lens] | None = None,
    *,
    size: tuple[int, int] | Sequence[tuple[int, int]] | None = None,
    fisheye: bool = False,
    background: ArrayLike | None = None,
    reference: Reference | None = None,
    lens_terms: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    offsets: Sequence[float] | None = None,
    rates: Sequence[float] | None = None,
    solve_timing: bool = True,
    seed: int = 0,
    progress: Callable[[str], None] = lambda _: None,
) -> WandCalibration:
    """Calibrate a rig from the (cameras, rows, 2 ends, 2) clicks on a wand, NaN where unseen.

    Give either `lenses`, a first guess for each camera, or only the image `size` (one, or one a
    camera). `background` is (cameras, points, 2). `reference` sets the origin and axes.
    `lens_terms` names the terms to fit; by default, those that the data supports.
    If the rows are frames, `offsets` are each camera's row for the common row 0, `rates` their
    frame rates, and `solve_timing` refines both and finds rolling shutters where it can.
    Raises InputError when the cameras are disconnected or no rig fits.
    """
    require_positive(length_m, "the wand's length")
    clicks = _checked_clicks(wand, background, length_m, reference)
    search = _search(len(clicks.pixels), lenses, size, fisheye, lens_terms, names)
    timings = timings_for(len(search.lenses), offsets or (), rates or ())
    ends, rng = clicks.pixels[:, clicks.is_wand], np.random.default_rng(seed)
    views = Views.of_grid(steady_ends(ends))
    if any(timings):
        unplaced = (
            Camera(name, lens, np.eye(3), np.zeros(3))
            for name, lens in zip(search.names, search.lenses, strict=True)
        )
        clicks = at_common_rows(clicks, views, Rig(tuple(unplaced)).timed(timings))
    useful = clicks.is_shared
    shared = clicks.rows(useful)

    progress("Placing the cameras")
    rig, noise = first_rig(rng, shared.rows(shared.sample(_ROWS_PER_PAIR)), search)
    progress("Adjusting and screening the clicks")
    expected, required = search.lenses, ["focal"] if lenses is None else []
    terms = selection.terms_of_lenses(expected) if lens_terms is None else tuple(lens_terms)
    free, timed = anchored(expected, terms), None
    settled = widest = settle(rig.timed(timings), shared, free, expected, noise)
    if solve_timing and is_continuous(views) and settled.screening.kept_wands.sum() > _LEAST_TIMED:
        progress("Solving the timing")
        if (timed := timed_by_wand(settled, clicks, views, free, expected)).terms:
            clicks = at_common_rows(clicks, views, timed.fit.rig)
            shared = clicks.rows(useful := clicks.is_shared)
            settled = widest = settle(
                timed.fit.rig, shared, free, expected, settled.screening.noise
            )
    trust.refuse_failure(settled.screening, rig.names, max(max(lens.size) for lens in expected))
    if lens_terms is None:
        terms = selection.supported_terms(widest.adjustment, expected, required)
        settled = _narrowed(widest, shared, expected, terms)

    progress("Cross-validating")
    screening, measured = settled.screening, settled.screening.measured
    wands = measured.ends[screening.kept_wands]
    limit_px = float(screening.noise.limits_px(np.array([True, False])).max())
    if reference and reference.kind == "throw":
        thrown = at_common_frames(Views.of_grid(reference.pixels[:, :, None]), settled.rig)
        reference = replace(reference, pixels=thrown.grid()[:, :, 0])
    frame = find_frame(settled.rig, reference, wands.mean(axis=(0, 1)), limit_px)
    result = WandCalibration(
        rig=_with_covariance(settled, widest).reframed(frame.rotation, frame.origin),
        length_m=length_m,
        lens_terms=terms,
        is_wand=clicks.is_wand,
        pixels=_in_all_rows(screening.clicks.pixels, useful, axis=1),
        swapped=_in_all_rows(screening.swapped, useful, axis=1),
        kept=_in_all_rows(screening.kept, useful, axis=1),
        residuals_px=_in_all_rows(measured.residuals_px, useful, axis=1),
        ends=_in_all_rows((measured.ends - frame.origin) @ frame.rotation.T, useful),
        lengths_m=_in_all_rows(measured.lengths_m, useful),
        held_out_lengths_m=_in_all_rows(held_out_lengths(settled, expected), useful),
        wrong_length=_in_all_rows(screening.wrong_length, useful),
        # From the widest fit, so that terms which were held still count as unknown.
        length_uncertainty=length_uncertainty(rng, widest.adjustment, wands, length_m),
        alignment=frame.description,
        alignment_figures=frame.figures,
        noise_px=screening.noise.wand_px,
        timing_terms=tuple(timed.terms if timed else ()),
        timing_sigmas=timed.sigmas if timed else None,
    )
    result = replace(result, warnings=(*trust.doubts(result), *frame.warnings))
    return replace(result, rig=replace(result.rig, metadata={"fit": result.summary()}))


def _narrowed(
    widest: Settled, clicks: Clicks, expected: Sequence[Lens], terms: Sequence[str]
) -> Settled:
    free, screening = anchored(expected, terms), widest.screening
    rig = selection.with_only(widest.rig, expected, terms)
    rig = adjust(rig, widest.adjustment.points, screening.observations, free, expected).rig
    return settle(rig, clicks, free, expected, screening.noise)


def _with_covariance(settled: Settled, widest: Settled) -> Rig:
    screening, rig = settled.screening, settled.rig
    misses = rig.project(screening.measured.ends) - screening.cleaned.pixels
    covariance = covariance_of(widest.adjustment, settled.adjustment.free)
    covariance *= repeats_in(misses[:, screening.kept_wands])
    ends, used = (
        screening.measured.ends[screening.kept_wands],
        screening.kept[:, screening.kept_wands],
    )
    return tied_to_points(rig, covariance, ends.reshape(-1, 3), used.reshape(len(rig), -1))


def _in_all_rows(values: NDArray[Any], useful: Mask, axis: int = 0) -> NDArray[Any]:
    shape = (*values.shape[:axis], len(useful), *values.shape[axis + 1 :])
    spread = np.full(shape, False if values.dtype == bool else np.nan)
    np.moveaxis(spread, axis, 0)[useful] = np.moveaxis(values, axis, 0)
    return spread


def _checked_clicks(
    wand: ArrayLike, background: ArrayLike | None, length_m: float, reference: Reference | None
) -> Clicks:
    ends = np.asarray(wand, dtype=np.float64)
    if ends.ndim != 4 or ends.shape[2:] != (2, 2) or len(ends) < 2:
        raise InputError(
            f"the wand's clicks have shape {ends.shape}.",
            "Give (cameras, rows, 2 ends, x and y), with two cameras or more.",
        )
    singles: Floats = np.asarray(
        ends[:, :0, 0] if background is None else background, dtype=np.float64
    )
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


def _search(
    cameras: int,
    lenses: Sequence[Lens] | None,
    size: tuple[int, int] | Sequence[tuple[int, int]] | None,
    fisheye: bool,
    lens_terms: Sequence[str] | None,
    names: Sequence[str] | None,
) -> Search:
    require_known_terms(lens_terms or ())
    terms = _ROUGH_TERMS if lens_terms is None else [t for t in _ROUGH_TERMS if t in lens_terms]
    factors: tuple[float, ...] = (1.0, 0.7, 1.4) if "focal" in terms else (1.0,)
    if lenses is None:
        if size is None:
            raise InputError("nothing is known of the lenses.", "Give --profile or --size.")
        if "focal" not in terms:
            raise InputError(
                "without a profile the focal length must be fitted.", "Add focal to --lens-terms."
            )
        sizes = sizes_per_camera(size, cameras)
        lenses = [Lens.centered(s, max(s) * (0.5 if fisheye else 1.0), fisheye) for s in sizes]
        factors = (1.0, 0.65, 1.6) if fisheye else (1.0, 0.5, 2.0, 5.0)
    elif fisheye:
        lenses = [
            lens if lens.fisheye else replace(lens, fisheye=True, distortion=()) for lens in lenses
        ]
    # A wand cannot tell a world from its mirror image; the result is always right-handed.
    lenses = per_camera([lens.unmirrored() for lens in lenses], cameras, "lenses in the profile")
    names = per_camera(names or default_names(cameras), cameras, "names")
    return Search(names, lenses, terms, factors)
