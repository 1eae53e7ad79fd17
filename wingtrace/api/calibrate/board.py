"""`calibrate_board`: finding a board in videos, and calibrating from its corners."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import numpy as np

from wingtrace.api.calibrate.inputs import map_videos, open_footage
from wingtrace.api.calibrate.result import Calibration, describe_cameras
from wingtrace.api.footage import OpenCameras
from wingtrace.api.options.calibration import BoardOptions
from wingtrace.api.result import Summary, command
from wingtrace.calib.board.calibrate import BoardFit, fit_board
from wingtrace.calib.board.detection import (
    CornerDetector,
    Pattern,
    detect_layout,
    make_pattern,
    suggest_pattern,
)
from wingtrace.core.arrays import Floats, Image, Ints, is_seen, sample_evenly
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.units import metres_in
from wingtrace.video.pixels import to_uint8
from wingtrace.video.reader import Video

_SAMPLED_FRAMES = 6  # of each video, to learn how the board was printed
_SEEK_FRAMES = 100  # a longer gap is skipped by seeking, and a shorter one by decoding


class BoardCalibration(Calibration, BoardFit):
    """A `Calibration` from `calibrate_board`.

    Attributes:
        pixels: (cameras, rows, corners, 2) corners that were kept, NaN elsewhere.
        points: (rows, corners, 3) corners in the rig's unit; empty for lenses alone.
    """

    _command = "calibrate board"

    def _summarize(self) -> Summary:
        printed = {"inverted": self.pattern.inverted, "legacy": self.pattern.legacy}
        return super()._summarize() | printed

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        printed = [word for word in ("inverted", "legacy") if summary[word]]
        yield f"Found {', '.join([summary['board'], *printed])}; error {summary['error_px']:.2f} px"
        yield from describe_cameras(summary)
        if summary.get("lenses_only"):
            yield "These are lenses alone, for the `lenses` of `calibrate wand`"

    def _report(self, warnings: Sequence[str]) -> str:
        from wingtrace.render.calibration_reports import board_report  # matplotlib is slow

        return board_report(self, warnings)


def _read_frames(video: Video, wanted: Ints) -> Iterator[tuple[int, Image]]:
    """Yield the frames with the `wanted` ticks that the video has, each with its place."""
    indices = np.searchsorted(video.ticks, wanted).clip(max=len(video) - 1)
    stream, at = iter(list[Image]()), -_SEEK_FRAMES - 1
    for place in np.flatnonzero(video.ticks[indices] == wanted).tolist():
        index = int(indices[place])
        if video.cheap_frames == len(video) or not 0 < index - at <= _SEEK_FRAMES:
            stream, at = video.frames(index), index - 1
        for _ in range(index - at):
            image, at = next(stream, None), at + 1
        if image is not None:
            yield place, to_uint8(image)


def find_corners(opened: OpenCameras, pattern: Pattern, most: int) -> tuple[Pattern, Floats]:
    """The board as it was printed, and its (cameras, rows, corners, 2) pixels."""
    videos = opened.videos
    sampled = zip(*(video.spread(_SAMPLED_FRAMES) for video in videos), strict=False)
    samples = [to_uint8(image) for images in sampled for image in images]
    pattern = detect_layout(pattern, samples)
    common = sample_evenly(np.arange(max(opened.lengths)), most).astype(np.float64)

    def corners_in(camera: int) -> Floats:
        corners, detector = (
            np.full((len(common), len(pattern.points), 2), np.nan),
            CornerDetector(pattern),
        )
        wanted = np.round(opened.timings[camera].to_camera_frames(common)).astype(np.int64)
        for row, image in _read_frames(videos[camera], wanted):
            corners[row] = detector.corners(image)
        return corners

    pixels = np.array(map_videos(videos, corners_in))
    if not is_seen(pixels).any():
        where = listing((video.path for video in videos), 4)
        raise InputError(
            f"no board of {pattern.arguments} is found in {where}.",
            suggest_pattern(pattern, samples),
        )
    return pattern, pixels[:, is_seen(pixels).any(axis=(0, 2))]


@command(BoardOptions)
def calibrate_board(options: BoardOptions) -> BoardCalibration:
    """Calibrate lenses, or lenses and rig, from videos of a checkerboard or a ChArUco board.

    calibration = wingtrace.calibrate_board(["left.mp4", "right.mp4"], 0.054, charuco=(4, 5))
    calibration.save("rig.toml")
    """
    scale = metres_in(options.unit)
    sides_m = options.square_m * scale, options.marker_m and options.marker_m * scale
    pattern = make_pattern(options.charuco, options.checker, *sides_m, options.dictionary)
    with ExitStack() as stack:
        opened, lenses = open_footage(stack, options.videos, options)
        options.progress("Finding the board")
        pattern, pixels = find_corners(opened, pattern, options.frames)
    options.progress("Adjusting")
    fit = fit_board(
        pixels,
        pattern,
        opened.names,
        [video.size for video in opened.videos],
        lenses,
        fisheye=options.fisheye,
        lenses_only=options.lenses_only,
        lens_terms=options.lens_terms,
    )
    for warning in fit.warnings:
        warn(warning)
    result = BoardCalibration(**vars(fit))
    result._convert(options.unit, "points")
    return result
