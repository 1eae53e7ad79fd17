"""`convert`: a rig, lenses, points or behaviour labels, written in another format."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wingtrace.api.export import EXPORTS, export_tracks, join_keypoints
from wingtrace.api.known import find_length_unit, find_rig
from wingtrace.api.options.viewing import ConvertOptions
from wingtrace.api.result import Contents, Result, Summary, command, describe_written
from wingtrace.api.tracking import Pose, resolve_tracking
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import MIRRORED_WARNING, Rig, Size, default_names, per_camera
from wingtrace.core.checks import report
from wingtrace.core.choices import Origin, OutputFormat
from wingtrace.core.errors import InputError, blaming, warn
from wingtrace.core.track_table import with_unit
from wingtrace.core.tracks import Tracks, replace_table
from wingtrace.core.views import join_views
from wingtrace.formats import origins, rigs
from wingtrace.formats.anipose import format_rig
from wingtrace.formats.bouts.reading import holds_bouts, read_bouts
from wingtrace.formats.bouts.writing import encode_boris, encode_bouts
from wingtrace.formats.containers import holds_rig
from wingtrace.formats.deeplabcut import format_deeplabcut
from wingtrace.formats.dltdv.points import format_dltdv_files
from wingtrace.formats.dltdv.tables import apply_frame_offsets
from wingtrace.formats.origins import Layout, StoredPoints
from wingtrace.formats.points import as_tracks, choose_origin, read_stored_points, to_opencv_pixels
from wingtrace.formats.tracks import encode_tracks
from wingtrace.video.reader import IN_MEMORY

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALIASES = {
    OutputFormat.ANIPOSE: OutputFormat.RIG,
    OutputFormat.DLC: OutputFormat.DEEPLABCUT,
    OutputFormat.NETCDF: OutputFormat.MOVEMENT,
    OutputFormat.GLB: OutputFormat.GLTF,
}
_OF_RIGS, _OF_BOUTS = (
    (OutputFormat.RIG, OutputFormat.DLTCOEFS),
    (OutputFormat.BOUTS, OutputFormat.BORIS),
)
_WITHOUT_LENGTHS = (*_OF_BOUTS, OutputFormat.PROFILE, OutputFormat.XYPTS, OutputFormat.XYZRES)
_TABLES = (".csv", ".tsv", ".parquet", ".pq")
_FORMAT_BY_NAME = {
    r"\.toml$": OutputFormat.RIG,
    r"\.(parquet|pq)$": OutputFormat.TRACKS,
    r"\.nc$": OutputFormat.MOVEMENT,
    r"\.c3d$": OutputFormat.C3D,
    r"\.trc$": OutputFormat.TRC,
    r"\.nwb$": OutputFormat.NWB,
    r"\.ply$": OutputFormat.PLY,
    r"\.gl(b|tf)$": OutputFormat.GLTF,
    r"dlt[-_]?coef": OutputFormat.DLTCOEFS,
    r"xypts\.\w+$": OutputFormat.XYPTS,
    r"xyzpts\.\w+$": OutputFormat.XYZPTS,
    r"xyzres\.\w+$": OutputFormat.XYZRES,
    r"profile|lenses": OutputFormat.PROFILE,
}


def _output_origin(options: ConvertOptions) -> Origin:
    """`origin` is that of whichever side is of DLTdv's kind, unless `to_origin` is given."""
    return options.to_origin or options.origin or Origin.TOP_LEFT


def _is_file(source: object) -> bool:
    return isinstance(source, Path) and not source.is_dir()


def _is_rig(source: Any) -> bool:
    """Whether the source holds a rig, and no tracks."""
    if isinstance(source, Result):
        return hasattr(source, "rig") and not hasattr(source, "tracks")
    return isinstance(source, Rig) or (_is_file(source) and holds_rig(source))


def _choose_format(options: ConvertOptions) -> OutputFormat:
    source, output, suffix = options.source[0], options.output, options.output.suffix.casefold()
    if options.to is OutputFormat.ANIPOSE and suffix == ".csv" and not _is_rig(source):
        return OutputFormat.ANIPOSE_CSV
    if options.to:
        return _ALIASES.get(options.to, options.to)
    if suffix in _TABLES and _is_file(source) and holds_bouts(source):
        return OutputFormat.BORIS if "boris" in output.name.casefold() else OutputFormat.BOUTS
    for pattern, target in _FORMAT_BY_NAME.items():
        if re.search(pattern, output.name, re.IGNORECASE):
            return target
    if suffix != ".csv":
        cause = "the name does not tell which format to write."
        raise InputError(cause, f"Give `to` with one of: {', '.join(OutputFormat)}.", output)
    return OutputFormat.DLTCOEFS if _is_rig(source) else OutputFormat.TRACKS


