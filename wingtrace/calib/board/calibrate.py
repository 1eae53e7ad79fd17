"""A board's corners in, lenses and a rig out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wingtrace.calib import geometry
from wingtrace.calib.alignment import find_frame
from wingtrace.calib.board.detection import Pattern
from wingtrace.calib.board.initialization import (
    LEAST_FRAMES,
    Fitted,
    alone,
    first_lens,
    fitted_boards,
    placed_cameras,
    poses_seen,
    rough_lens,
)
from wingtrace.calib.bundle import adjust
from wingtrace.calib.bundle.parameters import FOCAL, require_known_terms
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig, Size
from wingtrace.calib.uncertainty import covariance_of, repeats_in, tied_to_points
from wingtrace.calib.wand.screening import anchored
from wingtrace.core.arrays import Floats, finite_median, finite_rms, is_seen
from wingtrace.core.errors import InputError, listing

_UNSURE_FOCAL, _FEW_FRAMES = 0.02, 5


@dataclass(frozen=True, eq=False)
class BoardCalibration:
    """`points` is (rows, corners, 3); it is empty for lenses alone."""

    rig: Rig
    points: Floats
    pixels: Floats  # (cameras, rows, corners, 2): those that were kept
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Solved:
    fitted: Fitted
    terms: Sequence[str]
    covariance: Floats

    @property
    def rig(self) -> Rig:
        return self.fitted.adjustment.rig


def _solved(
    rig: Rig,
    poses: Floats,
    pixels: Floats,
    corners: Floats,
    expected: Sequence[Lens],
    terms: Sequence[str] | None,
) -> _Solved:
    every = adjust.terms_of_lenses(expected) if terms is None else terms
    fitted = widest = fitted_boards(
        rig, poses, pixels, corners, anchored(expected, every), expected, 3
    )
    fit = widest.adjustment
    points = fitted.boards.placed(np.nan_to_num(fit.points))
    # A board that is blurred, bent or seen late is wrong in all of its corners at once.
    misses = (fit.rig.project(points) - fitted.boards.pixels).reshape(len(rig), -1, 2)
    fit = replace(fit, information=fit.information / repeats_in(misses))
    if terms is None:
        terms = adjust.supported_terms(fit, expected, ["focal"])
        rig, free = adjust.with_only(fit.rig, expected, terms), anchored(expected, terms)
        fitted = fitted_boards(rig, fit.points, fitted.boards.pixels, corners, free, expected, 2)
    return _Solved(fitted, terms, covariance_of(fit, fitted.adjustment.free))


def _figures(solved: _Solved, found: Floats) -> Iterator[dict[str, Any]]:
    sigmas = np.sqrt(np.diag(solved.covariance)).reshape(len(solved.rig), -1)[:, FOCAL]
    columns = (
        solved.rig.cameras,
        found,
        solved.fitted.boards.pixels,
        solved.fitted.misses_px,
        sigmas,
    )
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


def _doubts(rig: Rig, cameras: Sequence[dict[str, Any]], pattern: Pattern) -> Iterator[str]:
    for camera, own in zip(rig.cameras, cameras, strict=True):
        name, lens = camera.name, camera.lens
        if own["error_px"] > 0.002 * max(lens.size) or own["rejected_clicks"] > 0.3 * own["clicks"]:
            yield (
                f"{name} misses by {own['error_px']:.1f} px, and {own['rejected_clicks']} of its "
                "corners were rejected. The board may be bent or blurred, the cameras out of step, "
                "or the lens may need --fisheye."
            )
        if own["focal_sigma_percent"] > 100 * _UNSURE_FOCAL or own["frames"] < _FEW_FRAMES:
            yield (
                f"the focal length of {name} rests on {own['frames']} frames, and is unsure by "
                f"{own['focal_sigma_percent']:.1f}%. Show it the board nearer, and at more tilts."
            )
        if own["coverage"] < 0.25 or (
            not lens.fisheye and geometry.share_without_rays(lens) > 0.02
        ):
            yield (
                f"the board covers {own['coverage']:.0%} of the image of {name}, whose lens is "
                "unchecked elsewhere. Take the board to the corners."
            )
    if not 0.0002 <= pattern.square_m <= 1:
        yield f"a square is given as {pattern.square_m:g} m wide. --square is in metres."


def calibrate_board(
    pixels: Floats,
    pattern: Pattern,
    names: Sequence[str],
    sizes: Sequence[Size],
    lenses: Sequence[Lens] | None = None,
    *,
    fisheye: bool = False,
    lenses_only: bool = False,
    lens_terms: Sequence[str] | None = None,
) -> BoardCalibration:
    """From (cameras, rows, corners, 2) pixels, NaN where unseen. `lenses` are first guesses."""
    require_known_terms(lens_terms or ())
    corners, counts = pattern.points, is_seen(pixels).any(axis=2).sum(axis=1)
    if few := [
        f"{n} ({count})" for n, count in zip(names, counts, strict=True) if count < LEAST_FRAMES
    ]:
        raise InputError(
            f"the board is found in too few frames of {listing(few)}; {LEAST_FRAMES} are needed.",
            "Show it to each camera in 15 or more poses, sharp and well lit.",
        )
    if lenses is None and lens_terms is not None and "focal" not in lens_terms:
        remedy = "Add focal to --lens-terms."
        raise InputError("without a profile the focal length must be fitted.", remedy)
    guesses = lenses or [
        first_lens(s, fisheye, p, corners) for s, p in zip(sizes, pixels, strict=True)
    ]
    rough_terms = ("focal", "k1", "k2") if lens_terms is None else lens_terms
    rough = [rough_lens(g, rough_terms, p, corners) for g, p in zip(guesses, pixels, strict=True)]
    facts: dict[str, Any] = {
        "method": "board",
        "board": pattern.options,
        "square_m": pattern.square_m,
    }
    if lenses_only or len(names) == 1:
        each = [
            _solved(
                alone(name, lens),
                poses_seen(lens, own, corners),
                own[None],
                corners,
                [guess],
                lens_terms,
            )
            for name, lens, guess, own in zip(names, rough, guesses, pixels, strict=True)
        ]
        rig, points = Rig(tuple(own.rig.cameras[0] for own in each)), np.empty((0, len(corners), 3))
        facts |= {"lenses_only": True}
    else:
        start, poses, pixels = placed_cameras(names, rough, pixels, pattern)
        (solved,) = each = [_solved(start, poses, pixels, corners, guesses, lens_terms)]
        boards, poses = solved.fitted.boards, solved.fitted.adjustment.points
        points = boards.placed(poses[is_posed := is_seen(poses[:, 0])])
        used = is_seen(boards.pixels[:, is_posed]).reshape(len(names), -1)
        frame = find_frame(solved.rig, None, points.mean(axis=(0, 1)), 1.0)
        rig = tied_to_points(solved.rig, solved.covariance, points.reshape(-1, 3), used)
        rig, points = (
            rig.reframed(frame.rotation, frame.origin),
            (points - frame.origin) @ frame.rotation.T,
        )
        facts |= {"alignment": frame.description, "noise_px": finite_median(boards.sigma_px)}
    found = np.split(pixels, len(each))
    cameras = [own for pair in zip(each, found, strict=True) for own in _figures(*pair)]
    doubts = tuple(_doubts(rig, cameras, pattern))
    error_px = finite_rms(np.concatenate([own.fitted.misses_px for own in each]))
    facts |= {"error_px": error_px, "warnings": list(doubts), "cameras": cameras}
    kept = np.concatenate([own.fitted.boards.pixels for own in each])
    return BoardCalibration(replace(rig, metadata={"fit": facts}), points, kept, doubts)
