"""`wingtrace view` and `wingtrace mend`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.errors import needing_extra

_Labels = Annotated[
    Path | None,
    Option(metavar="DIR", help="The folder of labels. Default: DIR/labels, or beside the video."),
]


def _describe(summary: Summary) -> Iterator[str]:
    if "address" in summary:
        yield f"Open {summary['address']}"
        yield f"Labels are saved in {summary['labels']}. Ctrl-C stops the server."
    else:
        yield summary["keys"]


def view(
    inputs: Annotated[
        list[Path],
        Argument(metavar="DIR|VIDEO", help="A folder of track or landmarks suggest, or videos."),
    ],
    rig: options.OptionalRig = None,
    tracks: options.DrawnTracks = None,
    bouts: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Bouts or onsets to show on the timeline.")
    ] = None,
    scores: Annotated[
        Path | None, Option(metavar="FILE", help="A table with a row a frame, to plot.")
    ] = None,
    suggested: Annotated[
        Path | None, Option(metavar="DIR", help="The frames that landmarks suggest chose.")
    ] = None,
    labels: _Labels = None,
    keypoints: Annotated[
        str | None, Option(metavar="A,B,...", help="The landmarks to label.")
    ] = None,
    behaviors: Annotated[
        str | None, Option(metavar="A,B,...", help="The behaviours to label.")
    ] = None,
    body: Annotated[
        str | None, Option(metavar="bat|bird|FILE", help="For labelling pose. Default: bat.")
    ] = None,
    fps: options.Fps = None,
    offsets: options.Offsets = None,
    rotate: options.Rotate = None,
    cameras: options.CameraNames = None,
    origin: options.OriginOption = None,
    profile: options.Profiles = None,
    port: Annotated[int, Option(min=0, max=65535, metavar="N", help="Default: a free one.")] = 0,
    browser: Annotated[bool, Option("--browser/--no-browser", help="Open the page.")] = True,
    desktop: Annotated[
        bool, Option("--desktop", help="Show the 3D scene in Open3D; needs the extra [viz].")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Inspect results, label points, behaviour and pose, and mend tracks, in a local page."""
    showing: list[Callable[[], object]] = []

    def work(progress: Progress) -> Summary:
        with needing_extra("viz" if desktop else "viewer", "`wingtrace view`"):
            from wingtrace.viewer import contents, launch

            show = launch.in_window() if desktop else launch.in_browser(port, browser)
        progress("Opening")
        footage = options.footage(
            inputs, tracks, rig, fps, cameras, offsets, rotate, origin, profile
        )
        names = options.words(keypoints), options.words(behaviors)
        job = contents.ViewJob(footage, bouts or [], scores, suggested, labels, body, *names)
        run, summary = show(stack, job)
        showing.append(run)
        return summary

    with ExitStack() as stack:
        running.run(work, _describe, as_json)
        with suppress(KeyboardInterrupt):
            showing[0]()
