"""The page of `track --preview`: a picture of each sample, with its tracks."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import cv2
import numpy as np

from wingtrace.core.arrays import Floats, Image, Mask, Singles, unit
from wingtrace.render import drawing, page
from wingtrace.render.colours import track_bgr

_LONGER_PX = 1000  # the page's width
_BESIDE_PX = 9.0  # from an animal's marks to its line, which would hide a small one
_GREY, _IGNORED = (205, 205, 205), (150, 60, 90)
_LEGEND = (
    "Each picture shows all frames of a sample at once: what was ever brighter than usual is "
    "white, and what was darker is black. A line runs beside each track, and a ring marks its end. "
    "Kept tracks are in colour and rejected ones grey. Ignored regions are shaded purple."
)


@dataclass(frozen=True)
class Sample:
    frames: range  # common ones
    kept: int
    reasons: Counter[str]  # of the rejected tracks
    jpeg: bytes


def project_extremes(frames: Sequence[Image], factor: float) -> Image:
    """The dimmed scenery and each pixel's greatest departure from it; BGR, resized by `factor`."""
    usual = np.sort(frames[:: max(len(frames) // 5, 1)][:5], axis=0)
    usual = usual[len(usual) // 2]

    def shrink(departure: Image) -> Singles:
        """A speck keeps its contrast, and noise is averaged first."""
        smooth = cv2.blur(departure.astype(np.float32), (2, 2))
        return drawing.resized(cv2.dilate(smooth, np.ones((round(1 / factor) + 1,) * 2)), factor)

    up = shrink(reduce(np.maximum, frames) - usual)
    down = shrink(usual - reduce(np.minimum, frames))
    scenery, most = drawing.resized(usual.astype(np.float32), factor), np.maximum(up, down)
    noise, (low, high) = max(float(np.median(most)), 1.0), np.quantile(scenery, [0.01, 0.99])
    scenery = 95 + 65 * np.clip((scenery - low) / max(high - low, 10 * noise), 0, 1)
    excess = np.maximum(most - 1.5 * noise, 0)
    grey = scenery + excess / (excess + 2 * noise) * (255 * (up > down) - scenery)
    return np.dstack([grey.astype(np.uint8)] * 3)


def draw_sample(
    frames: Sequence[Image],
    kept: Sequence[Floats],
    rejected: Sequence[Floats],
    watched: Mask | None,
) -> bytes:
    """A JPEG of the frames' projection and the tracks, each (points, 2) in the frames' pixels."""
    factor = _LONGER_PX / max(frames[0].shape)
    canvas = project_extremes(frames, factor)
    if watched is not None:
        is_ignored = drawing.resized(255 * watched.astype(np.uint8), factor) < 128
        canvas[is_ignored] = 0.6 * canvas[is_ignored] + 0.4 * np.array(_IGNORED)
    styles = [(_GREY, 1)] * len(rejected) + [(track_bgr(i), 2) for i in range(len(kept))]
    for path, (colour, thickness) in zip([*rejected, *kept], styles, strict=True):
        points = drawing.scaled(path, factor)
        x, y = unit(points[-1] - points[0] + 1e-9)
        drawing.line(canvas, points + _BESIDE_PX * np.array([-y, x]), colour, thickness)
        drawing.circle(canvas, points[-1], _BESIDE_PX, colour)
    return bytes(cv2.imencode(".jpg", canvas, [cv2.IMWRITE_JPEG_QUALITY, 88])[1].tobytes())


def _describe(sample: Sample, fps: float | None) -> tuple[str, str, int, str]:
    """Its frames, time, kept tracks and rejected ones."""
    minutes, tenths = divmod(round(10 * sample.frames.start / (fps or 1)), 600)
    time = f"{minutes // 60}:{minutes % 60:02}:{tenths / 10:04.1f}" if fps else "-"
    reasons = ", ".join(f"{count} {reason}" for reason, count in sample.reasons.most_common())
    rejected = f"{sample.reasons.total()} ({reasons})" if reasons else "0"
    return f"{sample.frames.start} to {sample.frames.stop - 1}", time, sample.kept, rejected


def preview_page(
    cameras: Mapping[str, Sequence[Sample]], fps: float | None, doubts: Sequence[str]
) -> str:
    parts = []
    for name, samples in cameras.items():
        rows = [_describe(sample, fps) for sample in samples]
        table = page.table(["Frames", "Time", "Kept tracks", "Rejected tracks"], rows)
        parts.append(page.section(name, _LEGEND, table))
        for sample, row in zip(samples, rows, strict=True):
            caption = "Frames {}, time {}: kept {}, rejected {}".format(*row)
            parts += [page.image(sample.jpeg, caption, "jpeg"), f'<p class="note">{caption}</p>']
    return page.page("Preview", "Tracks in short samples of each video", doubts, *parts)
