"""The report of `track`. It does without matplotlib, whose import would outlast a short video."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

import cv2
import numpy as np

from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Image, Ints
from wingtrace.render import drawing, page
from wingtrace.render.colours import KEPT, track_bgr, track_hex

_PICTURE_PX, _CHART_BINS = 800, 500


def _headlines(summary: dict[str, Any]) -> Iterator[tuple[str, object, str]]:
    yield "Tracks", summary["tracks"], "An animal that leaves and returns is counted again."
    if not summary["tracks"]:
        return
    yield "Most at once", summary["most_at_once"], ""
    yield (
        "Median track",
        f"{summary['median_track_frames']:.0f} frames",
        "Short tracks may be fragments.",
    )
    yield "Points", summary["points"], ""
    yield "Bridged", f"{summary['bridged'] / summary['points']:.1%}", "Points that no camera saw."
    if summary["dimensions"] == 3:
        yield (
            "From one view",
            f"{summary['from_one_view'] / summary['points']:.1%}",
            "Their depth is inferred.",
        )
        yield "Reprojection error", f"{summary['error_px']:.2f} px", "Of the median point."


def _cameras(summary: dict[str, Any]) -> str:
    header = (
        "Camera",
        "Frames",
        "Offset",
        "Detections",
        "In a track",
        "Animals",
        "Noise",
        "Background jumps",
    )
    return page.table(
        header,
        (
            (
                *(camera[key] for key in ("name", "frames", "offset", "detections")),
                f"{camera['matched'] / max(camera['detections'], 1):.0%}",
                camera.get("animals", ""),
                f"{camera['noise']:.2f}" if "noise" in camera else "",
                len(camera["background_jumps"]) if "background_jumps" in camera else "",
            )
            for camera in summary["cameras"]
        ),
    )


def _picture(name: str, frame: Image, paths: Mapping[int, Floats]) -> str:
    factor = min(_PICTURE_PX / max(frame.shape), 1.0)
    canvas = drawing.Levels.of(frame).shown(drawing.resized(frame, factor))
    for track, pixels in paths.items():
        drawing.line(canvas, drawing.scaled(pixels, factor), track_bgr(track))
    jpeg = cv2.imencode(".jpg", canvas, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes()
    return f"{page.image(jpeg, f'Tracks in {name}', 'jpeg')}<br>{escape(name)}"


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
        f'<polyline points="{points}" fill="none" stroke="{KEPT}"/>'
        f'<text x="34" y="16" text-anchor="end">{most.max():.0f}</text>'
        '<text x="28" y="144">0</text>'
        f'<text x="990" y="144" text-anchor="end">frame {frames}</text></svg>'
    )


def track_report(
    summary: dict[str, Any],
    doubts: Sequence[str],
    crowds: Ints,
    pictures: Sequence[tuple[Image | None, Mapping[int, Floats]]],
    rig: Rig | None,
    paths: Mapping[int, Floats],
) -> str:
    """`pictures` are each video's first frame and some of its tracks; `paths` are some in space."""
    parts = [page.table(("Figure", "Value", "Meaning"), _headlines(summary))]
    if len(crowds):
        parts.append(page.section("Animals in view", "", _crowd_chart(crowds, summary["frames"])))
    if rig and paths:
        lines = [(points, track_hex(track)) for track, points in paths.items()]
        note = f"The first {len(lines)} tracks. Drag to turn, scroll to zoom."
        parts.append(page.section("Tracks in 3D", note, page.scene(rig, lines)))
    drawn = (
        _picture(camera["name"], frame, own)
        for camera, (frame, own) in zip(summary["cameras"], pictures, strict=False)
        if frame is not None
    )
    note = (
        "Noise is in grey levels. Pictures show each camera's earliest tracks on its first frame."
    )
    parts.append(page.section("Cameras", note, _cameras(summary), page.row(drawn)))
    rate = f" at {summary['fps']:g} a second" if summary["fps"] else ""
    return page.page(
        f"Tracks in {summary['dimensions']}D", f"{summary['frames']} frames{rate}", doubts, *parts
    )
