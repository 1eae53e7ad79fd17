"""Where a calibration goes: rig.toml, and its report beside it."""

from collections.abc import Iterable
from pathlib import Path

from wingtrace.calib.rig import Rig
from wingtrace.core.errors import InputError, warn
from wingtrace.core.files import refuse_overwriting, write_together
from wingtrace.formats.anipose import toml_text


def require_room(output: Path, inputs: Iterable[Path | None]) -> None:
    if output.suffix.casefold() != ".toml":
        raise InputError(
            "a rig is written as TOML.",
            "End its name in .toml; `wingtrace convert` makes other formats from it.",
            output,
        )
    refuse_overwriting([output, output.with_suffix(".html")], inputs)


def write_rig_and_report(
    output: Path,
    rig: Rig,
    doubts: Iterable[str],
    report: str,
    more: dict[Path, bytes] | None = None,
) -> dict[str, list[str]]:
    for doubt in doubts:
        warn(doubt)
    files: dict[Path, str | bytes] = {output: toml_text(rig), output.with_suffix(".html"): report}
    files.update(more or {})
    write_together(files)
    return {"written": list(map(str, files))}
