"""What is known once a recording has been tracked, whole or in parts, and the files that say so."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from wingtrace.api.track.conditions import Conditions
from wingtrace.api.track.tally import Tally
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Image, Mask
from wingtrace.formats import results
from wingtrace.render.track_report import CameraPicture, track_report


@dataclass(frozen=True, eq=False)
class Findings:
    """`cameras` is what the tally does not know of each; tables have no `conditions`."""

    recording: results.Recording
    tally: Tally
    cameras: Sequence[dict[str, Any]]
    conditions: Sequence[Conditions]
    outside: int  # points that the volumes left out

    @cached_property
    def summary(self) -> dict[str, Any]:
        recording, tallies = self.recording, self.tally.cameras
        cameras = [
            facts | tally.summary() for facts, tally in zip(self.cameras, tallies, strict=True)
        ]
        for camera, tally, conditions in zip(cameras, tallies, self.conditions, strict=False):
            camera |= {"animals": tally.shade} | conditions.summary(tally.contrast)
        facts = {"dimensions": 2 + recording.in_space, "frames": recording.frames}
        span = {"fps": recording.fps, "start": recording.start, "stop": recording.stop}
        return facts | span | self.tally.summary() | {"outside": self.outside, "cameras": cameras}

    def files(
        self,
        folder: Path,
        doubts: Sequence[str],
        rig: Rig | None,
        views: Sequence[tuple[Image | None, Mask | None]],
    ) -> dict[Path, str | bytes]:
        """`views` are each video's first frame and its watched pixels."""
        recording, tally = self.recording, self.tally
        pictures = [
            CameraPicture(
                source.name,
                frame,
                watched,
                camera.kept.by_track(),
                camera.rejected.by_track(),
                conditions.least_contrast,
                conditions.blind_tiles(camera.contrast),
                camera.contrast,
            )
            for source, (frame, watched), camera, conditions in zip(
                recording.sources, views, tally.cameras, self.conditions, strict=False
            )
            if frame is not None
        ]
        paths = tally.in_space.by_track()
        return {
            folder / results.ANIMALS: results.animals_text(tally.animals.table(recording.fps)),
            folder / results.RECORDING: results.recording_text(recording),
            folder / results.REPORT: track_report(
                self.summary, doubts, tally.crowds, pictures, rig, paths
            ),
        }
