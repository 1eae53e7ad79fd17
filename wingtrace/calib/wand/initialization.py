"""A first rig, built up one camera at a time from clicks that may be wrong or swapped.

Each camera's pose is guessed in closed form, from known points or from a partner, and adjusted.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import cv2
import networkx as nx
import numpy as np

from wingtrace.calib.bundle.parameters import POSE, free_but_first_pose, free_parameters
from wingtrace.calib.camera import Camera
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig
from wingtrace.calib.triangulation.linear import triangulate_linear
from wingtrace.calib.wand.screening import (
    MIN_WANDS,
    Clicks,
    Noise,
    ScreenedFit,
    Screening,
    loose_noise,
    screen,
    screen_and_adjust,
)
from wingtrace.core.arrays import Floats, Ints, Mask, finite_median, is_seen, norm, unit
from wingtrace.core.errors import InputError, listing

_MIN_POINTS = 12  # placed points that a camera must see, to be added by them
_MIN_WANDS_FOR_SCALE = 3  # whose median length scales a pair of cameras
_MIN_MATCHES = 6  # for RANSAC to guess a pose
_RANSAC_SHARE = 0.006  # of the image's longer side: room for a lens that is only roughly known
_FINALISTS = 3  # guesses per camera that are adjusted before one is chosen
_MAX_STARTS = 4  # pairs of cameras from which a rig is grown, if the first ends badly
_MAX_MISS_PX = 50.0  # a larger miss counts for no more, when rigs are compared


def _shared(seen: Ints) -> Ints:
    counts = seen @ seen.T
    np.fill_diagonal(counts, 0)
    return counts


def _shared_wands(clicks: Clicks) -> Ints:
    """(cameras, cameras) rows in which both cameras see both ends."""
    return _shared(np.all(clicks.seen, axis=2).astype(np.int64))


def _shared_points(clicks: Clicks) -> Ints:
    return _shared(clicks.seen.reshape(len(clicks.pixels), -1).astype(np.int64))


def _linked_pairs(clicks: Clicks) -> Ints:
    """Shared points of the pairs that can be placed to scale on their own; zero for the rest."""
    wands, points = _shared_wands(clicks), _shared_points(clicks)
    return np.where((wands >= _MIN_WANDS_FOR_SCALE) & (points >= 2 * MIN_WANDS), points, 0)


def _placement_order(clicks: Clicks, first_pair: tuple[int, int]) -> list[int]:
    """The cameras that can be reached from a pair, each next one being the best supported."""
    links, seen = _linked_pairs(clicks), clicks.seen.reshape(len(clicks.pixels), -1)
    order = list(first_pair)
    while len(order) < len(seen):
        known = (seen & (seen[order].sum(axis=0) >= 2)).sum(axis=1)
        support = np.where(known >= _MIN_POINTS, known, 0) + links[order].max(axis=0)
        support[order] = 0
        if not support.any():
            break
        order.append(int(support.argmax()))
    return order


def _starting_pairs(clicks: Clicks, names: Sequence[str]) -> list[tuple[int, int]]:
    """The pairs from which every camera can be reached, best first."""
    links, wands = _linked_pairs(clicks), _shared_wands(clicks)
    graph = nx.from_numpy_array(links)
    pairs = sorted(graph.edges, key=lambda pair: -(links[pair] + 4 * wands[pair]))
    largest, usable = [0], []
    for group in nx.connected_components(graph):
        inside = [pair for pair in pairs if pair[0] in group]
        reached = _placement_order(clicks, inside[0]) if inside else []
        largest = max(largest, reached, key=len)
        if len(reached) == len(names):
            usable += inside
    if not usable:
        raise _disconnected_error(graph, wands, sorted(largest), names)
    return usable


def _disconnected_error(
    graph: "nx.Graph[int]", wands: Ints, joined: list[int], names: Sequence[str]
) -> InputError:
    if len(joined) == 1:
        return InputError(
            f"no two of {listing(names)} share more than {wands.max()} wand positions; "
            f"at least {MIN_WANDS} are needed.",
            "Digitise more positions with both ends seen by two cameras or more.",
        )
    apart = graph.subgraph(set(graph) - set(joined))
    inside = [names[camera] for camera in joined]
    causes, outside = [], []
    for group in map(sorted, nx.connected_components(apart)):
        members = [names[camera] for camera in group]
        verb, count = "shares" if len(group) == 1 else "share", wands[np.ix_(group, joined)].max()
        causes.append(f"{listing(members)} {verb} {count} wand positions with {listing(inside)}")
        outside += members
    return InputError(
        f"the cameras are disconnected: {'; '.join(causes)}; at least {MIN_WANDS} are needed.",
        f"Digitise more positions that {listing(outside)} can see together with one of "
        f"{listing(inside)}.",
    )


def _matchings(
    rng: np.random.Generator, known: Floats, rays: Floats, is_wand: Mask
) -> Iterator[tuple[Floats, Floats]]:
    """Matched (known, rays) with the wand's ends as clicked, and then all exchanged.

    However many rows are swapped, one of the two has at least half of them right.
    """
    for ends in (rays, np.where(is_wand[:, None, None], rays[:, ::-1], rays)):
        both = is_seen(known) & is_seen(ends)
        if both.sum() >= _MIN_MATCHES:
            order = rng.permutation(int(both.sum()))  # OpenCV's own sampler takes no seed
            yield known[both][order], ends[both][order]


def _tolerance(camera: Camera) -> float:
    return _RANSAC_SHARE * max(camera.lens.size) / camera.lens.focal_px[0]


def guess_from_points(
    rng: np.random.Generator, camera: Camera, ends: Floats, pixels: Floats, is_wand: Mask
) -> Iterator[Camera]:
    """Guess `camera`'s pose from (rows, 2, 3) points that it sees at (rows, 2, 2) pixels."""
    for points, rays in _matchings(rng, ends, camera.lens.rays_from_pixels(pixels), is_wand):
        try:
            found, turn, shift, _ = cv2.solvePnPRansac(
                points,
                rays,
                np.eye(3),
                None,
                iterationsCount=200,
                reprojectionError=3 * _tolerance(camera),
                flags=cv2.SOLVEPNP_SQPNP,
            )
        except cv2.error:  # its way of saying that the points lie on a line
            continue
        if found and np.isfinite([turn, shift]).all():
            yield replace(camera, rotation=cv2.Rodrigues(turn)[0], translation=shift.ravel())


