"""H.264 MP4 files that play in a browser."""

from collections.abc import Iterable
from fractions import Fraction
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from wingtrace.core.errors import InputError, require_positive
from wingtrace.core.files import replacing

# x264's output depends on its number of threads, so that must not follow the machine.
ENCODER_THREADS = 4
# Full range keeps grey values as they are; the tags tell a player so.
COLOR_TAGS = {
    "color_range": "pc",
    "colorspace": "smpte170m",
    "color_primaries": "bt709",
    "color_trc": "iec61966-2-1",
}


def write_video(
    path: Path,
    frames: Iterable[NDArray[np.uint8]],
    fps: float,
    *,
    crf: int = 20,
    preset: str = "veryfast",
) -> int:
    """Write grey (h, w) or BGR (h, w, 3) frames, and return how many there were.

    An odd width or height grows by a copy of the last column or row, so pixels keep their place.
    """
    import av

    require_positive(fps, "`fps`")
    remaining = iter(frames)
    first = next(remaining, None)
    if first is None:
        raise InputError("there are no frames to write.", "Choose at least one frame.", path)
    height, width = first.shape[:2]
    rate = Fraction(fps).limit_denominator(max(1001, round(1000 / fps)))
    options = {"crf": str(crf), "preset": preset, "x264-params": "cpu-independent=1"}
    count = 0
    with (
        replacing(path) as scratch,
        av.open(str(scratch.absolute()), "w", "mp4", {"movflags": "+faststart"}) as container,
    ):
        stream = container.add_stream("libx264", rate, options | COLOR_TAGS)
        codec = stream.codec_context
        codec.width, codec.height = width + width % 2, height + height % 2
        codec.pix_fmt, codec.thread_type, codec.thread_count = "yuv420p", "FRAME", ENCODER_THREADS
        for image in chain([first], remaining):
            if image.dtype != np.uint8 or image.shape not in [(height, width), (height, width, 3)]:
                raise ValueError(
                    f"frame {count} is {image.dtype} {image.shape}; expected uint8 "
                    f"({height}, {width}) or ({height}, {width}, 3)"
                )
            frame = av.VideoFrame.from_ndarray(_to_yuv420(image), format="yuv420p")
            frame.pts, frame.time_base = count, 1 / rate
            container.mux(stream.encode(frame))
            count += 1
        container.mux(stream.encode(None))
    return count


def _to_yuv420(image: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Convert to full-range BT.601 planes, one after the other, as (1.5 h, w)."""
    height, width = image.shape[:2]
    if height % 2 or width % 2:
        margins = [(0, height % 2), (0, width % 2), (0, 0)]
        image = np.pad(image, margins[: image.ndim], mode="edge")
        height, width = image.shape[:2]
    planes = np.empty((height * 3 // 2, width), np.uint8)
    if image.ndim == 2:
        planes[:height], planes[height:] = image, 128
        return planes

    import cv2

    luma, red, blue = cv2.split(cv2.cvtColor(image, cv2.COLOR_BGR2YCrCb))
    planes[:height] = luma
    chroma = planes[height:].reshape(2, height // 2, width // 2)
    for half, full in zip(chroma, (blue, red), strict=True):
        half[:] = cv2.resize(full, half.shape[::-1], interpolation=cv2.INTER_AREA)
    return planes
