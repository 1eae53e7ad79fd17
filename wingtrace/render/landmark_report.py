"""How well a landmark model does: a plot, its worst images, and the page that holds them."""

from collections.abc import Mapping, Sequence
from typing import Any

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image
from wingtrace.core.landmarks import LabelledImages, bounding_boxes
from wingtrace.render import drawing, page
from wingtrace.render.colours import KEPT_COLOUR, REJECTED_COLOUR, track_bgr
from wingtrace.render.figures import Figure, escape_math

_TILE_PX = 340
_TILES_ACROSS = 4
_WHITE = (255, 255, 255)
_ERROR_ROW = "{name}", "{labels}", "{mean_px:.2f}", "{sd_px:.2f}", "{mse:.2f}", "{pck:.1%}"
_CONFIDENCE_ROW = "{from:g} to {to:g}", "{labels}", "{stated:.1%}", "{right:.1%}"
_CAPTIONS = {
    "errors.png": (
        "Errors",
        "Each dot is one label. The curve is the share of labels within a distance (PCK).",
    ),
    "worst.png": (
        "The worst images",
        "Rings are labels, dots are the model. Often it is the label that is wrong.",
    ),
    "parts.png": (
        "Auxiliary parts",
        "The parts that score best in one image, where they are, and their votes.",
    ),
}


def plot_errors(landmarks: Sequence[str], errors: Floats, within_px: float) -> Figure:
    """The (images, landmarks) errors in pixels: by landmark, and as a cumulative share."""
    figure = Figure((11, max(3.2, 0.3 * len(landmarks) + 1)), layout="constrained")
    spread, shares = figure.subplots(1, 2)
    rng, known = np.random.default_rng(0), np.sort(errors[np.isfinite(errors)])
    for row, column in enumerate(errors.T):
        if len(px := column[np.isfinite(column)]):
            spread.barh(row, px.mean(), color=KEPT_COLOUR, alpha=0.3)
            spread.plot(
                px, row + rng.uniform(-0.3, 0.3, len(px)), ".", color=KEPT_COLOUR, markersize=3
            )
    spread.set_yticks(range(len(landmarks)), list(map(escape_math, landmarks)))
    spread.set(xlabel="error, px (bars are means)", ylim=(len(landmarks) - 0.5, -0.5))
    shares.step(
        np.append(0, known), np.linspace(0, 100, len(known) + 1), color=KEPT_COLOUR, where="post"
    )
    shares.set(
        xlabel="distance, px", ylabel="labels within it, %", xlim=(0, 2 * within_px), ylim=(0, 101)
    )
    for axes in (spread, shares):
        axes.axvline(within_px, color=REJECTED_COLOUR, linewidth=0.8)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_tile(
    image: Image, labels: Floats, found: Floats, least_px: float, caption: Sequence[str]
) -> Image:
    low, high = bounding_boxes(np.vstack([labels, found[np.isfinite(labels[:, 0])]]))
    scale = _TILE_PX / (1.5 * max(float((high - low).max()), least_px))
    shift = _TILE_PX / 2 - scale * (low + high) / 2
    sharp = cv2.GaussianBlur(image, (0, 0), 0.4 / scale) if scale < 0.8 else image
    tile = cv2.warpAffine(sharp, np.column_stack([scale * np.eye(2), shift]), (_TILE_PX,) * 2)
    tile = drawing.ContrastStretch.of(tile).shown(tile)
    for landmark, pair in enumerate(np.stack([labels, found], axis=1) * scale + shift):
        if np.isfinite(pair).all():
            drawing.line(tile, pair, track_bgr(landmark))
            drawing.circle(tile, pair[0], 6, track_bgr(landmark))
            drawing.circle(tile, pair[1], 2.5, track_bgr(landmark), filled=True)
    tile[-36:] //= 3
    for line, words in enumerate(caption):
        drawing.text(tile, words[-48:], (6, _TILE_PX - 22 + 15 * line), _WHITE)
    return np.pad(tile, [(2, 2), (2, 2), (0, 0)], constant_values=255)


def draw_worst_images(labelled: LabelledImages, found: Floats, errors: Floats) -> Image:
    """A sheet of the images with their labels and what was found, named by their worst errors."""
    tiles, least_px = [], labelled.size_px / 2
    for row, px in enumerate(errors):
        worst = f"{labelled.landmarks[np.nanargmax(px)]}: {np.nanmax(px):.1f} px"
        caption = labelled.names[row], worst
        tiles.append(
            _draw_tile(labelled.images[row], labelled.points[row], found[row], least_px, caption)
        )
    tiles += [np.full_like(tiles[0], 255)] * (-len(tiles) % _TILES_ACROSS)
    return np.vstack(
        [np.hstack(tiles[at : at + _TILES_ACROSS]) for at in range(0, len(tiles), _TILES_ACROSS)]
    )


def _cells(formats: Sequence[str], row: Mapping[str, Any]) -> list[str]:
    return [cell.format_map(row) for cell in formats]


def landmark_report(
    summary: Mapping[str, Any], warnings: Sequence[str], pictures: Mapping[str, bytes]
) -> str:
    rows = [
        *summary["landmarks"],
        {**summary, "name": "all"},
        {**summary["occluded"], "name": "of those, occluded"},
    ]
    within = f"Within {summary['within_px']:.1f} px"
    figures = page.table(
        ["Landmark", "Labels", "Mean, px", "Deviation, px", "MSE", within],
        (_cells(_ERROR_ROW, row) for row in rows if row["labels"]),
    )
    bands = page.table(
        ["Confidence", "Labels", "Mean confidence", "Right"],
        (_cells(_CONFIDENCE_ROW, band) for band in summary["confidence"]),
    )
    return page.page(
        "Landmarks",
        f"{summary['method']} on {summary['images']} labelled images",
        warnings,
        figures,
        *(
            page.section(*_CAPTIONS[name], page.image(data, _CAPTIONS[name][0]))
            for name, data in pictures.items()
        ),
        page.section("Confidence", "It should match the share of landmarks that are right.", bands),
    )
