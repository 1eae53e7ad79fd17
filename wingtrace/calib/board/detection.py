"""A printed board's geometry, and finding its corners in an image."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints, is_seen, norm, principal_spreads
from wingtrace.core.errors import InputError, listing, require_positive

DICTIONARIES = (
    *(f"{side}X{side}_{count}" for side in range(4, 8) for count in (50, 100, 250, 1000)),
    *("ARUCO_ORIGINAL", "APRILTAG_16h5", "APRILTAG_25h9", "APRILTAG_36h10", "APRILTAG_36h11"),
)
_MIN_CORNERS = 6  # of a ChArUco board, for a view of it to be used
_SEARCH_PX = 1000  # a longer side is shrunk to this for the first search, which is slow
_SUBPIXEL_STOP = (cv2.TERM_CRITERIA_EPS + cv2.TERM_CRITERIA_MAX_ITER, 40, 0.005)  # steps, pixels


@dataclass(frozen=True)
class Pattern:
    """A board. `corners` counts the inner ones, across and down; ChArUco has a `marker_m`."""

    corners: tuple[int, int]
    square_m: float
    marker_m: float | None = None
    dictionary: str = ""
    inverted: bool = False
    legacy: bool = False

    def __post_init__(self) -> None:
        require_positive(self.square_m, "the side of a square")
        if not (2 + (not self.marker_m) <= min(self.corners) <= max(self.corners) <= 100):
            raise InputError(
                "this board is too small or too large.",
                "`charuco` counts squares, from 3x3; `checker` counts inner corners, from 3x3.",
            )
        if self.marker_m is not None and not 0.2 < self.marker_m / self.square_m < 1:
            raise InputError(
                f"a marker of {self.marker_m:g} does not suit a square of {self.square_m:g}.",
                "Give the side of each in metres; a marker is about 3/4 of its square.",
            )

    @property
    def points(self) -> Floats:
        """(corners, 3), row by row, about the board's middle."""
        x, y = np.meshgrid(*(np.arange(count) - (count - 1) / 2 for count in self.corners))
        points: Floats = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]) * self.square_m
        return points

    @property
    def symmetries(self) -> list[tuple[Ints, Floats]]:
        """For each way in which corners may be misnumbered: their order, and that turn.

        A plain board's colours would tell some apart, but not every detector heeds them.
        """
        across, down = self.corners
        quarters = [0] if self.marker_m else range(0, 4, 1 if across == down else 2)
        orders = (
            np.rot90(np.arange(across * down).reshape(down, across), q).ravel() for q in quarters
        )
        return [(order, self._turn(order)) for order in orders]

    def _turn(self, order: Ints) -> Floats:
        """What takes each corner to the one that `order` puts in its place."""
        turn = np.eye(3)
        turn[:2, :2] = np.linalg.lstsq(self.points[:, :2], self.points[order, :2], rcond=None)[0].T
        return turn.round()

    @property
    def options(self) -> str:
        """The flags that describe it, which rig.toml records."""
        across, down = self.corners
        if not self.marker_m:
            return f"--checker {across}x{down}"
        return f"--charuco {across + 1}x{down + 1} --dictionary {self.dictionary}"

    @property
    def arguments(self) -> str:
        """The same as Python's arguments, for a message."""
        return re.sub(r"--(\w+) (\w+)", r'`\1="\2"`', self.options)


def _parse_dictionary(name: str) -> str:
    known = {option.casefold(): option for option in DICTIONARIES}
    if (plain := name.strip().casefold().removeprefix("dict_")) not in known:
        raise InputError(f"there is no dictionary '{name}'.", f"Give {listing(DICTIONARIES, 30)}.")
    return known[plain]


def make_pattern(
    charuco: Sequence[int] | None,
    checker: Sequence[int] | None,
    square_m: float,
    marker_m: float | None,
    dictionary: str | None,
) -> Pattern:
    """Make the pattern from a ChArUco board's squares, or a checkerboard's inner corners."""
    if not (sides := charuco or checker) or (checker and (charuco or marker_m or dictionary)):
        remedy = "Give `charuco` with `marker_m` and `dictionary`, or `checker`."
        raise InputError("the board is of one kind or the other.", remedy)
    if checker:
        return Pattern((sides[0], sides[1]), square_m)
    marker_m = 0.75 * square_m if marker_m is None else marker_m
    name = _parse_dictionary(dictionary or "4X4_1000")
    return Pattern((sides[0] - 1, sides[1] - 1), square_m, marker_m, name)


