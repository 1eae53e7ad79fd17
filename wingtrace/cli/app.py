"""The `wingtrace` command. Each subcommand imports the library only when it runs."""

import gc
from typing import Annotated

import typer

from wingtrace.cli import (
    behavior,
    calibrate,
    clips,
    convert,
    demo,
    kinematics,
    landmarks,
    onsets,
    overlay,
    pose,
    run,
    sync,
    track,
    triangulate,
    view,
    wingbeat,
)
from wingtrace.core.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(demo.demo)
app.command(short_help="Run a whole season of recordings from a project file.")(run.run)
app.add_typer(calibrate.app, name="calibrate")
app.command(short_help="Find the videos' offsets from sound or a flash.")(sync.sync)
app.command()(triangulate.triangulate)
app.command(short_help="Follow every animal through videos, in 3D or 2D.")(track.track)
app.command(short_help="Fit a flapping body to every tracked animal.")(pose.pose)
app.add_typer(landmarks.app, name="landmarks")
app.command(short_help="Measure each animal's wingbeat.")(wingbeat.wingbeat)
app.command(short_help="Measure speed, turning, attitude and strokes.")(kinematics.kinematics)
app.add_typer(behavior.app, name="behavior")
app.add_typer(onsets.app, name="onsets")
app.add_typer(clips.app, name="clips")
app.command(short_help="Draw results on their videos.")(overlay.overlay)
app.command(short_help="Inspect, label and mend in a browser.")(view.view)
app.command(short_help="Apply the mends that were made in view.")(view.mend)
app.command(short_help="Convert between formats, or export results.")(convert.convert)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"wingtrace {__version__}")
        raise typer.Exit


@app.callback()
def _wingtrace(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """From multi-camera video of flying animals to 3D paths, pose and wingbeat."""


def main() -> None:
    gc.set_threshold(100_000)  # importing and compiling make millions of objects that all stay
    app(prog_name="wingtrace")
