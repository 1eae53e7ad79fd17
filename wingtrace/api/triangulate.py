"""`triangulate`: 3D points from an array of pixels, or 3D tracks from tables of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from wingtrace.api import cameras
from wingtrace.api.footage import load_rig, select_cameras
from wingtrace.api.options.base import Filming, Options
from wingtrace.api.options.calibration import PointFileOptions, RefineOptions, TriangulateOptions
from wingtrace.api.options.kinds import PathLike
from wingtrace.api.result import Result, Summary, command, format_table
from wingtrace.calib import dlt
from wingtrace.calib.audit.changes import undo_changes
from wingtrace.calib.rig import Rig
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.calib.timing.clock import override_timings
from wingtrace.calib.timing.resampling import resample_views
from wingtrace.calib.triangulate import (
    LEFT_OUT,
    TriangulationSettings,
    audit_views,
    triangulate_array,
    triangulate_rows,
)
from wingtrace.calib.triangulation.result import TriangulatedPoints
from wingtrace.core.arrays import finite_median, is_seen, norm
from wingtrace.core.checks import report
from wingtrace.core.choices import Origin, TriangulationMethod
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.names import number_bones
from wingtrace.core.tracks import Tracks, state_unit
from wingtrace.core.views import Views, join_views
from wingtrace.formats import rigs
from wingtrace.formats.crops import undo_crop
from wingtrace.formats.dltdv.tables import apply_frame_offsets
from wingtrace.formats.origins import Layout, StoredCoefficients, StoredPoints
from wingtrace.formats.points import as_tracks, choose_origin, read_stored_points, to_opencv_pixels
from wingtrace.formats.tracks import encode_tracks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IN_MEMORY = Path("<table>")  # the path of points that have no file
_MIN_RESAMPLED_SHARE = 0.7  # of a camera's points; a warning is given if resampling keeps fewer


class Triangulation(Result, TriangulatedPoints):
    """Points in the world and how well the views agreed on them, from `triangulate`.

    The arrays have the shape of an array of pixels. For tables, they have a row for each row
    of `tracks.table`.

    Attributes:
        tracks: `Tracks` in the rig's unit. An array is read as (frames, tracks, keypoints).
        points: (..., 3) in the rig's unit, NaN where there is no answer.
        error_px: (...) root mean square reprojection errors; with "dltdv", DLTdv's residuals.
        used: (cameras, ...): which views made each point.
        views: (...) how many they are.
        sigma: (..., 3) standard deviations from pixel noise and calibration together, or None.
        cameras: A DataFrame with a row for each camera; empty for an array.
        rig: The `Rig` as it was used, with any repair.
    """

    rig: Rig
    _warnings_as = tuple
    _options: Mapping[str, Any] = MappingProxyType({"method": "", "smooth": False, "fps": None})
    _cameras: Sequence[Summary] = ()

    @cached_property
    def tracks(self) -> Tracks:
        frames, *axes = self.error_px.shape or (1,)
        shape = frames, int(np.prod(axes[:-1])), axes[-1] if axes else 1
        tracks = Tracks.from_array(self.points.reshape(*shape, 3), fps=self._options["fps"])
        return state_unit(tracks, self.rig.unit)

    @property
    def cameras(self) -> pd.DataFrame:
        return pd.DataFrame(self._cameras)

    def _summarize(self) -> Summary:
        table, views = self.tracks.table, self.views[is_seen(self.points)]
        return {
            "method": str(self._options["method"]),
            "smooth": self._options["smooth"],
            "points": len(table),
            **{f"{name}s": int(table[name].nunique()) for name in ("track", "keypoint", "frame")},
            "error_px": finite_median(self.error_px),
            "left_out": sum(int(c.value) for c in self._checks if c.name.startswith(LEFT_OUT)),
            "bridged": int((views == 0).sum()),
            "from_one_view": int((views == 1).sum()),
            "mirrored": self.rig.mirrored,
            "unit": self.rig.unit or "m",
            "sigma": None if self.sigma is None else finite_median(norm(self.sigma)),
            "sigma_includes_calibration": self.rig.doubt is not None,
            "cameras": list(self._cameras),
        }

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        counts = (
            f"{summary[f'{noun}s']} {noun}{'s' * (summary[f'{noun}s'] != 1)}"
            for noun in ("point", "track", "keypoint", "frame")
        )
        error = f"; median error {summary['error_px']:.2f} px" * bool(summary["points"])
        yield "{} of {} with {} in {}".format(*counts) + error
        if summary["points"] and summary["sigma"] is not None:
            unknown = ", from pixel noise alone" * (not summary["sigma_includes_calibration"])
            yield f"A typical point is unsure by {summary['sigma']:.2g} {summary['unit']}{unknown}"
        if summary.get("left_out"):
            yield f"Left out because the views do not agree on them: {summary['left_out']}"
        if summary["smooth"]:
            yield "{from_one_view} rest on one view, and {bridged} bridge gaps".format_map(summary)
        keys = ("name", "frames", "seen", "used", "error_px")
        if rows := [[*(c[key] for key in keys), Path(c["file"]).name] for c in summary["cameras"]]:
            yield from format_table(("camera", "frames", "seen", "used", "error px", "file"), rows)

    def plot(self) -> "Figure":
        """Draw the paths in space, among the cameras."""
        from wingtrace.render.plots import plot_trajectories  # matplotlib is slow to import

        return plot_trajectories(self.tracks, self.rig)

    def save(self, path: PathLike, plot: PathLike | None = None) -> list[Path]:
        """Write the tracks, and return the files.

        Args:
            path: The table, as .csv or .parquet.
            plot: Also draw the paths, as .png, .svg or .pdf.
        """
        contents = {Path(path): encode_tracks(self.tracks, Path(path))}
        if plot:
            from wingtrace.render.figures import figure_bytes

            contents[Path(plot)] = figure_bytes(self.plot(), Path(plot).suffix)
        return self._write(contents)


def read_points(source: Any, layout: Layout) -> StoredPoints:
    """The points of a file, of `Tracks`, of a DataFrame or of a result."""
    if isinstance(source, Path):
        return read_stored_points(source, layout)
    return StoredPoints(_IN_MEMORY, as_tracks(source))


def rig_options(options: RefineOptions | TriangulateOptions) -> Filming:
    """The options that say how to read the rig, for points that are in our pixels already."""
    origin = options.rig_origin or options.origin
    known: dict[str, Any] = {name: getattr(options, name) for name in ("unit", "size", "profile")}
    return Filming(rig=options.rig, origin=origin, **known)


def _read_tables(sources: Sequence[Any], camera_count: int) -> list[StoredPoints]:
    if not sources:
        raise InputError("there are no points.", "Give a table for each camera.")
    is_single = len(sources) == 1
    files = [read_points(source, Layout(camera_count if is_single else 1)) for source in sources]
    for file in files:
        if "z" in file.tracks.axes:
            raise InputError(
                "these points are already 3D.", "Give pixels, such as xypts.", file.path
            )
        if is_single != (len(file.tracks.cameras) > 1):
            raise InputError(
                f"this file holds {'one camera' if is_single else 'several cameras'}.",
                "Give one file that holds all cameras, or one file for each of two or more.",
                file.path,
            )
    return files


def _match_cameras(files: Sequence[StoredPoints], names: Sequence[str], rig: Rig) -> Rig:
    """The rig's camera for each view: by the `names` given, else by the tables' own names."""
    if len(files) == 1 and not names:
        with blaming(files[0].path):
            return rig.subset(cameras.match_columns_to_cameras(files[0].tracks.cameras, rig.names))
    in_memory = [name for file in files if file.path == _IN_MEMORY for name in file.tracks.cameras]
    if not names and len(set(in_memory) & set(rig.names)) == len(files):
        names = in_memory
    return select_cameras([f.path for f in files for _ in f.tracks.cameras or [""]], names, rig)


def _crop_order(crops: Sequence[Path], rig: Rig) -> list[Path]:
    if len(crops) != len(rig):
        raise InputError(
            f"there are {len(crops)} crops for {len(rig)} views.", "Give one for each."
        )
    return [crops[index] for index in np.argsort(cameras.match_files_to_cameras(crops, rig.names))]


def read_views(
    given: Rig | Path, sources: Sequence[Any], options: PointFileOptions
) -> tuple[Rig, Views, list[Summary]]:
    """The rig's cameras that have points, their views in their own frames, and their files."""
    if isinstance(given, Rig) and options.profile:
        raise InputError("this rig has its own lenses.", "Leave out `profile`.")
    path = given if isinstance(given, Path) else None
    stored = (
        given
        if isinstance(given, Rig)
        else rigs.read_stored_rig(given, options.profile, options.size)
    )
    is_dlt = isinstance(stored, StoredCoefficients)
    count = len(stored) if isinstance(stored, Rig) else len(stored.coefficients)
    files = _read_tables(sources, len(options.cameras) or count)
    # `origin` is about DLTdv's family of files. It moves others only if none of those is involved.
    movable = files[0].origin is not None or not is_dlt or options.rig_origin is not None
    origin = options.origin if movable else None
    flipped = choose_origin(files[0], origin).counts_upward
    if isinstance(stored, Rig):
        if options.rig_origin not in (None, Origin.TOP_LEFT, Origin.OPENCV):
            cause = "a rig in this format always counts from the top left."
            raise InputError(cause, "Leave out `rig_origin`.", path)
        if options.size and set(options.size) != {camera.lens.size for camera in stored.cameras}:
            raise InputError("this rig records other image sizes.", "Leave out `size`.", path)
        rig = stored
    else:
        shared = choose_origin(files[0], origin) if files[0].origin else options.origin
        rig_origin = options.rig_origin or shared or Origin.TOP_LEFT
        rig = rigs.rig_from_coefficients(stored, rig_origin)
        if rig_origin.counts_upward != flipped:
            rigs.warn_of_guessed_height(rig)
    rig = _match_cameras(files, options.cameras, rigs.settle_unit(rig, options.unit))
    if flipped and options.crop:
        raise InputError(
            "cropped pixels that count from the bottom cannot be placed in the full image.",
            "First run `wingtrace convert IN OUT --origin bottom-left` with the crop's size.",
        )
    sizes, views = [camera.lens.size for camera in rig.cameras], list[Tracks]()
    for index, file in enumerate(files):
        tracks = to_opencv_pixels(
            file, origin, sizes if len(files) == 1 else sizes[index : index + 1]
        )
        if file.offsets is not None:
            tracks = apply_frame_offsets(tracks, file.offsets)
        views += tracks.per_camera()
    if options.crop:
        views = list(map(undo_crop, views, _crop_order(options.crop, rig)))
    described = [
        {"name": name, "file": str(files[index % len(files)].path), "frames": view.length}
        for index, (name, view) in enumerate(zip(rig.names, views, strict=True))
    ]
    joined = join_views(views)
    if rig.metadata.get("source") == rigs.FROM_COEFFICIENTS:
        rig = dlt.orient_to_points(rig, joined.pixels)
    known = [camera.timing for camera in rig.cameras]
    timings = override_timings(len(rig), options.offsets, options.rates, known)
    return rig.timed(timings), joined, described


