"""aniposelib's side of board.py, run by a Python that has it. Arguments: a folder with job.json."""

import copy
import json
import sys
import time
from pathlib import Path

import cv2
import numpy as np
from aniposelib.boards import CharucoBoard
from aniposelib.cameras import CameraGroup

folder = Path(sys.argv[1])
job = json.loads((folder / "job.json").read_text())
board = CharucoBoard(4, 5, 0.054, 0.0405, marker_bits=4, dict_size=1000)
rows = []
for video in job["videos"]:
    capture, found = cv2.VideoCapture(video), []
    while (read := capture.read())[0]:
        found.append(board.detect_image(255 - read[1]))  # it knows no inverted boards
    own = [
        {"framenum": (0, frame), "corners": corners, "ids": ids}
        for frame, (corners, ids) in enumerate(found)
        if corners is not None and len(corners)
    ]
    rows.append(board.fill_points_rows(own))

seconds = []
for fold, frames in enumerate([job["folds"][0], *job["folds"]]):  # the first run only compiles
    np.random.seed(fold)  # noqa: NPY002
    group = CameraGroup.from_names([str(number) for number in range(len(rows))])
    for camera in group.cameras:
        camera.set_size((1280, 720))
    kept = [[row for row in own if row["framenum"][1] in frames] for own in rows]
    start = time.perf_counter()
    group.calibrate_rows(copy.deepcopy(kept), board, verbose=False)
    seconds.append(time.perf_counter() - start)
    group.dump(str(folder / f"anipose{fold - 1}.toml"))
(folder / "seconds.json").write_text(json.dumps(seconds[1:]))
