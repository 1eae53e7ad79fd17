"""`calibrate_wand`: from clicks on a wand, or from videos in which it is first found."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd

from wingtrace.api.calibrate.inputs import UnplacedCameras, file_of, map_videos, open_footage
from wingtrace.api.calibrate.result import Calibration, describe_cameras, describe_timing
from wingtrace.api.options.calibration import WandOptions
from wingtrace.api.result import Contents, Summary, command
from wingtrace.api.triangulate import read_points
from wingtrace.calib.alignment import ALIGNMENT, Reference, ReferenceKind
from wingtrace.calib.rig import default_names, per_camera
from wingtrace.calib.timing.clock import Timing, override_timings
from wingtrace.calib.timing.sync import match_wands
from wingtrace.calib.wand.calibrate import fit_wand, unswap_ends
from wingtrace.calib.wand.result import WandFit
from wingtrace.core.arrays import Floats, is_seen, sample_evenly
from wingtrace.core.checks import check, report
from wingtrace.core.choices import WandEnds
from wingtrace.core.errors import InputError, blaming, collecting_warnings, listing, warn
from wingtrace.core.tracks import Label, Tracks
from wingtrace.core.units import metres_in
from wingtrace.core.views import Views, join_views
from wingtrace.formats.containers import holds_points
from wingtrace.formats.dltdv.easywand import EasyWand, open_easywand
from wingtrace.formats.origins import Layout, StoredPoints
from wingtrace.formats.points import as_tracks
from wingtrace.formats.tracks import encode_tracks
from wingtrace.tracking.matching.rematch import match_animals
from wingtrace.tracking.reconstruction import join_detections
from wingtrace.tracking.wand import (
    choose_spot_finder,
    find_ends_by_appearance,
    find_ends_by_length,
    link_spots,
)
from wingtrace.video.reader import Video

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLED_FRAMES = 15  # of each video, to learn how the ends look
_MIN_FRAMES = 12  # in which each video must show the wand
_MIN_LAG_GAIN = 2.0  # how many times better a lag must fit than none


class WandCalibration(Calibration, WandFit):
    """A `Calibration` from `calibrate_wand`. Its rows are the wand's, then the background's.

    Attributes:
        wand_score: easyWand's score: the scatter of the kept lengths, in percent of their mean.
        held_out_error: The root mean square error of the cross-validated lengths, in percent.
        pixels: (cameras, rows, 2 ends, 2) clicks, with swapped ends put right.
        kept: (cameras, rows, 2 ends): which clicks were used.
        residuals_px: (cameras, rows, 2 ends) reprojection errors.
        ends: (rows, 2 ends, 3) positions in the rig's unit.
        lengths_m: (rows,) triangulated lengths.
    """

    _command = "calibrate wand"
    _source = "Clicks"  # the report's name for the input
    _found: Tracks | None = None  # the ends, if they were found in videos

    def _summarize(self) -> Summary:
        return self.figures() | {"corrections": self.corrections()}

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield (
            f"Wand score {summary['wand_score_percent']:.2f}%, keeping "
            f"{summary['wand_pairs_kept']} of {summary['wand_pairs']} pairs; "
            f"cross-validated error {summary['held_out_error_percent']:.2f}%"
        )
        yield from describe_cameras(summary)
        corrections = [row for row in summary["corrections"] if row["points"] == "wand"]
        for action in ("rejected", "mended"):
            if rows := [row["row"] for row in corrections if row["action"] == action]:
                yield f"Wand rows {action}: {listing(rows, 20)}"
        yield f"Lens terms fitted: {listing(summary['lens_terms']) or 'none'}"
        yield from describe_timing(summary)
        gravity = f"; g = {summary['gravity_m_s2']:.2f} m/s2" if "gravity_m_s2" in summary else ""
        yield f"Alignment: {summary['alignment']}{gravity}"

    def plot(self) -> "Figure":
        """Draw each camera's clicks, and the direction of their residuals."""
        from wingtrace.render.calibration_reports import plot_residuals  # matplotlib is slow

        return plot_residuals(self)

    def _report(self, warnings: Sequence[str]) -> str:
        from wingtrace.render.calibration_reports import wand_report

        return wand_report(self, self._source, warnings)

    def _contents(self, path: Path) -> Contents:
        contents = dict(super()._contents(path))
        if self._found is not None:
            table = path.with_name(f"{path.stem}_wand.csv")
            contents[table] = encode_tracks(self._found, table)
        return contents


def _fit(wand: Floats, cameras: UnplacedCameras, options: WandOptions, **settings: Any) -> WandFit:
    assert options.length_m
    if not cameras.sizes:
        raise InputError("nothing is known of the lenses.", "Give `lenses` or `size`.")
    return fit_wand(
        wand,
        options.length_m,
        cameras.lenses,
        sizes=cameras.sizes,
        names=cameras.names,
        fisheye=options.fisheye,
        lens_terms=options.lens_terms,
        timings=override_timings(len(wand), options.offsets, options.rates),
        **settings,
    )