def _dictionary(name: str) -> "cv2.aruco.Dictionary":
    return cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{name}"))


def charuco_board(pattern: Pattern) -> "cv2.aruco.CharucoBoard":
    across, down = (count + 1 for count in pattern.corners)
    if across * down // 2 > len((dictionary := _dictionary(pattern.dictionary)).bytesList):
        cause = f"{pattern.dictionary} has too few markers for {across}x{down} squares."
        raise InputError(cause, "Check `charuco` and `dictionary`.")
    board = cv2.aruco.CharucoBoard((across, down), pattern.square_m, pattern.marker_m, dictionary)
    board.setLegacyPattern(pattern.legacy)
    return board


def _refine_corners(image: Image, corners: Floats, pattern: Pattern, share: float) -> Floats:
    """Move corners to a fraction of a pixel, searching within a `share` of a square."""
    seen = is_seen(corners)
    found, places = corners[seen], pattern.points[seen] / pattern.square_m
    is_next = np.abs(norm(places[:, None] - places) - 1) < 0.01
    square_px = np.quantile(norm(found[:, None] - found)[is_next], 0.1) if is_next.any() else 0
    reach = int(np.clip(share * square_px, 2, 12))
    inside = found.clip(0, np.array(image.shape[::-1]) - 1).astype(np.float32, order="C")
    corners[seen] = cv2.cornerSubPix(
        image, inside.reshape(-1, 1, 2), (reach, reach), (-1, -1), _SUBPIXEL_STOP
    ).reshape(-1, 2)
    return corners


def _shrink(image: Image) -> tuple[Image, float]:
    scale = min(_SEARCH_PX / max(image.shape), 1.0)
    return cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA), scale


def _checker_grid(image: Image, pattern: Pattern) -> Floats | None:
    """(down, across, 2), roughly. Each of OpenCV's detectors finds some that the other misses."""
    flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_FAST_CHECK
    small, scale = _shrink(image)
    is_found, found = cv2.findChessboardCorners(small, pattern.corners, flags=flags)
    if not is_found and scale < 1:
        small, scale = image, 1.0
        is_found, found = cv2.findChessboardCorners(small, pattern.corners, flags=flags)
    shape = pattern.corners[::-1]
    if not is_found:
        small, scale = _shrink(image)
        # Allowing a larger board keeps it from taking a part of one for the whole.
        flags = cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_LARGER
        is_found, found, meta = cv2.findChessboardCornersSBWithMeta(small, pattern.corners, flags)
        if not is_found or sorted(shape := meta.shape) != sorted(pattern.corners):
            return None
    grid: Floats = (found.reshape(*shape, 2).astype(np.float64) + 0.5) / scale - 0.5
    return grid if shape == pattern.corners[::-1] else grid.transpose(1, 0, 2)


def _checker_corners(image: Image, pattern: Pattern) -> Floats | None:
    if (grid := _checker_grid(image, pattern)) is None:
        return None
    (a, b), (c, d) = grid[0, -1] - grid[0, 0], grid[-1, 0] - grid[0, 0]
    grid = grid if a * d > b * c else grid[::-1]  # as seen from the front
    return _refine_corners(image, grid.reshape(-1, 2).copy(), pattern, 0.3)


