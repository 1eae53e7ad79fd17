"""The report and the preview page of `track`.

They do without matplotlib, whose import would outlast a short video.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from html import escape
from typing import Any

import cv2
import numpy as np

from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Image, Ints, Mask, Singles, unit
from wingtrace.core.errors import listing
from wingtrace.render import drawing, page
from wingtrace.render.colours import KEPT_COLOUR, track_bgr, track_hex

_PICTURE_PX, _HATCH_PX, _LEGEND_PX = 800, 12, 44
_GREY, _BLACK, _WHITE = (190, 190, 190), (0, 0, 0), (255, 255, 255)
_IGNORED, _BLIND = (200, 120, 40), (60, 60, 255)  # BGR
_DOUBLINGS = 7  # that the map's colours span
_MAP_OPACITY = 0.75

_CHART_BINS = 500
_STILL_PX = 0.2  # less motion than this is an error of measurement
_REASONS = {
    "faint": "Too faint for so short a path",
    "still": "Stays with the scenery or the lens",
    "attached": "Part of something larger",
}

_SAMPLE_PX = 1000  # the page's width
_BESIDE_PX = 9.0  # from an animal's marks to its line, which would hide a small one
_SAMPLE_GREY, _SAMPLE_IGNORED = (205, 205, 205), (150, 60, 90)
_SAMPLE_LEGEND = (
    "Each picture shows all frames of a sample at once: what was ever brighter than usual is "
    "white, and what was darker is black. A line runs beside each track, and a ring marks its end. "
    "Kept tracks are in colour and rejected ones grey. Ignored regions are shaded purple."
)


@dataclass(frozen=True, eq=False)
class CameraPicture:
    """One camera in the report: some tracks' pixels, and by tile what it could see."""

    name: str
    frame: Image
    watched: Mask | None
    kept: Mapping[int, Floats]
    rejected: Mapping[int, Floats]
    least_contrast: Floats
    blind: Mask
    animal_contrast: float

    @property
    def _factor(self) -> float:
        return float(_PICTURE_PX / max(self.frame.shape))

    def _canvas(self) -> Image:
        return drawing.ContrastStretch.of(self.frame).shown(
            drawing.resize_image(self.frame, self._factor)
        )

    def _hatch_ignored(self, canvas: Image) -> None:
        if self.watched is not None:
            ignored = _enlarge(~self.watched, canvas) > 0
            y, x = np.indices(ignored.shape)
            canvas[ignored] //= 2
            canvas[ignored & ((x + y) % _HATCH_PX < 2)] = _IGNORED

    def tracks_figure(self) -> str:
        canvas = self._canvas()
        self._hatch_ignored(canvas)
        lines = [(pixels, _GREY) for pixels in self.rejected.values()]
        lines += [(pixels, track_bgr(track)) for track, pixels in self.kept.items()]
        for pixels, colour in lines:
            points = drawing.scale_pixels(pixels, self._factor)
            drawing.line(canvas, points, _BLACK, 2)  # so that it shows on any grey
            drawing.line(canvas, points, colour)
            drawing.circle(canvas, points[0], 4, _BLACK)
            drawing.circle(canvas, points[0], 3, colour)
        return _figure(canvas, f"Tracks in {self.name}")

    def contrast_figure(self) -> str:
        lowest = 2.0 ** np.floor(np.log2(max(np.nanmin(self.least_contrast), 1.0)))
        shares = np.log2(np.fmax(self.least_contrast / lowest, 1)) / _DOUBLINGS
        canvas = self._canvas()
        tiles = _enlarge(_colour_map(shares), canvas)
        canvas = cv2.addWeighted(tiles, _MAP_OPACITY, canvas, 1 - _MAP_OPACITY, 0)
        blind = _enlarge(self.blind, canvas)
        outlines = cv2.findContours(blind, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]
        cv2.drawContours(canvas, outlines, -1, _BLIND, 2)
        self._hatch_ignored(canvas)
        caption = f"Least contrast in {self.name}"
        if np.isfinite(self.animal_contrast):
            caption += f"; its animals have about {self.animal_contrast:.0f}"
        return _figure(np.vstack([canvas, _legend(lowest, canvas.shape[1])]), caption)


def _enlarge(tiles: Image | Mask, canvas: Image) -> Image:
    size = canvas.shape[1::-1]
    image: Image = cv2.resize(tiles.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT)
    return image


def _colour_map(shares: Floats) -> Image:
    levels = np.rint(255 * shares.clip(0, 1)).astype(np.uint8)
    image: Image = cv2.applyColorMap(levels, cv2.COLORMAP_VIRIDIS)
    return image


