"""The parts of a report: one HTML file that needs no network."""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from string import Template

import numpy as np

from wingtrace.calib.camera import Camera
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, norm
from wingtrace.core.verdicts import gather_verdicts
from wingtrace.render.verdict import render_verdict
from wingtrace.render.verdict import table as table


def _asset(name: str) -> str:
    return files("wingtrace.render").joinpath(name).read_text("utf-8")


def image(data: bytes, description: str, kind: str = "png") -> str:
    encoded = base64.b64encode(data).decode()
    return f'<img alt="{escape(description)}" src="data:image/{kind};base64,{encoded}">'


def row(parts: Iterable[str]) -> str:
    return '<div class="row">' + "".join(f"<div>{part}</div>" for part in parts) + "</div>"


def section(title: str, note: str, *parts: str) -> str:
    return "\n".join([f"<h2>{escape(title)}</h2>", f'<p class="note">{escape(note)}</p>', *parts])


def frustum(camera: Camera, depth: float) -> Floats:
    """The image's four corners, `depth` in front of the camera."""
    pixels = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * camera.lens.size - camera.lens.center_px
    local = np.column_stack([(pixels / camera.lens.focal_px).clip(-1.5, 1.5), np.ones(4)])
    corners: Floats = camera.position + depth * local @ camera.rotation
    return corners


def scene(rig: Rig, lines: Sequence[tuple[Floats, str]], dots: Floats | None = None) -> str:
    """The cameras among coloured lines, to be turned with the mouse. A page can hold one."""
    middle = np.median([points.mean(axis=0) for points, _ in lines], axis=0)
    depth = 0.1 * float(np.median(norm(rig.positions - middle)))
    digits = 3 - int(np.floor(np.log10(depth)))
    facts = {
        "cameras": [
            {
                "name": camera.name,
                "position": camera.position.round(digits).tolist(),
                "corners": frustum(camera, depth).round(digits).tolist(),
            }
            for camera in rig.cameras
        ],
        "lines": [{"points": p.round(digits).tolist(), "colour": colour} for p, colour in lines],
        "dots": [] if dots is None else dots.round(digits).tolist(),
        "axis": float(f"{2 * depth:.1g}"),
        "unit": rig.unit or "m",
    }
    data = json.dumps(facts, separators=(",", ":")).replace("<", "\\u003c")
    script = f"const scene = {data};\n{_asset('scene.js')}"
    return f'<canvas id="scene"></canvas>\n<script>\n{script}</script>'


def page(title: str, subtitle: str, warnings: Sequence[str], *parts: str) -> str:
    """It is headed by the `warnings`, and by the checks of the result that is being made."""
    return Template(_asset("page.html")).substitute(
        title=escape(title),
        subtitle=escape(subtitle),
        verdict=render_verdict(gather_verdicts(warnings)),
        body="\n".join(parts),
    )
