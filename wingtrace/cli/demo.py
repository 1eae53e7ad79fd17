"""`wingtrace demo`."""

from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wingtrace.cli import calibrate, kinematics, landmarks, options, pose, running, track, wingbeat
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import LandmarkMethod, Scene
from wingtrace.core.errors import InputError

_MINUTES = 3.0


def _transcript(summary: Summary, *steps: Iterable[str]) -> Iterator[str]:
    drawing = running.written(summary["overlay"])
    for command, lines in zip(summary["commands"], (*steps, drawing), strict=True):
        yield from (f"$ {command}", *lines, "")


def _describe_bats(summary: Summary) -> Iterator[str]:
    yield from _transcript(
        summary,
        calibrate.describe_wand(summary["calibration"]),
        track.describe(summary["tracking"]),
        pose.describe(summary["pose"]),
        wingbeat.describe(summary["wingbeat"]),
    )
    yield (
        f"Against the simulated truth: IDF1 {summary['idf1']:.3f}, and the median point is "
        f"{1000 * summary['median_error_m']:.1f} mm off."
    )


def _describe_moth(summary: Summary) -> Iterator[str]:
    yield from _transcript(
        summary,
        landmarks.describe_training(summary["training"]),
        landmarks.describe_prediction(summary["prediction"]),
        wingbeat.describe(summary["wingbeat"]),
        kinematics.describe(summary["kinematics"]),
    )
    truth = summary["truth"]
    yield (
        f"Wingbeat {summary['wingbeat_hz']:.2f} Hz (simulated: {truth['wingbeat_hz']:.2f}); stroke "
        f"amplitude {summary['stroke_amplitude_deg']:.1f} degrees from the middle of the body "
        f"(simulated: {truth['stroke_amplitude_deg']:.1f} at the wing's hinge)."
    )
    yield (
        f"In the unlabelled half, the median point is {1000 * truth['median_error_m']:.2f} mm off; "
        f"body length is {truth['body_length_ratio'] - 1:+.2%} and span "
        f"{truth['span_ratio'] - 1:+.2%} off."
    )


def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Where to put the files.")] = Path(
        "demo"
    ),
    scene: Annotated[
        Scene,
        Option(
            case_sensitive=False, help="bats: calibrate, track and pose. moth: learn landmarks."
        ),
    ] = Scene.BATS,
    method: Annotated[
        LandmarkMethod | None,
        Option(case_sensitive=False, help="moth: default heatmap, or parts if there is no torch."),
    ] = None,
    minutes: Annotated[
        float | None, Option(metavar="N", help=f"moth: how long to train. Default: {_MINUTES:g}.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Simulate a recording, and analyse it as a real one would be."""

    def bats(progress: Progress) -> Summary:
        if method or minutes is not None:
            raise InputError("--method and --minutes are for the moth.", "Add --scene moth.")
        from wingtrace.demo.bats import run_bat_demo

        return run_bat_demo(folder, progress)

    def moth(progress: Progress) -> Summary:
        from wingtrace.demo.moth import run_moth_demo

        usual = LandmarkMethod.HEATMAP if find_spec("torch") else LandmarkMethod.PARTS
        budget = _MINUTES if minutes is None else minutes
        return run_moth_demo(folder, method or usual, budget, progress=progress)

    if scene is Scene.MOTH:
        running.run(moth, _describe_moth, as_json)
    else:
        running.run(bats, _describe_bats, as_json)
