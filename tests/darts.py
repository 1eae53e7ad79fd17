"""A toy animal with four landmarks, quick to draw and to learn."""

import cv2
import numpy as np

from wingtrace.core.landmarks import LabelledImages

LANDMARKS = ("head", "tail", "left_tip", "right_tip")
SHAPE = np.array([[0.0, -14], [0, 14], [-15, 4], [15, 4]])


def dart_image(rng, points, size=(96, 80)):
    image = rng.normal(170, 4, size[::-1]).clip(0, 255).astype(np.uint8)
    if not np.isfinite(points).all():
        return image
    head, tail, left, right = map(tuple, np.rint(16 * points).astype(int).tolist())
    middle = np.rint(8 * (points[0] + points[1])).astype(int).tolist()
    for start, end, grey, width in (
        (middle, left, 90, 2),
        (middle, right, 90, 2),
        (head, tail, 40, 3),
    ):
        cv2.line(image, start, end, grey, width, cv2.LINE_AA, 4)
    cv2.circle(image, head, 48, 250, -1, cv2.LINE_AA, 4)
    return image


def dart_points(rng, count, size=(96, 80), turn_deg=15):
    shapes = SHAPE + rng.normal(0, 1.2, (count, 4, 2))
    turns = np.exp(1j * np.radians(rng.uniform(-turn_deg, turn_deg, (count, 1))))
    turned = (shapes[..., 0] + 1j * shapes[..., 1]) * turns
    return np.stack([turned.real, turned.imag], -1) + rng.uniform(
        24, np.array(size) - 24, (count, 1, 2)
    )


def darts(seed, count, size=(96, 80)):
    rng = np.random.default_rng(seed)
    points = dart_points(rng, count, size)
    images = [dart_image(rng, own, size) for own in points]
    names = [f"img{row:03}.png" for row in range(count)]
    return LabelledImages(LANDMARKS, images, names, points, np.zeros((count, 4), bool))
