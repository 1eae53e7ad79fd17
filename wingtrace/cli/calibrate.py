"""`wingtrace calibrate wand` and `wingtrace calibrate dlt`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import Origin
from wingtrace.core.errors import listing

if TYPE_CHECKING:
    from wingtrace.calib.alignment import ReferenceKind
    from wingtrace.project.clicks import Optics

app = Typer(no_args_is_help=True, help="Find the cameras' lenses and positions.")

Output = Annotated[Path, Option("--output", "-o", metavar="FILE", help="The rig to write.")]
LensTerms = Annotated[
    str | None,
    Option(
        metavar="LIST",
        help="Fit just these of focal, center, aspect, k1, k2, k3, k4 and tangential, or none. "
        "By default, those that the clicks support.",
    ),
]


def _optics(
    profile: list[Path] | None,
    size: str | None,
    origin: Origin | None,
    cameras: str | None,
    lens_terms: str | None,
) -> "Optics":
    from wingtrace.project.clicks import Optics

    terms = [term for term in options.words((lens_terms or "").casefold()) if term != "none"]
    names = options.camera_names(cameras)
    return Optics(profile or [], options.sizes(size), origin, names, terms if lens_terms else None)


def _camera_table(summary: Summary) -> Iterator[str]:
    keys = ("name", "focal_px", "error_px", "clicks", "rejected_clicks")
    header = ("camera", "focal px", "error px", "clicks", "rejected")
    return running.table(header, ([camera[key] for key in keys] for camera in summary["cameras"]))


def describe_wand(summary: Summary) -> Iterator[str]:
    yield (
        f"Wand score {summary['wand_score_percent']:.2f}%, keeping {summary['wand_pairs_kept']} of "
        f"{summary['wand_pairs']} pairs; "
        f"cross-validated error {summary['held_out_error_percent']:.2f}%"
    )
    yield from _camera_table(summary)
    for action in ("rejected", "mended"):
        if rows := [
            c["row"]
            for c in summary["corrections"]
            if (c["points"], c["action"]) == ("wand", action)
        ]:
            yield f"Wand rows {action}: {listing(rows, 20)}"
    yield f"Lens terms fitted: {listing(summary['lens_terms']) or 'none'}"
    gravity = f"; g = {summary['gravity_m_s2']:.2f} m/s2" if "gravity_m_s2" in summary else ""
    yield f"Alignment: {summary['alignment']}{gravity}"
    yield from running.written(summary)


def _describe_dlt(summary: Summary) -> Iterator[str]:
    yield f"Reprojection error {summary['error_px']:.2f} px"
    yield from _camera_table(summary)
    if len(summary["cameras"]) > 1:
        yield f"The known points are reconstructed to {summary['point_error_m']:.2g} m"
    yield from running.written(summary)


@app.command()
def wand(
    points: Annotated[
        Path, Argument(help="Clicks on the wand's two ends, or an easyWandData.mat.")
    ],
    length: Annotated[
        float | None, Option(metavar="M", help="The wand's length in metres.")
    ] = None,
    profile: options.Profiles = None,
    size: options.SizeOption = None,
    background: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Other points seen by two cameras or more.")
    ] = None,
    axes: Annotated[
        Path | None,
        Option(metavar="FILE", help="The origin, then points on +x, +y and perhaps +z."),
    ] = None,
    plumb: Annotated[
        Path | None, Option(metavar="FILE", help="The origin, then a point straight above it.")
    ] = None,
    plane: Annotated[
        Path | None, Option(metavar="FILE", help="Three or more points of level ground.")
    ] = None,
    throw: Annotated[
        Path | None, Option(metavar="FILE", help="A freely falling object; needs --fps.")
    ] = None,
    fps: options.Fps = None,
    origin: options.OriginOption = None,
    fisheye: Annotated[bool, Option("--fisheye", help="Use the fisheye lens model.")] = False,
    lens_terms: LensTerms = None,
    cameras: options.CameraNames = None,
    seed: Annotated[
        int, Option(min=0, metavar="N", help="Seed of the search for a first rig.")
    ] = 0,
    output: Output = Path("rig.toml"),
    as_json: options.AsJson = False,
) -> None:
    """Calibrate from a wand of known length. Writes the rig, and an HTML report beside it."""

    def work(progress: Progress) -> Summary:
        from wingtrace.project.calibrate import WandFiles, calibrate_wand_files

        given: dict[ReferenceKind, Path | None] = {
            "axes": axes,
            "plumb": plumb,
            "plane": plane,
            "throw": throw,
        }
        alignments = {kind: path for kind, path in given.items() if path}
        files = WandFiles(points, length, background or [], alignments, fps)
        optics = _optics(profile, size, origin, cameras, lens_terms)
        return calibrate_wand_files(
            files, optics, output, fisheye=fisheye, seed=seed, progress=progress
        )

    running.run(work, describe_wand, as_json)


@app.command()
def dlt(
    points: Annotated[Path, Argument(help="A row for each known point: x and y in every camera.")],
    world: Annotated[
        Path, Option(metavar="FILE", help="x, y and z of the same points, in metres.")
    ],
    profile: options.Profiles = None,
    size: options.SizeOption = None,
    origin: options.OriginOption = None,
    lens_terms: LensTerms = None,
    cameras: options.CameraNames = None,
    output: Output = Path("rig.toml"),
    as_json: options.AsJson = False,
) -> None:
    """Calibrate from an object whose points have known 3D positions."""

    def work(_: Progress) -> Summary:
        from wingtrace.project.calibrate import calibrate_dlt_files

        return calibrate_dlt_files(
            points, world, _optics(profile, size, origin, cameras, lens_terms), output
        )

    running.run(work, _describe_dlt, as_json)
