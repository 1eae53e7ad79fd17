"""Paths of animals in, a better rig out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wingtrace.calib import geometry
from wingtrace.calib.bundle import parameters, selection
from wingtrace.calib.bundle.adjust import Adjustment
from wingtrace.calib.bundle.parameters import TIMING
from wingtrace.calib.refine.fitting import Misfit, Refitter, anchor_for, free_poses
from wingtrace.calib.refine.suspects import Verdict, found_again, free_for, moved_cameras
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing import solving
from wingtrace.calib.timing.resampling import at_common_frames
from wingtrace.calib.timing.solving import Moving, Timed
from wingtrace.calib.uncertainty.covariance import covariance_of, repeats_in, root_of, with_doubt
from wingtrace.core.arrays import Floats, Ints, is_seen, length_of, spread_evenly
from wingtrace.core.errors import InputError, listing
from wingtrace.core.views import Views

_ROWS, _TRIAL_ROWS, _LEAST_ROWS = 3000, 700, 40
_WORTHWHILE = 0.93  # of the noise, for more of the geometry to be fitted


@dataclass(frozen=True, eq=False)
class Refinement:
    rig: Rig
    points: Floats  # the animals that it rests on
    pixels: Floats  # (cameras, points, 2)
    warnings: tuple[str, ...]


def _moving(views: Views, common: Views, rows: Ints, rig: Rig) -> Moving:
    series = np.column_stack([common.series[rows], np.full(len(rows), -1)])
    return Moving(views, series, common.frames[rows], [camera.timing for camera in rig.cameras])


def _shared_rows(common: Views, rig: Rig) -> Ints:
    seen = is_seen(common.pixels)
    is_shared = seen.sum(axis=0) >= 2
    counts = zip(rig.names, seen[:, is_shared].sum(axis=1), strict=True)
    if few := [f"{name} ({count})" for name, count in counts if count < _LEAST_ROWS]:
        raise InputError(
            f"too few points of {listing(few)} match another camera's; {_LEAST_ROWS} are needed.",
            "Give a recording with more animals in the shared view. Check the order of the cameras "
            "and their offsets, which `wingtrace sync` finds.",
        )
    return np.flatnonzero(is_shared)


def _changes(old: Rig, new: Rig) -> Iterator[dict[str, float]]:
    turns = length_of(parameters.departures(new.packed, old.packed)[:, :3])
    for turn, shift in zip(turns, length_of(new.positions - old.positions), strict=True):
        yield {"turned_deg": float(np.degrees(turn)), "shifted": float(shift)}


def _doubts(
    rig: Rig, verdict: Verdict, cameras: list[dict[str, Any]], misfit: Misfit
) -> Iterator[str]:
    for own in (cameras[index] for index in verdict.moved):
        yield (
            f"{own['name']} has moved, or was wrong in the rig: it has been turned by "
            f"{own['turned_deg']:.2f} degrees and shifted by {own['shifted']:.3g}. Keep the old "
            "rig for what was filmed before."
        )
    if verdict.rivals:
        yield (
            f"{listing(rig.names[index] for index in verdict.rivals)} could have moved instead. "
            "If so, the axes are now turned and distances may be off; calibrate again if you can."
        )
    if len(rig) == 2 and max(own["turned_deg"] for own in cameras) > 0.05:
        yield (
            "with two cameras, a turn toward or away from the other can hardly be seen, and it "
            "changes every distance. Check a known length."
        )
    if misfit.noise_px > 0.005 * max(max(camera.lens.size) for camera in rig.cameras):
        yield (
            f"the views still disagree by {misfit.noise_px:.1f} px. Check that the rig is this "
            "recording's, and that no camera moved while it was filmed."
        )
    if cramped := [own["name"] for own in cameras if own["coverage"] < 0.04]:
        yield (
            f"the animals cover under 4% of the image in {listing(cramped)}, so the rig is better "
            "only where they were."
        )


def _widened(fit: Adjustment, refit: Refitter, timed: Timed) -> tuple[Adjustment, Adjustment, str]:
    """With every pose, and then every lens, fitted too if that helps; and the widest fit of all."""
    lenses = [camera.lens for camera in fit.rig.cameras]
    poses = refit.free | free_poses(len(lenses), range(len(lenses)))
    everything = parameters.free_parameters(lenses, selection.terms_of_lenses(lenses))
    noise_px, fitted, widest = refit.misfit(fit.rig).noise_px, "", fit
    for free, name in ((poses, "poses"), (everything, "poses and lenses")):
        for _ in range(2):
            widest, own_px = replace(refit, free=free)(widest.rig, timed.free)
        if own_px < _WORTHWHILE * noise_px:
            fit, noise_px, fitted = widest, own_px, name
    return fit, widest, fitted


def refine_rig(
    rig: Rig,
    views: Views,
    solve_timing: bool = True,
    progress: Callable[[str], None] = lambda _: None,
) -> Refinement:
    """`views` has the same animals in every camera, each in that camera's own frames.

    The old rig anchors the new, which so keeps its scale and axes.
    """
    common = at_common_frames(views, rig)
    shared = _shared_rows(common, rig)
    moving, few = (
        _moving(views, common, spread_evenly(shared, n), rig) for n in (_ROWS, _TRIAL_ROWS)
    )
    is_continuous = solve_timing and solving.is_continuous(views)
    progress("Looking for a camera that has moved")
    start, lost = found_again(rig, few.pixels(rig)[0][:, :, 0])
    verdict = moved_cameras(start, few, lost, is_continuous)

    progress("Adjusting")
    anchor, free = anchor_for(start, verdict.moved, lost), free_for(rig, verdict.moved, lost)
    refit = Refitter(moving, anchor, free)
    refit = replace(refit, repeats=repeats_in(refit.misfit(verdict.rig).misses))
    timed = solving.solve_timing(verdict.rig, moving, refit, is_continuous)
    fit, widest, fitted = _widened(timed.fit, refit, timed)
    if fitted and is_continuous:  # a poor geometry may have hidden the timing, or passed for it
        refit = replace(refit, free=fit.free & (np.arange(free.shape[1]) < TIMING))
        fit = (timed := solving.solve_timing(fit.rig, moving, refit)).fit
    refined = fit.rig
    if rig.doubt is not None:
        refined = with_doubt(refined, root_of(covariance_of(widest, widest.free)))

    pixels, before, after = (
        moving.pixels(refined)[0][:, :, 0],
        refit.misfit(rig),
        refit.misfit(refined),
    )
    timings = solving.timing_figures(refined, timed.sigmas)
    cameras = [
        {
            "name": camera.name,
            "moved": index in verdict.moved,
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
    doubts = tuple(_doubts(refined, verdict, cameras, after))
    summary = {
        "points": len(moving.frames),
        "moved": [rig.names[index] for index in sorted(verdict.moved)],
        "fitted": fitted or ("the cameras that moved" if verdict.moved else "none"),
        "timing_terms": timed.terms,
        "noise_before_px": before.noise_px,
        "noise_px": after.noise_px,
        "warnings": list(doubts),
        "cameras": cameras,
    }
    kept = {key: own for key, own in rig.metadata.items() if key != "source"}
    refined = replace(refined, metadata=kept | {"refined": summary})
    return Refinement(refined, after.result.points, pixels, doubts)
