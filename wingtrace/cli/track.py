"""`wingtrace track`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import LONGEST_GAP, Shade


def describe(summary: Summary) -> Iterator[str]:
    tracks, in_space = summary["tracks"], summary["dimensions"] == 3
    noun = "track" if tracks == 1 else "tracks"
    span = f"{summary['frames']} frames"
    if summary["start"] or summary["stop"]:
        span = f"frames {summary['start']} to {(summary['stop'] or summary['frames']) - 1}"
    yield f"{tracks} {noun} in {summary['dimensions']}D over {span}"
    if tracks:
        yield (
            f"Up to {summary['most_at_once']} at once; the median lasts "
            f"{summary['median_track_frames']:.0f} frames"
            + f"; median error {summary['error_px']:.2f} px"
            * in_space
        )
    if summary["outside"]:
        yield f"{summary['outside']} points were left out by the volumes"
    keys = ["name", "frames", "detections", *["matched"] * in_space]
    keys += ["ignored"] * any(camera.get("ignored") for camera in summary["cameras"])
    measures = "rejected", "animals", "noise", "shake_px", "drift_px"
    keys += [key for key in measures if key in summary["cameras"][0]]
    rows = ([camera[key] for key in keys] for camera in summary["cameras"])
    yield from running.table(["camera", *keys[1:]], rows)
    yield from running.written(summary)


def describe_preview(summary: Summary) -> Iterator[str]:
    rows = (
        [own["name"], len(own["samples"]), own["kept"], own["rejected"], ", ".join(reasons)]
        for own in summary["cameras"]
        for reasons in [(f"{count} {reason}" for reason, count in own["reasons"].items())]
    )
    yield from running.table(["camera", "samples", "kept", "rejected", "because"], rows)
    yield summary["note"]
    yield from running.written(summary)


def track(
    videos: Annotated[
        list[Path],
        Argument(
            metavar="VIDEO", help="One for each camera; or tables of detections or keypoints."
        ),
    ],
    rig: options.OptionalRig = None,
    fps: options.Fps = None,
    start: Annotated[int, Option(metavar="N", help="The first frame to track.")] = 0,
    stop: Annotated[int | None, Option(metavar="N", help="The first frame to leave out.")] = None,
    regions: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="Polygons and volumes to ignore or keep, or a mask image whose white is watched; "
            "once for all cameras, or once for each.",
        ),
    ] = None,
    background: Annotated[
        list[Path] | None,
        Option(metavar="IMAGE", help="An image or short video without animals; once a camera."),
    ] = None,
    animals: Annotated[
        Shade, Option(case_sensitive=False, help="Against their background.")
    ] = Shade.BOTH,
    sensitivity: Annotated[
        float, Option(metavar="X", help="Twice as much asks for half the evidence of an animal.")
    ] = 1.0,
    preview: Annotated[
        bool,
        Option("--preview", help="Only show what is found in short samples, in DIR/preview.html."),
    ] = False,
    top_view: Annotated[
        bool, Option("--top-view", help="Animals are seen from above: find heading and wing tips.")
    ] = False,
    max_gap: Annotated[
        int,
        Option(metavar="FRAMES", help="For how long an animal may be unseen and keep its track."),
    ] = LONGEST_GAP,
    offsets: options.Offsets = None,
    rates: options.Rates = None,
    rotate: options.Rotate = None,
    cameras: options.CameraNames = None,
    origin: options.OriginOption = None,
    size: options.SizeOption = None,
    profile: options.Profiles = None,
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ] = Path("tracked"),
    as_json: options.AsJson = False,
) -> None:
    """Follow every animal through synchronised videos: in 3D with a rig, else in 2D."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.track.inputs import RigFile
        from wingtrace.api.track.job import Job
        from wingtrace.api.track.preview import preview_files
        from wingtrace.api.track.run import track_files

        job = Job(
            videos,
            output,
            RigFile(rig, origin, options.sizes(size), profile or []) if rig else None,
            fps,
            options.camera_names(cameras),
            options.numbers(offsets, "--offsets"),
            options.whole_numbers(rotate, "--rotate") or [0],
            animals,
            top_view,
            max_gap,
            options.numbers(rates, "--rates"),
            start=start,
            stop=stop,
            regions=regions or [],
            background=background or [],
            sensitivity=sensitivity,
        )
        return (preview_files if preview else track_files)(job, progress)

    running.run(work, describe_preview if preview else describe, as_json)
