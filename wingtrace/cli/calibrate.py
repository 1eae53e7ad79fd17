"""`wingtrace calibrate`."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import Ends, Origin
from wingtrace.core.errors import InputError, listing

if TYPE_CHECKING:
    from wingtrace.api.calibrate.clicks import Optics
    from wingtrace.calib.alignment import ReferenceKind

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
Fisheye = Annotated[bool, Option("--fisheye", help="Use the fisheye lens model.")]
SolveTiming = Annotated[
    bool,
    Option("--timing/--no-timing", help="Solve offsets, drift and rolling shutter where possible."),
]


def _optics(
    profile: list[Path] | None,
    size: str | None,
    origin: Origin | None,
    cameras: str | None,
    lens_terms: str | None,
) -> "Optics":
    from wingtrace.api.calibrate.clicks import Optics

    terms = [term for term in options.words((lens_terms or "").casefold()) if term != "none"]
    names = options.camera_names(cameras)
    return Optics(profile or [], options.sizes(size), origin, names, terms if lens_terms else None)


def _camera_table(summary: Summary) -> Iterator[str]:
    keys = ("name", "focal_px", "error_px", "clicks", "rejected_clicks")
    header = ("camera", "focal px", "error px", "clicks", "rejected")
    return running.table(header, ([camera[key] for key in keys] for camera in summary["cameras"]))


def _timing(summary: Summary) -> Iterator[str]:
    if "offset" in summary["cameras"][0]:
        yield f"Timing fitted: {listing(summary['timing_terms']) or 'none'}"
        rows = (
            [own["name"], f"{own['offset']:.3f}", f"{own['rate']:.6f}", f"{own['readout']:.3f}"]
            for own in summary["cameras"]
        )
        yield from running.table(("camera", "offset frames", "rate", "readout frames"), rows)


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
    yield from _timing(summary)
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
        list[Path],
        Argument(
            help="Clicks on the wand's ends, an easyWandData.mat, or a video for each camera."
        ),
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
    fisheye: Fisheye = False,
    ends: Annotated[
        Ends | None,
        Option(case_sensitive=False, help="In videos; warm is bright. Default: what shows best."),
    ] = None,
    offsets: options.Offsets = None,
    rates: options.Rates = None,
    timing: SolveTiming = True,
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
        from wingtrace.api.calibrate.clicked import WandFiles, calibrate_wand_files, videos_among

        given: dict[ReferenceKind, Path | None] = {
            "axes": axes,
            "plumb": plumb,
            "plane": plane,
            "throw": throw,
        }
        alignments = {kind: path for kind, path in given.items() if path}
        clocks = options.numbers(offsets, "--offsets"), options.numbers(rates, "--rates")
        videos = videos_among(points)
        files = WandFiles(
            points[0], length, background or [], alignments, fps, videos, ends, *clocks
        )
        optics = _optics(profile, size, origin, cameras, lens_terms)
        return calibrate_wand_files(
            files, optics, output, fisheye=fisheye, timing=timing, seed=seed, progress=progress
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
        from wingtrace.api.calibrate.clicked import calibrate_dlt_files

        return calibrate_dlt_files(
            points, world, _optics(profile, size, origin, cameras, lens_terms), output
        )

    running.run(work, _describe_dlt, as_json)


def _describe_board(summary: Summary) -> Iterator[str]:
    printed = [word for word in ("inverted", "legacy") if summary[word]]
    yield f"Found {', '.join([summary['board'], *printed])}; error {summary['error_px']:.2f} px"
    yield from _camera_table(summary)
    if summary.get("lenses_only"):
        yield "These are lenses alone, for the --profile of `calibrate wand`"
    yield from running.written(summary)


def _counts(text: str | None) -> list[int] | None:
    sides = re.fullmatch(r" *([0-9]{1,4}) *[xX\u00d7*,] *([0-9]{1,4}) *", text or "")
    if text and not sides:
        raise InputError(f"the board is '{text}'.", "Give two counts, as in 8x11.")
    return list(map(int, sides.groups())) if sides else None


@app.command()
def board(
    videos: Annotated[
        list[Path], Argument(metavar="VIDEO", help="A video or a folder of images for each camera.")
    ],
    square: Annotated[float, Option(metavar="M", help="The side of a square, in metres.")],
    charuco: Annotated[
        str | None, Option(metavar="8x11", help="A ChArUco board with so many squares.")
    ] = None,
    marker: Annotated[
        float | None, Option(metavar="M", help="The side of a marker. Default: 3/4 of a square.")
    ] = None,
    dictionary: Annotated[
        str | None, Option(metavar="NAME", help="Of the markers. Default: 4X4_1000.")
    ] = None,
    checker: Annotated[
        str | None, Option(metavar="7x4", help="A checkerboard with so many inner corners.")
    ] = None,
    lenses_only: Annotated[
        bool, Option("--lenses-only", help="Each camera was shown the board on its own.")
    ] = False,
    fisheye: Fisheye = False,
    profile: options.Profiles = None,
    lens_terms: LensTerms = None,
    offsets: options.Offsets = None,
    frames: Annotated[int, Option(metavar="N", help="How many of each video to search.")] = 300,
    cameras: options.CameraNames = None,
    output: Output = Path("rig.toml"),
    as_json: options.AsJson = False,
) -> None:
    """Calibrate lenses, or lenses and rig, from a checkerboard or a ChArUco board."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.calibrate.board import calibrate_board_files
        from wingtrace.api.calibrate.filmed import Filmed
        from wingtrace.calib.board.detection import pattern_of

        optics = _optics(profile, None, None, cameras, lens_terms)
        return calibrate_board_files(
            Filmed(videos, optics, options.numbers(offsets, "--offsets")),
            pattern_of(_counts(charuco), _counts(checker), square, marker, dictionary),
            output,
            fisheye=fisheye,
            lenses_only=lenses_only,
            frames=frames,
            progress=progress,
        )

    running.run(work, _describe_board, as_json)


def _describe_refinement(summary: Summary) -> Iterator[str]:
    yield f"Moved: {listing(summary['moved']) or 'no camera'}. Geometry fitted: {summary['fitted']}"
    keys = ("name", "points", "error_before_px", "error_px", "turned_deg")
    header = ("camera", "points", "error px before", "after", "turned degrees")
    yield from running.table(header, ([own[key] for key in keys] for own in summary["cameras"]))
    yield from _timing(summary)
    yield from running.written(summary)


@app.command()
def refine(
    inputs: Annotated[
        list[Path],
        Argument(metavar="DIR", help="A folder of `track`; or points, as for `triangulate`."),
    ],
    rig: Annotated[Path, Option(metavar="FILE", help="The rig to improve.")],
    timing: SolveTiming = True,
    offsets: options.Offsets = None,
    rates: options.Rates = None,
    origin: options.OriginOption = None,
    size: options.SizeOption = None,
    profile: options.Profiles = None,
    crop: options.Crops = None,
    cameras: options.CameraNames = None,
    output: Output = Path("refined.toml"),
    as_json: options.AsJson = False,
) -> None:
    """Improve a rig from tracked animals: mend a camera that has moved, and solve the timing."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.calibrate.refine import refine_files
        from wingtrace.api.triangulate import Sources

        sources = Sources(
            inputs,
            rig,
            origin,
            sizes=options.sizes(size),
            profiles=profile or [],
            crops=crop or [],
            cameras=options.camera_names(cameras),
            offsets=options.numbers(offsets, "--offsets"),
            rates=options.numbers(rates, "--rates"),
        )
        return refine_files(sources, output, timing, progress)

    running.run(work, _describe_refinement, as_json)
