"""Opening a recording's videos: named by a user, or by a folder that `track` wrote."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from wingtrace.calib.rig import Rig, default_names, per_camera
from wingtrace.core.errors import InputError, listing
from wingtrace.formats.results import RECORDING, RIG, Recording, read_recording
from wingtrace.formats.rigs import read_rig
from wingtrace.project.track.inputs import RigFile, rig_for_videos
from wingtrace.video.reader import open_video
from wingtrace.video.source import Video


def offsets_for(offsets: Sequence[int], count: int) -> list[int]:
    if offsets and len(offsets) != count:
        raise InputError(
            f"there are {len(offsets)} offsets for {count} cameras.", "Give one for each."
        )
    return list(offsets) or [0] * count


def require_distinct(names: Sequence[str], paths: Sequence[Path]) -> None:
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
    offsets: Sequence[int]
    turns: Sequence[int]
    rig: Rig | None

    @property
    def lengths(self) -> list[int]:
        """How far each video reaches in common frames."""
        return [int(v.ticks[-1]) + 1 - at for v, at in zip(self.videos, self.offsets, strict=True)]

    def shared_fps(self) -> float | None:
        rates = [video.fps for video in self.videos if video.fps]
        if rates and max(rates) > 1.002 * min(rates):
            raise InputError(
                f"the videos have different frame rates: {listing(f'{rate:g}' for rate in rates)}.",
                "If they were filmed at one rate, give it with --fps.",
            )
        return rates[0] if rates else None


@dataclass(frozen=True)
class Cameras:
    """Videos, and what they do not say of themselves."""

    paths: Sequence[Path]
    rig: RigFile | None = None
    fps: float | None = None
    names: Sequence[str] = ()
    offsets: Sequence[int] = ()
    rotate: Sequence[int] = (0,)

    def open(self, stack: ExitStack, threaded: bool = True) -> OpenCameras:
        require_distinct(self.names, self.paths)
        count = len(self.paths)
        turns, offsets = (
            per_camera(self.rotate, count, "rotations"),
            offsets_for(self.offsets, count),
        )
        videos = [
            stack.enter_context(open_video(path, fps=self.fps, rotate=turn, threaded=threaded))
            for path, turn in zip(self.paths, turns, strict=True)
        ]
        rig = rig_for_videos(self.rig, videos, self.names, turns) if self.rig else None
        names = rig.names if rig else per_camera(self.names or default_names(count), count, "names")
        return OpenCameras(names, videos, offsets, turns, rig)


def open_footage(stack: ExitStack, folder: Path, recording: Recording) -> list[Video]:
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
        videos.append(
            stack.enter_context(open_video(path, fps=recording.fps, rotate=source.rotate))
        )
    return videos


def open_folder(stack: ExitStack, folder: Path) -> OpenCameras:
    recording = read_recording(folder)
    return OpenCameras(
        [source.name for source in recording.sources],
        open_footage(stack, folder, recording),
        [source.offset for source in recording.sources],
        [source.rotate for source in recording.sources],
        read_rig(folder / RIG) if recording.in_space else None,
    )
