"""The result that every calibration returns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from wingtrace.api.commands import spell_for
from wingtrace.api.options.calibration import RefineOptions
from wingtrace.api.result import Contents, Result, Summary, format_table
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats
from wingtrace.core.checks import record_checks
from wingtrace.core.errors import listing
from wingtrace.core.units import metres_in
from wingtrace.formats.anipose import format_rig
from wingtrace.formats.rigs import check_spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Calibration(Result):
    """Calibrated cameras. It can be given wherever a rig is wanted.

    Attributes:
        rig: The `Rig`.
        cameras: A DataFrame with a row for each camera, and its residual as `error_px`.
        pixels: (cameras, ..., 2) pixels that the rig was fitted to, NaN where unseen.
    """

    rig: Rig
    pixels: Floats
    _warnings_as = tuple
    _command: str  # whose flags the saved warnings name
    _metadata_key = "fit"

    def _convert(self, unit: str | None, *points: str) -> None:
        """Convert the rig and the named `points` from metres, in which every fit is made."""
        if unit:
            self.rig = self.rig.in_unit(unit)
            vars(self).update({name: getattr(self, name) / metres_in(unit) for name in points})
        else:
            self.warnings = (*self.warnings, *record_checks([check_spread(self.rig)]))

    @property
    def cameras(self) -> pd.DataFrame:
        return pd.DataFrame(self._summarize()["cameras"])

    def _summarize(self) -> Summary:
        return dict(self.rig.metadata[self._metadata_key])

    def plot(self) -> "Figure":
        """Draw where the points lie in each camera's image. A lens is unchecked elsewhere."""
        from wingtrace.render.calibration_reports import plot_coverage  # matplotlib is slow

        return plot_coverage(self.rig, self.pixels)

    def _report(self, warnings: Sequence[str]) -> str | None:
        return None

    def _contents(self, path: Path) -> Contents:
        RefineOptions.fields["output"].parse(str(path))  # refuses a name without .toml
        fit = self.rig.metadata[self._metadata_key]
        warnings = [spell_for(self._command, warning) for warning in fit["warnings"]]
        metadata = {**self.rig.metadata, self._metadata_key: fit | {"warnings": warnings}}
        contents = {path: format_rig(replace(self.rig, metadata=metadata))}
        if page := self._report(warnings):
            contents[path.with_suffix(".html")] = page
        return contents


def describe_cameras(summary: Summary) -> Iterator[str]:
    keys = ("name", "focal_px", "error_px", "clicks", "rejected_clicks")
    header = ("camera", "focal px", "error px", "clicks", "rejected")
    return format_table(header, ([camera[key] for key in keys] for camera in summary["cameras"]))


def describe_timing(summary: Summary) -> Iterator[str]:
    if "offset" in summary["cameras"][0]:
        yield f"Timing fitted: {listing(summary['timing_terms']) or 'none'}"
        rows = (
            [c["name"], f"{c['offset']:.3f}", f"{c['rate']:.6f}", f"{c['readout']:.3f}"]
            for c in summary["cameras"]
        )
        yield from format_table(("camera", "offset frames", "rate", "readout frames"), rows)