def _find_spots(video: Video, ends: WandEnds | None) -> tuple[list[int], list[Floats]]:
    sampled = sample_evenly(np.arange(len(video)), _SAMPLED_FRAMES).tolist()
    spotter = choose_spot_finder([video.frame(index, color=True) for index in sampled], ends)
    spots = list(map(spotter.spots, video.frames(color=spotter.ends is WandEnds.COLORED)))
    return video.ticks[: len(spots)].tolist(), spots


def _add_lags(ends: Floats, timings: Sequence[Timing], names: Sequence[str]) -> list[Timing]:
    """The timings, shifted by the whole frames by which the wand shows that they are off."""
    frames, shifted = np.arange(ends.shape[1]), [timings[0]]
    common = np.arange(round(len(frames) / min(timing.rate for timing in timings)), dtype=float)
    paths = [
        np.column_stack(
            [
                np.interp(t.to_camera_frames(common), frames, v, np.nan, np.nan)
                for v in view.reshape(-1, 4).T
            ]
        ).reshape(-1, 2, 2)
        for t, view in zip(timings, unswap_ends(ends), strict=True)
    ]
    for camera, timing in enumerate(timings[1:], 1):
        lag, gain = match_wands(paths[0], paths[camera])
        shifted.append(timing.shifted(lag * timing.rate) if gain > _MIN_LAG_GAIN else timing)
        frames_off, name = abs(lag) * (gain > _MIN_LAG_GAIN), names[camera]
        late = (
            f"{name} shows each instant about {abs(lag)} frames "
            f"{'later' if lag > 0 else 'earlier'} than {names[0]}. The rig keeps that, so give "
            "`offsets` with any recording that was started anew."
        )
        report([check("lag", frames_off, late, most=1, unit="frames", of=name, repaired=True)])
    return shifted


def _find_wand(options: WandOptions) -> tuple[Floats, UnplacedCameras, WandOptions]:
    """(cameras, frames, 2, 2) ends in the videos, their cameras, and the options with their timing.

    A first rig, from what looks most like the wand, then tells it from whatever else moves.
    """
    if len(options.wand) < 2:
        remedy = "Give one for each camera."
        raise InputError("one video cannot be calibrated.", remedy, file_of(options.wand[0]))
    with ExitStack() as stack:
        opened, lenses = open_footage(stack, options.wand, options)
        videos, sizes = opened.videos, [video.size for video in opened.videos]
        if options.size and per_camera(options.size, len(sizes), "image sizes") != sizes:
            raise InputError("the videos have another size than `size`.", "Leave it out.")
        options.progress("Finding the wand")
        spots = map_videos(videos, lambda camera: _find_spots(videos[camera], options.ends))
    found = [link_spots(*view) for view in spots]
    count = max(frames[-1] for frames, _ in spots) + 1
    pixels = np.array([find_ends_by_appearance(view, count) for view in found])
    for video, view in zip(videos, pixels, strict=True):
        if (seen := int(is_seen(view[:, 0]).sum())) < _MIN_FRAMES:
            raise InputError(
                f"a wand is found in {seen} frames.",
                "Its ends must be round, move, and be brighter, warmer or more colourful than what "
                "is around them. `ends` says which.",
                video.path,
            )
    timings = override_timings(len(videos), (), options.rates, opened.timings)
    timings = timings if options.offsets else _add_lags(pixels, timings, opened.names)
    options = options.replace(offsets=[t.offset for t in timings], rates=[t.rate for t in timings])
    cameras = UnplacedCameras(opened.names, opened.names, lenses, sizes, options.origin)
    options.progress("Telling it from the clutter")
    try:
        with collecting_warnings():  # only the last fit is judged
            rough = _fit(pixels, cameras, options)
    except InputError as error:
        error.remedy = (
            "Film the wand for longer, and all over the shared view. Give `offsets` from "
            "`wingtrace sync`, `ends` if something else was followed, or `fisheye=True`."
        )
        raise
    views = join_detections(match_animals(rough.rig, found), ["center"])
    checked = find_ends_by_length(rough.rig, views, rough.length_m, count)
    is_enough = is_seen(checked).sum() > 0.5 * is_seen(pixels).sum()
    return checked if is_enough else pixels, cameras, options


def _is_footage(sources: Sequence[Any]) -> bool:
    """Whether the wand is given as videos, and not as tables of clicks."""

    def is_table(source: object) -> bool:
        if not isinstance(source, Path):
            return isinstance(source, Tracks | pd.DataFrame)
        if len(sources) == 1:
            return source.suffix.casefold() not in (".mp4", ".mov", ".avi", ".mkv")
        return holds_points(source)

    if not sources:
        raise InputError("`wand` is empty.", "Give the clicks, or a video for each camera.")
    tables = list(filter(is_table, sources))
    if tables and sources[1:] and (len(tables) < len(sources) or any(map(file_of, tables))):
        remedy = "Give one file with the clicks of all cameras, or a video for each."
        raise InputError("there are several files, and not all are videos.", remedy)
    return not tables