def _guess_from_partner(
    rng: np.random.Generator, partner: Camera, camera: Camera, clicks: Clicks
) -> Iterator[Camera]:
    """Guess `camera`'s pose by its essential matrix with a placed one; `clicks` has both."""
    rays = [
        view.lens.rays_from_pixels(p)
        for view, p in zip((partner, camera), clicks.pixels, strict=True)
    ]
    tolerance = (_tolerance(partner) + _tolerance(camera)) / 4
    for first, second in _matchings(rng, rays[0], rays[1], clicks.is_wand):
        essential, inliers = cv2.findEssentialMat(
            first, second, np.eye(3), method=cv2.RANSAC, threshold=tolerance, maxIters=200
        )
        if essential is None or not np.isfinite(essential).all():
            continue
        _, turn, shift, _, _ = cv2.recoverPose(
            essential[:3], first, second, np.eye(3), distanceThresh=1e6, mask=inliers
        )
        yield from _scale_pose(partner, camera, turn, shift.ravel(), clicks)


def _scale_pose(
    partner: Camera, camera: Camera, turn: Floats, shift: Floats, clicks: Clicks
) -> Iterator[Camera]:
    """The camera at a pose relative to its partner, as far off as the wand's length says."""

    def posed(distance: float) -> Camera:
        translation = turn @ partner.translation + distance * shift
        return replace(camera, rotation=turn @ partner.rotation, translation=translation)

    options = []
    for pixels in (clicks.pixels[1], clicks.pixels[1, :, ::-1]):
        pair = replace(clicks, pixels=np.stack([clicks.pixels[0], pixels])).rows(clicks.is_wand)
        packed = Rig((partner, posed(1.0))).packed
        result = triangulate_linear(packed, pair.pixels.reshape(2, -1, 2))
        ends = result.points.reshape(-1, 2, 3)
        error_px = np.nan_to_num(result.error_px, nan=np.inf).reshape(-1, 2).sum(axis=1)
        options.append((error_px, norm(ends[:, 1] - ends[:, 0])))
    (straight_px, straight), (crossed_px, crossed) = options
    length = finite_median(np.where(straight_px <= crossed_px, straight, crossed))
    if length > 1e-9:
        yield posed(clicks.length_m / length)


