"""`refine_rig`: improving a rig from the animals that it filmed."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from wingtrace.api import cameras
from wingtrace.api.calibrate.inputs import file_of
from wingtrace.api.calibrate.result import Calibration, describe_timing
from wingtrace.api.footage import load_rig
from wingtrace.api.options.calibration import RefineOptions
from wingtrace.api.result import Summary, command, format_table
from wingtrace.api.track.opening import Job, read_tables
from wingtrace.api.tracking import Tracking, as_tracking
from wingtrace.api.triangulate import read_views, rig_options
from wingtrace.calib.refine import PathFit, fit_paths
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.clock import override_timings
from wingtrace.core.arrays import Ints
from wingtrace.core.errors import InputError, blaming, collecting_warnings, listing, warn
from wingtrace.core.tracks import replace_table
from wingtrace.core.views import join_views
from wingtrace.formats import results
from wingtrace.formats.results import calibrated_pixels
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.matching.rematch import match_animals, recover_rig
from wingtrace.tracking.reconstruction import join_detections

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Only some stretches of a long recording are matched, which bounds the time that it takes.
_STRETCH_FRAMES = 150
_MAX_ROWS = 15_000  # detections of one camera
_MIN_STRETCHES = 3  # sampled over the recording, however crowded they are
_MIN_CONFIDENCE = 0.1  # as in robust triangulation
_TABLES = (".h5", ".csv", ".parquet", ".tsv")


class Refinement(Calibration, PathFit):
    """A `Calibration` from `refine_rig`. Its `cameras` say which ones moved, and how far.

    Attributes:
        pixels: (cameras, points, 2) points on the animals that it rests on, NaN where unseen.
        points: (points, 3) positions of those, in the rig's unit.
    """

    _command = "calibrate refine"
    _metadata_key = "refined"
    _fit: PathFit  # with the cameras as they were tracked, which `rotate` may have turned

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        moved = listing(summary["moved"]) or "no camera"
        yield f"Moved: {moved}. Geometry fitted: {summary['fitted']}"
        keys = ("name", "points", "error_before_px", "error_px", "turned_deg")
        header = ("camera", "points", "error px before", "after", "turned degrees")
        yield from format_table(header, ([c[key] for key in keys] for c in summary["cameras"]))
        yield from describe_timing(summary)

    def plot(self) -> "Figure":
        """Draw where the animals were in each camera's image. The rig is better only there."""
        from wingtrace.render.calibration_reports import plot_coverage  # matplotlib is slow

        return plot_coverage(self._fit.rig, self.pixels)

    def _report(self, warnings: Sequence[str]) -> str:
        from wingtrace.render.calibration_reports import refinement_report

        return refinement_report(self._fit, warnings)


def _find_tables(folder: Path, rig: Rig) -> list[Path]:
    """The file of points that is named after each camera."""
    tables = [path for path in sorted(folder.glob("**/*")) if path.suffix.casefold() in _TABLES]
    each = [
        [path for path in tables if cameras.find_camera_in_path(path, rig.names) == c]
        for c in range(len(rig))
    ]
    if any(len(paths) != 1 for paths in each):
        raise InputError(
            "this is no folder of tracks, nor has it one file of points for each of "
            f"{listing(rig.names)}.",
            "Run `wingtrace track` first, or name the files.",
            folder,
        )
    return [paths[0] for paths in each]


