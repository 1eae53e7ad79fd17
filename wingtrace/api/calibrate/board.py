"""The work of `wingtrace calibrate board`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api.calibrate.filmed import Filmed, in_each
from wingtrace.api.calibrate.output import require_room, write_rig_and_report
from wingtrace.api.footage import OpenCameras
from wingtrace.calib.board.calibrate import calibrate_board
from wingtrace.calib.board.detection import Finder, Pattern, advice, as_printed
from wingtrace.core.arrays import Floats, Image, Ints, is_seen, spread_evenly
from wingtrace.core.errors import InputError, listing
from wingtrace.render.rig_reports import board_report
from wingtrace.video.pixels import in_eight_bits
from wingtrace.video.reader import Video

_SAMPLES, _SEEK = 6, 100  # frames a camera in which the print is examined; a gap worth seeking


def _frames_at(video: Video, wanted: Ints) -> Iterator[tuple[int, Image]]:
    """Each one's place among the `wanted` ticks, if the video has it."""
    indices = np.searchsorted(video.ticks, wanted).clip(max=len(video) - 1)
    stream, at = iter(list[Image]()), -_SEEK - 1
    for place in np.flatnonzero(video.ticks[indices] == wanted).tolist():
        index = int(indices[place])
        if video.cheap_frames == len(video) or not 0 < index - at <= _SEEK:
            stream, at = video.frames(index), index - 1
        for _ in range(index - at):
            image, at = next(stream, None), at + 1
        if image is not None:
            yield place, in_eight_bits(image)


def find_corners(opened: OpenCameras, pattern: Pattern, most: int) -> tuple[Pattern, Floats]:
    """The board as it was printed, and its (cameras, rows, corners, 2) pixels."""
    videos = opened.videos
    samples = [
        in_eight_bits(own)
        for each in zip(*(v.spread(_SAMPLES) for v in videos), strict=False)
        for own in each
    ]
    pattern = as_printed(pattern, samples)
    common = spread_evenly(np.arange(max(opened.lengths)), most).astype(np.float64)

    def corners_in(camera: int) -> Floats:
        corners, finder = np.full((len(common), len(pattern.points), 2), np.nan), Finder(pattern)
        wanted = np.round(opened.timings[camera].own(common)).astype(np.int64)
        for row, image in _frames_at(videos[camera], wanted):
            corners[row] = finder.corners(image)
        return corners

    pixels = np.array(in_each(videos, corners_in))
    if not is_seen(pixels).any():
        where = listing((video.path for video in videos), 4)
        raise InputError(
            f"no board of {pattern.options} is found in {where}.", advice(pattern, samples)
        )
    return pattern, pixels[:, is_seen(pixels).any(axis=(0, 2))]


def calibrate_board_files(
    filmed: Filmed,
    pattern: Pattern,
    output: Path,
    *,
    fisheye: bool = False,
    lenses_only: bool = False,
    frames: int = 300,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Write the rig, and its report beside it. Returns a summary."""
    require_room(output, [*filmed.paths, *filmed.optics.profiles])
    if frames < 3:
        raise InputError(f"--frames is {frames}.", "Give 3 or more.")
    with ExitStack() as stack:
        opened = filmed.open(stack)
        lenses = filmed.lenses(opened.videos)
        progress("Finding the board")
        pattern, pixels = find_corners(opened, pattern, frames)
    progress("Adjusting")
    result = calibrate_board(
        pixels,
        pattern,
        opened.names,
        [video.size for video in opened.videos],
        lenses,
        fisheye=fisheye,
        lenses_only=lenses_only,
        lens_terms=filmed.optics.lens_terms,
    )
    written = write_rig_and_report(output, result.rig, result.warnings, board_report(result))
    printed = {"inverted": pattern.inverted, "legacy": pattern.legacy}
    return dict(result.rig.metadata["fit"]) | printed | written
