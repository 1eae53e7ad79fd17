"""Measures of a wand calibration that its own residual cannot flatter."""

from collections.abc import Sequence

import numpy as np

from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.adjust import Adjustment, adjust
from wingtrace.calib.lens import Lens
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.uncertainty.points import in_view
from wingtrace.calib.wand.screening import measure
from wingtrace.calib.wand.settling import Settled
from wingtrace.core.arrays import Floats, finite_median, length_of, principal_spreads, unit

FOLDS = 5
_PROBES, _DRAWS = 300, 40
_SMALL = 1e-3  # draws are shrunk by this, and their effect grown back, to stay linear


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
