"""Reasons to refuse a wand calibration, or to doubt it although its residual is small."""

from collections.abc import Iterator

import numpy as np

from wingtrace.calib import geometry
from wingtrace.calib.wand.overlap import LEAST_WANDS
from wingtrace.calib.wand.result import WandCalibration
from wingtrace.calib.wand.screening import Screening
from wingtrace.core.arrays import finite_median, principal_spreads, unit
from wingtrace.core.errors import InputError, listing

_USUAL_CAUSES = (
    "Check that the cameras are synchronised and did not move, and that the columns hold end 1 "
    "in every camera and then end 2. For very wide lenses give --fisheye."
)


def refuse_failure(screening: Screening, names: tuple[str, ...], image_px: float) -> None:
    """Raise an InputError unless the fit explains most of the clicks."""
    lengths = screening.measured.lengths_m[screening.kept_wands]
    measurable = int(screening.clicks.measurable.sum())
    scatter = finite_median(np.abs(lengths / screening.clicks.length_m - 1))
    clicks = screening.kept.sum(axis=(1, 2))
    if len(lengths) < max(LEAST_WANDS - 2, measurable / 3):
        cause = f"only {len(lengths)} of {measurable} wand positions fit the best rig found"
    elif lost := [name for name, count in zip(names, clicks, strict=True) if count < LEAST_WANDS]:
        cause = f"hardly any click of {listing(lost)} agrees with the other cameras"
    elif scatter > 0.1:
        cause = (
            f"the wand's length comes out {scatter:.0%} wrong in a typical row, so depth is not "
            "fixed: the cameras may be too close together, or the clicks may not match"
        )
    elif screening.noise.wand_px > 0.015 * image_px:
        cause = f"the views still disagree by {screening.noise.wand_px:.0f} px in a typical row"
    else:
        return
    raise InputError(f"the calibration failed: {cause}.", _USUAL_CAUSES)


def _fit_doubts(result: WandCalibration) -> Iterator[str]:
    kept, measurable = int(result.kept_wands.sum()), int(result.measurable_wands.sum())
    worst = max(result.wand_score, result.held_out_error)
    if worst > 2:
        yield (
            f"the wand's length is measured only to {worst:.1f}%; a good calibration reaches "
            "about 1%. Other lengths will be no better."
        )
    if kept < 0.7 * measurable:
        yield f"{measurable - kept} of {measurable} wand positions were rejected. {_USUAL_CAUSES}"
    if kept < 15:
        yield f"only {kept} wand positions support the rig. Digitise 30 or more."
    cameras = result.camera_figures()
    misses = [
        c["median_miss_px"] / max(v.lens.size)
        for c, v in zip(cameras, result.rig.cameras, strict=True)
    ]
    for camera, miss in zip(cameras, misses, strict=True):
        if miss > 0.003 or miss > max(3 * np.median(misses), 0.001):
            yield (
                f"{camera['name']} misses by {camera['median_miss_px']:.1f} px in a typical row. "
                "It may be out of step with the others, have moved, or need --fisheye."
            )
        elif camera["rejected_clicks"] > 0.6 * camera["clicks"]:
            yield (
                f"{camera['rejected_clicks']} clicks of {camera['name']} were rejected and only "
                f"{camera['clicks']} kept. It may have moved during the recording."
            )
    if not 0.002 <= result.length_m <= 10:
        yield f"the wand is given as {result.length_m:g} m long. --length is in metres."


def _geometry_doubts(result: WandCalibration) -> Iterator[str]:
    if result.ray_angle_deg < geometry.LEAST_ANGLE_DEG:
        yield geometry.narrow_angle_warning(result.ray_angle_deg)
    wands = result.ends[result.kept_wands]
    directions = unit(wands[:, 1] - wands[:, 0])
    turning = principal_spreads(np.concatenate([directions, -directions]))
    if turning[2] < 0.06:
        yield (
            f"the wand always points {'the same way' if turning[1] < 0.1 else 'within one plane'}, "
            "so lengths in other directions are unchecked. Turn it every way."
        )
    flat, cramped, folded = [], [], []
    for camera, kept, figures in zip(
        result.rig.cameras, result.kept, result.camera_figures(), strict=True
    ):
        widest, wide, thin = principal_spreads(result.ends[kept])
        if thin < 0.08 * wide or wide < 0.03 * widest:
            flat.append(camera.name)
        if figures["coverage"] < 0.04:
            cramped.append(camera.name)
        if not camera.lens.fisheye and geometry.share_without_rays(camera.lens) > 0.02:
            folded.append(camera.name)
    if flat:
        yield (
            f"the points seen by {listing(flat)} lie nearly in one plane, so the rig is unchecked "
            "away from it. Move the wand through the whole depth of the flight volume."
        )
    if cramped:
        yield (
            f"the clicks cover under 4% of the image in {listing(cramped)}, and the lens is "
            "unchecked elsewhere. Spread the wand or background points over the image."
        )
    if folded:
        yield (
            f"the lens model of {listing(folded)} does not reach the image's corners, and points "
            "there cannot be used. Add clicks near the corners, or try --fisheye."
        )
    if not result.length_uncertainty < 0.02:
        yield (
            f"the clicks leave the rig poorly determined: lengths near the wand's path could be "
            f"{result.length_uncertainty:.0%} off, however small the residual. Use more wand "
            "positions, at more depths and angles."
        )


def doubts(result: WandCalibration) -> tuple[str, ...]:
    return (*_fit_doubts(result), *_geometry_doubts(result))