class CornerDetector:
    """Finds one pattern's corners in images. Each thread needs its own."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._charuco = (
            cv2.aruco.CharucoDetector(charuco_board(pattern)) if pattern.marker_m else None
        )

    def corners(self, image: Image) -> Floats:
        """(corners, 2) in an 8-bit image; NaN where unseen, and all if too few to give a pose."""
        pattern = self.pattern
        nothing = np.full((len(pattern.points), 2), np.nan)
        if not self._charuco:
            return nothing if (grid := _checker_corners(image, pattern)) is None else grid
        found, numbers = self._charuco.detectBoard(255 - image if pattern.inverted else image)[:2]
        if numbers is None or len(numbers) < min(_MIN_CORNERS, len(nothing)):
            return nothing
        if principal_spreads(pattern.points[numbers.ravel()])[1] < 0.3 * pattern.square_m:
            return nothing
        corners = nothing
        corners[numbers.ravel()] = found.reshape(-1, 2)
        # Once more, since OpenCV's own are half a pixel off in some of its versions.
        margin = (1 - (pattern.marker_m or 0) / pattern.square_m) / 2
        return _refine_corners(image, corners, pattern, margin)


def _count_corners(pattern: Pattern, images: Sequence[Image]) -> int:
    return sum(
        int(is_seen(corners).sum()) for corners in map(CornerDetector(pattern).corners, images)
    )


def _find_markers(dictionary: str, images: Sequence[Image], inverted: bool) -> list[int]:
    detector = cv2.aruco.ArucoDetector(_dictionary(dictionary))
    found = (detector.detectMarkers(255 - image if inverted else image)[1] for image in images)
    return [int(number) for numbers in found if numbers is not None for number in numbers.ravel()]


def _layouts(pattern: Pattern) -> Iterator[Pattern]:
    for corners in dict.fromkeys([pattern.corners, pattern.corners[::-1]]):
        # The legacy layout differs only with an even number of rows of squares.
        for legacy in (False, True)[: 1 + corners[1] % 2]:
            yield replace(pattern, corners=(corners[0], corners[1]), legacy=legacy)


def detect_layout(pattern: Pattern, images: Sequence[Image]) -> Pattern:
    """Find if a ChArUco board is inverted, in OpenCV's legacy layout, or has sides exchanged."""
    if not pattern.marker_m:
        return pattern
    inverted = max(
        (False, True), key=lambda flag: len(_find_markers(pattern.dictionary, images, flag))
    )
    return max(
        _layouts(replace(pattern, inverted=inverted)),
        key=lambda board: _count_corners(board, images),
    )


def suggest_pattern(pattern: Pattern, images: Sequence[Image]) -> str:
    """What to try when the board is found nowhere."""
    families = [name for name in DICTIONARIES if "X" not in name or name.endswith("1000")]
    options = [(name, inverted) for name in families for inverted in (False, True)]
    found = {option: _find_markers(option[0], images[:8], option[1]) for option in options}
    (name, inverted), numbers = max(found.items(), key=lambda item: len(item[1]))
    if len(numbers) >= 8:
        count = int(np.quantile(numbers, 0.97, method="higher")) + 1
        sizes = [(a, d) for a in range(3, 30) for d in range(3, 30) if 0 <= a * d // 2 - count <= 1]
        guess = replace(
            pattern, marker_m=0.75 * pattern.square_m, dictionary=name, inverted=inverted
        )
        boards = [
            board for a, d in sizes for board in _layouts(replace(guess, corners=(a - 1, d - 1)))
        ]
        scores = {board: _count_corners(board, images[:8]) for board in dict.fromkeys(boards)}
        if any(scores.values()):
            return f"The images seem to show {max(scores, key=scores.__getitem__).arguments}."
        return f'The images show about {count} markers of `dictionary="{name}"`. Count the squares.'
    checkers = []
    for image in images[:6]:
        small = _shrink(image)[0]
        is_found, _, meta = cv2.findChessboardCornersSBWithMeta(small, (3, 3), cv2.CALIB_CB_LARGER)
        if is_found and meta.size > 9:
            checkers.append(Pattern((max(meta.shape), min(meta.shape)), pattern.square_m))
    if checkers:
        likeliest = max(
            dict.fromkeys(checkers), key=lambda board: _count_corners(board, images[:6])
        )
        return f"The images seem to show {likeliest.arguments}, counting inner corners."
    return (
        "`charuco` counts squares, and `checker` inner corners. Check those and `dictionary`, and "
        "that the board is sharp, unmirrored, and has a light margin."
    )
