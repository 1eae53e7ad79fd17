"""The sizes beyond which input is refused rather than tried. docs/formats.md lists them."""

from wingtrace.core.arrays import Ints
from wingtrace.core.errors import InputError

MOST_CAMERAS = 256
MOST_SIDE_PX, MOST_PIXELS = 32_768, 2**28
MOST_ROWS = 500_000_000
MOST_COLUMNS = 1_000_000  # of a sparse table, which names them without holding them
MOST_ANIMALS = 10_000  # in one frame of one camera
MOST_CELLS = 200_000_000  # of a table that has a row for every frame, seen or not


def require_cameras(count: int) -> None:
    if count > MOST_CAMERAS:
        cause = f"there are {count} cameras, and at most {MOST_CAMERAS} can be used."
        raise InputError(cause, "Check that the columns or files are what they should be.")


def require_size(width: int, height: int) -> None:
    if max(width, height) > MOST_SIDE_PX or width * height > MOST_PIXELS:
        raise InputError(
            f"an image of {width}x{height} is too large: the limits are {MOST_SIDE_PX} px a side "
            f"and {MOST_PIXELS // 10**6} million in all.",
            "Check the size, and that the file is not damaged.",
        )


def require_rows(count: int) -> None:
    if count > MOST_ROWS:
        cause = f"there are {count:,} rows, and at most {MOST_ROWS:,} can be read."
        raise InputError(cause, "Cut the recording into shorter ones.")


def require_table(frames: int, columns: int, remedy: str = "") -> None:
    """Before making an array with a row for every frame."""
    if frames * max(columns, 1) > MOST_CELLS:
        raise InputError(
            f"a table of {frames:,} frames by {columns:,} values is too large to make.",
            remedy
            or "Look for a wrong frame number, or count the frames from this recording's start.",
        )


def require_few_animals(frames: Ints) -> None:
    """`frames` are those of one camera's detections, in order."""
    if (is_crowded := frames[MOST_ANIMALS:] == frames[:-MOST_ANIMALS]).any():
        raise InputError(
            f"frame {frames[is_crowded.argmax()]} has over {MOST_ANIMALS:,} animals, which is the "
            "most that can be tracked.",
            "Check the column of frames; in a video, that the camera and the light are steady.",
        )
