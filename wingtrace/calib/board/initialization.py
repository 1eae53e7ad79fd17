"""One camera's lens from its own views of the board.

First places of the cameras, from the poses in which each sees the board.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import cv2
import networkx as nx
import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.calib.board.detection import Pattern
from wingtrace.calib.bundle.adjust import Adjustment, adjust
from wingtrace.calib.bundle.parameters import POSE, free_parameters
from wingtrace.calib.bundle.targets import Boards
from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Mask, finite_median, is_seen, length_of, spread_evenly
from wingtrace.core.errors import InputError, listing

_FOCALS = (0.3, 0.45, 0.7, 1.1, 1.8, 3.0, 6.0)  # times the image's longer side
_RAYLEIGH = 1.177  # the median miss, in standard deviations
_LIMIT, _LEAST_LIMIT_PX, _LEAST_NOISE_PX = 6.0, 1.0, 0.02

LEAST_FRAMES = 3
_GUESSES, _AGREEING = 30, 0.15  # of the board's distance
_NOT_IN_STEP = (
    "The cameras must be fixed and film at the same time: see --offsets and `wingtrace sync`. For "
    "separate pictures of each, give --lenses-only."
)


def poses_seen(lens: Lens, pixels: Floats, corners: Floats) -> Floats:
    """(rows, 2, 3) rotation vectors and places in the camera, from (rows, corners, 2) pixels."""
    poses = np.full((len(pixels), 2, 3), np.nan)
    for pose, rays in zip(poses, lens.rays_from_pixels(pixels), strict=True):
        if (seen := is_seen(rays)).sum() >= 4:
            try:
                is_found, turn, shift = cv2.solvePnP(
                    corners[seen], rays[seen], np.eye(3), None, flags=cv2.SOLVEPNP_SQPNP
                )
            except cv2.error:  # the corners lie on a line
                continue
            pose[:] = (turn.ravel(), shift.ravel()) if is_found else np.nan
    return poses


def misses_px(rig: Rig, poses: Floats, boards: Boards) -> Floats:
    """(cameras, rows, corners)"""
    points = np.where(is_seen(poses)[:, :1, None], boards.placed(np.nan_to_num(poses)), np.nan)
    return rig.residuals_px(points, boards.pixels)


@dataclass(frozen=True, eq=False)
class Fitted:
    """`boards` is without the corners that were rejected."""

    adjustment: Adjustment
    boards: Boards

    @property
    def misses_px(self) -> Floats:
        return misses_px(self.adjustment.rig, self.adjustment.points, self.boards)


def _screened(rig: Rig, poses: Floats, pixels: Floats, corners: Floats, rejects: bool) -> Boards:
    misses = misses_px(rig, poses, Boards(pixels, np.ones(len(rig)), corners))
    # One noise for all: a camera that counted for more would draw the boards to itself, and so
    # seem better still.
    noises = np.full(len(rig), np.fmax(finite_median(misses) / _RAYLEIGH, _LEAST_NOISE_PX))
    limits = np.maximum(_LIMIT * noises, _LEAST_LIMIT_PX)[:, None, None] if rejects else np.inf
    kept = misses <= limits
    kept &= kept.sum(axis=2, keepdims=True) >= np.maximum(
        is_seen(pixels).sum(axis=2, keepdims=True) / 2, 4
    )
    return Boards(np.where(kept[..., None], pixels, np.nan), noises, corners)


def fitted_boards(
    rig: Rig,
    poses: Floats,
    pixels: Floats,
    corners: Floats,
    free: Mask,
    expected: Sequence[Lens],
    rounds: int,
) -> Fitted:
    """The noise is measured, and wrong corners are left out, between the rounds."""
    for done in range(rounds):
        boards = _screened(rig, poses, pixels, corners, rejects=done > 1)
        fit = adjust(rig, poses, boards, free, expected, most_steps=25, tolerance=0.1)
        rig, poses = fit.rig, np.where(np.isnan(fit.points), poses, fit.points)
    return Fitted(fit, boards)


def alone(name: str, lens: Lens) -> Rig:
    return Rig((Camera(name, lens, np.eye(3), np.zeros(3)),))


def free_lens(lens: Lens, terms: Sequence[str]) -> Mask:
    free = free_parameters([lens], terms)
    free[:, :POSE] = False
    return free


def first_lens(size: tuple[int, int], fisheye: bool, pixels: Floats, corners: Floats) -> Lens:
    """The undistorted one that fits best, from (rows, corners, 2) pixels."""
    pixels = pixels[spread_evenly(np.flatnonzero(is_seen(pixels).any(axis=1)), 15)]

    def misfit(lens: Lens) -> float:
        boards = Boards(pixels[None], np.ones(1), corners)
        misses = misses_px(alone("", lens), poses_seen(lens, pixels, corners), boards)[0]
        return float(np.log(np.nan_to_num(misses[is_seen(pixels)], nan=1e3) + 0.3).mean())

    return min((Lens.centered(size, own * max(size), fisheye) for own in _FOCALS), key=misfit)


def rough_lens(expected: Lens, terms: Sequence[str], pixels: Floats, corners: Floats) -> Lens:
    """Good enough to pose the boards with."""
    pixels, lens = pixels[spread_evenly(np.flatnonzero(is_seen(pixels).any(axis=1)), 40)], expected
    free = free_lens(expected, [term for term in ("focal", "k1", "k2") if term in terms])
    for _ in range(2 if free.any() else 0):
        start = alone("", lens), poses_seen(lens, pixels, corners)
        fit = fitted_boards(*start, pixels[None], corners, free, [expected], 1)
        lens = fit.adjustment.rig.cameras[0].lens
    return lens


def matrices_of(poses: Floats) -> Floats:
    """(..., 2, 3) rotation vectors and places as (..., 4, 4); NaN stays."""
    matrices = np.zeros((*poses.shape[:-2], 4, 4))
    turns = Rotation.from_rotvec(np.nan_to_num(poses[..., 0, :]).reshape(-1, 3)).as_matrix()
    matrices[..., :3, :3] = turns.reshape(*poses.shape[:-2], 3, 3)
    matrices[..., :3, 3], matrices[..., 3, 3] = poses[..., 1, :], 1
    return matrices


def _turns(pattern: Pattern) -> Floats:
    turns = np.tile(np.eye(4), (len(pattern.symmetries), 1, 1))
    turns[:, :3, :3] = [turn for _, turn in pattern.symmetries]
    return turns


def _disagreement(one: Floats, other: Floats) -> Floats:
    """Between poses of the board before one camera: of its place, and a little of its turn."""
    apart = length_of(one[..., :3, 3] - other[..., :3, 3]) / length_of(other[..., :3, 3])
    turned = np.sqrt(((one[..., :3, :3] - other[..., :3, :3]) ** 2).sum(axis=(-1, -2)) / 2)
    disagreement: Floats = apart + 0.3 * turned
    return disagreement


@dataclass(frozen=True, eq=False)
class _Link:
    second_from_first: Floats
    support: int
    is_ambiguous: bool


def _link(first: Floats, second: Floats, turns: Floats) -> _Link:
    """The relative pose that most of the (frames, 4, 4) poses agree with, under any symmetry."""
    rows = spread_evenly(np.arange(len(first)), _GUESSES)
    guesses = second[rows, None] @ turns @ np.linalg.inv(first[rows, None])
    each = _disagreement(guesses[:, :, None, None] @ first[:, None], second[:, None] @ turns).min(
        axis=3
    )
    costs = np.minimum(each, _AGREEING).mean(axis=2)
    frame, turn = np.unravel_index(costs.argmin(), costs.shape)
    agreeing = each[frame] < _AGREEING
    rival = np.delete(agreeing.sum(axis=1), turn).max(initial=0)
    support = int(agreeing[turn].sum())
    return _Link(guesses[frame, turn], support * (2 * support >= len(first)), rival > 0.9 * support)


def _graph(poses: Floats, turns: Floats, names: Sequence[str]) -> "nx.Graph[int]":
    graph, seen = nx.empty_graph(len(poses)), np.isfinite(poses[..., 0, 3])
    doubted: dict[str, list[str]] = {"ambiguous": [], "disagreeing": []}
    for first, second in combinations(range(len(poses)), 2):
        if (both := seen[first] & seen[second]).sum() >= LEAST_FRAMES:
            link = _link(poses[first, both], poses[second, both], turns)
            if link.support >= LEAST_FRAMES and not link.is_ambiguous:
                graph.add_edge(first, second, weight=link.support, link=link)
            else:
                why = "ambiguous" if link.support >= LEAST_FRAMES else "disagreeing"
                doubted[why].append(f"{names[first]} with {names[second]}")
    if nx.is_connected(graph):
        return graph
    groups = "; ".join(
        listing(names[c] for c in sorted(own)) for own in nx.connected_components(graph)
    )
    if doubted["ambiguous"]:
        raise InputError(
            "this board looks the same after a half turn, and moves too little to tell which way "
            f"round it is for {listing(doubted['ambiguous'])}.",
            "Film it at more places and tilts, or use a ChArUco board.",
        )
    if doubted["disagreeing"]:
        cause = f"no placing of {listing(doubted['disagreeing'])} fits most frames that they share."
        raise InputError(cause, _NOT_IN_STEP)
    raise InputError(
        f"the cameras are disconnected ({groups}): no two of these groups see the board together "
        f"in {LEAST_FRAMES} frames.",
        _NOT_IN_STEP,
    )


def placed_cameras(
    names: Sequence[str], lenses: Sequence[Lens], pixels: Floats, pattern: Pattern
) -> tuple[Rig, Floats, Floats]:
    """The rig, the boards' poses, and the (cameras, rows, corners, 2) pixels numbered alike."""
    own = np.array([poses_seen(*pair, pattern.points) for pair in zip(lenses, pixels, strict=True)])
    seen, poses, turns = is_seen(own[:, :, 0]), matrices_of(own), _turns(pattern)
    tree = nx.maximum_spanning_tree(_graph(poses, turns, names))
    from_world = np.tile(np.eye(4), (len(names), 1, 1))
    for parent, child in nx.bfs_edges(tree, 0):
        step = tree.edges[parent, child]["link"].second_from_first
        from_world[child] = (step if parent < child else np.linalg.inv(step)) @ from_world[parent]
    # Each board is posed by the camera whose view of it the others agree with best.
    in_world = np.linalg.inv(from_world)[:, None] @ poses
    each = _disagreement(
        from_world[:, None, None] @ in_world[:, None, :, None], poses[:, :, None] @ turns
    )
    costs = np.fmin(each.min(axis=3), _AGREEING).sum(axis=1) + np.where(seen, 0, np.inf)
    best, rows = costs.argmin(axis=0), np.arange(pixels.shape[1])
    orders = np.array([order for order, _ in pattern.symmetries])
    chosen = np.nan_to_num(each[best, :, rows], nan=np.inf).argmin(axis=2).T
    pixels = np.take_along_axis(pixels, orders[chosen][..., None], axis=2)
    boards, is_posed = np.full((len(rows), 2, 3), np.nan), seen.any(axis=0)
    picked = in_world[best, rows][is_posed]
    boards[is_posed] = np.stack(
        [Rotation.from_matrix(picked[:, :3, :3]).as_rotvec(), picked[:, :3, 3]], 1
    )
    cameras = (
        Camera(n, lens, m[:3, :3], m[:3, 3])
        for n, lens, m in zip(names, lenses, from_world, strict=True)
    )
    return Rig(tuple(cameras)), boards, pixels