def _references(options: WandOptions) -> dict[Any, Any]:
    """The options that define the axes, by name, if they are given."""
    given = {name: getattr(options, name) for name in ("reference", *get_args(ReferenceKind))}
    return {name: value for name, value in given.items() if value is not None}


def _fill_from_easywand(options: WandOptions, saved: EasyWand) -> WandOptions:
    """An easyWandData.mat supplies whatever the options leave open."""
    defaults: dict[str, Any] = {
        "length_m": saved.length_m,
        "background": saved.path,
        "lenses": saved.path,
    }
    if not _references(options) and len(saved.points("axisPts").tracks):
        defaults |= {"throw" if saved.throw_fps else "axes": saved.path}
        defaults |= {"fps": saved.throw_fps or None}
    return options.replace(**{k: v for k, v in defaults.items() if not options.is_given(k)})


def _read_clicks(source: Any, easywand_field: str, layout: Layout) -> StoredPoints:
    with blaming(path := file_of(source)):
        saved = open_easywand(path) if path else None
        return saved.points(easywand_field) if saved else read_points(source, layout)


def _read_wand(options: WandOptions) -> tuple[Floats, UnplacedCameras]:
    if isinstance(options.wand, np.ndarray):
        return options.wand, UnplacedCameras.for_array(len(options.wand), options)
    source, *others = options.wand
    if others:
        views = join_views(list(map(as_tracks, options.wand)))
        source = views.to_tracks(default_names(len(options.wand)))
    clicks = _read_clicks(source, "wandPts", Layout(points=2, rows_are_frames=False))
    cameras = UnplacedCameras.for_table(clicks, options)
    return cameras.keypoints(clicks, 2, "a wand"), cameras


def _read_background(options: WandOptions, cameras: UnplacedCameras) -> Floats | None:
    if isinstance(options.background, np.ndarray):
        return options.background
    layout = Layout(len(cameras.names), rows_are_frames=False)
    parts = [cameras.points(_read_clicks(s, "backgroundPts", layout)) for s in options.background]
    return np.concatenate(parts, axis=1) if parts else None


def _read_reference(options: WandOptions, cameras: UnplacedCameras) -> Reference | None:
    if len(given := _references(options)) > 1:
        names = " and ".join(f"`{name}`" for name in given)
        raise InputError(f"{names} each define the axes.", "Give one of them.")
    if not isinstance(options.reference, Reference | None):
        raise InputError("`reference` is no Reference.", "Give one, or the clicks as `axes`.")
    if options.reference or not given:
        return options.reference
    kind, source = given.popitem()
    if kind == "throw" and options.fps is None:
        raise InputError("a thrown object needs the frame rate.", "Give `fps`.", file_of(source))
    if isinstance(source, np.ndarray):
        return Reference(kind, source, options.fps)
    clicks = _read_clicks(source, "axisPts", Layout(len(cameras.names), None, kind == "throw"))
    if kind == "throw":
        return Reference(
            kind, cameras.keypoints(clicks, 1, "a thrown object")[:, :, 0], options.fps
        )
    return Reference(kind, cameras.points(clicks))


@command(WandOptions)
def calibrate_wand(options: WandOptions) -> WandCalibration:
    """Calibrate a rig from a wand of known length that was waved through the shared view.

    Clicks need either `lenses` or the image `size`. If the wand is one array, the warnings are
    only kept in the result; otherwise each is also a DataWarning.

        calibration = wingtrace.calibrate_wand("wand_xypts.csv", 0.6, size=(1280, 1024))
        calibration.save("rig.toml")
    """
    is_array = isinstance(options.wand, np.ndarray)
    is_footage = not is_array and _is_footage(options.wand)
    with blaming(path := file_of(options.wand[0])):
        if path and not is_footage and (saved := open_easywand(path)):
            options = _fill_from_easywand(options, saved)
    if options.length_m is None:
        raise InputError("the wand's length is unknown.", "Give `length_m`, in metres.")
    options = options.replace(length_m=options.length_m * metres_in(options.unit))
    if is_footage:
        wand, cameras, options = _find_wand(options)
    else:
        wand, cameras = _read_wand(options)
    background, reference = _read_background(options, cameras), _read_reference(options, cameras)
    try:
        fit = _fit(
            wand,
            cameras,
            options,
            background=background,
            reference=reference,
            solve_timing=options.solve_timing,
            seed=options.seed,
            progress=options.progress,
        )
    except InputError as error:
        is_reference = error.place == ALIGNMENT
        error.file = file_of(*_references(options).values()) if is_reference else path
        raise
    result = WandCalibration(**vars(fit))
    if path:
        result._source = path.name
    if is_footage:
        views = replace(Views.of_grid(wand.round(3)), labels=[Label("end1"), Label("end2")])
        result._found = views.to_tracks(cameras.names)
    result._convert(options.unit, "ends")
    for warning in () if is_array else fit.warnings:
        warn(warning)
    return result
