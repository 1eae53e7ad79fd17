"""The work of `wingtrace behavior predict`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from wingtrace.core.errors import InputError
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.formats.bouts.writing import boris_bytes, bouts_bytes
from wingtrace.project.behavior.model import read_model
from wingtrace.project.behavior.recordings import RecordingFiles


@dataclass(frozen=True)
class PredictJob:
    model: Path
    recording: RecordingFiles
    output: Path
    boris: Path | None = None


def predict_files(
    job: PredictJob, progress: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    """Write the bouts. Returns a summary."""
    refuse_overwriting([job.output, job.boris], job.recording.paths)
    if job.boris and job.boris.resolve() == job.output.resolve():
        raise InputError("both tables would go here.", "Give --boris another name.", job.boris)
    model = read_model(job.model)
    progress("Reading")
    (recording,) = job.recording.read(model.perception.shape, progress)
    progress("Detecting")
    fps = recording.shape.fps
    bouts = replace(model.bouts(*model.find(recording)), frame_count=recording.length, fps=fps)
    files = {job.output: bouts_bytes(bouts, job.output)}
    if job.boris:
        files[job.boris] = boris_bytes(bouts, job.boris, fps)
    write_together(files)
    return {
        "frames": recording.length,
        "fps": fps,
        "bouts": len(bouts),
        "behaviors": [
            {
                "name": name,
                "bouts": len(kept),
                "seconds": int((kept.column("stop") - kept.column("start")).sum()) / fps,
            }
            for name in model.behaviors
            for kept in [bouts.only([name])]
        ],
        "written": list(map(str, files)),
    }
