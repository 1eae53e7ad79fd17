"""How far found landmarks lie from their labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wingtrace.core.arrays import Floats, is_seen, norm
from wingtrace.core.landmarks import LabelledImages


def measure_errors_px(labelled: LabelledImages, found: Floats) -> Floats:
    """Measure the (rows, landmarks) errors; NaN without a label.

    A method finds one animal in an image, so where several are labelled only the nearest counts.
    """
    errors = norm(found - labelled.points)
    means = np.nansum(errors, axis=1) / np.maximum(is_seen(labelled.points).sum(axis=1), 1)
    order = np.argsort(means, kind="stable")
    nearest = order[np.unique(np.asarray(labelled.names)[order], return_index=True)[1]]
    kept = np.full_like(errors, np.nan)
    kept[nearest] = errors[nearest]
    return kept


def summarize_errors(errors: Floats, near_px: float) -> dict[str, Any]:
    """Summarise errors. `pck`, the percentage of correct keypoints, is a share from 0 to 1."""
    known = errors[np.isfinite(errors)]
    if not known.size:
        figures = ("mean_px", "sd_px", "median_px", "mse", "pck")
        return {"labels": 0} | dict.fromkeys(figures, np.nan)
    return {
        "labels": int(known.size),
        "mean_px": float(known.mean()),
        "sd_px": float(known.std()),
        "median_px": float(np.median(known)),
        "mse": float(np.mean(known**2)),
        "pck": float(np.mean(known <= near_px)),
    }


def tabulate_reliability(
    errors: Floats, confidence: Floats, near_px: float, edges: Sequence[float] = (0.5, 0.9)
) -> list[dict[str, Any]]:
    """For each band of confidence, compare the mean stated confidence with the share of hits."""
    known = np.isfinite(errors)
    stated, right = confidence[known], errors[known] <= near_px
    bands, limits = np.digitize(stated, edges), (0.0, *edges, 1.0)
    return [
        {
            "from": limits[band],
            "to": limits[band + 1],
            "labels": int(in_band.sum()),
            "stated": float(stated[in_band].mean()),
            "right": float(right[in_band].mean()),
        }
        for band in range(len(edges) + 1)
        if (in_band := bands == band).any()
    ]
