"""One format to another."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from wingtrace.api.export import EXPORTS, Selection, exported, tracks_in
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import MIRRORED_WARNING, Rig, Size, default_names, per_camera
from wingtrace.core.choices import Origin, Target
from wingtrace.core.errors import InputError, blaming, warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.core.tracks import Tracks
from wingtrace.core.views import join_views
from wingtrace.formats import origins, rigs
from wingtrace.formats.anipose import toml_text
from wingtrace.formats.bouts.reading import holds_bouts, read_bouts
from wingtrace.formats.bouts.writing import boris_bytes, bouts_bytes
from wingtrace.formats.containers import holds_rig
from wingtrace.formats.deeplabcut import deeplabcut_text
from wingtrace.formats.dltdv.points import dltdv_files
from wingtrace.formats.dltdv.tables import at_common_instants
from wingtrace.formats.origins import Layout
from wingtrace.formats.points import in_our_pixels, origin_of, read_stored_points
from wingtrace.formats.results import KEYPOINTS, POSE, RECORDING, TRACKS
from wingtrace.formats.tracks import tracks_bytes

Files = dict[Path, Any]
_ALIASES = {
    Target.ANIPOSE: Target.RIG,
    Target.DLC: Target.DEEPLABCUT,
    Target.NETCDF: Target.MOVEMENT,
    Target.GLB: Target.GLTF,
}
_TABLES = (".csv", ".tsv", ".parquet", ".pq")
_BY_NAME = {
    r"\.toml$": Target.RIG,
    r"\.(parquet|pq)$": Target.TRACKS,
    r"\.nc$": Target.MOVEMENT,
    r"\.c3d$": Target.C3D,
    r"\.trc$": Target.TRC,
    r"\.nwb$": Target.NWB,
    r"\.ply$": Target.PLY,
    r"\.gl(b|tf)$": Target.GLTF,
    r"dlt[-_]?coef": Target.DLTCOEFS,
    r"xypts\.\w+$": Target.XYPTS,
    r"xyzpts\.\w+$": Target.XYZPTS,
    r"xyzres\.\w+$": Target.XYZRES,
    r"profile|lenses": Target.PROFILE,
}


@dataclass(frozen=True)
class Conversion:
    """`origin` is that of whichever side is DLTdv's kind; `to_origin` sets the output's apart."""

    inputs: Sequence[Path]
    output: Path
    target: Target | None = None
    origin: Origin | None = None
    to_origin: Origin | None = None
    sizes: Sequence[Size] = ()
    profiles: Sequence[Path] = ()
    cameras: Sequence[str] = ()
    fps: float | None = None
    observation: str | None = None
    channel: str | None = None
    selection: Selection = field(default_factory=Selection)

    @property
    def output_origin(self) -> Origin:
        return self.to_origin or self.origin or Origin.TOP_LEFT


def _target(job: Conversion) -> Target:
    is_folder, is_csv = job.inputs[0].is_dir(), job.output.suffix.casefold() == ".csv"
    if job.target is Target.ANIPOSE and is_csv and (is_folder or not holds_rig(job.inputs[0])):
        return Target.ANIPOSE_CSV
    if job.target:
        return _ALIASES.get(job.target, job.target)
    if job.output.suffix.casefold() in _TABLES and not is_folder and holds_bouts(job.inputs[0]):
        return Target.BORIS if "boris" in job.output.name.casefold() else Target.BOUTS
    for pattern, target in _BY_NAME.items():
        if re.search(pattern, job.output.name, re.IGNORECASE):
            return target
    if job.output.suffix.casefold() != ".csv":
        cause = "the name does not tell which format to write."
        raise InputError(cause, f"Give --to with one of: {', '.join(Target)}.", job.output)
    return Target.DLTCOEFS if not is_folder and holds_rig(job.inputs[0]) else Target.TRACKS


def _rig_files(job: Conversion, target: Target) -> Files:
    if len(job.inputs) > 1:
        raise InputError("a rig is made from one file.", "Give its lenses with --profile.")
    rig = rigs.read_stored_rig(job.inputs[0], job.profiles, job.sizes)
    origin, flipped = job.origin or Origin.TOP_LEFT, False
    if not isinstance(rig, Rig):
        rig, flipped = rigs.rig_from_coefficients(rig, origin), origin.counts_upward
    if flipped != (target is Target.DLTCOEFS and job.output_origin.counts_upward):
        rigs.warn_of_guessed_height(rig)
    if rig.mirrored:
        warn(MIRRORED_WARNING)
    if job.cameras:
        named = zip(rig.cameras, per_camera(job.cameras, len(rig), "names"), strict=True)
        rig = replace(rig, cameras=tuple(replace(camera, name=name) for camera, name in named))
    if target is Target.RIG:
        return {job.output: toml_text(rig)}
    return rigs.coefficient_files(job.output, rig, job.output_origin)


def _profile_files(job: Conversion) -> Files:
    found = [
        (lens, is_dltdv)
        for path in job.inputs
        for lenses, is_dltdv in [rigs.read_stored_lenses(path)]
        for lens in lenses
    ]
    sizes = per_camera(job.sizes or [lens.size for lens, _ in found], len(found), "image sizes")
    lenses: list[Lens] = []
    for (lens, is_dltdv), size in zip(found, sizes, strict=True):
        origin = (job.origin or Origin.TOP_LEFT) if is_dltdv else Origin.OPENCV
        lenses.append(
            origins.mapped_lens(replace(lens, size=size), origins.opencv_from(origin, size))
        )
    return {job.output: rigs.profile_text(lenses, job.output_origin)}


def _read_points(job: Conversion, target: Target) -> tuple[Tracks, Sequence[Size], Origin]:
    """The points in our pixels, their images' sizes if known, and the origin for an xypts."""
    if len(job.inputs) == 1 and (job.inputs[0] / RECORDING).exists():
        return tracks_in(job.inputs[0], target is not Target.GLTF), job.sizes, job.output_origin
    layout = Layout(1 if len(job.inputs) > 1 else len(job.cameras) or None)
    in_space = target in (Target.XYZPTS, Target.XYZRES, *EXPORTS)
    files = [read_stored_points(path, layout, in_space) for path in job.inputs]
    first, count = files[0], sum(max(len(file.tracks.cameras), 1) for file in files)
    origin = job.origin if first.origin or target is not Target.XYPTS or job.to_origin else None
    output_origin = job.to_origin or (
        origin_of(first, origin) if first.origin else job.output_origin
    )
    if "z" in first.tracks.axes and len(files) == 1:
        return first.tracks, [], output_origin
    if count > len(files) > 1 or any("z" in file.tracks.axes for file in files):
        raise InputError(
            "several files are joined only if each holds one camera's pixels.",
            "Convert them one by one.",
        )
    sizes = per_camera(job.sizes, count, "image sizes") if job.sizes else first.sizes or []
    parts = [
        in_our_pixels(file, origin, sizes if len(files) == 1 else sizes[index : index + 1])
        for index, file in enumerate(files)
    ]
    if first.offsets is not None:
        parts[0] = at_common_instants(parts[0], first.offsets)
    if len(parts) == 1 and not job.cameras:
        return parts[0], sizes, output_origin
    names = per_camera(job.cameras or default_names(count), count, "names")
    views = join_views([view for part in parts for view in part.per_camera()])
    return views.to_tracks(names), sizes, output_origin


