"""Pictures of animals above the bodies fitted to them, and the pose's part of the report."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image
from wingtrace.render import drawing, page

COLUMNS = 14  # frames in a strip, which with `_CELL_PX` fill a page's width
_CELL_PX, _TEXT_PX = 72, 18
_GREY, _RED = (200, 200, 200), (90, 90, 255)  # BGR


class Strip(NamedTuple):
    """Frames of one animal. Each has its picture and its fitted body, and the verdict on them."""

    caption: str
    pairs: Sequence[tuple[Floats, Floats]]
    qualities: Sequence[float]
    is_poor: Sequence[bool]


def _draw_cell(image: Floats, side: int) -> Image:
    down, across = side - image.shape[0], side - image.shape[1]
    square = np.pad(image, ((down // 2, down - down // 2), (across // 2, across - across // 2)))
    cell: Image = np.rint(255 * cv2.resize(square, (_CELL_PX, _CELL_PX)) ** 0.7).astype(np.uint8)
    return cell


def contact_sheet(strips: Sequence[Strip]) -> bytes:
    """Draw a PNG of animals above their fitted bodies, and below those the quality."""
    sheet = np.zeros((len(strips), 2 * (_TEXT_PX + _CELL_PX) + 6, COLUMNS * _CELL_PX, 3), np.uint8)
    for strip, (caption, pairs, qualities, is_poor) in zip(sheet, strips, strict=True):
        side = max(max(seen.shape) for seen, _ in pairs)
        cells = np.hstack(
            [np.vstack([_draw_cell(image, side) for image in pair]) for pair in pairs]
        )
        strip[_TEXT_PX : _TEXT_PX + len(cells), : cells.shape[1]] = cells[..., None]
        strip[_TEXT_PX + _CELL_PX :, :, 2] //= 2  # the fit is tinted
        strip[-1] = 70  # a rule between the strips
        drawing.text(strip, caption, (4, 13), _GREY)
        for column, (quality, poor) in enumerate(zip(qualities, is_poor, strict=True)):
            place = column * _CELL_PX + 22, _TEXT_PX + len(cells) + 12
            drawing.text(strip, f"{quality:.2f}", place, _RED if poor else _GREY)
    return bytes(cv2.imencode(".png", np.vstack(list(sheet)))[1])


def render_pose_section(summary: dict[str, Any], sheet: bytes | None) -> str:
    """Return the report's section on pose, as HTML."""
    header, posed = ("Figure", "Value", "Meaning"), f"{summary['posed']} of {summary['tracks']}"
    rows = [
        ("Body", summary["body"], ""),
        ("Tracks posed", posed, "The others are too small or too brief."),
    ]
    if not sheet:
        return page.section("Pose", "", page.table(header, rows))
    quality = f"{summary['median_quality']:.2f}"
    poor = f"{summary['poor_frames']} of {summary['frames']} frames"
    rows += [
        ("Median quality", quality, "The overlap of the fitted silhouette with the animal's."),
        ("Poor fits", poor, "They are marked in pose.csv."),
    ]
    return page.section(
        "Pose",
        "The worst frames, and last a typical track. Below each animal are the fitted body, in "
        "blue, and the frame's quality, in red if the fit is poor.",
        page.table(header, rows),
        page.image(sheet, "Animals and their fitted bodies"),
    )
