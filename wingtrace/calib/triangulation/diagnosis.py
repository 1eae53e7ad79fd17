"""How well the views agree, and what explains it when they do not. All judged on a sample."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np

from wingtrace.calib import geometry
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.triangulation.result import TriangulatedPoints, estimate_noise_px
from wingtrace.calib.triangulation.robust import triangulate_robust
from wingtrace.core.arrays import Floats, finite_median, is_seen, norm, sample_evenly
from wingtrace.core.checks import Check, check
from wingtrace.core.errors import listing

_LIMIT_SIGMAS = 5.0  # how far a view may miss; wide, because real detections have long tails
_MIN_LIMIT_PX = 3.0  # a view that close is kept, however exact the others are
_DEFAULT_LIMIT_PX = 10.0  # if the noise cannot be measured
_MIN_POINTS = 10  # to judge a camera, or a pair of them
_PAIR_POINTS = 250  # the sample of each pair
_MAX_NOISE_SHARE = 0.005  # of the image's longer side; with more noise the result is not trusted
_SUSPICIOUS_PX = 2.0  # noise above which other origins and orders of the cameras are tried
_WARN_SHARE = 0.35  # of the points: a camera that is outvoted in more is named
_DROP_SHARE = 0.7  # and one that is outvoted in more than this is left out
_PATTERN_PX, _PATTERN_SHARE = 0.3, 0.1  # of a camera's misses, and of their squares
DISAGREEMENT_ADVICE = (
    "Check that the rig is this recording's, that the videos are in step and not cropped (`crop`), "
    "and that each track is the same animal in every view."
)


@dataclass(frozen=True)
class Diagnosis:
    """`limit_px` is how far a view may miss; the `unusable` cameras nearly always miss by more."""

    limit_px: float
    unusable: tuple[int, ...]
    findings: tuple[Check | str, ...]
    has_pattern: bool = False  # whether some camera's misses depend on their place


def _lower_median(values: list[float]) -> float:
    return sorted(values)[(len(values) - 1) // 2] if values else np.nan


def _typical_noise_px(result: TriangulatedPoints, shared: Floats) -> float:
    """The median noise. Views whose rays meet nowhere count as infinitely noisy."""
    noise = np.nan_to_num(estimate_noise_px(result), nan=np.inf)[is_seen(shared).sum(axis=0) >= 2]
    return float(np.sort(noise)[len(noise) // 2]) if len(noise) else np.nan


def _pairwise_noise_px(rig: Rig, pixels: Floats) -> Floats:
    """Each camera's noise, measured in pairs so that one wrong camera does not raise all."""
    seen = is_seen(pixels)
    partners: list[list[float]] = [[] for _ in rig.cameras]
    for pair in map(list, combinations(range(len(rig)), 2)):
        shared = pixels[pair][:, seen[pair].all(axis=0)]
        if shared.shape[1] >= _MIN_POINTS:
            shared = shared[:, sample_evenly(np.arange(shared.shape[1]), _PAIR_POINTS)]
            noise_px = _typical_noise_px(triangulate_linear(rig.packed[pair], shared), shared)
            for camera in pair:
                partners[camera].append(noise_px)
    return np.array([_lower_median(noises) for noises in partners])


def _typical_noise_and_limit_px(rig: Rig, pixels: Floats) -> tuple[float, float]:
    noises_px = _pairwise_noise_px(rig, pixels)
    pair_px = _lower_median(noises_px[~np.isnan(noises_px)].tolist())
    if not np.isfinite(pair_px):
        return pair_px, _DEFAULT_LIMIT_PX
    # Pairs are blind to errors along the epipolar line, so all sound views get a say together.
    sound = np.where((noises_px > 3 * pair_px)[:, None, None], np.nan, pixels)
    generous = triangulate_robust(
        rig.packed, sound, max(2 * _LIMIT_SIGMAS * pair_px, _MIN_LIMIT_PX)
    )
    noise_px = float(np.nan_to_num(finite_median(estimate_noise_px(generous)), nan=pair_px))
    return noise_px, max(_LIMIT_SIGMAS * noise_px, _MIN_LIMIT_PX)


def _other_readings(rig: Rig, pixels: Floats) -> Iterator[tuple[Floats, str]]:
    flipped = pixels.copy()
    flipped[..., 1] = np.array([[view.lens.size[1] - 1] for view in rig.cameras]) - pixels[..., 1]
    yield (
        flipped,
        "flipping y: the points and the rig have different pixel origins. DLTdv 5-7 and Argus "
        "count from the bottom left; say which file does with `origin` or `rig_origin`",
    )
    orders = list(permutations(range(len(rig))))[1:] if len(rig) <= 4 else []
    for first, second in combinations(range(len(rig) if 4 < len(rig) <= 10 else 0), 2):
        swap = {first: second, second: first}
        orders.append(tuple(swap.get(index, index) for index in range(len(rig))))
    for order in orders:
        names = ",".join(rig.names[index] for index in np.argsort(order))
        yield (
            pixels[list(order)],
            f"taking the views to be {names}: the cameras are in the wrong order",
        )


