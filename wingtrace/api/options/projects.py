"""The options of `run` and `demo`."""

from wingtrace.api.options.base import Options, option
from wingtrace.api.options.kinds import Choice, File, OptionalChoice
from wingtrace.core.choices import LandmarkMethod, Scene

DEMO_MINUTES = 3.0  # enough for the moth's landmarks on two cores


class RunOptions(Options):
    """Run every recording of a project through its stages, redoing only what has changed."""

    project: File = option(
        "A project.toml, or its folder.",
        default="project.toml",
        kw_only=False,
        argument="[PROJECT]",
    )
    workers: int | None = option(
        "How many processes. Default: one for each core.", default=None, ge=1, le=1024
    )
    scheduler: str | None = option(
        "The address of a Dask cluster to run on; needs the extra [cluster].",
        default=None,
        metavar="ADDRESS",
    )


class DemoOptions(Options):
    """Simulate a recording, and analyse it as a real one would be."""

    folder: File = option(
        "Where to put the files.", default="demo", kw_only=False, argument="[DIR]"
    )
    scene: Choice[Scene] = option(
        "bats: calibrate, track and pose. moth: learn landmarks.", default="bats"
    )
    method: OptionalChoice[LandmarkMethod] = option(
        "For the moth. Default: heatmap, or parts if there is no torch.", default=None
    )
    minutes: float | None = option(
        f"For the moth: how long to train. Default: {DEMO_MINUTES:g}.", default=None, gt=0
    )
