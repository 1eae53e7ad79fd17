"""Whatever has happened to a file, reading it gives a value or a clear error."""

import json
import re
import struct
import tracemalloc
import warnings
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from wingtrace import DataWarning, InputError, read_rig, read_tracks, write_rig
from wingtrace.formats import labels
from wingtrace.formats.anipose import format_rig
from wingtrace.formats.bouts.reading import read_bouts
from wingtrace.formats.landmarks.reading import read_labels
from wingtrace.pipeline.project import read_project
from wingtrace.simulate.rigs import arc_rig

RIG = arc_rig(np.random.default_rng(0), 2)
COEFFICIENTS = np.array(
    [(own.image_from_world / own.image_from_world[2, 3]).ravel()[:11] for own in RIG.cameras]
).T
COCO = {
    "images": [{"id": 1, "file_name": "a.png", "width": 20, "height": 20}],
    "annotations": [{"image_id": 1, "category_id": 1, "keypoints": [3, 4, 2, 5, 6, 1]}],
    "categories": [{"id": 1, "name": "moth", "keypoints": ["head", "tail"]}],
}


def bouts(path):
    return read_bouts(path, fps=30, instants=True)


SAMPLES = {
    "tracks.csv": (
        read_tracks,
        "frame,track,keypoint,x,y,z\n0,0,head,1.5,2,3\n1,0,head,2,3,4\n1,2,tail,5,6,7\n",
    ),
    "a_xypts.csv": (
        read_tracks,
        "pt1_cam1_X,pt1_cam1_Y,pt1_cam2_X,pt1_cam2_Y\n1.5,2,3,4\nNaN,NaN,5,6\n",
    ),
    "a_xypts.tsv": (
        lambda path: read_tracks(path, cameras=2),
        "title\n9\t4\t4\n2\t1\t5.5\n2\t2\t6\n3\t3\t7\n3\t4\t8\n",
    ),
    "dlc.csv": (
        read_tracks,
        "scorer,s,s,s\nbodyparts,a,a,a\ncoords,x,y,likelihood\n0,1.5,2,0.9\n1,3,4,0.2\n",
    ),
    "rig.toml": (
        read_rig,
        format_rig(RIG)
        + "[metadata.timing.cam1]\noffset = 1.5\n[metadata.timing.cam2]\nrate = 2\n",
    ),
    "dltCoefs.csv": (read_rig, "".join(f"{one:.6g},{other:.6g}\n" for one, other in COEFFICIENTS)),
    "bouts.csv": (bouts, "behavior,start,stop,track\nflap,0,12,0\nglide,12,40,\n"),
    "onsets.csv": (bouts, "behavior,time_s\nflap,0.5\nglide,12\n"),
    "frames.csv": (bouts, "frame,flap,glide\n0,1,0\n1,1,0\n2,0,1\n"),
    "boris.tsv": (
        bouts,
        "Observation id\tSubject\tBehavior\tBehavior type\tStart (s)\tStop (s)\n"
        "o\tbat\tflap\tSTATE\t0.5\t2\n",
    ),
    "caltech.txt": (
        bouts,
        "Caltech Behavior Annotator - Annotation File\n\nConfiguration file:\nflap f\nother o\n\n"
        "S1:\tstart\tend\ttype\n-----\n\t1\t5\tother\n\t6\t9\tflap\n",
    ),
    "CollectedData.csv": (
        read_labels,
        "scorer,s,s,s,s\nbodyparts,a,a,b,b\ncoords,x,y,x,y\na.png,1.5,2,3,4\n",
    ),
    "coco.json": (read_labels, json.dumps(COCO, indent=0)),
    "points.csv": (
        lambda path: labels.read_rows(labels.POINTS, path.parent),
        "frame,keypoint,x,y,camera,occluded\n3,a,1.5,2,cam1,0\n3,b,,,cam1,1\n",
    ),
    "project.toml": (
        read_project,
        'fps = 30\nstages = ["pose"]\n[calibrate]\nwand = "w.csv"\nsize = "64x48"\n'
        '[[recording]]\nname = "a"\nvideos = ["a.mp4"]\n[[recording]]\nvideos = "{name}.png"\n',
    ),
}
JUNK = [
    *'",;\t\n []{}=#\0é-',
    "",
    "NaN",
    "inf",
    "nan",
    "-1",
    "0",
    "1e400",
    "1e18",
    "999999999999",
    "9" * 30,
    "x",
    "true",
    "null",
    '""',
    "[]",
    "{}",
    "0.5",
    "\n\n",
]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1, exclude_max=True),
        st.sampled_from(["replace"] * 4 + ["insert", "cut", "line", "twice"]),
        st.sampled_from(JUNK),
    ),
    min_size=1,
    max_size=3,
)


