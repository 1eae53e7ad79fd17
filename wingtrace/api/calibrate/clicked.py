"""The work of `wingtrace calibrate wand` and `dlt`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api.calibrate.clicks import Cameras, Optics, listed_points, seen_keypoints
from wingtrace.api.calibrate.filmed import Filmed
from wingtrace.api.calibrate.output import require_room, write_rig_and_report
from wingtrace.api.calibrate.wand_video import find_wand
from wingtrace.calib.alignment import ALIGNMENT, Reference, ReferenceKind
from wingtrace.calib.known_points import calibrate_dlt
from wingtrace.calib.wand.calibrate import calibrate_wand
from wingtrace.core.arrays import Floats
from wingtrace.core.choices import Ends
from wingtrace.core.errors import InputError, blaming, require_positive, warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.core.tracks import Label
from wingtrace.core.views import Views
from wingtrace.formats.anipose import toml_text
from wingtrace.formats.containers import holds_points
from wingtrace.formats.dltdv.easywand import EasyWand, open_easywand
from wingtrace.formats.origins import Layout, StoredPoints
from wingtrace.formats.points import read_known_points, read_stored_points
from wingtrace.formats.tracks import tracks_bytes
from wingtrace.render.wand_report import wand_report


@dataclass(frozen=True)
class WandFiles:
    """`wand` is a file of clicks, or the first of the `videos`. `alignments` holds one at most."""

    wand: Path
    length_m: float | None = None
    backgrounds: Sequence[Path] = ()
    alignments: Mapping[ReferenceKind, Path] = field(default_factory=dict)
    fps: float | None = None
    videos: Sequence[Path] = ()
    ends: Ends | None = None
    offsets: Sequence[float] = ()
    rates: Sequence[float] = ()


def videos_among(paths: Sequence[Path]) -> Sequence[Path]:
    """All of them, or none if it is one file of clicks."""
    if len(paths) == 1 and paths[0].suffix.casefold() not in (".mp4", ".mov", ".avi", ".mkv"):
        return []
    if any(map(holds_points, paths)):
        remedy = "Give one file with the clicks of all cameras, or a video for each."
        raise InputError("there are several files, and not all are videos.", remedy)
    return paths


def _completed(files: WandFiles, optics: Optics, saved: EasyWand) -> tuple[WandFiles, Optics]:
    """An easyWandData.mat supplies whatever the options leave open."""
    kind: ReferenceKind = "throw" if saved.throw_fps else "axes"
    alignments = files.alignments or (
        {kind: saved.path} if len(saved.points("axisPts").tracks) else {}
    )
    files = replace(
        files,
        length_m=saved.length_m if files.length_m is None else files.length_m,
        backgrounds=files.backgrounds or [saved.path],
        alignments=alignments,
        fps=saved.throw_fps if files.fps is None and not files.alignments else files.fps,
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


def _clicked(files: WandFiles, optics: Optics) -> tuple[Cameras, Floats]:
    stored = _read(files.wand, "wandPts", Layout(points=2, rows_are_frames=False))
    cameras = Cameras.of(stored, optics)
    if not cameras.sizes:
        raise InputError("nothing is known of the lenses.", "Give --profile FILE or --size WxH.")
    return cameras, seen_keypoints(cameras.views(stored), 2, "a wand", files.wand)


def _found_bytes(wand: Floats, names: Sequence[str], path: Path) -> bytes:
    views = replace(Views.of_grid(wand.round(3)), labels=[Label("end1"), Label("end2")])
    return tracks_bytes(views.to_tracks(names), path)


def calibrate_wand_files(
    files: WandFiles,
    optics: Optics,
    output: Path,
    *,
    fisheye: bool = False,
    timing: bool = True,
    seed: int = 0,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Write the rig, and its report beside it. Returns a summary."""
    with blaming(files.wand):
        if not files.videos and (saved := open_easywand(files.wand)):
            files, optics = _completed(files, optics, saved)
    if (length_m := files.length_m) is None:
        raise InputError("the wand's length is unknown.", "Give --length, in metres.")
    require_positive(files.length_m, "the wand's length")
    require_positive(files.fps, "the frame rate")
    others = [*files.backgrounds, *files.alignments.values(), *optics.profiles]
    require_room(output, [files.wand, *files.videos, *others])
    more = {}
    if files.videos:
        filmed = Filmed(files.videos, optics, files.offsets)
        waved = find_wand(filmed, files.rates, length_m, files.ends, fisheye, progress)
        cameras = Cameras(waved.names, waved.names, waved.lenses, waved.sizes, optics.origin)
        offsets, rates = ([getattr(t, key) for t in waved.timings] for key in ("offset", "rate"))
        files, wand = replace(files, offsets=offsets, rates=rates), waved.ends
        refuse_overwriting([path := output.with_name(f"{output.stem}_wand.csv")], others)
        more[path] = _found_bytes(wand, waved.names, path)
    else:
        cameras, wand = _clicked(files, optics)
    layout = Layout(len(cameras.names), rows_are_frames=False)
    background = [
        listed_points(cameras.views(_read(path, "backgroundPts", layout)))
        for path in files.backgrounds
    ]
    reference = _reference(files, cameras)
    try:
        result = calibrate_wand(
            wand,
            length_m,
            cameras.lenses,
            size=cameras.sizes,
            fisheye=fisheye,
            background=np.concatenate(background, axis=1) if background else None,
            reference=reference,
            lens_terms=optics.lens_terms,
            names=cameras.names,
            offsets=files.offsets,
            rates=files.rates,
            solve_timing=timing,
            seed=seed,
            progress=progress,
        )
    except InputError as error:
        error.file = (
            next(iter(files.alignments.values())) if error.place == ALIGNMENT else files.wand
        )
        raise
    progress("Writing the report")
    report = wand_report(result, files.wand.name)
    written = write_rig_and_report(output, result.rig, result.warnings, report, more)
    return result.summary() | {"corrections": result.corrections()} | written


def calibrate_dlt_files(points: Path, world: Path, optics: Optics, output: Path) -> dict[str, Any]:
    """Write the rig. Returns a summary."""
    require_room(output, [points, world, *optics.profiles])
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
