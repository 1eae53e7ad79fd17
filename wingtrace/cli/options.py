"""Options that several commands share, and the small languages in their values."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError

AsJson = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
OriginOption = Annotated[
    Origin | None,
    Option(
        "--origin",
        case_sensitive=False,
        help="Where the files count pixels from: top-left (DLTdv 8, the default), bottom-left "
        "(DLTdv 5-7), argus, or opencv (top left, from 0).",
    ),
]
SizeOption = Annotated[
    str | None,
    Option("--size", metavar="WxH", help="Image size; one for all cameras, or a list with commas."),
]
Profiles = Annotated[
    list[Path] | None,
    Option(
        "--profile",
        metavar="FILE",
        help="The lenses: a camera profile, or each camera's Tforms.mat.",
    ),
]
CameraNames = Annotated[
    str | None,
    Option(
        "--cameras",
        metavar="A,B,...",
        help="The cameras' names, in the order of the files or columns.",
    ),
]
Fps = Annotated[float | None, Option("--fps", metavar="N", help="Frames per second.")]
Seed = Annotated[int, Option("--seed", metavar="N", help="For the random choices.")]
OptionalRig = Annotated[
    Path | None, Option("--rig", metavar="FILE", help="rig.toml, dltCoefs.csv or easyWandData.mat.")
]
Offsets = Annotated[
    str | None,
    Option(
        "--offsets",
        metavar="N,N,...",
        help="The frame of each camera that shows the common frame 0; it may have a fraction.",
    ),
]
Rates = Annotated[
    str | None,
    Option("--rates", metavar="N,N,...", help="Each camera's frames per second, if they differ."),
]
DrawnTracks = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="3D tracks, or pixels: of all videos, or once for each."),
]
Crops = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="Where a cropped video lay in the image; once a camera."),
]
Rotate = Annotated[
    str | None,
    Option(
        "--rotate",
        metavar="DEG[,DEG...]",
        help="Turn the videos clockwise by 90, 180 or 270 degrees, and their cameras with them.",
    ),
]
PictureSize = Annotated[
    int | None,
    Option(metavar="PX", help="What frames are shrunk to. Default: 160, or 64 for a crop."),
]
TrainedModel = Annotated[Path, Argument(metavar="MODEL", help="The folder that train wrote.")]
ModelFolder = Annotated[
    Path, Option("--output", "-o", metavar="MODEL", help="The folder for the model.")
]
ReportFolder = Annotated[
    Path, Option("--output", "-o", metavar="DIR", help="The folder for report.html.")
]


def words(text: str | None) -> list[str]:
    return [word.strip() for word in (text or "").split(",") if word.strip()]


def whole_numbers(text: str | None, option: str) -> list[int]:
    if not all(re.fullmatch(r"[-+]?[0-9]{1,9}", word) for word in words(text)):
        raise InputError(f"{option} is '{text}'.", "Give whole numbers, with commas between.")
    return list(map(int, words(text)))


def numbers(text: str | None, option: str) -> list[float]:
    if not all(re.fullmatch(r"[-+]?[0-9]{1,9}(\.[0-9]*)?", word) for word in words(text)):
        raise InputError(f"{option} is '{text}'.", "Give numbers, with commas between.")
    return list(map(float, words(text)))


def sizes(text: str | None) -> list[tuple[int, int]]:
    found = [
        re.fullmatch(r"([1-9][0-9]*) *[xX\u00d7*] *([1-9][0-9]*)", word) for word in words(text)
    ]
    if not all(found):
        raise InputError(
            f"--size is '{text}'.", "Give width and height in pixels, as in 1280x1024."
        )
    return [(int(match[1]), int(match[2])) for match in found if match]


def camera_names(text: str | None) -> list[str]:
    """A lone number stands for that many cameras, with the default names."""
    if text and text.isdecimal() and int(text) <= 1000:
        return [f"cam{number}" for number in range(1, int(text) + 1)]
    return words(text)


def bones(texts: list[str] | None) -> list[tuple[str, str]]:
    pairs = [
        [name.strip() for name in word.split(":")] for text in texts or [] for word in words(text)
    ]
    for pair in pairs:
        if len(set(pair)) != 2 or len(pair) != 2:
            raise InputError(
                f"'{':'.join(pair)}' is not a bone.", "Name two keypoints, as in head:tail."
            )
    return [(first, second) for first, second in pairs]
