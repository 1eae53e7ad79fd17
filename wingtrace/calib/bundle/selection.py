"""Which lens terms the data can support."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from wingtrace.calib.bundle import parameters
from wingtrace.calib.bundle.adjust import Adjustment
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Mask

_NEEDS = {"k2": "k1", "k3": "k2", "k4": "k3"}
# Pixels are square and lenses centred nearly always, so these need stronger evidence: the cost of
# each such number, on the scale of chi-square.
_RARE_TERMS, _RARE_COST = ("aspect", "tangential"), 4.0
# The evidence rewards holding a well-measured number most, just where fitting it does least harm.
_MOST_GAIN = 3.0
_SURE_FOCAL = 0.02  # focusing changes the focal length, so it is fitted wherever it is this sure


def terms_of_lenses(lenses: Sequence[Lens]) -> tuple[str, ...]:
    """Every term that at least one of the lenses has."""
    return tuple(
        term
        for term in parameters.LENS_TERMS
        if parameters.free_parameters(lenses, [term])[:, parameters.POSE :].any()
    )


def _departures(rig: Rig, expected: Sequence[Lens]) -> Floats:
    guessed = np.array([lens.packed for lens in expected])
    return parameters.lens_parameters(rig.packed) - parameters.lens_parameters(guessed)


def supported_terms(
    full: Adjustment, expected: Sequence[Lens], required: Sequence[str]
) -> tuple[str, ...]:
    """The set of terms with the most Bayesian evidence, from one fit in which all were free.

    Holding a term at its expected value changes the evidence by the ratio of its posterior to
    its prior density there (Savage and Dickey), so no smaller model has to be fitted.
    """
    covariance, departures = full.covariance(), _departures(full.rig, expected)[full.free]
    prior_weights = parameters.prior_weights(expected)[full.free]
    terms = terms_of_lenses(expected)

    def columns(names: Sequence[str]) -> Mask:
        chosen = parameters.free_parameters(expected, names)
        chosen[:, : parameters.POSE] = False
        return chosen[full.free]

    if np.diag(covariance)[columns(["focal"])].max() < _SURE_FOCAL**2:
        required = [*required, "focal"]

    def penalty(fitted: Sequence[str]) -> float:
        held = columns([term for term in terms if term not in fitted])
        rare = _RARE_COST * columns([term for term in fitted if term in _RARE_TERMS]).sum()
        weights = prior_weights[held]
        spread = covariance[np.ix_(held, held)] * np.outer(weights, weights)
        off = departures[held] * weights
        simplicity = np.log(np.maximum(np.linalg.eigvalsh(spread), np.exp(-_MOST_GAIN))).sum()
        return float(off @ np.linalg.solve(spread, off) + simplicity + rare)

    choices = (
        choice
        for count in range(len(terms) + 1)
        for choice in combinations(terms, count)
        if set(required) <= set(choice) and all(_NEEDS.get(term, term) in choice for term in choice)
    )
    return min(choices, key=penalty)


def with_only(rig: Rig, expected: Sequence[Lens], terms: Sequence[str]) -> Rig:
    """The rig with every other lens term back at its expected value."""
    held = ~parameters.free_parameters(expected, terms)
    step = np.where(held, -_departures(rig, expected), 0.0)
    ratios = [parameters.FOCAL, parameters.ASPECT]
    step[:, ratios] = np.expm1(step[:, ratios])
    packed = parameters.stepped(rig.packed, step, np.zeros(len(rig)))
    return replace(rig, cameras=tuple(map(parameters.unpacked, rig.cameras, packed)))
