"""How far found landmarks lie from their labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wingtrace.core.arrays import Floats, is_seen, length_of
from wingtrace.core.landmarks import Labelled


def errors_px(labelled: Labelled, found: Floats) -> Floats:
    """(rows, landmarks); NaN without a label.

    A method finds one animal in an image, so where several are labelled only the nearest counts.
    """
    errors = length_of(found - labelled.points)
    means = np.nansum(errors, axis=1) / np.maximum(is_seen(labelled.points).sum(axis=1), 1)
    order = np.argsort(means, kind="stable")
    nearest = order[np.unique(np.asarray(labelled.names)[order], return_index=True)[1]]
    kept = np.full_like(errors, np.nan)
    kept[nearest] = errors[nearest]
    return kept


def statistics(errors: Floats, near_px: float) -> dict[str, Any]:
    """`pck` is the share of errors within `near_px`."""
    known = errors[np.isfinite(errors)]
    if not known.size:
        return {"labels": 0} | dict.fromkeys(
            ("mean_px", "sd_px", "median_px", "mse", "pck"), np.nan
        )
    return {
        "labels": int(known.size),
        "mean_px": float(known.mean()),
        "sd_px": float(known.std()),
        "median_px": float(np.median(known)),
        "mse": float(np.mean(known**2)),
        "pck": float(np.mean(known <= near_px)),
    }


def reliability(
    errors: Floats, confidence: Floats, near_px: float, edges: Sequence[float] = (0.5, 0.9)
) -> list[dict[str, Any]]:
    """For each band of confidence: how often the method said it was right, and how often it was."""
    known = np.isfinite(errors)
    stated, right = confidence[known], errors[known] <= near_px
    bands, limits = np.digitize(stated, edges), (0.0, *edges, 1.0)
    return [
        {
            "from": limits[band],
            "to": limits[band + 1],
            "labels": int(own.sum()),
            "stated": float(stated[own].mean()),
            "right": float(right[own].mean()),
        }
        for band in range(len(edges) + 1)
        if (own := bands == band).any()
    ]
