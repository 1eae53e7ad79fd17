"""Times aniposelib for speed.py, in its own environment: it brings a second OpenCV."""

import sys

import numpy as np
from aniposelib.cameras import CameraGroup
from common import best_time

rig, method, pixels_file, answer_file = sys.argv[1:]
group, pixels = CameraGroup.load(rig), np.load(pixels_file)
flat = pixels.reshape(len(pixels), -1, 2)
work = {
    "triangulate": lambda: group.triangulate(flat),
    "triangulate_ransac": lambda: group.triangulate_ransac(flat)[0],
    "triangulate_optim": lambda: group.triangulate_optim(pixels),
}[method]
seconds, points = best_time(work, 2)  # the first call compiles
np.savez(answer_file, seconds=seconds, points=np.reshape(points, (*pixels.shape[1:3], 3)))
