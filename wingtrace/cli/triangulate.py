"""`wingtrace triangulate`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import LONGEST_GAP, Method, Origin


def describe(summary: Summary) -> Iterator[str]:
    counts = (
        f"{summary[f'{noun}s']} {noun}{'s' * (summary[f'{noun}s'] != 1)}"
        for noun in ("point", "track", "keypoint", "frame")
    )
    error = f"; median error {summary['error_px']:.2f} px" * bool(summary["points"])
    yield "{} of {} with {} in {}".format(*counts) + error
    if summary["points"]:
        unknown = ", from pixel noise alone" * (not summary["sigma_includes_calibration"])
        yield f"A typical point is unsure by {summary['sigma']:.2g}{unknown}"
    if summary["smooth"]:
        yield f"{summary['from_one_view']} rest on one view, and {summary['bridged']} bridge gaps"
    keys = ("name", "frames", "seen", "used", "error_px")
    rows = ([*(view[key] for key in keys), Path(view["file"]).name] for view in summary["cameras"])
    yield from running.table(("camera", "frames", "seen", "used", "error px", "file"), rows)
    yield from running.written(summary)


def triangulate(
    points: Annotated[
        list[Path],
        Argument(metavar="POINTS", help="One file that holds all cameras, or one for each."),
    ],
    rig: Annotated[
        Path,
        Option(metavar="FILE", help="rig.toml, dltCoefs.csv, easyWandData.mat or dvProject.mat."),
    ],
    method: Annotated[
        Method,
        Option(case_sensitive=False, help="robust drops views that disagree; dltdv repeats DLTdv."),
    ] = Method.ROBUST,
    smooth: Annotated[
        bool, Option("--smooth", help="Fit each trajectory to all views over time.")
    ] = False,
    max_gap: Annotated[
        int, Option(metavar="FRAMES", help="The longest gap that --smooth may bridge.")
    ] = LONGEST_GAP,
    bones: Annotated[
        list[str] | None,
        Option(metavar="A:B,...", help="Keypoints whose distance --smooth keeps constant."),
    ] = None,
    fps: options.Fps = None,
    min_confidence: Annotated[
        float | None,
        Option(
            metavar="P", help="Ignore less likely detections. Default: 0.1 for robust, else 0.5."
        ),
    ] = None,
    max_error: Annotated[
        float | None,
        Option(metavar="PX", help="How far a view may miss. Default: from the measured noise."),
    ] = None,
    min_views: Annotated[int, Option(metavar="N", help="How many views a point needs.")] = 2,
    origin: options.OriginOption = None,
    rig_origin: Annotated[
        Origin | None,
        Option(
            case_sensitive=False, help="The origin of DLT coefficients, if not that of the points."
        ),
    ] = None,
    size: options.SizeOption = None,
    profile: options.Profiles = None,
    crop: options.Crops = None,
    cameras: options.CameraNames = None,
    offsets: options.Offsets = None,
    rates: options.Rates = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Also draw the tracks, as .png, .svg or .pdf.")
    ] = None,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The tracks: .csv or .parquet.")
    ] = Path("tracks.csv"),
    as_json: options.AsJson = False,
) -> None:
    """Reconstruct 3D tracks from 2D points and a rig."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.triangulate import Sources, triangulate_files
        from wingtrace.calib.triangulate import Settings

        names = options.camera_names(cameras)
        return triangulate_files(
            Sources(
                points,
                rig,
                origin,
                rig_origin,
                options.sizes(size),
                profile or [],
                crop or [],
                names,
                options.numbers(offsets, "--offsets"),
                options.numbers(rates, "--rates"),
            ),
            output,
            Settings(method, min_confidence, max_error, min_views, max_gap),
            smooth=smooth,
            bones=options.bones(bones),
            fps=fps,
            plot=plot,
            progress=progress,
        )

    running.run(work, describe, as_json)