def _legend(lowest: float, width: int) -> Image:
    """The colours from `lowest` on, with a number at each doubling."""
    legend = _colour_map(np.tile(np.linspace(0, 1, width), (_LEGEND_PX, 1)))
    legend[:4] = _WHITE
    legend[_LEGEND_PX // 2 - 2 :] = _BLACK
    for step in range(_DOUBLINGS + 1):
        label = f"{lowest * 2**step:g}" + "+" * (step == _DOUBLINGS)
        room = 14 * len(label)
        x = np.clip(step * width / _DOUBLINGS - room / 2, 2, width - room - 2)
        drawing.text(legend, label, (x, _LEGEND_PX - 5), _WHITE, 0.6)
    return legend


def _encode_jpeg(canvas: Image, quality: int) -> bytes:
    return bytes(cv2.imencode(".jpg", canvas, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes())


def _figure(canvas: Image, caption: str) -> str:
    return f"{page.image(_encode_jpeg(canvas, 85), caption, 'jpeg')}<br>{escape(caption)}"


def _headlines(summary: dict[str, Any]) -> Iterator[tuple[str, object, str]]:
    yield "Tracks", summary["tracks"], "An animal that leaves and returns is counted again."
    if not summary["tracks"]:
        return
    yield "Most at once", summary["most_at_once"], ""
    median = summary["median_track_frames"]
    yield "Median track", f"{median:.0f} frames", "Short tracks may be fragments."
    yield "Points", summary["points"], ""
    yield "Bridged", f"{summary['bridged'] / summary['points']:.1%}", "Points that no camera saw."
    if summary["dimensions"] == 3:
        share = summary["from_one_view"] / summary["points"]
        yield "From one view", f"{share:.1%}", "Their depth is inferred."
        yield "Reprojection error", f"{summary['error_px']:.2f} px", "Of the median point."


def _camera_table(summary: dict[str, Any]) -> str:
    rows = [
        {
            "Camera": camera["name"],
            "Frames": camera["frames"],
            "Offset": camera["offset"],
            "Detections": camera["detections"],
            "In a track": f"{camera['matched'] / max(camera['detections'], 1):.0%}",
            "Animals": camera.get("animals") or "",
            "Noise": f"{camera['noise']:.2f}" if "noise" in camera else "",
            "Background jumps": len(camera["background_jumps"]) if "noise" in camera else "",
        }
        for camera in summary["cameras"]
    ]
    return page.table(list(rows[0]), (list(row.values()) for row in rows))


def _left_out_section(cameras: Sequence[dict[str, Any]]) -> str:
    reasons = sorted({reason for camera in cameras for reason in camera["rejected_as"]})
    counts = {
        "Rejected tracks": "rejected",
        "Their points": "rejected_points",
        "Detections in no track": "unlinked",
        "Detections in ignored regions": "ignored",
    }
    rows = [[title, *(camera[key] for camera in cameras)] for title, key in counts.items()]
    rows[1:1] = (
        [f"\N{BULLET} {_REASONS.get(why, why)}", *(c["rejected_as"].get(why, 0) for c in cameras)]
        for why in reasons
    )
    note = "rejected.csv has every rejected track. A higher --sensitivity keeps more of them."
    return page.section("Left out", note, page.table(["", *(c["name"] for c in cameras)], rows))


def _describe_motion(camera: dict[str, Any], in_space: bool) -> str:
    """What a camera did, and what was done about it."""
    if not camera["measured"]:
        return "There is no scenery to measure against; taken to be still."
    shake, drift, cuts = camera["shake_px"], camera["drift_px"], camera["cuts"]
    words = f"Measured against the scenery in {camera['measured']:.0%} of the frames. "
    if max(shake, drift) < _STILL_PX:
        words += "It stood still."
    else:
        words += f"It shook by {shake:.1f} px and moved by up to {drift:.1f} px. " + (
            "That was taken out before the views were matched."
            if in_space
            else "The search allowed for that; positions are pixels of the frames, and include it."
        )
    if cuts:
        noun = "a cut at frame" if len(cuts) == 1 else "cuts at frames"
        words += f" Tracks begin anew after {noun} {listing(cuts, 5)}."
        words += " From there on, 3D cannot be trusted." * in_space
    return words


def _footage_sections(summary: dict[str, Any], pictures: Sequence[CameraPicture]) -> Iterator[str]:
    rows = (
        (c["name"], _describe_motion(c, summary["dimensions"] == 3)) for c in summary["cameras"]
    )
    yield page.section("Camera motion", "", page.table(("Camera", "What was done"), rows))
    note = (
        "Left: the earliest tracks on the first frame, kept ones in colour and rejected ones in "
        "grey, with a ring where each begins. Right: the least contrast, in grey levels, at which "
        "an animal could be seen, with blind areas outlined in red. Ignored regions are hatched."
    )
    figures = (page.row([one.tracks_figure(), one.contrast_figure()]) for one in pictures)
    yield page.section("What each camera saw", note, *figures)


def _crowd_chart(crowds: Ints, frames: int) -> str:
    """`crowds` is (n, 2): a frame, and the animals in it."""
    bins = min(_CHART_BINS, frames)
    most = np.zeros(bins)
    np.maximum.at(most, np.minimum(crowds[:, 0] * bins // frames, bins - 1), crowds[:, 1])
    points = " ".join(
        f"{40 + 950 * i / bins:.1f},{130 - 120 * count / most.max():.1f}"
        for i, count in enumerate(most)
    )
    return (
        f'<svg viewBox="0 0 1000 150" font-size="12">'
        '<path d="M40,10V130H990" fill="none" stroke="#999"/>'
        f'<polyline points="{points}" fill="none" stroke="{KEPT_COLOUR}"/>'
        f'<text x="34" y="16" text-anchor="end">{most.max():.0f}</text>'
        '<text x="28" y="144">0</text>'
        f'<text x="990" y="144" text-anchor="end">frame {frames}</text></svg>'
    )


def track_report(
    summary: dict[str, Any],
    warnings: Sequence[str],
    crowds: Sequence[Ints],
    pictures: Sequence[CameraPicture],
    rig: Rig | None,
    paths: Mapping[int, Floats],
) -> str:
    """The page of report.html. `pictures` are the videos', and `paths` some tracks in space."""
    parts = [page.table(("Figure", "Value", "Meaning"), _headlines(summary))]
    if summary["tracks"]:
        chart = _crowd_chart(np.concatenate(crowds), summary["frames"])
        parts.append(page.section("Animals in view", "", chart))
    if rig and paths:
        lines = [(points, track_hex(track)) for track, points in paths.items()]
        note = f"The first {len(lines)} tracks. Drag to turn, scroll to zoom."
        parts.append(page.section("Tracks in 3D", note, page.scene(rig, lines)))
    parts.append(page.section("Cameras", "Noise is in grey levels.", _camera_table(summary)))
    parts.append(_left_out_section(summary["cameras"]))
    if pictures:
        parts.extend(_footage_sections(summary, pictures))
    rate = f" at {summary['fps']:g} a second" if summary["fps"] else ""
    title = f"Tracks in {summary['dimensions']}D"
    return page.page(title, f"{summary['frames']} frames{rate}", warnings, *parts)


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
        return drawing.resize_image(
            cv2.dilate(smooth, np.ones((round(1 / factor) + 1,) * 2)), factor
        )

    up = shrink(reduce(np.maximum, frames) - usual)
    down = shrink(usual - reduce(np.minimum, frames))
    scenery, most = drawing.resize_image(usual.astype(np.float32), factor), np.maximum(up, down)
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
    factor = _SAMPLE_PX / max(frames[0].shape)
    canvas = project_extremes(frames, factor)
    if watched is not None:
        is_ignored = drawing.resize_image(255 * watched.astype(np.uint8), factor) < 128
        canvas[is_ignored] = 0.6 * canvas[is_ignored] + 0.4 * np.array(_SAMPLE_IGNORED)
    styles = [(_SAMPLE_GREY, 1)] * len(rejected) + [(track_bgr(i), 2) for i in range(len(kept))]
    for path, (colour, thickness) in zip([*rejected, *kept], styles, strict=True):
        points = drawing.scale_pixels(path, factor)
        x, y = unit(points[-1] - points[0] + 1e-9)
        drawing.line(canvas, points + _BESIDE_PX * np.array([-y, x]), colour, thickness)
        drawing.circle(canvas, points[-1], _BESIDE_PX, colour)
    return _encode_jpeg(canvas, 88)


def _describe_sample(sample: Sample, fps: float | None) -> tuple[str, str, int, str]:
    """Its frames, time, kept tracks and rejected ones."""
    minutes, tenths = divmod(round(10 * sample.frames.start / (fps or 1)), 600)
    time = f"{minutes // 60}:{minutes % 60:02}:{tenths / 10:04.1f}" if fps else "-"
    reasons = ", ".join(f"{count} {reason}" for reason, count in sample.reasons.most_common())
    rejected = f"{sample.reasons.total()} ({reasons})" if reasons else "0"
    return f"{sample.frames.start} to {sample.frames.stop - 1}", time, sample.kept, rejected


def preview_page(
    cameras: Mapping[str, Sequence[Sample]], fps: float | None, warnings: Sequence[str]
) -> str:
    parts = []
    for name, samples in cameras.items():
        rows = [_describe_sample(sample, fps) for sample in samples]
        table = page.table(["Frames", "Time", "Kept tracks", "Rejected tracks"], rows)
        parts.append(page.section(name, _SAMPLE_LEGEND, table))
        for sample, row in zip(samples, rows, strict=True):
            caption = "Frames {}, time {}: kept {}, rejected {}".format(*row)
            parts += [page.image(sample.jpeg, caption, "jpeg"), f'<p class="note">{caption}</p>']
    return page.page("Preview", "Tracks in short samples of each video", warnings, *parts)
