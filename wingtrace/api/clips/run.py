"""The work of `wingtrace clips train` and `predict`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api.clips.collection import Collection, clips_in
from wingtrace.api.clips.model import KIND, Model, figures_of, read_model
from wingtrace.api.clips.reading import Reading
from wingtrace.core.errors import blaming, listing, warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.formats import models
from wingtrace.formats.text.files import table_bytes
from wingtrace.video.images import IMAGE_SUFFIXES

_POOR_RATE = 0.6


def train_files(
    collection: Collection,
    reading: Reading,
    folder: Path,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Write the model's folder. Returns a summary."""
    with blaming(collection.folder):
        labelled = collection.read()
        labelled.require_examples()
        models.require_room_for_model(folder, KIND)
        model, found = Model.trained(labelled, reading, progress)
    model.write(folder)
    figures, first = figures_of(labelled.behaviors, labelled.classes, found), model.classifier.first
    if poor := [own["name"] for own in figures["behaviors"] if own["rate"] < _POOR_RATE]:
        warn(f"held-out clips of {listing(poor)} are often mistaken. Add more of them.")
    return figures | {
        "method": str(reading.method),
        "still": first and labelled.behaviors[first.kind],
        "follow_px": model.reading.follow_px,
        "written": [str(folder)],
    }


def _unfolded(path: Path) -> list[Path]:
    """A folder is one clip if it holds images, and else stands for the clips in it."""
    if not path.is_dir() or any(own.suffix.lower() in IMAGE_SUFFIXES for own in path.iterdir()):
        return [path]
    return [clip for own in clips_in(path) for clip in _unfolded(own)] or [path]


def predict_files(
    folder: Path,
    videos: Sequence[Path],
    output: Path,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Write each clip's behaviour. Returns a summary."""
    model, paths = read_model(folder), [clip for path in videos for clip in _unfolded(path)]
    refuse_overwriting([output], paths)
    classes, chances, _ = model.classified(paths, progress)
    names = np.array(model.behaviors)[classes]
    table = pd.DataFrame({"clip": map(str, paths), "behavior": names, "score": chances.round(3)})
    write_together({output: table_bytes(table, output)})
    if unsure := [path for path, chance in zip(paths, chances, strict=True) if chance < _POOR_RATE]:
        warn(f"the model is unsure of {listing(unsure, 6)}.")
    return {"clips": table.to_dict("records"), "written": [str(output)]}
