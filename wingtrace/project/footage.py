"""The videos of a folder that `track` wrote, opened again."""

from contextlib import ExitStack
from pathlib import Path

from wingtrace.core.errors import InputError
from wingtrace.formats.results import RECORDING, Recording
from wingtrace.video.reader import open_video
from wingtrace.video.source import Video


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
