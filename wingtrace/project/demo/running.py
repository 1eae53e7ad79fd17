"""Running a demo's project file, as a user's own would be run."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from wingtrace.core.errors import InputError, warn
from wingtrace.core.files import write_together
from wingtrace.project.season.project import REPORT, SUMMARY
from wingtrace.project.season.run import run_project

PROJECT = "project.toml"
OWN_FILES = (PROJECT, SUMMARY, REPORT)


def run_as_project(
    folder: Path, text: str, progress: Callable[[str], None]
) -> dict[str, dict[str, Any]]:
    """Each stage's summary."""
    write_together({folder / PROJECT: text})
    (outcome,), _ = run_project(folder / PROJECT, 1, None, progress)
    for doubt in (own for record in outcome.records.values() for own in record["warnings"]):
        warn(doubt)
    if outcome.failure:
        raise InputError(": ".join(outcome.failure))
    return {
        stage: record["summary"] | {"written": [str(folder / name) for name in record["outputs"]]}
        for stage, record in outcome.records.items()
    }
