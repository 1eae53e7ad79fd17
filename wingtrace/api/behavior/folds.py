"""Cross-validation over whole recordings."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from wingtrace.api.behavior.recordings import Recording, RecordingFiles
from wingtrace.core.bouts import Bouts
from wingtrace.core.errors import InputError, listing

Model = TypeVar("Model")
Result = TypeVar("Result")


def read_for_folds(
    files: RecordingFiles, most: int, progress: Callable[[str], None]
) -> tuple[list[Recording], int]:
    """The recordings, and how many folds they allow."""
    if (folds := min(most, len(files.tracks))) < 2:
        raise InputError(
            "cross-validation takes two recordings or more, and as many --folds.",
            "Frames of one recording are too alike to test each other. "
            "Give more, or a model first.",
        )
    recordings = files.read(progress=progress)
    if len({own.fingerprint for own in recordings}) < len(recordings):
        raise InputError(
            "a recording is given twice, so it would be tested on itself.", "Give each once."
        )
    return recordings, folds


def cross_validated(
    recordings: Sequence[Recording],
    labels: Sequence[Bouts],
    folds: int,
    trained: Callable[[list[Recording], list[Bouts]], Model],
    tested: Callable[[Model, Recording, Bouts], Result],
    progress: Callable[[str], None],
) -> tuple[Model, list[Result]]:
    """The last fold's model, and each recording's result."""
    results: dict[int, Result] = {}
    for fold in range(folds):
        progress(f"Fold {fold + 1} of {folds}")
        held = range(fold, len(recordings), folds)
        rest = [index for index in range(len(recordings)) if index not in held]
        try:
            model = trained([recordings[i] for i in rest], [labels[i] for i in rest])
        except InputError as error:
            error.cause = f"without {listing(recordings[i].path for i in held)}, {error.cause}"
            raise
        results |= {index: tested(model, recordings[index], labels[index]) for index in held}
    return model, [results[index] for index in sorted(results)]
