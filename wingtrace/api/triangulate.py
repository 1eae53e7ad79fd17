"""Files of 2D points and a rig in, a file of 3D tracks out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api import cameras
from wingtrace.calib import dlt
from wingtrace.calib.rig import Rig, Size
from wingtrace.calib.smoothing.paths import Timeline
from wingtrace.calib.timing.clock import timings_for
from wingtrace.calib.timing.resampling import at_common_frames
from wingtrace.calib.triangulate import Settings, triangulate_rows
from wingtrace.core.arrays import finite_median, is_seen, length_of
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, blaming, listing, require_positive, warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.core.names import bone_numbers
from wingtrace.core.tracks import Tracks
from wingtrace.core.views import Views, join_views
from wingtrace.formats import rigs
from wingtrace.formats.crops import uncropped
from wingtrace.formats.dltdv.tables import at_common_instants
from wingtrace.formats.origins import Layout, StoredCoefficients, StoredPoints
from wingtrace.formats.points import in_our_pixels, origin_of, read_stored_points
from wingtrace.formats.tracks import tracks_bytes


@dataclass(frozen=True)
class Sources:
    """The files of one recording, and what they do not say of themselves."""

    points: Sequence[Path]
    rig: Path
    origin: Origin | None = None
    rig_origin: Origin | None = None
    sizes: Sequence[Size] = ()
    profiles: Sequence[Path] = ()
    crops: Sequence[Path] = ()
    cameras: Sequence[str] = ()
    offsets: Sequence[float] = ()
    rates: Sequence[float] = ()


def _read_points(sources: Sources, rig_cameras: int) -> list[StoredPoints]:
    is_single = len(sources.points) == 1
    layout = Layout((len(sources.cameras) or rig_cameras) if is_single else 1)
    files = [read_stored_points(path, layout) for path in sources.points]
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


def _camera_order(sources: Sources, files: Sequence[StoredPoints], rig: Rig) -> list[int]:
    count = len(files) if len(files) > 1 else len(files[0].tracks.cameras)
    if sources.cameras and len(sources.cameras) != count:
        raise InputError(
            f"--cameras has {len(sources.cameras)} names for {count} views.", "Give one for each."
        )
    if sources.cameras:
        return cameras.cameras_called(sources.cameras, rig.names)
    if len(files) > 1:
        return cameras.cameras_of_files(sources.points, rig.names)
    with blaming(files[0].path):
        return cameras.cameras_of_columns(files[0].tracks.cameras, rig.names)


def _crop_order(crops: Sequence[Path], rig: Rig) -> list[Path]:
    if len(crops) != len(rig):
        raise InputError(
            f"there are {len(crops)} crops for {len(rig)} views.", "Give one for each."
        )
    return [crops[index] for index in np.argsort(cameras.cameras_of_files(crops, rig.names))]


def load(sources: Sources) -> tuple[Rig, Views, list[dict[str, Any]]]:
    """The rig's cameras that have points, their views in their own frames, and their files."""
    stored = rigs.read_stored_rig(sources.rig, sources.profiles, sources.sizes)
    is_dlt = isinstance(stored, StoredCoefficients)
    files = _read_points(
        sources, len(stored) if isinstance(stored, Rig) else len(stored.coefficients)
    )
    # --origin is about DLTdv's family of files. Only when none is involved does it move others.
    movable = files[0].origin is not None or not is_dlt or sources.rig_origin is not None
    origin = sources.origin if movable else None
    flipped = origin_of(files[0], origin).counts_upward
    if isinstance(stored, Rig):
        if sources.rig_origin not in (None, Origin.TOP_LEFT, Origin.OPENCV):
            cause = "a rig in this format always counts from the top left."
            raise InputError(cause, "Leave out --rig-origin.", sources.rig)
        if sources.sizes and set(sources.sizes) != {camera.lens.size for camera in stored.cameras}:
            raise InputError(
                "this rig records other image sizes.", "Leave out --size.", sources.rig
            )
        rig = stored
    else:
        shared = origin_of(files[0], origin) if files[0].origin else sources.origin
        rig_origin = sources.rig_origin or shared or Origin.TOP_LEFT
        rig = rigs.rig_from_coefficients(stored, rig_origin)
        if rig_origin.counts_upward != flipped:
            rigs.warn_of_guessed_height(rig)
    rig = rig.subset(_camera_order(sources, files, rig))
    if flipped and sources.crops:
        raise InputError(
            "cropped pixels that count from the bottom cannot be placed in the full image.",
            "First run `wingtrace convert IN OUT --origin bottom-left` with the crop's --size.",
        )
    sizes, views = [camera.lens.size for camera in rig.cameras], list[Tracks]()
    for index, file in enumerate(files):
        tracks = in_our_pixels(file, origin, sizes if len(files) == 1 else sizes[index : index + 1])
        views += (
            tracks if file.offsets is None else at_common_instants(tracks, file.offsets)
        ).per_camera()
    if sources.crops:
        views = list(map(uncropped, views, _crop_order(sources.crops, rig)))
    described = [
        {"name": name, "file": str(files[index % len(files)].path), "frames": view.length}
        for index, (name, view) in enumerate(zip(rig.names, views, strict=True))
    ]
    joined = join_views(views)
    if rig.metadata.get("source") == rigs.FROM_COEFFICIENTS:
        rig = dlt.facing_points(rig, joined.pixels)
    known = [camera.timing for camera in rig.cameras]
    return (
        rig.timed(timings_for(len(rig), sources.offsets, sources.rates, known)),
        joined,
        described,
    )


