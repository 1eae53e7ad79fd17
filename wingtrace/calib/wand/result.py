"""A finished wand calibration, its figures, and the reasons to refuse it or to warn of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wingtrace.calib import geometry
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.solving import timing_figures
from wingtrace.calib.wand.screening import MIN_WANDS, Screening
from wingtrace.core.arrays import (
    Floats,
    Mask,
    finite_median,
    finite_rms,
    is_seen,
    principal_spreads,
    unit,
)
from wingtrace.core.checks import Check, check
from wingtrace.core.errors import InputError, listing

_USUAL_CAUSES = (
    "Check that the cameras are synchronised and did not move, and that the columns hold end 1 "
    "in every camera and then end 2. For very wide lenses give `fisheye=True`."
)


@dataclass(eq=False)
class WandFit:
    """The rig and the verdict on every row: the wand's rows first, then the background's.

    A background point is the first end of its row. Lengths are those that triangulation gives
    without knowing the true one, as it will for an animal.
    """

    rig: Rig
    length_m: float
    lens_terms: tuple[str, ...]
    is_wand: Mask  # (rows,)
    pixels: Floats  # (cameras, rows, 2, 2), with swapped ends put right
    swapped: Mask  # (cameras, rows)
    kept: Mask  # (cameras, rows, 2)
    residuals_px: Floats  # (cameras, rows, 2)
    ends: Floats  # (rows, 2, 3)
    lengths_m: Floats  # (rows,)
    held_out_lengths_m: Floats  # (rows,)
    wrong_length: Mask  # (rows,)
    length_uncertainty: float
    alignment: str
    alignment_figures: dict[str, float]
    warnings: Sequence[str] = ()
    noise_px: float = 1.0  # in one coordinate of a click
    timing_terms: tuple[str, ...] = ()
    timing_sigmas: Floats | None = None

    @property
    def testable(self) -> Mask:
        """(cameras, rows, 2) clicks that another camera can confirm or contradict."""
        seen = is_seen(self.pixels)
        testable: Mask = seen & (seen.sum(axis=0) >= 2)
        return testable

    @property
    def measurable_wands(self) -> Mask:
        """(rows,): where two cameras see each end."""
        measurable: Mask = np.all(np.any(self.testable, axis=0), axis=1)
        return measurable

    @property
    def kept_wands(self) -> Mask:
        """(rows,): where both ends were used."""
        kept: Mask = np.all(np.any(self.kept, axis=0), axis=1)
        return kept

    @property
    def wand_score(self) -> float:
        """easyWand's score: the kept lengths' standard deviation, in percent of their mean."""
        lengths = self.lengths_m[self.kept_wands]
        return float(100 * lengths.std(ddof=1) / lengths.mean()) if len(lengths) > 1 else np.inf

    @property
    def held_out_error(self) -> float:
        """Root mean square error of the cross-validated lengths, in percent."""
        return 100 * finite_rms(self.held_out_lengths_m / self.length_m - 1)

    @property
    def ray_angle_deg(self) -> float:
        used = self.kept.reshape(len(self.rig), -1)
        return geometry.typical_ray_angle_deg(self.rig, self.ends.reshape(-1, 3), used)

    def camera_figures(self) -> list[dict[str, Any]]:
        """What the summary says of each camera."""
        timings, testable = timing_figures(self.rig, self.timing_sigmas), self.testable
        return [
            {
                "name": camera.name,
                "focal_px": camera.lens.focal_px[0],
                "clicks": int(kept.sum()),
                "rejected_clicks": int((testable[index] & ~kept).sum()),
                "error_px": finite_rms(self.residuals_px[index][kept]),
                "median_miss_px": finite_median(self.residuals_px[index][testable[index]]),
                "coverage": geometry.coverage(camera.lens, self.pixels[index][kept]),
            }
            | (timings[index] if self.rig.is_timed else {})
            for index, (camera, kept) in enumerate(zip(self.rig.cameras, self.kept, strict=True))
        ]

    def figures(self) -> dict[str, Any]:
        """What rig.toml records of the fit."""
        return {
            "method": "wand",
            "wand_length_m": self.length_m,
            "wand_pairs": int(self.measurable_wands.sum()),
            "wand_pairs_kept": int(self.kept_wands.sum()),
            "wand_score_percent": self.wand_score,
            "held_out_error_percent": self.held_out_error,
            "length_uncertainty_percent": 100 * self.length_uncertainty,
            "error_px": finite_rms(self.residuals_px[self.kept]),
            "noise_px": self.noise_px,
            "timing_terms": list(self.timing_terms),
            "ray_angle_deg": self.ray_angle_deg,
            "lens_terms": list(self.lens_terms),
            "alignment": self.alignment,
            **self.alignment_figures,
            "warnings": list(self.warnings),
            "cameras": self.camera_figures(),
        }

    def corrections(self) -> list[dict[str, Any]]:
        """Every row that was changed or left out. Rows count from 1 in their own file."""
        dropped, names = self.testable & ~self.kept, np.array(self.rig.names)
        touched = dropped.any(axis=(0, 2)) | self.swapped.any(axis=0)
        listed = []
        for row in np.flatnonzero(touched):
            wand, reasons = self.is_wand[row], []
            if self.swapped[:, row].any():
                reasons.append(f"ends swapped in {', '.join(names[self.swapped[:, row]])}")
            if self.wrong_length[row]:
                reasons.append(f"length {self.lengths_m[row]:.4g} m")
            else:
                for camera, end in zip(*np.nonzero(dropped[:, row]), strict=True):
                    miss = self.residuals_px[camera, row, end]
                    how = f"off by {miss:.1f} px" if np.isfinite(miss) else "meets no other ray"
                    reasons.append(f"{names[camera]}{f' end {end + 1}' if wand else ''} {how}")
            survives = self.kept_wands[row] if wand else self.kept[:, row].any()
            listed.append(
                {
                    "points": "wand" if wand else "background",
                    "row": int(row + 1 - (0 if wand else self.is_wand.sum())),
                    "action": "mended" if survives else "rejected",
                    "reason": "; ".join(reasons),
                }
            )
        return listed


def refuse_failure(screening: Screening, names: tuple[str, ...], image_px: float) -> None:
    """Raise an InputError unless the fit explains most of the clicks."""
    lengths = screening.measured.lengths_m[screening.kept_wands]
    measurable = int(screening.clicks.measurable.sum())
    scatter = finite_median(np.abs(lengths / screening.clicks.length_m - 1))
    clicks = screening.kept.sum(axis=(1, 2))
    if len(lengths) < max(MIN_WANDS - 2, measurable / 3):
        cause = f"only {len(lengths)} of {measurable} wand positions fit the best rig found"
    elif lost := [name for name, count in zip(names, clicks, strict=True) if count < MIN_WANDS]:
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


def check_fit(result: WandFit) -> Iterator[Check]:
    kept, measurable = int(result.kept_wands.sum()), int(result.measurable_wands.sum())
    worst = max(result.wand_score, result.held_out_error)
    rough = (
        f"the wand's length is measured only to {worst:.1f}%; a good calibration reaches "
        "about 1%. Other lengths will be no better."
    )
    yield check("error of the wand's length", worst / 100, rough, most=0.02, unit="%")
    rejected = f"{measurable - kept} of {measurable} wand positions were rejected. {_USUAL_CAUSES}"
    yield check("wand positions kept", kept / measurable, rejected, least=0.7, unit="%")
    few = f"only {kept} wand positions support the rig. Digitise 30 or more."
    yield check("wand positions", kept, few, least=15)
    cameras = result.camera_figures()
    sizes = [max(camera.lens.size) for camera in result.rig.cameras]
    usual = np.median([c["median_miss_px"] / size for c, size in zip(cameras, sizes, strict=True)])
    for camera, size in zip(cameras, sizes, strict=True):
        name, miss_px, lost = camera["name"], camera["median_miss_px"], camera["rejected_clicks"]
        missing = (
            f"{name} misses by {miss_px:.1f} px in a typical row. "
            "It may be out of step with the others, have moved, or need `fisheye=True`."
        )
        most_px = size * float(np.clip(3 * usual, 0.001, 0.003))
        yield (miss := check("typical miss", miss_px, missing, most=most_px, unit="px", of=name))
        if miss.passed:
            moved = (
                f"{lost} clicks of {name} were rejected and only {camera['clicks']} kept. "
                "It may have moved during the recording."
            )
            share = lost / (lost + camera["clicks"])
            yield check("clicks rejected", share, moved, most=0.375, unit="%", of=name)
    odd = (
        f"the wand is given as {result.length_m:g} m long. "
        "`length_m` is in metres, unless you give `unit`."
    )
    yield check("length of the wand", result.length_m, odd, least=0.002, most=10, unit="m")


def check_geometry(result: WandFit) -> Iterator[Check]:
    yield geometry.check_ray_angle(result.ray_angle_deg)
    wands = result.ends[result.kept_wands]
    directions = unit(wands[:, 1] - wands[:, 0])
    turning = principal_spreads(np.concatenate([directions, -directions]))
    unturned = (
        f"the wand always points {'the same way' if turning[1] < 0.1 else 'within one plane'}, "
        "so lengths in other directions are unchecked. Turn it every way."
    )
    yield check("spread of the wand's directions", turning[2], unturned, least=0.06)
    depths, coverages, folds = {}, {}, {}
    for camera, kept, figures in zip(
        result.rig.cameras, result.kept, result.camera_figures(), strict=True
    ):
        widest, wide, thin = principal_spreads(result.ends[kept])
        # Points along one line have no depth, however round their cloud is across it.
        depths[camera.name] = thin / wide if wide > 0.03 * widest else 0.0
        coverages[camera.name] = figures["coverage"]
        if not camera.lens.fisheye:
            folds[camera.name] = geometry.share_without_rays(camera.lens)
    flat = (
        "the points seen by {} lie nearly in one plane, so the rig is unchecked "
        "away from it. Move the wand through the whole depth of the flight volume."
    )
    yield from geometry.check_shares("depth of the points", depths, flat, least=0.08)
    cramped = (
        "the clicks cover under 4% of the image in {}, and the lens is "
        "unchecked elsewhere. Spread the wand or background points over the image."
    )
    yield from geometry.check_shares("image covered", coverages, cramped, least=0.04)
    folded = (
        "the lens model of {} does not reach the image's corners, and points "
        "there cannot be used. Add clicks near the corners, or try `fisheye=True`."
    )
    yield from geometry.check_shares("image beyond the lens model", folds, folded, most=0.02)
    unsure = np.nan_to_num(result.length_uncertainty, nan=np.inf)
    loose = (
        f"the clicks leave the rig poorly determined: lengths near the wand's path could be "
        f"{unsure:.0%} off, however small the residual. Use more wand "
        "positions, at more depths and angles."
    )
    yield check("uncertainty of the rig", unsure, loose, most=0.02, unit="%")