def _from_tables(options: TriangulateOptions, settings: TriangulationSettings) -> Triangulation:
    if options.confidence is not None:
        raise InputError("`confidence` is for an array.", "Give the tables a confidence column.")
    options.progress("Reading")
    rig, views, described = read_views(options.rig, options.pixels, options)
    options.progress("Checking the rig against the points")
    was_timed = rig.is_timed
    if audit := audit_views(rig, views, settings):
        is_repaired = options.repair and settings.method is not TriangulationMethod.DLTDV
        report(audit.check_faults(is_repaired))
        if is_repaired and audit.has_faults:
            rig, views = audit.rig, undo_changes(audit.changes, audit.rig, views)
    if rig.is_timed:
        before, views = is_seen(views.pixels).sum(axis=1), resample_views(views, rig)
        rates = np.array([camera.timing.rate for camera in rig.cameras])
        if (is_seen(views.pixels).sum(axis=1) < _MIN_RESAMPLED_SHARE * before / rates).any():
            warn(
                "the cameras are not in step, so points are interpolated in time, and many are "
                "lost for want of neighbouring frames. If these were filmed in step, give "
                "`offsets` of 0 for each camera."
            )
    if not was_timed and len({view["frames"] for view in described}) > 1:
        counts = listing((f"{view['name']} has {view['frames']}" for view in described), 30)
        joined = " They are joined on frame number." * (not rig.is_timed)
        warn(f"the views differ in length: {counts} frames.{joined}")
    timeline = None
    if options.smooth:
        views = views.with_gaps(settings.max_gap)
        kinds, keypoints = pd.factorize(pd.Index([label.keypoint for label in views.labels]))
        owners = np.array([label.track for label in views.labels], dtype=np.int64)
        timeline = Timeline(views.series, views.frames, kinds, owners)
        settings = replace(settings, bones=number_bones(options.bones, list(keypoints)))
    options.progress("Triangulating")
    with blaming(options.rig if isinstance(options.rig, Path) else None):
        found = triangulate_rows(
            rig, views.pixels, views.confidence, settings, timeline, views.kinds, audit
        )
    for warning in found.warnings:
        warn(warning)
    residuals_px = rig.residuals_px(found.points, views.pixels)
    for view, seen, used, misses in zip(
        described, is_seen(views.pixels), found.used, residuals_px, strict=True
    ):
        view |= {"seen": int(seen.sum()), "used": int(used.sum())}
        view["error_px"] = finite_median(misses[used])
    result = Triangulation(**vars(found.rows(is_seen(found.points))))
    tracks = views.placed(found.points, found.used, found.error_px, found.sigma)
    result.tracks = state_unit(tracks, rig.unit).timed(options.fps or _frame_rate(options, rig))
    result.rig, result._cameras = rig, described
    return result


