"""Boards that are waved before a rig, as corners and as pictures."""

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from wingtrace.calib.board.detection import charuco_board

SQUARE_PX = 60


def waved(rng, count, reach_m=0.5, tilt=0.5):
    """(count, 2, 3) poses of a board that faces -y, give or take."""
    facing = Rotation.from_euler("x", -90, degrees=True)
    turns = Rotation.from_rotvec(rng.uniform(-tilt, tilt, (count, 3))) * facing
    return np.stack([turns.as_rotvec(), rng.uniform(-reach_m, reach_m, (count, 3))], axis=1)


def printed(pattern):
    """With a margin of one square."""
    across, down = (count + 1 for count in pattern.corners)
    if pattern.marker_m:
        image = charuco_board(pattern).generateImage((across * SQUARE_PX, down * SQUARE_PX))
    else:
        image = np.kron(np.indices((down, across)).sum(axis=0) % 2 * 255, np.ones((SQUARE_PX,) * 2))
    image = np.pad(image.astype(np.uint8), SQUARE_PX, constant_values=255)
    return 255 - image if pattern.inverted else image


def pictures(camera, pattern, poses):
    """Of a camera without distortion."""
    image = cv2.GaussianBlur(printed(pattern), (0, 0), 1.0)
    scale, middle = pattern.square_m / SQUARE_PX, (np.array(image.shape[::-1]) - 1) / 2
    from_print = np.array(
        [[scale, 0, -scale * middle[0]], [0, scale, -scale * middle[1]], [0, 0, 0], [0, 0, 1]]
    )
    for turn, place in poses:
        world = np.vstack(
            [np.column_stack([Rotation.from_rotvec(turn).as_matrix(), place]), [0, 0, 0, 1]]
        )
        warp = camera.image_from_world @ world @ from_print
        yield cv2.GaussianBlur(
            cv2.warpPerspective(image, warp, camera.lens.size, borderValue=120), (0, 0), 0.6
        )