def _refuse_unused(options: ConvertOptions, target: OutputFormat) -> None:
    applies = {
        ("rig",): target is OutputFormat.GLTF,
        ("unit",): target not in _WITHOUT_LENGTHS,
        ("to_unit",): target not in (*_WITHOUT_LENGTHS, OutputFormat.GLTF),
        ("date",): target is OutputFormat.NWB,
        ("tracks", "start", "stop"): target in EXPORTS,
        ("fps",): target in (*EXPORTS, *_OF_BOUTS),
        ("observation", "channel"): target in _OF_BOUTS,
        ("origin", "to_origin", "size", "profile", "cameras"): target not in _OF_BOUTS,
    }
    for name in (name for names, is_used in applies.items() if not is_used for name in names):
        if options.is_given(name):
            raise InputError(f"`{name}` does not apply when writing {target}.", "Leave it out.")


def _as_rig(source: object) -> Rig:
    """The rig of anything but a file."""
    holder = resolve_tracking(source) or source
    if not isinstance(rig := getattr(holder, "rig", holder), Rig):
        raise InputError("`source` has no rig.", "Give a rig, or a result that has one.")
    return rig


def _encode_rig(options: ConvertOptions, target: OutputFormat) -> Contents:
    source, *others = options.source
    if others or (options.profile and not _is_file(source)):
        raise InputError("a rig is made from one file.", "Give its lenses with `profile`.")
    if _is_file(source):
        rig = rigs.read_stored_rig(source, options.profile, options.size)
    else:
        rig = _as_rig(source)
    origin, flipped = options.origin or Origin.TOP_LEFT, False
    if not isinstance(rig, Rig):
        rig, flipped = rigs.rig_from_coefficients(rig, origin), origin.counts_upward
    if flipped != (target is OutputFormat.DLTCOEFS and _output_origin(options).counts_upward):
        rigs.warn_of_guessed_height(rig)
    if rig.mirrored:
        warn(MIRRORED_WARNING)
    rig = rigs.settle_unit(rig, options.unit)
    if options.to_unit:
        rig = rig.in_unit(options.to_unit)
    if options.cameras:
        named = zip(rig.cameras, per_camera(options.cameras, len(rig), "names"), strict=True)
        rig = replace(rig, cameras=tuple(replace(camera, name=name) for camera, name in named))
    if target is OutputFormat.RIG:
        return {options.output: format_rig(rig)}
    return rigs.format_coefficient_files(options.output, rig, _output_origin(options))


def _encode_profile(options: ConvertOptions) -> Contents:
    found: list[tuple[Lens, Origin]] = []
    for source in options.source:
        if _is_file(source):
            lenses, is_dltdv = rigs.read_stored_lenses(source)
        else:
            lenses, is_dltdv = [camera.lens for camera in _as_rig(source).cameras], False
        origin = (options.origin or Origin.TOP_LEFT) if is_dltdv else Origin.OPENCV
        found += [(lens, origin) for lens in lenses]
    sizes = per_camera(options.size or [lens.size for lens, _ in found], len(found), "image sizes")
    lenses = [
        origins.transform_lens(replace(lens, size=size), origins.opencv_from(origin, size))
        for (lens, origin), size in zip(found, sizes, strict=True)
    ]
    return {options.output: rigs.format_profile(lenses, _output_origin(options))}


def _read_points(
    options: ConvertOptions, target: OutputFormat
) -> tuple[Tracks, list[Size], Origin]:
    """Give the points in our pixels, their images' sizes if known, and the origin for an xypts."""
    layout = Layout(1 if len(options.source) > 1 else len(options.cameras) or None)
    in_space = target in (OutputFormat.XYZPTS, OutputFormat.XYZRES, *EXPORTS)
    files = [
        read_stored_points(source, layout, in_space)
        if isinstance(source, Path)
        else StoredPoints(IN_MEMORY, as_tracks(source))
        for source in options.source
    ]
    first, count = files[0], sum(max(len(file.tracks.cameras), 1) for file in files)
    describes_input = first.origin or target is not OutputFormat.XYPTS or options.to_origin
    origin, output_origin = options.origin if describes_input else None, _output_origin(options)
    if first.origin and not options.to_origin:
        output_origin = choose_origin(first, origin)
    if "z" in first.tracks.axes and len(files) == 1:
        return first.tracks, [], output_origin
    if count > len(files) > 1 or any("z" in file.tracks.axes for file in files):
        cause = "several files are joined only if each holds one camera's pixels."
        raise InputError(cause, "Convert them one by one.")
    sizes = per_camera(options.size, count, "image sizes") if options.size else first.sizes or []
    parts = [
        to_opencv_pixels(file, origin, sizes if len(files) == 1 else sizes[index : index + 1])
        for index, file in enumerate(files)
    ]
    if first.offsets is not None:
        parts[0] = apply_frame_offsets(parts[0], first.offsets)
    if len(parts) == 1 and not options.cameras:
        return parts[0], sizes, output_origin
    names = per_camera(options.cameras or default_names(count), count, "names")
    views = join_views([view for part in parts for view in part.per_camera()])
    return views.to_tracks(names), sizes, output_origin


