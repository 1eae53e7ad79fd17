"""Opening a recording's videos with their cameras: named by a user, or by a tracking."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from wingtrace.api.cameras import find_cameras, match_files_to_cameras
from wingtrace.api.options.base import Filming
from wingtrace.api.tracking import Tracking
from wingtrace.calib.rig import Rig, Size, default_names, per_camera
from wingtrace.calib.timing.clock import Timing, override_timings
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.limits import require_cameras
from wingtrace.formats import rigs
from wingtrace.formats.results import RECORDING
from wingtrace.video.mended import Slips
from wingtrace.video.reader import IN_MEMORY, Video, mend_video, open_video

_RATE_TOLERANCE = 0.002  # lets 29.97 frames a second pass for 30
_RATE_ROUNDING = 0.0005  # tells them apart, but not two roundings of one rate


def path_of(source: object) -> Path:
    """The file of a video or a table, or `IN_MEMORY`."""
    if isinstance(source, Video):
        return source.path
    return source if isinstance(source, Path) else IN_MEMORY


def load_rig(filming: Filming, sizes: Sequence[Size] = ()) -> Rig:
    """Read the rig. DLT coefficients that do not say their image size get the videos' `sizes`."""
    assert filming.rig
    if isinstance(stored := filming.rig, Rig):
        return rigs.settle_unit(stored, filming.unit)
    if isinstance(found := rigs.read_stored_rig(stored, filming.profile, filming.size), Rig):
        return rigs.settle_unit(found, filming.unit)
    if not found.sizes and (len(set(sizes)) == 1 or len(sizes) == len(found.coefficients)):
        known = sizes[:1] if len(set(sizes)) == 1 else sizes
        found = replace(found, sizes=per_camera(known, len(found.coefficients), "videos"))
    rig = rigs.rig_from_coefficients(found, filming.origin or Origin.TOP_LEFT)
    if filming.origin and filming.origin.counts_upward:
        rigs.warn_of_guessed_height(rig)
    return rigs.settle_unit(rig, filming.unit)


def select_cameras(paths: Sequence[Path], names: Sequence[str], rig: Rig) -> Rig:
    """The rig's camera for each file: by `names`, or else by the files' own."""
    if names and len(names) != len(paths):
        cause = f"`cameras` has {len(names)} names for {len(paths)} views."
        raise InputError(cause, "Give one for each.")
    return rig.subset(
        find_cameras(names, rig.names) if names else match_files_to_cameras(paths, rig.names)
    )