def _disagreement(noise_px: float) -> str:
    if np.isfinite(noise_px):
        return f"the views disagree by {noise_px:.1f} px in a typical point"
    return "the rays of a typical point do not meet in front of the cameras"


def explain_misreading(rig: Rig, pixels: Floats) -> str | None:
    def noise_px(sample: Floats) -> float:
        return _typical_noise_px(triangulate_linear(rig.packed, sample), sample)

    if pixels.shape[1] < 5 or not (now_px := noise_px(pixels)) > _SUSPICIOUS_PX:
        return None
    readings = [(noise_px(other), why) for other, why in _other_readings(rig, pixels)]
    best_px, why = min(readings, key=lambda reading: reading[0])
    if not best_px < min(now_px / 3, 0.01 * geometry.longest_side_px(rig)):
        return None
    return (
        f"{_disagreement(now_px)}, but only {best_px:.1f} px remain after {why}. "
        "Do not use this result."
    )


def _outvoted_cameras(
    rig: Rig, pixels: Floats, result: TriangulatedPoints, limit_px: float
) -> Iterator[tuple[int, float, float]]:
    """Each camera, the share of agreed points that it is left out of, and its miss in those."""
    seen = is_seen(pixels)
    judged = seen & (seen.sum(axis=0) >= 3) & (result.error_px <= limit_px)
    misses = np.nan_to_num(rig.residuals_px(result.points, pixels), nan=np.inf)
    for camera, rows in enumerate(judged):
        if rows.sum() >= _MIN_POINTS and (dropped := rows & ~result.used[camera]).any():
            yield camera, dropped.sum() / rows.sum(), float(np.median(misses[camera, dropped]))


def _duplicate_warnings(rig: Rig) -> Iterator[str]:
    apart = norm(rig.positions[:, None] - rig.positions)
    for first, second in zip(*np.nonzero(np.triu(apart <= 1e-6 * apart.max(), 1)), strict=True):
        yield (
            f"{rig.names[first]} and {rig.names[second]} stand in exactly the same place in this "
            "rig; one is probably a copy of the other."
        )


def _has_pattern(rig: Rig, pixels: Floats, points: Floats, limit_px: float) -> bool:
    for camera, own in zip(rig.cameras, pixels, strict=True):
        misses = own - camera.project(points)
        if (rows := norm(misses) < limit_px).sum() >= 4 * _MIN_POINTS:
            places = np.column_stack([own[rows], np.ones(rows.sum())])
            pattern = np.mean(norm(places @ np.linalg.lstsq(places, misses[rows])[0]) ** 2)
            if pattern > max(_PATTERN_PX**2, _PATTERN_SHARE * np.mean(norm(misses[rows]) ** 2)):
                return True
    return False


def _check_outvoting(name: str, share: float, miss_px: float, robust: bool) -> Check:
    action = "is left out altogether" if share > _DROP_SHARE else "is left out of those"
    action = action if robust else 'spoils them; `method="robust"` leaves it out'
    by = f", typically by {miss_px:.0f} px" if np.isfinite(miss_px) else ""
    warning = (
        f"{name} disagrees with the other cameras in {share:.0%} of the points{by}, and {action}. "
        "It may have moved, be out of step, or be wrong in the rig; `calibrate refine` mends that."
    )
    return check("points outvoted", share, warning, most=_WARN_SHARE, unit="%", of=name)


def diagnose(rig: Rig, pixels: Floats, limit_px: float | None, robust: bool) -> Diagnosis:
    """Judge a (cameras, points, 2) sample, in which every point is seen twice or more."""
    findings: list[Check | str] = list(_duplicate_warnings(rig))
    noise_px, automatic_px = _typical_noise_and_limit_px(rig, pixels)
    if explanation := explain_misreading(rig, pixels):
        return Diagnosis(limit_px or automatic_px, (), (*findings, explanation))
    warning = f"{_disagreement(noise_px)}, so the result cannot be trusted. {DISAGREEMENT_ADVICE}"
    most_px = _MAX_NOISE_SHARE * geometry.longest_side_px(rig)
    findings.append(check("disagreement of the views", noise_px, warning, most=most_px, unit="px"))
    result = triangulate_robust(rig.packed, pixels, automatic_px)
    outvoted = list(_outvoted_cameras(rig, pixels, result, automatic_px))
    often = [rig.names[camera] for camera, share, _ in outvoted if share > _WARN_SHARE]
    if 2 * len(often) > len(rig):
        findings.append(
            f"{listing(often)} often disagree. Check the calibration and the synchronisation."
        )
        outvoted = []
    findings += [_check_outvoting(rig.names[c], share, px, robust) for c, share, px in outvoted]
    unusable = tuple(camera for camera, share, _ in outvoted if robust and share > _DROP_SHARE)
    angle_deg = geometry.typical_ray_angle_deg(rig, result.points, result.used)
    findings.append(geometry.check_ray_angle(angle_deg))
    has_pattern = _has_pattern(rig, pixels, result.points, 4 * automatic_px)
    return Diagnosis(limit_px or automatic_px, unusable, tuple(findings), has_pattern)