def _encode_points(
    tracks: Tracks, sizes: Sequence[Size], origin: Origin, target: OutputFormat, path: Path
) -> Contents:
    if target is OutputFormat.TRACKS:
        return {path: encode_tracks(tracks, path)}
    if target is OutputFormat.DEEPLABCUT:
        paths = [path.with_stem(f"{path.stem}_{name}") for name in tracks.cameras]
        texts = map(format_deeplabcut, tracks.per_camera())
        return dict(zip(paths if len(paths) > 1 else [path], texts, strict=True))
    if target is OutputFormat.XYPTS:
        if "z" in tracks.axes:
            raise InputError("these points are 3D, and xypts holds pixels.", 'Give `to="xyzpts"`.')
        known: Sequence[Size | None] = sizes or [None] * max(len(tracks.cameras), 1)
        tracks = origins.transform_pixels(tracks, [origins.from_opencv(origin, s) for s in known])
    elif "z" not in tracks.axes:
        cause = f"these points are pixels, and {target} is about 3D."
        raise InputError(cause, "Triangulate them first.")
    return format_dltdv_files(target, path, tracks, origin is Origin.ARGUS)


def _encode_bouts(options: ConvertOptions, target: OutputFormat) -> Contents:
    (source, *others), path = options.source, options.output
    if others or not isinstance(source, Path):
        raise InputError("a table of bouts is made from one file.", "Convert them one by one.")
    if path.suffix.casefold() in (".boris", *(_TABLES[2:] if target is OutputFormat.BORIS else ())):
        cause = "BORIS's events are written as a text table, and never as a project."
        raise InputError(cause, "End the name in .csv or .tsv.", path)
    bouts = read_bouts(
        source, fps=options.fps, observation=options.observation, channel=options.channel
    )
    if target is OutputFormat.BOUTS:
        return {path: encode_bouts(bouts, path)}
    if not (fps := bouts.fps or options.fps):
        cause = "BORIS counts in seconds, and these labels do not tell their frame rate."
        raise InputError(cause, "Give it with `fps`.")
    return {path: encode_boris(bouts, path, fps)}


class Conversion(Result):
    """What `convert` has written. `save` converts the same source again, to another file.

    Attributes:
        format: The name of the format, as `to` takes it.
        tracks: The `Tracks` that were read; None for a rig, lenses or labels.
    """

    def __init__(self, options: ConvertOptions) -> None:
        self._options, self.format = options, ""
        self.tracks: Tracks | None = None
        self._tracking = resolve_tracking(options.source[0]) if len(options.source) == 1 else None
        self._inputs = self._tracking._inputs if self._tracking else ()

    def _contents(self, path: Path) -> Contents:
        options = self._options.replace(output=path)
        target, source = _choose_format(options), options.source[0]
        with blaming(source if isinstance(source, Path) else None):
            contents = self._encode(options, target)
        self.format = str(target)
        return contents

    def _encode(self, options: ConvertOptions, target: OutputFormat) -> Contents:
        _refuse_unused(options, target)
        if target in _OF_BOUTS:
            return _encode_bouts(options, target)
        if target in _OF_RIGS:
            return _encode_rig(options, target)
        if target is OutputFormat.PROFILE:
            return _encode_profile(options)
        pose, sizes, origin = None, options.size, _output_origin(options)
        if tracking := self._tracking:
            pose = options.source[0] if isinstance(options.source[0], Pose) else tracking.pose
            self.tracks = join_keypoints(tracking, None if target is OutputFormat.GLTF else pose)
        else:
            self.tracks, sizes, origin = _read_points(options, target)
        if options.unit and "z" not in self.tracks.axes:
            raise InputError("`unit` is for 3D points, and these are pixels.", "Leave it out.")
        posed, rig = pose.keypoints if pose else None, find_rig(tracking)
        if not (unit := find_length_unit(options.unit, rig, self.tracks, posed)) and rig:
            report([rigs.check_spread(rig)])  # since the file will call its lengths metres
        self.tracks = replace_table(self.tracks, with_unit(self.tracks.table, unit))
        if options.to_unit:
            self.tracks = self.tracks.in_unit(options.to_unit)
        if target in EXPORTS:
            return {options.output: export_tracks(self.tracks, options, target, tracking, pose)}
        return _encode_points(self.tracks, sizes, origin, target, options.output)

    def plot(self) -> "Figure":
        """Draw the paths of the points that were read."""
        from wingtrace.render.plots import plot_trajectories  # matplotlib is slow to import

        if self.tracks is None:
            raise InputError(f"{self.format} holds no points to plot.", "Convert tracks.")
        return plot_trajectories(self.tracks)

    def _summarize(self) -> Summary:
        return {"format": self.format}

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield f"to {summary['format']}"

    def __str__(self) -> str:
        return "".join(describe_written(self.written))


@command(ConvertOptions)
def convert(options: ConvertOptions) -> Conversion:
    """Write a rig, lenses, points or behaviour labels in another format, or export results.

    wingtrace.convert(pose, "flight.glb")
    wingtrace.convert(rig, "dltCoefs.csv", origin="bottom-left")
    """
    if not options.source:
        raise InputError("`source` is empty.", "Give a file, or one for each camera.")
    return Conversion(options)  # saving it does the work
