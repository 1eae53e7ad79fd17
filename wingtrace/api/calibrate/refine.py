"""The work of `wingtrace calibrate refine`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api import cameras
from wingtrace.api.calibrate.output import require_room, write_rig_and_report
from wingtrace.api.footage import RigFile
from wingtrace.api.track.opening import Job, read_tables
from wingtrace.api.triangulate import Sources, load
from wingtrace.calib.refine import Refinement, refine_rig
from wingtrace.calib.rig import Rig
from wingtrace.calib.timing.clock import timings_for
from wingtrace.core.arrays import Ints
from wingtrace.core.errors import InputError, blaming, listing
from wingtrace.core.views import Views, join_views
from wingtrace.formats import results
from wingtrace.formats.results import calibrated_pixels
from wingtrace.render.rig_reports import refinement_report
from wingtrace.tracking.detections import Detections
from wingtrace.tracking.matching.rematch import animals_of, regained
from wingtrace.tracking.reconstruction import joined_views

_STRETCH, _MOST_ROWS, _LEAST_STRETCHES = 150, 15_000, 3  # frames; rows of one camera
_SURE = 0.1  # as in triangulation
_TABLES = (".h5", ".csv", ".parquet", ".tsv")


def _confident(views: Views) -> Views:
    if views.confidence is None:
        return views
    return replace(
        views, pixels=np.where((views.confidence < _SURE)[..., None], np.nan, views.pixels)
    )


def _files_in(folder: Path, rig: Rig) -> list[Path]:
    """Of a folder with one file of points for each camera, named after it."""
    tables = [path for path in sorted(folder.glob("**/*")) if path.suffix.casefold() in _TABLES]
    each = [
        [path for path in tables if cameras.named_in(path, rig.names) == c] for c in range(len(rig))
    ]
    if any(len(own) != 1 for own in each):
        raise InputError(
            "this is no folder of `track`, nor has it one file of points for each of "
            f"{listing(rig.names)}.",
            "Run `wingtrace track` first, or name the files.",
            folder,
        )
    return [own[0] for own in each]


def _stretches(common: Sequence[Ints]) -> Ints:
    """The busiest ones, from all through the recording, which shows the clocks' drift."""
    numbers, counts = np.unique(np.concatenate(common) // _STRETCH, return_counts=True)
    usual = np.quantile(counts, 0.8) / len(common) if len(counts) else 1
    parts = np.array_split(np.arange(len(counts)), max(int(_MOST_ROWS / usual), _LEAST_STRETCHES))
    return np.array([numbers[own[counts[own].argmax()]] for own in parts if len(own)], np.int64)


def _detections(folder: Path, sources: Sequence[results.Source], rig: Rig) -> list[Detections]:
    tables = [results.read_view_paths(results.view_path(folder, own.name)) for own in sources]
    common = [
        c.timing.nearest_common(t["frame"].to_numpy())
        for c, t in zip(rig.cameras, tables, strict=True)
    ]
    kept, found = _stretches(common), []
    for table, frames in zip(tables, common, strict=True):
        is_kept = np.isin(frames // _STRETCH, kept)
        if "touching" in table:
            is_kept &= ~table["touching"].to_numpy()
        own = table[is_kept].sort_values("frame", kind="stable")
        tracks = np.unique(own["track"], return_inverse=True)[1]
        centres = calibrated_pixels(own)
        found.append(Detections.of_points(own["frame"].to_numpy(np.int64), centres, tracks=tracks))
    return found


def _cameras_of(folder: Path, recording: results.Recording, whole: Rig) -> Rig:
    """The rig's cameras as `track` used them."""
    names = [source.name for source in recording.sources]
    is_named = {name.casefold() for name in names} <= {name.casefold() for name in whole.names}
    with blaming(folder):
        order = (
            cameras.cameras_of_columns(names, whole.names)
            if not is_named
            else cameras.cameras_called(names, whole.names)
        )
    rig, turned = whole.subset(order), []
    for camera, source in zip(rig.cameras, recording.sources, strict=True):
        turned.append(camera := camera.turned(source.rotate // 90))
        if source.size not in (None, camera.lens.size):
            cause = f"the video of {camera.name} has another size than its camera in this rig."
            raise InputError(cause, f"Give the rig as it was used: {folder / results.RIG}.")
    return replace(rig, cameras=tuple(turned))


def _of_folder(
    folder: Path, sources: Sources, timing: bool, progress: Callable[[str], None]
) -> Refinement:
    recording = results.read_recording(folder)
    file = RigFile(
        sources.rig, sources.rig_origin or sources.origin, sources.sizes, sources.profiles
    )
    given = _cameras_of(folder, recording, file.read([s.size for s in recording.sources if s.size]))
    pairs = zip(given.cameras, recording.sources, strict=True)
    tracked = [replace(source.timing, readout=camera.timing.readout) for camera, source in pairs]
    rig = given.timed(timings_for(len(given), sources.offsets, sources.rates, tracked))
    paths = list(dict.fromkeys(folder / source.path for source in recording.sources))
    if not recording.sources[0].is_video and all(path.is_file() for path in paths):
        tables = read_tables(Job(paths, **vars(file.filming.replace(cameras=rig.names))))
        # One animal needs no matching, and its keypoints say far more than its centre.
        if all(tables.is_linked) and all(
            view.table["track"].nunique() == 1 for view in tables.views
        ):
            each = [replace(view, table=view.table.assign(track=0)) for view in tables.views]
            return refine_rig(rig, _confident(join_views(each)), timing, progress)
    found = _detections(folder, recording.sources, rig)
    progress("Matching the animals")
    # The lags that `track` found under a wrong rig may be wrong too.
    is_lagged = any(a.timing != b.timing for a, b in zip(rig.cameras, given.cameras, strict=True))
    start = regained([rig, *[given] * is_lagged], found)
    rig, matching = rig.timed(camera.timing for camera in start.cameras), start
    for _ in range(2):  # a better rig matches more of them, and more surely
        views = joined_views(animals_of(matching, found), ["center"])
        matching = (result := refine_rig(rig, views, timing, progress)).rig
    return result


def _as_given(rig: Rig, folder: Path) -> Rig:
    """Turned back, since `--rotate` will turn it again."""
    turns = (source.rotate // 90 for source in results.read_recording(folder).sources)
    return replace(
        rig, cameras=tuple(c.turned(-t) for c, t in zip(rig.cameras, turns, strict=True))
    )


def refine_files(
    sources: Sources,
    output: Path,
    timing: bool = True,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Write the rig, and its report beside it. Returns a summary."""
    require_room(output, [*sources.points, sources.rig, *sources.profiles, *sources.crops])
    progress("Reading")
    first = sources.points[0]
    with blaming(first):
        if (first / results.RECORDING).exists():
            if sources.points[1:] or sources.crops or sources.cameras:
                remedy = "Give one folder, without --crop and --cameras."
                raise InputError("a folder of `track` has its own cameras.", remedy)
            result = _of_folder(first, sources, timing, progress)
            rig = _as_given(result.rig, first)
        else:
            if first.is_dir():
                whole = RigFile(sources.rig, None, sources.sizes, sources.profiles).read()
                sources = replace(sources, points=_files_in(first, whole))
            before, views, _ = load(sources)
            rig = (result := refine_rig(before, _confident(views), timing, progress)).rig
    written = write_rig_and_report(output, rig, result.warnings, refinement_report(result))
    return dict(rig.metadata["refined"]) | written