def _fit_rig_to_videos(filming: Filming, videos: Sequence[Video], rotate: Sequence[int]) -> Rig:
    """The videos' cameras in their order, turned as the videos were since the calibration."""
    sizes = zip((video.size for video in videos), rotate, strict=True)
    unturned = [(h, w) if turn % 180 else (w, h) for (w, h), turn in sizes]
    rig = select_cameras(
        [video.path for video in videos], filming.cameras, load_rig(filming, unturned)
    )
    fitted = []
    for camera, video, turn in zip(rig.cameras, videos, rotate, strict=True):
        turned = camera.turned(turn // 90)
        if (
            turned.lens.size != video.size
            and camera.turned(video.rotation // 90).lens.size == video.size
        ):
            turned = camera.turned(video.rotation // 90)
            warn(
                f"{video.path} has a rotation tag that {camera.name} was calibrated without, so "
                "the camera has been turned with the picture."
            )
        if turned.lens.size != video.size:
            raise InputError(
                "its frames are {}x{}, but the rig's {} was calibrated for {}x{}.".format(
                    *video.size, camera.name, *turned.lens.size
                ),
                "Give the videos as they were filmed, uncropped and unscaled, or this recording's "
                "own rig. Without `rig` each video is tracked in 2D.",
                video.path,
            )
        fitted.append(turned)
    return replace(rig, cameras=tuple(fitted))


def require_distinct(names: Sequence[str], sources: Sequence[object]) -> None:
    require_cameras(len(sources))
    paths = [path for path in map(path_of, sources) if path != IN_MEMORY]
    if len(set(names)) < len(names) or len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a camera or a file is named twice.", "Give each view once.")


def require_stereo(rig: Rig | None) -> None:
    if rig and len(rig) < 2:
        raise InputError(
            "one view cannot be tracked in 3D.", "Give the others, or leave out `rig`."
        )


@dataclass(frozen=True)
class OpenCameras:
    """One of each for every video. `rig` has their cameras, in their order."""

    names: Sequence[str]
    videos: Sequence[Video]
    timings: Sequence[Timing]
    turns: Sequence[int]  # clockwise degrees, on top of each file's tag
    rig: Rig | None

    @property
    def offsets(self) -> list[int]:
        """In whole frames."""
        return [round(timing.offset) for timing in self.timings]

    @property
    def lengths(self) -> list[int]:
        """How far each video reaches in common frames."""
        pairs = zip(self.videos, self.timings, strict=True)
        return [int(timing.nearest_common(video.ticks[-1:])[0]) + 1 for video, timing in pairs]

    @property
    def fps(self) -> float | None:
        """Of the common frames."""
        pairs = zip(self.videos, self.timings, strict=True)
        return next((video.fps / timing.rate for video, timing in pairs if video.fps), None)

    def shared_fps(self) -> float | None:
        """Give the frame rate, for work that cannot allow for a different one in each video."""
        rates = [video.fps for video in self.videos if video.fps]
        if rates and max(rates) > (1 + _RATE_TOLERANCE) * min(rates):
            raise InputError(
                f"the videos have different frame rates: {listing(f'{rate:g}' for rate in rates)}.",
                "If they were filmed at one rate, give it as `fps`.",
            )
        return self.fps


def _find_timings(
    videos: Sequence[Video], offsets: Sequence[float], rig: Rig | None
) -> list[Timing]:
    """The rig's, with the offsets that are given and the frame rates that the files state."""
    known = [camera.timing for camera in rig.cameras] if rig else []
    rates = [video.fps for video in videos if video.fps]
    # One rate for all may only be `fps`, which says nothing against the rig's.
    differ = len(rates) == len(videos) and max(rates) > (1 + _RATE_ROUNDING) * min(rates)
    return override_timings(len(videos), offsets, rates if differ else (), known)


def open_cameras(
    stack: ExitStack, sources: Sequence[Any], filming: Filming, threaded: bool = True
) -> OpenCameras:
    """Open paths, `Video`s or arrays, which stay open until `stack` closes."""
    require_distinct(filming.cameras, sources)
    if not (count := len(sources)):
        raise InputError("there is no video.", "Give one for each camera.")
    turns = per_camera(filming.rotate or [0], count, "rotations")
    override_timings(count, filming.offsets, ())  # before any work
    videos = [
        stack.enter_context(open_video(source, fps=filming.fps, rotate=turn, threaded=threaded))
        for source, turn in zip(sources, turns, strict=True)
    ]
    rig = _fit_rig_to_videos(filming, videos, turns) if filming.rig else None
    names = (
        rig.names if rig else per_camera(filming.cameras or default_names(count), count, "names")
    )
    timings = _find_timings(videos, filming.offsets, rig)
    if filming.rates:
        timings = override_timings(count, (), filming.rates, timings)
    return OpenCameras(
        names, videos, timings, [v._rotate for v in videos], rig and rig.timed(timings)
    )


def _locate_video(tracking: Tracking, camera: int) -> Any:
    source, folder = tracking._recording.sources[camera], tracking._folder_as_given
    if not source.is_video:
        remedy = "Name the videos, and give `tracks` and `rig`."
        raise InputError("these tracks were made from tables, not videos.", remedy, folder)
    if not source.path:
        if not tracking._videos:
            remedy = "Give the arrays again, with `tracks` and `rig`."
            raise InputError(
                "these tracks were made from arrays, which were not saved.", remedy, folder
            )
        given = tracking._videos[camera]
        return open_video(given, rotate=-given._rotate) if isinstance(given, Video) else given
    if not (path := ((tracking.folder or Path()) / source.path).resolve()).exists():
        raise InputError(
            f"the video of {source.name} is no longer at {path}.",
            "Move it back, or correct its path here.",
            folder and folder / RECORDING,
        )
    tracking._check_video(source.name, path)
    return path


def open_tracked(stack: ExitStack, tracking: Tracking, threaded: bool = True) -> OpenCameras:
    """Open the videos that were tracked, with the frames and numbers that they had then."""
    sources, videos = tracking._recording.sources, []
    for camera, source in enumerate(sources):
        fps, given = tracking.fps and tracking.fps * source.rate, _locate_video(tracking, camera)
        video = open_video(given, fps=fps, rotate=source.rotate, threaded=threaded)
        slips = Slips(source.cadence, source.stalls, source.skips)
        videos.append(stack.enter_context(mend_video(video, slips, fps)))
    timings, turns = [s.timing for s in sources], [s.rotate for s in sources]
    return OpenCameras([source.name for source in sources], videos, timings, turns, tracking.rig)
