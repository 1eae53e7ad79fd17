"""Files of clicks in, rig.toml out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.calib.alignment import ALIGNMENT, Reference, ReferenceKind
from wingtrace.calib.known_points import calibrate_dlt
from wingtrace.calib.wand.calibrate import calibrate_wand
from wingtrace.core.errors import InputError, blaming, require_positive, warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.formats.anipose import toml_text
from wingtrace.formats.dltdv.easywand import EasyWand, open_easywand
from wingtrace.formats.known_points import read_known_points
from wingtrace.formats.points import read_stored_points
from wingtrace.formats.stored import Layout, StoredPoints
from wingtrace.project.clicks import Cameras, Optics, listed_points, seen_keypoints
from wingtrace.render.wand_report import wand_report


@dataclass(frozen=True)
class WandFiles:
    """`alignments` holds one file at most."""

    wand: Path
    length_m: float | None = None
    backgrounds: Sequence[Path] = ()
    alignments: Mapping[ReferenceKind, Path] = field(default_factory=dict)
    fps: float | None = None


def _completed(files: WandFiles, optics: Optics, saved: EasyWand) -> tuple[WandFiles, Optics]:
    """An easyWandData.mat supplies whatever the options leave open."""
    kind: ReferenceKind = "throw" if saved.throw_fps else "axes"
    alignments = files.alignments or (
        {kind: saved.path} if len(saved.points("axisPts").tracks) else {}
    )
    files = WandFiles(
        files.wand,
        saved.length_m if files.length_m is None else files.length_m,
        files.backgrounds or [saved.path],
        alignments,
        saved.throw_fps if files.fps is None and not files.alignments else files.fps,
    )
    return files, replace(optics, profiles=optics.profiles or [saved.path])


def _read(path: Path, field_name: str, layout: Layout) -> StoredPoints:
    with blaming(path):
        saved = open_easywand(path)
        return saved.points(field_name) if saved else read_stored_points(path, layout)


def _reference(files: WandFiles, cameras: Cameras) -> Reference | None:
    if len(files.alignments) > 1:
        raise InputError(
            f"--{' and --'.join(files.alignments)} each define the axes.", "Give one of them."
        )
    for kind, path in files.alignments.items():
        views = cameras.views(
            _read(path, "axisPts", Layout(len(cameras.names), None, kind == "throw"))
        )
        if kind != "throw":
            return Reference(kind, listed_points(views))
        if files.fps is None:
            raise InputError("a thrown object needs the frame rate.", "Give --fps.", path)
        return Reference(
            kind, seen_keypoints(views, 1, "a thrown object", path)[:, :, 0], files.fps
        )
    return None


def _require_toml(output: Path) -> None:
    if output.suffix.casefold() != ".toml":
        raise InputError(
            "a rig is written as TOML.",
            "End its name in .toml; `wingtrace convert` makes other formats from it.",
            output,
        )


def calibrate_wand_files(
    files: WandFiles,
    optics: Optics,
    output: Path,
    *,
    fisheye: bool = False,
    seed: int = 0,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Write the rig, and its report beside it. Returns a summary."""
    _require_toml(output)
    with blaming(files.wand):
        if saved := open_easywand(files.wand):
            files, optics = _completed(files, optics, saved)
    if files.length_m is None:
        raise InputError("the wand's length is unknown.", "Give --length, in metres.")
    require_positive(files.length_m, "the wand's length")
    require_positive(files.fps, "the frame rate")
    report = output.with_suffix(".html")
    inputs = [files.wand, *files.backgrounds, *files.alignments.values(), *optics.profiles]
    refuse_overwriting([output, report], inputs)
    stored = _read(files.wand, "wandPts", Layout(points=2, rows_are_frames=False))
    cameras = Cameras.of(stored, optics)
    if not cameras.sizes:
        raise InputError("nothing is known of the lenses.", "Give --profile FILE or --size WxH.")
    wand = seen_keypoints(cameras.views(stored), 2, "a wand", files.wand)
    layout = Layout(len(cameras.names), rows_are_frames=False)
    background = [
        listed_points(cameras.views(_read(path, "backgroundPts", layout)))
        for path in files.backgrounds
    ]
    reference = _reference(files, cameras)
    try:
        result = calibrate_wand(
            wand,
            files.length_m,
            cameras.lenses,
            size=cameras.sizes,
            fisheye=fisheye,
            background=np.concatenate(background, axis=1) if background else None,
            reference=reference,
            lens_terms=optics.lens_terms,
            names=cameras.names,
            seed=seed,
            progress=progress,
        )
    except InputError as error:
        error.file = (
            next(iter(files.alignments.values())) if error.place == ALIGNMENT else files.wand
        )
        raise
    for message in result.warnings:
        warn(message)
    progress("Writing the report")
    write_together({output: toml_text(result.rig), report: wand_report(result, files.wand.name)})
    return result.summary() | {
        "corrections": result.corrections(),
        "written": [str(output), str(report)],
    }


def calibrate_dlt_files(points: Path, world: Path, optics: Optics, output: Path) -> dict[str, Any]:
    """Write the rig. Returns a summary."""
    _require_toml(output)
    refuse_overwriting([output], [points, world, *optics.profiles])
    known = read_known_points(world)
    stored = read_stored_points(points, Layout(points=1, rows_are_frames=False))
    cameras = Cameras.of(stored, optics)
    pixels = listed_points(cameras.views(stored))
    if pixels.shape[1] != len(known):
        raise InputError(
            f"there are {pixels.shape[1]} points here, but {len(known)} in {world}.",
            "Give a row for each known point, in the same order, with NaN where it is unseen.",
            points,
        )
    with blaming(points):
        result = calibrate_dlt(
            pixels,
            known,
            cameras.lenses,
            size=cameras.sizes,
            lens_terms=optics.lens_terms,
            names=cameras.names,
        )
    for message in result.warnings:
        warn(message)
    write_together({output: toml_text(result.rig)})
    return dict(result.rig.metadata["fit"]) | {"written": [str(output)]}