def _frame_rate(options: TriangulateOptions, rig: Rig) -> float | None:
    """The first of `rates`, or else the rate that the time column of a table in memory implies."""
    if options.rates or isinstance(first := options.pixels[0], Path):
        return next(iter(options.rates), None)
    fps = as_tracks(first).per_camera()[0].fps
    return fps and fps / rig.cameras[0].timing.rate


def refuse_origin_of_array(options: Options, origin: Origin | None) -> None:
    """`origin` says how files count pixels, so without a file it would be ignored."""
    if origin not in (None, Origin.OPENCV) and not any(options.files(written=False)):
        raise InputError(
            "`origin` is for files and tables, and the pixels are an array.",
            "Count an array's pixels from (0, 0) at the top left. For DLTdv 5 to 7 that is x - 1 "
            "and height - y.",
        )


def _from_array(options: TriangulateOptions, settings: TriangulationSettings) -> Triangulation:
    for name in ("crop", "cameras", "offsets", "rates"):
        if options.is_given(name):
            raise InputError(f"`pixels` is an array, and `{name}` is for tables.", "Leave it out.")
    refuse_origin_of_array(options, options.origin)
    rig = options.rig
    if isinstance(rig, Path):
        rig = load_rig(rig_options(options))
        fits = (len(options.pixels), options.pixels.shape[-1]) == (len(rig), 2)
        if fits and rig.metadata.get("source") == rigs.FROM_COEFFICIENTS:
            rig = dlt.orient_to_points(rig, options.pixels.reshape(len(rig), -1, 2))
    settings = replace(settings, bones=options.bones, sigma=options.sigma)
    found = triangulate_array(
        rig, options.pixels, options.confidence, settings, options.smooth, options.timed
    )
    result = Triangulation(**vars(found))
    result.rig = rigs.settle_unit(rig, options.unit)
    return result


@command(TriangulateOptions)
def triangulate(options: TriangulateOptions) -> Triangulation:
    """Find points in the world from their pixels in two cameras or more.

    Read the result's `warnings`: they say when it cannot be trusted. For tables and files, each
    is also a DataWarning.

        points = wingtrace.triangulate(rig, pixels).points
        tracks = wingtrace.triangulate(rig, [left, right], smooth=True, fps=400).tracks
    """
    if options.bones and not options.smooth:
        raise InputError("bones are kept only in smooth paths.", "Add `smooth=True`.")
    limits = options.min_confidence, options.max_error_px, options.min_views, options.max_gap
    settings = TriangulationSettings(options.method, *limits, sigma=True)
    work = _from_array if isinstance(options.pixels, np.ndarray) else _from_tables
    result = work(options, settings)
    result._options = {"method": options.method, "smooth": options.smooth, "fps": options.fps}
    return result