def edited(text, edits):
    for where, how, junk in edits:
        parts = (
            text.splitlines(True)
            if how in ("line", "twice")
            else re.findall(r'(?s)"\w*"|[-\w.]+|.', text)
        ) or [""]
        at = int(where * len(parts))
        new = {"replace": [junk], "insert": [junk, parts[at]], "twice": [parts[at]] * 2}.get(
            how, []
        )
        text = "".join(parts[:at] + new + parts[at + 1 :] * (how != "cut"))
    return text


@pytest.fixture
def folder(tmp_path):
    cv2.imwrite(str(tmp_path / "a.png"), np.zeros((20, 20), np.uint8))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield tmp_path


@pytest.mark.parametrize("name", SAMPLES)
def test_the_samples_are_readable_as_they_are(folder, name):
    read, text = SAMPLES[name]
    (folder / name).write_text(text, "utf-8")
    assert read(folder / name)


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=120)
@given(edits=EDITS)
def test_a_damaged_file_gives_a_value_or_an_error_that_names_it(folder, name, edits):
    read, text = SAMPLES[name]
    (folder / name).write_text(edited(text, edits), "utf-8")
    try:
        read(folder / name)
    except InputError as error:
        assert (bool(error.file), bool(error.remedy)) == (True, True), str(error)  # noqa: PT017


@pytest.mark.parametrize("frame", [2_000_000_000, 10**12])
@pytest.mark.parametrize(
    "command",
    [
        "convert space.csv a_xyzpts.csv",
        "convert space.csv a.trc --fps 30",
        "convert space.csv a.nc",
        "convert views.csv a.csv --to dlc",
        "kinematics space.csv --fps 30",
        "wingbeat space.csv",
        "behavior train space.csv --labels bouts.csv --fps 30",
        "onsets train space.csv --labels bouts.csv --fps 30 --method trees",
        "behavior evaluate --labels late.csv --against late.csv --fps 30",
        "triangulate views.csv --rig rig.toml --smooth",
        "track views.csv --rig rig.toml",
        "calibrate wand views.csv --length 1 --size 1280x1024",
        "calibrate refine views.csv --rig rig.toml",
    ],
)
def test_a_huge_frame_number_is_not_allocated(cli, command, frame):
    rows = [
        (own, name, x) for own in (*range(40), frame) for x, name in enumerate(("head", "tail"))
    ]
    Path("space.csv").write_text(
        "frame,keypoint,x,y,z\n" + "".join(f"{f},{k},{x},{f % 7},3\n" for f, k, x in rows)
    )
    views = (f"{f},{k},{600 + 9 * x},500,cam{c}\n" for f, k, x in rows for c in (1, 2))
    Path("views.csv").write_text("frame,keypoint,x,y,camera\n" + "".join(views))
    Path("bouts.csv").write_text("behavior,start,stop\nflap,5,20\n")
    Path("late.csv").write_text(f"behavior,start,stop\nflap,5,{frame}\n")
    write_rig("rig.toml", RIG)
    result = cli.raw(*command.split())
    assert result.exit_code in (0, 2)
    assert "more memory" not in result.stderr


def test_a_huge_size_too_many_cameras_and_too_many_animals_are_refused(cli):
    tifffile.imwrite("huge.tif", np.zeros((77, 77), np.uint8), compression="zlib", metadata=None)
    Path("huge.tif").write_bytes(
        Path("huge.tif").read_bytes().replace(struct.pack("<I", 77), struct.pack("<I", 90_000))
    )
    tracemalloc.start()
    message = cli.error("track", "huge.tif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ("90000x90000 is too large" in message, peak < 5e8) == (True, True)
    Path("rig.toml").write_text(
        re.sub(r"size = \[[^]]*]", "size = [99999, 99999]", format_rig(RIG))
    )
    assert "too large" in cli.error("convert", "rig.toml", "dltCoefs.csv")
    assert "at most 256" in cli.error("track", *(f"{number}.mp4" for number in range(300)))
    Path("swarm.csv").write_text("frame,x,y\n" + "".join(f"7,{x},1\n" for x in range(10_001)))
    assert "frame 7 has over 10,000 animals" in cli.error("track", "swarm.csv")
