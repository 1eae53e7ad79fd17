"""The work of `wingtrace behavior predict`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from wingtrace.api.behavior.model import read_model
from wingtrace.api.behavior.recordings import RecordingFiles
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.core.arrays import Floats
from wingtrace.core.bouts import EVERY_TRACK
from wingtrace.core.errors import InputError
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.formats.bouts.writing import boris_bytes, bouts_bytes
from wingtrace.formats.text.files import table_bytes


@dataclass(frozen=True)
class PredictJob:
    model: Path
    recording: RecordingFiles
    output: Path
    boris: Path | None = None
    scores: Path | None = None


def scores_table(rows: Rows, scores: Floats, behaviors: Sequence[str]) -> pd.DataFrame:
    """From (behaviors, rows) scores. A lone animal's, or a group's, need no track."""
    tracks = {} if rows.is_lone or rows.tracks[0] == EVERY_TRACK else {"track": rows.tracks}
    each = pd.DataFrame(scores.T.round(4), columns=list(behaviors))
    return pd.concat([pd.DataFrame({"frame": rows.frames, **tracks}), each], axis=1)


def predict_files(
    job: PredictJob, progress: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    """Write the bouts. Returns a summary."""
    refuse_overwriting([job.output, job.boris, job.scores], job.recording.paths)
    if job.boris and job.boris.resolve() == job.output.resolve():
        raise InputError("both tables would go here.", "Give --boris another name.", job.boris)
    if job.scores and job.scores.resolve() in (
        job.output.resolve(),
        job.boris and job.boris.resolve(),
    ):
        raise InputError("both tables would go here.", "Give --scores another name.", job.scores)
    model = read_model(job.model)
    progress("Reading")
    (recording,) = job.recording.read(model.perception.shape, progress)
    progress("Detecting")
    fps = recording.shape.fps
    rows, found = model.find(recording)
    bouts = replace(model.bouts(rows, found), frame_count=recording.length, fps=fps)
    files = {job.output: bouts_bytes(recording.within_tracked(bouts), job.output)}
    if job.boris:
        files[job.boris] = boris_bytes(recording.within_tracked(bouts), job.boris, fps)
    if job.scores:
        table = scores_table(rows, found.chances, model.behaviors)
        files[job.scores] = table_bytes(table, job.scores)
    write_together(files)
    return {
        "frames": len(recording.tracked or range(recording.length)),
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
