"""How often a wand calibration of a hard simulated rig converges, and what it says if not."""

import sys

import numpy as np
from common import print_table

import wingtrace
from wingtrace.simulate.wands import random_session

CONVERGED = 0.01  # error in distances across the volume, against the truth


def outcome(seed, profile):
    session = random_session(seed)
    try:
        result = wingtrace.calibrate_wand(
            session.wand,
            session.length_m,
            session.profile if profile else None,
            size=session.profile[0].size,
            background=session.background,
        )
    except wingtrace.InputError:
        return np.inf, True
    return session.shape_error(result.rig), bool(result.warnings)


def row(profile, count):
    errors, spoke = map(
        np.array, zip(*(outcome(seed, profile) for seed in range(count)), strict=True)
    )
    failed = errors > CONVERGED
    return (
        "focal lengths 30% off" if profile else "image size alone",
        f"{np.sum(~failed)} of {count}",
        np.sum(failed & spoke),
        np.sum(failed & ~spoke),
        f"{np.median(errors):.3%}",
        f"{errors[~failed].max():.2%}",
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    header = (
        "Start",
        "Converged",
        "Failed and said so",
        "Failed silently",
        "Median error",
        "Worst",
    )
    print_table(header, (row(profile, count) for profile in (True, False)))
