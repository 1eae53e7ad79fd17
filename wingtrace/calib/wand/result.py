"""A finished wand calibration, and the figures that describe it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wingtrace.calib import geometry
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.solving import timing_figures
from wingtrace.core.arrays import Floats, Mask, finite_median, finite_rms, is_seen


@dataclass(frozen=True, eq=False)
class WandCalibration:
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
    warnings: tuple[str, ...] = ()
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
        measurable: Mask = np.all(np.any(self.testable, axis=0), axis=1)
        return measurable

    @property
    def kept_wands(self) -> Mask:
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
        return [
            {
                "name": camera.name,
                "focal_px": camera.lens.focal_px[0],
                "clicks": int(kept.sum()),
                "rejected_clicks": int((testable & ~kept).sum()),
                "error_px": finite_rms(residuals[kept]),
                "median_miss_px": finite_median(residuals[testable]),
                "coverage": geometry.coverage(camera.lens, pixels[kept]),
            }
            | (timing if self.rig.is_timed else {})
            for camera, pixels, kept, testable, residuals, timing in zip(
                self.rig.cameras,
                self.pixels,
                self.kept,
                self.testable,
                self.residuals_px,
                timing_figures(self.rig, self.timing_sigmas),
                strict=True,
            )
        ]

    def summary(self) -> dict[str, Any]:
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