def _point_files(job: Conversion, target: Target) -> Files:
    tracks, sizes, origin = _read_points(job, target)
    if target is Target.TRACKS:
        return {job.output: tracks_bytes(tracks, job.output)}
    if target is Target.DEEPLABCUT:
        names = (
            [f"{job.output.stem}_{name}" for name in tracks.cameras]
            if len(tracks.cameras) > 1
            else [job.output.stem]
        )
        return {
            job.output.with_stem(name): deeplabcut_text(view)
            for name, view in zip(names, tracks.per_camera(), strict=True)
        }
    if ("z" in tracks.axes) == (target is Target.XYPTS):
        if target is Target.XYPTS:
            raise InputError("these points are 3D, and xypts holds pixels.", "Give --to xyzpts.")
        raise InputError(
            f"these points are pixels, and {target} is about 3D.", "Triangulate them first."
        )
    if target is Target.XYPTS:
        known: Sequence[Size | None] = sizes or [None] * max(len(tracks.cameras), 1)
        tracks = origins.mapped_pixels(
            tracks, [origins.from_opencv(origin, size) for size in known]
        )
    return dltdv_files(target, job.output, tracks, origin is Origin.ARGUS)


def _refuse_options(options: Mapping[str, object], target: Target) -> None:
    if given := [name for name, value in options.items() if value or value == 0]:
        raise InputError(f"{given[0]} does not apply when writing {target}.", "Leave it out.")


def _bout_files(job: Conversion, target: Target) -> Files:
    if len(job.inputs) > 1:
        raise InputError("a table of bouts is made from one file.", "Convert them one by one.")
    of_pixels = {"--origin": job.origin, "--to-origin": job.to_origin, "--size": job.sizes}
    _refuse_options({**of_pixels, "--profile": job.profiles, "--cameras": job.cameras}, target)
    if job.output.suffix.casefold() in (".boris", *(_TABLES[2:] if target is Target.BORIS else ())):
        cause = "BORIS's events are written as a text table, and never as a project."
        raise InputError(cause, "End the name in .csv or .tsv.", job.output)
    bouts = read_bouts(job.inputs[0], fps=job.fps, observation=job.observation, channel=job.channel)
    if target is Target.BOUTS:
        return {job.output: bouts_bytes(bouts, job.output)}
    if not (fps := bouts.fps or job.fps):
        cause = "BORIS counts in seconds, and these labels do not tell their frame rate."
        raise InputError(cause, "Give it with --fps.")
    return {job.output: boris_bytes(bouts, job.output, fps)}


def _files(job: Conversion, target: Target) -> Files:
    chosen, of_labels = job.selection, {"--observation": job.observation, "--channel": job.channel}
    _refuse_options(
        {
            "--rig": (target is not Target.GLTF and chosen.rig) or None,
            "--date": (target is not Target.NWB and chosen.date) or None,
        },
        target,
    )
    if target in EXPORTS:
        _refuse_options(of_labels, target)
        tracks = _read_points(job, target)[0]
        return {job.output: exported(job.inputs[0], tracks, job.output, target, job.fps, chosen)}
    _refuse_options(
        {"--tracks": chosen.tracks, "--start": chosen.start, "--stop": chosen.stop}, target
    )
    if target in (Target.BOUTS, Target.BORIS):
        return _bout_files(job, target)
    _refuse_options({"--fps": job.fps, **of_labels}, target)
    if target in (Target.RIG, Target.DLTCOEFS):
        return _rig_files(job, target)
    return _profile_files(job) if target is Target.PROFILE else _point_files(job, target)


def convert_files(job: Conversion) -> dict[str, Any]:
    """Write the output, and any file that must lie beside it. Returns a summary."""
    target = _target(job)
    with blaming(job.inputs[0]):
        files = _files(job, target)
    refuse_overwriting(
        files,
        [*job.inputs, *job.profiles, *(job.inputs[0] / own for own in (TRACKS, POSE, KEYPOINTS))],
    )
    write_together(files)
    return {"format": str(target), "written": [str(path) for path in files]}