def triangulate_files(
    sources: Sources,
    output: Path,
    settings: Settings,
    *,
    smooth: bool = False,
    bones: Sequence[tuple[str, str]] = (),
    fps: float | None = None,
    plot: Path | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Write the tracks, and a plot of them if asked. Returns a summary."""
    require_positive(fps, "the frame rate")
    if bones and not smooth:
        raise InputError("bones are kept only in smooth paths.", "Add --smooth.")
    refuse_overwriting(
        [output, plot], [*sources.points, sources.rig, *sources.crops, *sources.profiles]
    )
    progress("Reading")
    rig, views, described = load(sources)
    if rig.is_timed:
        before, views = is_seen(views.pixels).sum(axis=1), at_common_frames(views, rig)
        rates = np.array([camera.timing.rate for camera in rig.cameras])
        if (is_seen(views.pixels).sum(axis=1) < 0.7 * before / rates).any():
            warn(
                "the cameras are not in step, so points are interpolated in time, and many are "
                "lost for want of neighbouring frames. If these were filmed in step, give "
                "--offsets 0 for each camera."
            )
    elif len({view["frames"] for view in described}) > 1:
        counts = listing((f"{view['name']} has {view['frames']}" for view in described), 30)
        warn(f"the views differ in length: {counts} frames. They are joined on frame number.")
    timeline = None
    if smooth:
        views = views.with_gaps(settings.max_gap)
        keypoints = list(dict.fromkeys(label.keypoint for label in views.labels))
        kinds = np.array(
            [keypoints.index(label.keypoint) for label in views.labels], dtype=np.int64
        )
        owners = np.array([label.track for label in views.labels], dtype=np.int64)
        timeline = Timeline(views.series, views.frames, kinds, owners)
        settings = replace(settings, bones=bone_numbers(bones, keypoints))
    progress("Triangulating")
    with blaming(sources.rig):
        result = triangulate_rows(
            rig,
            views.pixels,
            views.confidence,
            replace(settings, sigma=True),
            timeline,
            views.kinds,
        )
    for message in result.warnings:
        warn(message)
    progress("Writing")
    tracks = views.placed(result.points, result.used, result.error_px, result.sigma).timed(
        fps or next(iter(sources.rates), None)
    )
    files = {output: tracks_bytes(tracks, output)}
    if plot:
        from wingtrace.render.figures import figure_bytes
        from wingtrace.render.plots import plot_trajectories  # matplotlib is slow to import

        files[plot] = figure_bytes(plot_trajectories(tracks, rig), plot.suffix)
    write_together(files)
    residuals_px = rig.residuals_px(result.points, views.pixels)
    for view, seen, used, misses in zip(
        described, is_seen(views.pixels), result.used, residuals_px, strict=True
    ):
        view |= {
            "seen": int(seen.sum()),
            "used": int(used.sum()),
            "error_px": finite_median(misses[used]),
        }
    return {
        "method": str(settings.method),
        "smooth": smooth,
        "points": len(tracks),
        "tracks": int(tracks.table["track"].nunique()),
        "keypoints": int(tracks.table["keypoint"].nunique()),
        "frames": int(tracks.table["frame"].nunique()),
        "error_px": finite_median(result.error_px),
        "bridged": int((tracks.table["views"] == 0).sum()),
        "from_one_view": int((tracks.table["views"] == 1).sum()),
        "mirrored": rig.mirrored,
        "sigma": finite_median(length_of(result.sigma)) if result.sigma is not None else None,
        "sigma_includes_calibration": rig.doubt is not None,
        "cameras": described,
        "written": [str(path) for path in files],
    }
