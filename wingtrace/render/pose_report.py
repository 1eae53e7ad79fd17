"""Pictures of animals above the bodies fitted to them, and the pose's part of the report."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image
from wingtrace.render import drawing, page

COLUMNS = 14  # frames in a strip, which with `_CELL_PX` fill a page's width
_CELL_PX = 72


def _draw_cell(image: Floats, side: int) -> Image:
    down, across = side - image.shape[0], side - image.shape[1]
    square = np.pad(image, ((down // 2, down - down // 2), (across // 2, across - across // 2)))
    cell: Image = np.rint(255 * cv2.resize(square, (_CELL_PX, _CELL_PX)) ** 0.7).astype(np.uint8)
    return cell


def contact_sheet(strips: Sequence[tuple[str, Sequence[tuple[Floats, Floats]]]]) -> bytes:
    """Draw a PNG with a strip for each caption: frames of an animal, above the fitted body."""
    sheet = np.zeros((len(strips), 18 + 2 * _CELL_PX, COLUMNS * _CELL_PX, 3), np.uint8)
    for strip, (caption, pairs) in zip(sheet, strips, strict=True):
        side = max(max(seen.shape) for seen, _ in pairs)
        cells = np.hstack(
            [np.vstack([_draw_cell(image, side) for image in pair]) for pair in pairs]
        )
        strip[18:, : cells.shape[1]] = cells[..., None]
        strip[18 + _CELL_PX :, :, 2] //= 2  # the fit is tinted
        drawing.text(strip, caption, (4, 13), (200, 200, 200))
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
        "Below each animal is the fitted body, in blue; from the best track to the worst.",
        page.table(header, rows),
        page.image(sheet, "Animals and their fitted bodies"),
    )
