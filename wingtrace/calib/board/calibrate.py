"""Calibrating lenses, or lenses and rig, from a board's corners."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from wingtrace.calib import geometry
from wingtrace.calib.alignment import find_frame
from wingtrace.calib.board.detection import Pattern
from wingtrace.calib.board.initialization import (
    MIN_FRAMES,
    BoardAdjustment,
    adjust_boards,
    fit_rough_lens,
    guess_lens,
    place_cameras,
    single_camera_rig,
    solve_board_poses,
)
from wingtrace.calib.bundle import adjust
from wingtrace.calib.bundle.parameters import (
    FOCAL,
    free_but_first_pose,
    require_focal,
    require_known_terms,
)
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig, Size
from wingtrace.calib.uncertainty import fix_gauge, geometry_covariance, variance_inflation
from wingtrace.core.arrays import Floats, finite_median, finite_rms, is_seen
from wingtrace.core.checks import Check, check, record_checks
from wingtrace.core.errors import InputError, listing

# A warning is given for a focal length with a larger relative error, or from fewer frames.
_MAX_FOCAL_SIGMA = 0.02
_FEW_FRAMES = 5  # a lens that rests on fewer views of the board draws a warning


@dataclass(eq=False)
class BoardFit:
    """A rig, and the corners that it was fitted to."""

    rig: Rig
    points: Floats  # (rows, corners, 3); empty for lenses alone
    pixels: Floats  # (cameras, rows, corners, 2): those that were kept
    warnings: Sequence[str]
    pattern: Pattern


@dataclass(frozen=True, eq=False)
class _Solution:
    fitted: BoardAdjustment
    terms: Sequence[str]
    covariance: Floats

    @property
    def rig(self) -> Rig:
        return self.fitted.adjustment.rig


def _solve(
    rig: Rig,
    poses: Floats,
    pixels: Floats,
    corners: Floats,
    expected: Sequence[Lens],
    terms: Sequence[str] | None,
) -> _Solution:
    every = adjust.available_terms(expected) if terms is None else terms
    fitted = widest = adjust_boards(
        rig, poses, pixels, corners, free_but_first_pose(expected, every), expected, 3
    )
    fit = widest.adjustment
    points = fitted.boards.placed(np.nan_to_num(fit.points))
    # A board that is blurred, bent or seen late is wrong in all of its corners at once.
    misses = (fit.rig.project(points) - fitted.boards.pixels).reshape(len(rig), -1, 2)
    fit = replace(fit, information=fit.information / variance_inflation(misses))
    if terms is None:
        terms = adjust.supported_terms(fit, expected, ["focal"])
        rig, free = (
            adjust.reset_other_terms(fit.rig, expected, terms),
            free_but_first_pose(expected, terms),
        )
        fitted = adjust_boards(rig, fit.points, fitted.boards.pixels, corners, free, expected, 2)
    return _Solution(fitted, terms, geometry_covariance(fit, fitted.adjustment.free))


def _figures(solved: _Solution, found: Floats) -> Iterator[dict[str, Any]]:
    sigmas = np.sqrt(np.diag(solved.covariance)).reshape(len(solved.rig), -1)[:, FOCAL]
    fitted = solved.fitted
    columns = solved.rig.cameras, found, fitted.boards.pixels, fitted.misses_px, sigmas
    for camera, pixels, kept, misses, sigma in zip(*columns, strict=True):
        yield {
            "name": camera.name,
            "focal_px": camera.lens.focal_px[0],
            "focal_sigma_percent": 100 * float(sigma),
            "frames": int(is_seen(kept).any(axis=1).sum()),
            "clicks": int(is_seen(kept).sum()),
            "rejected_clicks": int(is_seen(pixels).sum() - is_seen(kept).sum()),
            "error_px": finite_rms(misses),
            "coverage": geometry.coverage(camera.lens, kept),
            "lens_terms": list(solved.terms),
        }


def _check_fit(rig: Rig, cameras: Sequence[dict[str, Any]], pattern: Pattern) -> Iterator[Check]:
    for camera, row in zip(rig.cameras, cameras, strict=True):
        name, lens, lost = camera.name, camera.lens, row["rejected_clicks"]
        missing = (
            f"{name} misses by {row['error_px']:.1f} px, and {lost} of its "
            "corners were rejected. The board may be bent or blurred, the cameras out of step, "
            "or the lens may need `fisheye=True`."
        )
        unsure = (
            f"the focal length of {name} rests on {row['frames']} frames, and is unsure by "
            f"{row['focal_sigma_percent']:.1f}%. Show it the board nearer, and at more tilts."
        )
        cramped = (
            f"the board covers {row['coverage']:.0%} of the image of {name}, whose lens is "
            "unchecked elsewhere. Take the board to the corners."
        )
        most_px, sigma = 0.002 * max(lens.size), row["focal_sigma_percent"] / 100
        share = partial(check, unit="%", of=name)
        yield check(
            "reprojection error", row["error_px"], missing, most=most_px, unit="px", of=name
        )
        yield share("corners rejected", lost / max(lost + row["clicks"], 1), missing, most=0.23)
        yield share("uncertainty of the focal length", sigma, unsure, most=_MAX_FOCAL_SIGMA)
        yield check("views of the board", row["frames"], unsure, least=_FEW_FRAMES, of=name)
        if row["lens_terms"]:  # a lens that is held was checked where it was fitted
            yield share("image covered", row["coverage"], cramped, least=0.25)
        if not lens.fisheye:
            beyond = geometry.share_without_rays(lens)
            yield share("image beyond the lens model", beyond, cramped, most=0.02)
    odd = (
        f"a square is given as {pattern.square_m:g} m wide. "
        "`square_m` is in metres, unless you give `unit`."
    )
    yield check("side of a square", pattern.square_m, odd, least=0.0002, most=1, unit="m")


def fit_board(
    pixels: Floats,
    pattern: Pattern,
    names: Sequence[str],
    sizes: Sequence[Size],
    lenses: Sequence[Lens] | None = None,
    *,
    fisheye: bool = False,
    lenses_only: bool = False,
    lens_terms: Sequence[str] | None = None,
) -> BoardFit:
    """Fit to (cameras, rows, corners, 2) pixels, NaN where unseen. `lenses` are first guesses."""
    require_known_terms(lens_terms or ())
    corners, counts = pattern.points, is_seen(pixels).any(axis=2).sum(axis=1)
    if few := [
        f"{n} ({count})" for n, count in zip(names, counts, strict=True) if count < MIN_FRAMES
    ]:
        raise InputError(
            f"the board is found in too few frames of {listing(few)}; {MIN_FRAMES} are needed.",
            "Show it to each camera in 15 or more poses, sharp and well lit.",
        )
    if lenses is None and lens_terms is not None:
        require_focal(lens_terms)
    guesses = lenses or [
        guess_lens(s, fisheye, p, corners) for s, p in zip(sizes, pixels, strict=True)
    ]
    rough_terms = ("focal", "k1", "k2") if lens_terms is None else lens_terms
    rough = [
        fit_rough_lens(g, rough_terms, p, corners) for g, p in zip(guesses, pixels, strict=True)
    ]
    facts: dict[str, Any] = {
        "method": "board",
        "board": pattern.options,
        "square_m": pattern.square_m,
    }
    if lenses_only or len(names) == 1:
        each = []
        for name, lens, guess, view in zip(names, rough, guesses, pixels, strict=True):
            poses = solve_board_poses(lens, view, corners)
            each.append(
                _solve(
                    single_camera_rig(name, lens), poses, view[None], corners, [guess], lens_terms
                )
            )
        rig, points = (
            Rig(tuple(part.rig.cameras[0] for part in each)),
            np.empty((0, len(corners), 3)),
        )
        facts |= {"lenses_only": True}
    else:
        start, poses, pixels = place_cameras(names, rough, pixels, pattern)
        (solved,) = each = [_solve(start, poses, pixels, corners, guesses, lens_terms)]
        boards, poses = solved.fitted.boards, solved.fitted.adjustment.points
        points = boards.placed(poses[is_posed := is_seen(poses[:, 0])])
        used = is_seen(boards.pixels[:, is_posed]).reshape(len(names), -1)
        frame = find_frame(solved.rig, None, points.mean(axis=(0, 1)), 1.0)
        rig = fix_gauge(solved.rig, solved.covariance, points.reshape(-1, 3), used)
        rig = rig.reframed(frame.rotation, frame.origin)
        points = (points - frame.origin) @ frame.rotation.T
        facts |= {"alignment": frame.description, "noise_px": finite_median(boards.sigma_px)}
    found = np.split(pixels, len(each))
    cameras = [row for pair in zip(each, found, strict=True) for row in _figures(*pair)]
    warnings = tuple(record_checks(_check_fit(rig, cameras, pattern)))
    error_px = finite_rms(np.concatenate([part.fitted.misses_px for part in each]))
    facts |= {"error_px": error_px, "warnings": list(warnings), "cameras": cameras}
    kept = np.concatenate([part.fitted.boards.pixels for part in each])
    return BoardFit(replace(rig, metadata={"fit": facts}), points, kept, warnings, pattern)
