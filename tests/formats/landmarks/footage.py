"""Small images and videos in which every frame can be told from every other."""

from pathlib import PurePosixPath

import cv2
import numpy as np
import tifffile

from wingtrace.formats.landmarks.deeplabcut import format_collected_data

WIDTH, HEIGHT = 32, 24
PARTS = ("head", "tail")


def write_image(path, level=0):
    """A plain image of one level, or the given pixels."""
    path.parent.mkdir(parents=True, exist_ok=True)
    image = np.full((HEIGHT, WIDTH), level, np.uint8) if np.isscalar(level) else level
    path.write_bytes(cv2.imencode(path.suffix, image)[1].tobytes())
    return path


def write_stack(path, count=10, first=0):
    """A video whose frame i has the level first + i."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tifffile.TiffWriter(path) as stack:  # page by page, or sleap-io takes time for the width
        for level in range(first, first + count):
            stack.write(np.full((HEIGHT, WIDTH), level, np.uint8))
    return path


def levels(labelled):
    return [int(image[0, 0]) for image in labelled.images]


def some_points(rows, parts=2):
    return np.random.default_rng(rows).uniform(2, 20, (rows, parts, 2)).round(3)


def write_video_folder(project, video, points, first=0, parts=PARTS):
    """One video's images and CollectedData file in a DeepLabCut project."""
    paths = [PurePosixPath("labeled-data", video, f"img{n:03}.png") for n in range(len(points))]
    for number, path in enumerate(paths):
        write_image(project / path, first + number)
    file = project / "labeled-data" / video / "CollectedData_me.csv"
    file.write_text(format_collected_data(parts, paths, points, "me"), encoding="utf-8")
    return file