def _reverse_depth(partner: Camera, camera: Camera, ends: Floats) -> Iterator[Camera]:
    """The pose that fits almost as well when lenses are long: near and far change places.

    The scene is reflected in the plane through its middle that faces the partner, and the
    camera's own depth axis is reversed to keep it right-handed.
    """
    points = ends[is_seen(ends)]
    if not len(points):
        return
    middle = np.median(points, axis=0)
    local = camera.rotation @ middle + camera.translation

    def reflection(normal: Floats) -> Floats:
        return np.eye(3) - 2 * np.outer(unit(normal), unit(normal))

    rotation = reflection(local) @ camera.rotation @ reflection(middle - partner.position)
    yield replace(camera, rotation=rotation, translation=local - rotation @ middle)


@dataclass(frozen=True)
class Search:
    """What is known before any camera is placed."""

    names: Sequence[str]
    lenses: Sequence[Lens]
    terms: Sequence[str]  # the lens terms that may move
    focal_factors: Sequence[float]  # multiples of each lens's focal length to try


def _misfit_px(screening: Screening, camera: int) -> float:
    """The typical miss of one camera's clicks and of its wands' lengths.

    A geometric mean over all its clicks, kept or not, so that rejecting them gains nothing.
    """
    seen, measured = screening.clicks.seen, screening.measured
    clicks = measured.residuals_px[camera][seen[camera] & (seen.sum(axis=0) >= 2)]
    wands = screening.clicks.measurable & np.any(seen[camera], axis=1)
    misses = np.concatenate([clicks, np.abs(measured.length_misses_px[wands])])
    return float(np.exp(np.mean(np.log(np.fmin(misses, _MAX_MISS_PX) + 0.1))))


def _best_newcomer(
    rigs: Iterable[Rig], clicks: Clicks, lenses: Sequence[Lens], terms: Sequence[str]
) -> ScreenedFit | None:
    """Among rigs that differ in their last camera, adjust the likeliest and return the best."""
    free = free_parameters(lenses, terms)
    # The other cameras stay put, but the first pair's lenses can only be found together.
    free[:-1, : POSE if len(lenses) == 2 else None] = False

    def adjusted(rig: Rig) -> ScreenedFit:
        return screen_and_adjust(rig, clicks, free, lenses, loose_noise(rig), rough=True)

    def rank(settled: ScreenedFit) -> float:
        return _misfit_px(settled.screening, -1)

    likeliest = sorted(rigs, key=lambda rig: _misfit_px(screen(rig, clicks, loose_noise(rig)), -1))
    if not likeliest:
        return None
    best = min(map(adjusted, likeliest[:_FINALISTS]), key=rank)
    *others, newcomer = best.rig.cameras
    twins = _reverse_depth(others[0], newcomer, best.screening.measured.ends)
    return min([best, *(adjusted(Rig((*others, twin))) for twin in twins)], key=rank)


def _unplaced(search: Search, index: int) -> Iterator[Camera]:
    for factor in search.focal_factors:
        lens = search.lenses[index].scaled_focal(factor)
        yield Camera(search.names[index], lens, np.eye(3), np.zeros(3))


def _first_pair(
    rng: np.random.Generator, clicks: Clicks, search: Search, pair: list[int]
) -> ScreenedFit | None:
    clicks = clicks.cameras(pair)
    clicks = clicks.rows(np.all(np.any(clicks.seen, axis=2), axis=0))
    rigs = (
        Rig((first, posed))
        for first, second in zip(*(_unplaced(search, index) for index in pair), strict=True)
        for posed in _guess_from_partner(rng, first, second, clicks)
    )
    return _best_newcomer(rigs, clicks, [search.lenses[index] for index in pair], search.terms)


