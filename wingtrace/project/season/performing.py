"""Doing one task, on whichever worker."""

import os
import traceback
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import Any

from threadpoolctl import threadpool_limits

from wingtrace.core.errors import InputError, as_input_error, collecting_doubts
from wingtrace.core.summaries import for_json
from wingtrace.core.version import __version__
from wingtrace.project.season.records import Record, Task, write_record
from wingtrace.project.season.stages import WORK, Given

_ONE_AT_A_TIME = Lock()  # warnings are caught for a whole process
# What a stage writes without saying so.
_ALSO = {"pose": ("views/body.toml", "views/pose.json")}


@dataclass(frozen=True)
class Failure:
    message: str


def portable(value: Any, root: Path) -> Any:
    """With paths from the project's folder, so that results are the same wherever it lies."""
    if isinstance(value, dict):
        return {key: portable(own, root) for key, own in value.items()}
    if isinstance(value, list):
        return [portable(own, root) for own in value]
    return value.replace(f"{root}{os.sep}", "") if isinstance(value, str) and root.name else value


def _done(task: Task) -> Record:
    if task.version != __version__:
        cause = f"a worker has wingtrace {__version__}, and not {task.version}."
        raise InputError(cause, "Install the same on all machines.")
    if missing := [name for name in task.inputs if not (task.root / name).exists()]:
        remedy = "Workers must see the files under the same paths."
        raise InputError("there is no such file.", remedy, task.root / missing[0])
    # With one thread in numpy's sums, the last digit does not depend on the machine's cores.
    with collecting_doubts() as doubts, threadpool_limits(1, "blas"):
        summary = WORK[task.stage](Given(task))
    outputs = [
        *map(Path, summary.pop("written", [])),
        *(task.folder / own for own in _ALSO.get(task.stage, ())),
    ]
    return write_record(
        task, portable(for_json(summary), task.root), portable(doubts, task.root), outputs
    )


def perform(task: Task) -> Record | Failure:
    """Whatever goes wrong is this recording's failure, and not the season's."""
    with _ONE_AT_A_TIME:
        try:
            return _done(task)
        except (InputError, OSError, MemoryError) as error:
            return Failure(str(as_input_error(error)))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{Path(place.filename).name}, line {place.lineno}"
            return Failure(
                f"{error!r} in {where}.\nThis is a fault in wingtrace; please report it."
            )
