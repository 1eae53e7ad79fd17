"""The demo's folder: claiming it, and running its project as a user's own would be run."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from wingtrace.core.errors import InputError, warn
from wingtrace.core.files import write_together
from wingtrace.pipeline.project import REPORT, SUMMARY
from wingtrace.pipeline.run import run_stages

PROJECT = "project.toml"
PROJECT_FILES = (PROJECT, SUMMARY, REPORT)

_NOTE = "SIMULATED.txt"


def run_as_project(
    folder: Path, text: str, progress: Callable[[str], None]
) -> dict[str, dict[str, Any]]:
    """Write and run a project, and give each stage's summary."""
    write_together({folder / PROJECT: text})
    (outcome,), _ = run_stages(folder / PROJECT, 1, None, progress)
    for record in outcome.records.values():
        for warning in record["warnings"]:
            warn(warning)
    if outcome.failure:
        raise InputError(": ".join(outcome.failure))
    return {
        stage: record["summary"]
        | {"warnings": record["warnings"]}
        | {"written": [str(folder / name) for name in record["outputs"]]}
        for stage, record in outcome.records.items()
    }


def claim(folder: Path, made: Iterable[Path]) -> None:
    if not (folder / _NOTE).exists() and (taken := [path for path in made if path.exists()]):
        raise InputError(
            "the demo would replace this file.", "Give it a folder of its own.", taken[0]
        )
    note = "`wingtrace demo` simulated these files, and replaces them when run.\n"
    write_together({folder / _NOTE: note})
