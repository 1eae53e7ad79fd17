"""`run_demo`: a simulated recording, analysed as a real one would be."""

import pkgutil
from collections.abc import Iterator
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from wingtrace.api.options.projects import DEMO_MINUTES, DemoOptions
from wingtrace.api.result import Contents, Result, Summary, command, describe_written
from wingtrace.core.choices import LandmarkMethod, Scene
from wingtrace.core.errors import InputError
from wingtrace.core.tracks import Tracks
from wingtrace.formats.points import read_tracks
from wingtrace.formats.results import TRACKS
from wingtrace.formats.rigs import read_rig
from wingtrace.formats.tracks import encode_tracks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each step's key in the summary, and the class of its result.
_STEPS = {
    "calibration": "WandCalibration",
    "tracking": "Tracking",
    "pose": "Pose",
    "training": "LandmarkModel",
    "prediction": "Landmarks",
    "wingbeat": "Wingbeat",
    "kinematics": "Kinematics",
    "overlay": "Overlay",
}


class _Demo(Result):
    def __init__(self, folder: Path, summary: Summary) -> None:
        self.folder, self._summary = folder.absolute(), summary

    @cached_property
    def tracks(self) -> Tracks:
        return read_tracks(self.folder / TRACKS)

    def _summarize(self) -> Summary:
        return self._summary

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield f"Simulated {'a moth' if 'truth' in summary else 'bats'}, and ran these commands"
        steps = [key for key in _STEPS if key in summary]
        for line, key in zip(summary["commands"], steps, strict=True):
            lines = pkgutil.resolve_name(f"wingtrace:{_STEPS[key]}")._describe(summary[key])
            yield from ("", f"$ {line}", *lines, *describe_written(summary[key]["written"]))
        yield ""
        if not (truth := summary.get("truth")):
            yield (
                f"Against the simulated truth: IDF1 {summary['idf1']:.3f}, and the median point is "
                f"{1000 * summary['median_error_m']:.1f} mm off."
            )
            return
        yield (
            f"Wingbeat {summary['wingbeat_hz']:.2f} Hz (simulated: {truth['wingbeat_hz']:.2f}); "
            f"stroke amplitude {summary['stroke_amplitude_deg']:.1f} degrees from the middle of "
            f"the body (simulated: {truth['stroke_amplitude_deg']:.1f} at the wing's hinge)."
        )
        yield (
            f"In the unlabelled half, the median point is {1000 * truth['median_error_m']:.2f} mm "
            f"off; body length is {truth['body_length_ratio'] - 1:+.2%} and span "
            f"{truth['span_ratio'] - 1:+.2%} off."
        )

    def plot(self) -> "Figure":
        from wingtrace.render.plots import plot_trajectories  # matplotlib is slow to import

        return plot_trajectories(self.tracks, read_rig(self.folder / "rig.toml"))

    def _contents(self, path: Path) -> Contents:
        return {path: encode_tracks(self.tracks, path)}


@command(DemoOptions)
def run_demo(options: DemoOptions) -> Result:
    """Simulate a recording into a folder, and analyse it there as a real one would be.

    The result has the `tracks`, which it also plots and saves, and each step's summary.

        print(wingtrace.run_demo("demo"))
    """
    if options.scene is Scene.BATS:
        if options.method or options.minutes:
            raise InputError("`method` and `minutes` are for the moth.", 'Add `scene="moth"`.')
        from wingtrace.demo.bats import run_bat_demo

        return _Demo(options.folder, run_bat_demo(options.folder, options.progress))
    from wingtrace.demo.moth import run_moth_demo

    usual = LandmarkMethod.HEATMAP if find_spec("torch") else LandmarkMethod.PARTS
    budget = options.method or usual, options.minutes or DEMO_MINUTES
    return _Demo(options.folder, run_moth_demo(options.folder, *budget, progress=options.progress))