def _next_camera(
    rng: np.random.Generator, clicks: Clicks, search: Search, order: list[int], so_far: ScreenedFit
) -> Camera | None:
    """Place the last camera of `order` among the others, which `so_far` holds."""
    *placed, new = order
    rows = np.any(clicks.seen[new], axis=1) & np.any(clicks.seen[placed], axis=(0, 2))
    clicks = clicks.cameras(order).rows(rows)
    known = screen(so_far.rig, clicks.cameras(list(range(len(placed)))), so_far.screening.noise)
    clicks.pixels[:-1] = known.clicks.pixels
    ends = np.where(np.any(known.kept, axis=0)[..., None], known.measured.ends, np.nan)
    # Only the closest neighbours judge the newcomer, so that each step costs the same in any rig.
    shared, links = _shared_points(clicks)[-1], _linked_pairs(clicks)[-1]
    near = [int(i) for i in np.lexsort((-shared, -links))[:4] if shared[i]]
    neighbours = [so_far.rig.cameras[i] for i in near]
    lenses = [search.lenses[order[i]] for i in [*near, -1]]

    def best_of(cameras: Iterable[Camera]) -> ScreenedFit | None:
        rigs = (Rig((*neighbours, camera)) for camera in cameras)
        return _best_newcomer(rigs, clicks.cameras([*near, -1]), lenses, search.terms)

    guesses = (
        posed
        for camera in _unplaced(search, new)
        for posed in guess_from_points(rng, camera, ends, clicks.pixels[-1], clicks.is_wand)
    )
    found = [best_of(guesses)]
    as_good_as_others_px = 2 * _misfit_px(so_far.screening, 0)
    if links.any() and not (found[0] and _misfit_px(found[0].screening, -1) < as_good_as_others_px):
        pair = clicks.cameras([near[0], -1])
        guesses = (
            posed
            for camera in _unplaced(search, new)
            for posed in _guess_from_partner(rng, neighbours[0], camera, pair)
        )
        found.append(best_of(guesses))
    best = min(filter(None, found), key=lambda s: _misfit_px(s.screening, -1), default=None)
    return best.rig.cameras[-1] if best else None


def _grow_rig(
    rng: np.random.Generator, clicks: Clicks, search: Search, order: list[int]
) -> ScreenedFit | str:
    """The rig with its cameras in `order`, or the name of the one that could not be placed."""
    settled = _first_pair(rng, clicks, search, order[:2])
    if settled is None:
        return search.names[order[1]]
    for count in range(3, len(order) + 1):
        placed = order[:count]
        camera = _next_camera(rng, clicks, search, placed, settled)
        if camera is None:
            return search.names[placed[-1]]
        rig, lenses = Rig((*settled.rig.cameras, camera)), [search.lenses[i] for i in placed]
        seen = clicks.cameras(placed)
        seen = seen.rows(seen.is_shared)
        free = free_but_first_pose(lenses, search.terms)
        settled = screen_and_adjust(rig, seen, free, lenses, loose_noise(rig), rough=True)
    return settled


def _misfits_px(settled: ScreenedFit) -> list[float]:
    return [_misfit_px(settled.screening, camera) for camera in range(len(settled.rig))]


def _is_convincing(settled: ScreenedFit) -> bool:
    screening, misfits = settled.screening, _misfits_px(settled)
    lengths = screening.measured.lengths_m[screening.clicks.measurable]
    return (
        finite_median(np.abs(lengths / screening.clicks.length_m - 1)) < 0.02
        and screening.noise.length_px < 2 * screening.noise.wand_px
        and max(misfits) < min(2 * min(misfits), loose_noise(settled.rig).wand_px)
    )


def initialize_rig(rng: np.random.Generator, clicks: Clicks, search: Search) -> tuple[Rig, Noise]:
    """A rig close enough to the answer for the adjustment, and the noise that it leaves.

    It grows from the best-connected pair of cameras, and from others if that ends badly.
    """
    pairs = _starting_pairs(clicks, search.names)
    results, unplaced = [], ""
    for attempt in range(_MAX_STARTS):
        order = _placement_order(clicks, pairs[attempt % len(pairs)])
        settled = _grow_rig(rng, clicks, search, order)
        if isinstance(settled, str):
            unplaced = settled
            continue
        results.append((settled, np.argsort(order)))
        if _is_convincing(settled):
            break
    if not results:
        raise InputError(
            f"the calibration failed: no position of {unplaced} fits its clicks.",
            "Check that each row shows one instant in every camera, that the columns hold end 1 "
            "in every camera and then end 2, and that the cameras stand apart.",
        )
    best, back = min(results, key=lambda result: float(np.log(_misfits_px(result[0])).sum()))
    noise = best.screening.noise
    return best.rig.subset(back), replace(noise, camera_factors=noise.camera_factors[back])