def _choose_stretches(common: Sequence[Ints]) -> Ints:
    """The busiest stretches, from all through the recording so that they show any drift."""
    numbers, counts = np.unique(np.concatenate(common) // _STRETCH_FRAMES, return_counts=True)
    usual = np.quantile(counts, 0.8) / len(common) if len(counts) else 1
    parts = np.array_split(np.arange(len(counts)), max(int(_MAX_ROWS / usual), _MIN_STRETCHES))
    return np.array([numbers[part[counts[part].argmax()]] for part in parts if len(part)], np.int64)


def _read_detections(tracking: Tracking, rig: Rig) -> list[Detections]:
    tables = [
        results.read_view_paths(results.view_path(tracking.folder, source.name))
        if tracking.folder
        else results.split_view(tracking._view(source.name))[0]
        for source in tracking._recording.sources
    ]
    common = [
        c.timing.nearest_common(t["frame"].to_numpy())
        for c, t in zip(rig.cameras, tables, strict=True)
    ]
    kept, found = _choose_stretches(common), []
    for table, frames in zip(tables, common, strict=True):
        is_kept = np.isin(frames // _STRETCH_FRAMES, kept)
        if "touching" in table:
            is_kept &= ~table["touching"].to_numpy()
        rows = table[is_kept].sort_values("frame", kind="stable")
        tracks = np.unique(rows["track"], return_inverse=True)[1]
        centres = calibrated_pixels(rows)
        found.append(
            Detections.from_points(rows["frame"].to_numpy(np.int64), centres, tracks=tracks)
        )
    return found


def _rig_as_tracked(tracking: Tracking, whole: Rig) -> Rig:
    """The rig's cameras in the order of the tracking's, and turned as its videos were."""
    sources, turned = tracking._recording.sources, []
    names = [source.name for source in sources]
    is_named = {name.casefold() for name in names} <= {name.casefold() for name in whole.names}
    match = cameras.find_cameras if is_named else cameras.match_columns_to_cameras
    rig = whole.subset(match(names, whole.names))
    for camera, source in zip(rig.cameras, sources, strict=True):
        turned.append(camera := camera.turned(source.rotate // 90))
        if source.size not in (None, camera.lens.size):
            cause = f"the video of {camera.name} has another size than its camera in this rig."
            where = f": {tracking._file(results.RIG)}" if tracking.folder else ""
            raise InputError(cause, f"Give the rig as it was used{where}.")
    return replace(rig, cameras=tuple(turned))


def _fit_tracking(tracking: Tracking, options: RefineOptions) -> PathFit:
    sources, filming = tracking._recording.sources, rig_options(options)
    given = _rig_as_tracked(tracking, load_rig(filming, [s.size for s in sources if s.size]))
    pairs = zip(given.cameras, sources, strict=True)
    tracked = [replace(source.timing, readout=camera.timing.readout) for camera, source in pairs]
    rig = given.timed(override_timings(len(given), options.offsets, options.rates, tracked))
    paths = list(
        dict.fromkeys((tracking._folder_as_given or Path()) / source.path for source in sources)
    )
    if not sources[0].is_video and all(path.is_file() for path in paths):
        tables = read_tables(Job(paths, **vars(filming.replace(cameras=rig.names))))
        # One animal needs no matching, and its keypoints say far more than its centre.
        if all(tables.is_linked) and all(v.table["track"].nunique() == 1 for v in tables.views):
            views = join_views([replace_table(v, v.table.assign(track=0)) for v in tables.views])
            return fit_paths(
                rig, views.drop_unlikely(_MIN_CONFIDENCE), options.solve_timing, options.progress
            )
    found = _read_detections(tracking, rig)
    options.progress("Matching the animals")
    # The lags that `track` found under a wrong rig may be wrong too.
    is_lagged = any(a.timing != b.timing for a, b in zip(rig.cameras, given.cameras, strict=True))
    start = recover_rig([rig, *[given] * is_lagged], found)
    rig = rig.timed(camera.timing for camera in start.cameras)

    def fit_under(matching: Rig) -> PathFit:
        views = join_detections(match_animals(matching, found), ["center"])
        return fit_paths(rig, views, options.solve_timing, options.progress)

    with collecting_warnings():  # only the last fit is judged
        better = fit_under(start).rig
    return fit_under(better)  # a better rig matches more of them, and more surely


@command(RefineOptions)
def refine_rig(options: RefineOptions) -> Refinement:
    """Improve a rig from tracked animals: mend a camera that has moved, and solve the timing.

    The new rig keeps the scale and axes of the old one.

        refined = wingtrace.refine_rig(rig, wingtrace.track(videos, rig=rig))
        tracking = wingtrace.track(videos, rig=refined)
    """
    options.progress("Reading")
    sources: list[Any] = options.source
    first: Any = next(iter(sources), None)
    with blaming(path := file_of(first)):
        if isinstance(first, Tracking) or (path and (path / results.RECORDING).exists()):
            if sources[1:] or options.crop or options.cameras:
                remedy = "Give one, without `crop` and `cameras`."
                raise InputError("a tracking has its own cameras.", remedy)
            tracking = as_tracking(first)
            fit = _fit_tracking(tracking, options)
            # The cameras are turned back, since `rotate` will turn them again.
            pairs = zip(fit.rig.cameras, tracking._recording.sources, strict=True)
            rig = replace(fit.rig, cameras=tuple(c.turned(-(s.rotate // 90)) for c, s in pairs))
        else:
            if path and path.is_dir():
                sources = _find_tables(path, load_rig(rig_options(options).replace(origin=None)))
            before, views, _ = read_views(options.rig, sources, options)
            fit = fit_paths(
                before, views.drop_unlikely(_MIN_CONFIDENCE), options.solve_timing, options.progress
            )
            rig = fit.rig
    for warning in fit.warnings:
        warn(warning)
    result = Refinement(rig, fit.points, fit.pixels, fit.warnings)
    result._fit = fit
    return result
