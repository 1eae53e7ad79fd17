"""Opening a recording's videos: named by a user, or by a folder that `track` wrote."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from wingtrace.api.track.inputs import RigFile, rig_for_videos
from wingtrace.calib.rig import Rig, default_names, per_camera
from wingtrace.calib.timing.clock import Timing, timings_for
from wingtrace.core.errors import InputError, listing
from wingtrace.core.limits import require_cameras
from wingtrace.formats.results import RECORDING, RIG, Recording, read_recording
from wingtrace.formats.rigs import read_rig
from wingtrace.video.reader import Video, open_video


def require_distinct(names: Sequence[str], paths: Sequence[Path]) -> None:
    require_cameras(len(paths))
    if len(set(names)) < len(names) or len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a camera or a file is named twice.", "Give each view once.")


def require_stereo(rig: Rig | None) -> None:
    if rig and len(rig) < 2:
        raise InputError(
            "one view cannot be tracked in 3D.", "Give the others, or leave out --rig."
        )


@dataclass(frozen=True)
class OpenCameras:
    """One of each for every video. `rig` has their cameras, in their order."""

    names: Sequence[str]
    videos: Sequence[Video]
    timings: Sequence[Timing]
    turns: Sequence[int]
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
        """For work that cannot allow for different ones."""
        rates = [video.fps for video in self.videos if video.fps]
        if rates and max(rates) > 1.002 * min(rates):
            raise InputError(
                f"the videos have different frame rates: {listing(f'{rate:g}' for rate in rates)}.",
                "If they were filmed at one rate, give it with --fps.",
            )
        return self.fps


def timings_of(videos: Sequence[Video], offsets: Sequence[float], rig: Rig | None) -> list[Timing]:
    """The rig's, with the offsets that are given and the frame rates that the files state."""
    known = [camera.timing for camera in rig.cameras] if rig else []
    rates = [video.fps for video in videos if video.fps]
    # One rate for all may only be --fps, which says nothing against the rig's.
    differ = len(rates) == len(videos) and max(rates) > 1.0005 * min(rates)
    return timings_for(len(videos), offsets, rates if differ else (), known)


@dataclass(frozen=True)
class Cameras:
    """Videos, and what they do not say of themselves."""

    paths: Sequence[Path]
    rig: RigFile | None = None
    fps: float | None = None
    names: Sequence[str] = ()
    offsets: Sequence[float] = ()
    rotate: Sequence[int] = (0,)

    def open(self, stack: ExitStack, threaded: bool = True) -> OpenCameras:
        require_distinct(self.names, self.paths)
        count = len(self.paths)
        turns = per_camera(self.rotate, count, "rotations")
        timings_for(count, self.offsets, ())  # before any work
        videos = [
            stack.enter_context(open_video(path, fps=self.fps, rotate=turn, threaded=threaded))
            for path, turn in zip(self.paths, turns, strict=True)
        ]
        rig = rig_for_videos(self.rig, videos, self.names, turns) if self.rig else None
        names = rig.names if rig else per_camera(self.names or default_names(count), count, "names")
        timings = timings_of(videos, self.offsets, rig)
        return OpenCameras(names, videos, timings, turns, rig and rig.timed(timings))


def open_footage(
    stack: ExitStack, folder: Path, recording: Recording, threaded: bool = True
) -> list[Video]:
    videos = []
    for source in recording.sources:
        path = (folder / source.path).resolve()
        if not source.is_video:
            raise InputError(
                "these tracks were made from tables, not videos.",
                "Name the videos, and give --tracks and --rig.",
                folder,
            )
        if not path.exists():
            raise InputError(
                f"the video of {source.name} is no longer at {path}.",
                "Move it back, or correct its path here.",
                folder / RECORDING,
            )
        fps = recording.fps and recording.fps * source.rate
        videos.append(
            stack.enter_context(open_video(path, fps=fps, rotate=source.rotate, threaded=threaded))
        )
    return videos


def open_folder(stack: ExitStack, folder: Path, threaded: bool = True) -> OpenCameras:
    recording = read_recording(folder)
    return OpenCameras(
        [source.name for source in recording.sources],
        open_footage(stack, folder, recording, threaded),
        [source.timing for source in recording.sources],
        [source.rotate for source in recording.sources],
        read_rig(folder / RIG) if recording.in_space else None,
    )
