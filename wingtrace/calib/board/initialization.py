"""First guesses from a board: each camera's lens, and then the cameras' poses."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import cv2
import networkx as nx
import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.calib.board.detection import Pattern
from wingtrace.calib.bundle.adjust import Adjustment, adjust
from wingtrace.calib.bundle.parameters import free_but_first_pose
from wingtrace.calib.bundle.targets import Boards
from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Mask, finite_median, is_seen, norm, sample_evenly
from wingtrace.core.errors import InputError, listing

MIN_FRAMES = 3  # in which a camera, or a linked pair of cameras, must see the board
_FOCAL_GUESSES = (0.3, 0.45, 0.7, 1.1, 1.8, 3.0, 6.0)  # times the image's longer side
_RAYLEIGH_MEDIAN = 1.177  # the median distance of 2D Gaussian noise, in standard deviations
_LIMIT_SIGMAS = 6.0  # a corner that misses by more is rejected
_MIN_LIMIT_PX = 1.0  # but never one that is this close
_MIN_NOISE_PX = 0.02  # keeps exact corners from getting an infinite weight
_POSE_GUESSES = 30  # frames that each propose the relative pose of two cameras
_MAX_DISAGREEMENT = 0.15  # between two poses of a board that agree, as a share of its distance
_NOT_IN_STEP = (
    "The cameras must be fixed and film at the same time: see `offsets` and `wingtrace sync`. For "
    "separate pictures of each, give `lenses_only=True`."
)


def solve_board_poses(lens: Lens, pixels: Floats, corners: Floats) -> Floats:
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
    """The (cameras, rows, corners) reprojection errors."""
    points = np.where(is_seen(poses)[:, :1, None], boards.placed(np.nan_to_num(poses)), np.nan)
    return rig.residuals_px(points, boards.pixels)


@dataclass(frozen=True, eq=False)
class BoardAdjustment:
    """An adjustment to boards, and their corners without those that were rejected."""

    adjustment: Adjustment
    boards: Boards

    @property
    def misses_px(self) -> Floats:
        return misses_px(self.adjustment.rig, self.adjustment.points, self.boards)


def _screen_corners(
    rig: Rig, poses: Floats, pixels: Floats, corners: Floats, rejects: bool
) -> Boards:
    misses = misses_px(rig, poses, Boards(pixels, np.ones(len(rig)), corners))
    # One noise for all: a camera that counted for more would draw the boards to itself, and so
    # seem better still.
    noises = np.full(len(rig), np.fmax(finite_median(misses) / _RAYLEIGH_MEDIAN, _MIN_NOISE_PX))
    limits = np.maximum(_LIMIT_SIGMAS * noises, _MIN_LIMIT_PX)[:, None, None] if rejects else np.inf
    kept = misses <= limits
    kept &= kept.sum(axis=2, keepdims=True) >= np.maximum(
        is_seen(pixels).sum(axis=2, keepdims=True) / 2, 4
    )
    return Boards(np.where(kept[..., None], pixels, np.nan), noises, corners)


def adjust_boards(
    rig: Rig,
    poses: Floats,
    pixels: Floats,
    corners: Floats,
    free: Mask,
    expected: Sequence[Lens],
    rounds: int,
) -> BoardAdjustment:
    """Adjust in rounds, between which the noise is measured and wrong corners are left out."""
    for done in range(rounds):
        boards = _screen_corners(rig, poses, pixels, corners, rejects=done > 1)
        fit = adjust(rig, poses, boards, free, expected, most_steps=25, tolerance=0.1)
        rig, poses = fit.rig, np.where(np.isnan(fit.points), poses, fit.points)
    return BoardAdjustment(fit, boards)


def single_camera_rig(name: str, lens: Lens) -> Rig:
    return Rig((Camera(name, lens, np.eye(3), np.zeros(3)),))


def guess_lens(size: tuple[int, int], fisheye: bool, pixels: Floats, corners: Floats) -> Lens:
    """Choose the undistorted lens that fits (rows, corners, 2) pixels best."""
    pixels = pixels[sample_evenly(np.flatnonzero(is_seen(pixels).any(axis=1)), 15)]

    def misfit(lens: Lens) -> float:
        boards = Boards(pixels[None], np.ones(1), corners)
        misses = misses_px(
            single_camera_rig("", lens), solve_board_poses(lens, pixels, corners), boards
        )[0]
        return float(np.log(np.nan_to_num(misses[is_seen(pixels)], nan=1e3) + 0.3).mean())

    return min(
        (Lens.centered(size, focal * max(size), fisheye) for focal in _FOCAL_GUESSES), key=misfit
    )


def fit_rough_lens(expected: Lens, terms: Sequence[str], pixels: Floats, corners: Floats) -> Lens:
    """Fit a lens just well enough to pose the boards with."""
    pixels, lens = pixels[sample_evenly(np.flatnonzero(is_seen(pixels).any(axis=1)), 40)], expected
    free = free_but_first_pose(
        [expected], [term for term in ("focal", "k1", "k2") if term in terms]
    )
    for _ in range(2 if free.any() else 0):
        start = single_camera_rig("", lens), solve_board_poses(lens, pixels, corners)
        fit = adjust_boards(*start, pixels[None], corners, free, [expected], 1)
        lens = fit.adjustment.rig.cameras[0].lens
    return lens


def _pose_matrices(poses: Floats) -> Floats:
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
    """How much two poses of the board differ: in relative place, and a little in turn."""
    apart = norm(one[..., :3, 3] - other[..., :3, 3]) / norm(other[..., :3, 3])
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
    rows = sample_evenly(np.arange(len(first)), _POSE_GUESSES)
    guesses = second[rows, None] @ turns @ np.linalg.inv(first[rows, None])
    each = _disagreement(guesses[:, :, None, None] @ first[:, None], second[:, None] @ turns).min(
        axis=3
    )
    costs = np.minimum(each, _MAX_DISAGREEMENT).mean(axis=2)
    frame, turn = np.unravel_index(costs.argmin(), costs.shape)
    agreeing = each[frame] < _MAX_DISAGREEMENT
    rival = np.delete(agreeing.sum(axis=1), turn).max(initial=0)
    support = int(agreeing[turn].sum())
    return _Link(guesses[frame, turn], support * (2 * support >= len(first)), rival > 0.9 * support)


def _graph(poses: Floats, turns: Floats, names: Sequence[str]) -> "nx.Graph[int]":
    graph, seen = nx.empty_graph(len(poses)), np.isfinite(poses[..., 0, 3])
    failed: dict[str, list[str]] = {"ambiguous": [], "disagreeing": []}
    for first, second in combinations(range(len(poses)), 2):
        if (both := seen[first] & seen[second]).sum() >= MIN_FRAMES:
            link = _link(poses[first, both], poses[second, both], turns)
            if link.support >= MIN_FRAMES and not link.is_ambiguous:
                graph.add_edge(first, second, weight=link.support, link=link)
            else:
                why = "ambiguous" if link.support >= MIN_FRAMES else "disagreeing"
                failed[why].append(f"{names[first]} with {names[second]}")
    if nx.is_connected(graph):
        return graph
    groups = "; ".join(
        listing(names[c] for c in sorted(group)) for group in nx.connected_components(graph)
    )
    if failed["ambiguous"]:
        raise InputError(
            "this board looks the same after a half turn, and moves too little to tell which way "
            f"round it is for {listing(failed['ambiguous'])}.",
            "Film it at more places and tilts, or use a ChArUco board.",
        )
    if failed["disagreeing"]:
        cause = f"no placing of {listing(failed['disagreeing'])} fits most frames that they share."
        raise InputError(cause, _NOT_IN_STEP)
    raise InputError(
        f"the cameras are disconnected ({groups}): no two of these groups see the board together "
        f"in {MIN_FRAMES} frames.",
        _NOT_IN_STEP,
    )


def place_cameras(
    names: Sequence[str], lenses: Sequence[Lens], pixels: Floats, pattern: Pattern
) -> tuple[Rig, Floats, Floats]:
    """The rig, the boards' poses, and the (cameras, rows, corners, 2) pixels numbered alike."""
    local = np.array(
        [solve_board_poses(*pair, pattern.points) for pair in zip(lenses, pixels, strict=True)]
    )
    seen, poses, turns = is_seen(local[:, :, 0]), _pose_matrices(local), _turns(pattern)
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
    costs = np.fmin(each.min(axis=3), _MAX_DISAGREEMENT).sum(axis=1) + np.where(seen, 0, np.inf)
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
