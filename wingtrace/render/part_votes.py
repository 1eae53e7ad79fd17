"""A picture of the auxiliary parts that vote for each landmark."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Ints
from wingtrace.core.landmarks import bounding_boxes
from wingtrace.render.drawing import circle, line, text

FIRED, VOTED, FOUND = (255, 255, 0), (40, 40, 255), (0, 255, 255)  # BGR
_WHITE = (255, 255, 255)
_PAPER = 32  # the grey of the background
_PANEL, _TITLE, _GAP = 360, 24, 6  # pixels
_LEAST_SLOTS = 5  # for example patches above a panel
_COLUMNS = 4


@dataclass(frozen=True, eq=False)
class Voters:
    """Some parts that vote for one landmark."""

    numbers: Ints
    patches: Image  # (parts, side, side): a grey example of each
    fired: Floats  # (parts, 2), in the image
    voted: Floats

    @classmethod
    def none(cls) -> "Voters":
        nowhere = np.empty((0, 2))
        return cls(np.empty(0, np.int64), np.empty((0, 1, 1), np.uint8), nowhere, nowhere)


def render_votes(
    image: Image, landmarks: Sequence[str], pose: Floats, voters: Sequence[Voters]
) -> Image:
    """For each landmark a panel: its parts, and below them the animal with their votes. BGR."""
    low, high = bounding_boxes(np.vstack([pose, *(each.fired for each in voters)]))
    side = max(1.3 * float((high - low).max()), 64.0)
    corner, zoom = (low + high - side) / 2, _PANEL / side
    to_panel = zoom * np.column_stack([np.eye(2), -corner])
    colour = image if image.ndim == 3 else cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)
    animal = cv2.warpAffine(colour, to_panel, (_PANEL, _PANEL), borderValue=(_PAPER,) * 3)
    slot = _PANEL // max(_LEAST_SLOTS, *(len(each.numbers) for each in voters))
    columns = min(len(landmarks), _COLUMNS)
    width, height = _PANEL + _GAP, _TITLE + slot + _PANEL + _GAP
    rows = -(-len(landmarks) // columns)
    picture = np.full((rows * height + _TITLE, columns * width, 3), _PAPER, np.uint8)
    for index, (name, found, each) in enumerate(zip(landmarks, pose, voters, strict=True)):
        left, top = index % columns * width, index // columns * height
        title = name if len(each.numbers) else f"{name}: no votes"
        text(picture, title, (left + 4, top + 17), _WHITE, 0.5)
        picture[top + _TITLE :, left:][:slot, :_PANEL] = _draw_patches(each, slot)
        panel = animal.copy()
        marks = zip(
            each.numbers, zoom * (each.fired - corner), zoom * (each.voted - corner), strict=True
        )
        for number, fired, voted in marks:
            line(panel, np.array([fired, voted]), FIRED)
            circle(panel, fired, 4, FIRED, filled=True)
            circle(panel, voted, 3, VOTED, filled=True)
            text(panel, str(number), fired + np.array([5, -5]), FIRED, 0.35)
        circle(panel, zoom * (found - corner), 9, FOUND)
        picture[top + _TITLE + slot :, left:][:_PANEL, :_PANEL] = panel
    legend = [("part detected", FIRED), ("its vote", VOTED), ("landmark found", FOUND)]
    for index, (words, ink) in enumerate(legend):
        text(picture, words, (4 + 115 * index, len(picture) - 9), ink)
    return picture


def _draw_patches(voters: Voters, slot: int) -> Image:
    strip = np.full((slot, _PANEL, 3), _PAPER, np.uint8)
    for index, (number, patch) in enumerate(zip(voters.numbers, voters.patches, strict=True)):
        shown = cv2.resize(patch, (slot - 2, slot - 2))
        strip[: slot - 2, index * slot : (index + 1) * slot - 2] = shown[..., None]
        text(strip, str(number), (index * slot + 2, 12), FIRED)
    return strip
