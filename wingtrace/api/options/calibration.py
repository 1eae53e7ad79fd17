"""The options of `calibrate`, `sync` and `triangulate`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from wingtrace.api.options import base, kinds
from wingtrace.api.options.base import Options, option, output
from wingtrace.api.options.kinds import Kind, Parsed, PathLike
from wingtrace.core.choices import MAX_GAP_FRAMES, Origin, SyncCue, TriangulationMethod, WandEnds
from wingtrace.core.units import Unit

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    import wingtrace as wt


def _is_plain_columns(value: Any) -> bool:
    """Whether it is a DataFrame of just x and y for each camera, all with the same rows."""
    return (
        isinstance(value, list | tuple)
        and bool(value)
        and all(len(getattr(table, "columns", ())) == 2 for table in value)
        and all(table.index.equals(value[0].index) for table in value)
    )


def _parse_points(sources: Kind, value: Any) -> Any:
    """Paths and tables are parsed as `sources`. Anything else must be one array of numbers."""
    from numpy import asarray

    is_numeric = getattr(getattr(value, "dtype", None), "kind", "O") not in "OU"
    is_numeric |= len(getattr(value, "columns", ())) == 2  # a row for each camera
    if not (is_numeric or _is_plain_columns(value)):
        with suppress(ValueError):
            return sources.parse(value)
    if _is_plain_columns(value):
        from wingtrace.core.track_table import pick_columns  # which imports pandas

        value = [pick_columns(table, "xy") for table in value]
    if not len(points := asarray(value, dtype=float)):
        raise ValueError
    return points


def _points(sources: Kind) -> Kind:
    return replace(sources, parse=partial(_parse_points, sources))


def _parse_wand(value: Any) -> Any:
    # One camera's clicks are (rows, 2, 2). An array that is much wider is its video.
    shapes: list[Any] = [getattr(v, "shape", ()) for v in value] if isinstance(value, list) else []
    is_footage = any(len(shape) > 2 and shape[2] > 4 for shape in shapes)
    return value if is_footage else _parse_points(_TABLES_OR_VIDEOS, value)


def _parse_lens_terms(value: Any) -> list[str] | None:
    terms = [kinds.TEXT.parse(term).casefold() for term in kinds.items_of(value)]
    return None if isinstance(value, str) and not terms else [t for t in terms if t != "none"]


def _parse_rig_file(value: Any) -> Path:
    if (path := Path(value)).suffix.casefold() != ".toml":
        raise ValueError
    return path


def _parse_seed(value: Any) -> Any:
    """Besides whole numbers of any size, numpy's own kinds of seed."""
    if isinstance(value, str | float):
        return kinds.number(int, ge=0).parse(value)
    if isinstance(value, int) and value < 0:
        raise ValueError
    return value


Seed = Annotated[int, Kind("a whole number of 0 or more", _parse_seed, "N")]
_TABLE = "an array of numbers, Tracks, a DataFrame or a path"
_TABLES = "an array of numbers; or Tracks, DataFrames or paths"
_TABLES_OR_VIDEOS = kinds.files_or(f"{_TABLES}; or videos", "Tracks", "DataFrame", "Video")
_RIG_FILE = "a name that ends in .toml: a rig is written as TOML. `wingtrace convert` makes others"

ArrayOrTable = Annotated[
    Parsed["np.typing.ArrayLike | wt.Tracks | pd.DataFrame | PathLike | None", Any],
    _points(kinds.file_or(_TABLE, "Tracks", "DataFrame")),
]
_Many = Parsed[
    "np.typing.ArrayLike | wt.Result | wt.Tracks | pd.DataFrame | PathLike | Sequence[Any] | None",
    Any,
]
ArrayOrTables = Annotated[_Many, _points(kinds.files_or(_TABLES, "Tracks", "DataFrame", "Result"))]
ClicksOrVideos = Annotated[_Many, replace(_TABLES_OR_VIDEOS, parse=_parse_wand)]
Lenses = Annotated[
    Parsed["wt.Lens | wt.Rig | wt.Calibration | PathLike | Sequence[Any] | None", list[Any]],
    kinds.files_or("lenses, a Rig, a calibration, or their files", "Lens", "Rig", "Calibration"),
]
LensTerms = Annotated[
    Parsed[Sequence[str] | None, list[str] | None],
    Kind("the names of lens terms, or none", _parse_lens_terms, "LIST"),
]
RigOutput = Annotated[
    Parsed[PathLike | None, Path | None], Kind(_RIG_FILE, _parse_rig_file, "FILE", is_file=True)
]

_LENS_OBJECTS = "Or a `Lens` for each camera, a `Rig` or a `Calibration`. They are first guesses."
_VIDEO_OBJECTS = "Each is a path, a `Video`, or an array (frames, height, width)."
_FISHEYE = option("Use the fisheye lens model.", default=False)
_SEED = option("The seed of the search for a first rig.", default=0)
_SOLVE_TIMING = option(
    "Solve offsets, drift and rolling shutter where possible.", default=True, flag="timing"
)


def _reference(what: str) -> Any:
    return option(what, python="Clicks like `background`.", default=None)


class CalibrationOptions(Options):
    """What every calibration of new cameras is told."""

    lens_terms: LensTerms = option(
        "Fit just these of focal, center, aspect, k1, k2, k3, k4 and tangential, or none. By "
        "default, those that the data supports.",
        default=None,
    )
    names: kinds.CameraNames = option(base.CAMERAS.help, default=None, flag="cameras")
    unit: kinds.OptionalChoice[Unit] = option(
        "Of the lengths that are given, and so of the rig. Default: m.", default=None
    )
    output: RigOutput = output("The rig to write.", "rig.toml")


class WandOptions(CalibrationOptions):
    """Calibrate from a wand of known length. Writes the rig, and an HTML report beside it."""

    wand: ClicksOrVideos = option(
        "Clicks on the wand's ends, an easyWandData.mat, or a video for each camera.",
        python="Clicks are (cameras, rows, 2 ends, 2) pixels with NaN where unseen, a path, or "
        "`Tracks` or DataFrames with two keypoints.",
        kw_only=False,
        argument="POINTS...",
    )
    length_m: float | None = option(
        "The wand's length, in metres or `unit`.",
        default=None,
        kw_only=False,
        flag="length",
        metavar="M",
        gt=0,
    )
    lenses: Lenses = option(
        base.PROFILE.help, python=_LENS_OBJECTS, default=None, kw_only=False, flag="profile"
    )
    size: kinds.Sizes = base.SIZE
    fisheye: bool = _FISHEYE
    background: ArrayOrTables = option(
        "Other points seen by two cameras or more.",
        python="(cameras, points, 2) pixels, or paths or tables that hold all cameras.",
        default=None,
    )
    reference: "wt.Reference | None" = option(
        "Sets the origin and axes, in place of the next four.", default=None, only="python"
    )
    axes: ArrayOrTable = _reference("The origin, then points on +x, +y and perhaps +z.")
    plumb: ArrayOrTable = _reference("The origin, then a point straight above it.")
    plane: ArrayOrTable = _reference("Three or more points of level ground.")
    throw: ArrayOrTable = _reference("A freely falling object, in each frame.")
    fps: float | None = option("Frames per second of `throw`.", default=None, gt=0)
    origin: kinds.OptionalChoice[Origin] = base.ORIGIN
    ends: kinds.OptionalChoice[WandEnds] = option(
        "How the ends look in videos; warm is bright. Default: what shows best.", default=None
    )
    offsets: kinds.Numbers = base.OFFSETS
    rates: kinds.Numbers = base.RATES
    solve_timing: bool = _SOLVE_TIMING
    seed: Seed = _SEED


class DltOptions(CalibrationOptions):
    """Calibrate from an object whose points have known 3D positions."""

    pixels: ArrayOrTable = option(
        "A row for each known point: x and y in every camera.",
        python="(cameras, points, 2) pixels with NaN where unseen, a path, or a table with a "
        "camera column.",
        kw_only=False,
        argument="POINTS",
    )
    world: ArrayOrTable = option(
        "x, y and z of the same points, in metres or `unit`.",
        python="(points, 3), a DataFrame or a path.",
        kw_only=False,
    )
    lenses: Lenses = option(
        base.PROFILE.help, python=_LENS_OBJECTS, default=None, kw_only=False, flag="profile"
    )
    size: kinds.Sizes = base.SIZE
    origin: kinds.OptionalChoice[Origin] = base.ORIGIN
    seed: Seed = _SEED


class BoardOptions(CalibrationOptions):
    """Calibrate lenses, or lenses and rig, from a checkerboard or a ChArUco board."""

    videos: kinds.Videos = option(
        "A video or a folder of images for each camera.",
        python=_VIDEO_OBJECTS,
        kw_only=False,
        argument="VIDEO...",
    )
    square_m: float = option(
        "The side of a square, in metres or `unit`.",
        kw_only=False,
        flag="square",
        metavar="M",
        gt=0,
    )
    charuco: kinds.Pair = option("A ChArUco board with so many squares.", default=None)
    marker_m: float | None = option(
        "The side of a marker, in metres or `unit`. Default: 3/4 of a square.",
        default=None,
        flag="marker",
        metavar="M",
    )
    dictionary: str | None = option("Of the markers. Default: 4X4_1000.", default=None)
    checker: kinds.Pair = option(
        "A checkerboard with so many inner corners.", default=None, metavar="7x4"
    )
    lenses_only: bool = option("Each camera was shown the board on its own.", default=False)
    fisheye: bool = _FISHEYE
    lenses: Lenses = option(base.PROFILE.help, python=_LENS_OBJECTS, default=None, flag="profile")
    offsets: kinds.Numbers = base.OFFSETS
    frames: int = option("How many frames of each video to search.", default=300, ge=3)


class PointFileOptions(Options):
    """What files of 2D points, and DLT coefficients, do not say of themselves."""

    unit: kinds.OptionalChoice[Unit] = base.UNIT
    origin: kinds.OptionalChoice[Origin] = base.ORIGIN
    rig_origin: kinds.OptionalChoice[Origin] = option(
        "The origin of DLT coefficients, if not that of the points.", default=None, metavar="ORIGIN"
    )
    size: kinds.Sizes = base.SIZE
    profile: kinds.Files = base.PROFILE
    crop: kinds.Files = option(
        "Where a cropped video lay in the image; once a camera.", default=None
    )
    cameras: kinds.CameraNames = base.CAMERAS
    offsets: kinds.Numbers = base.OFFSETS
    rates: kinds.Numbers = base.RATES


class RefineOptions(PointFileOptions):
    """Improve a rig from tracked animals: mend a camera that has moved, and solve the timing."""

    rig: kinds.RigInput = option(
        "The rig to improve.", python="A `Rig`, a `Calibration` or a path.", kw_only=False
    )
    source: kinds.TracksInputs = option(
        "A folder that track wrote; or points, as for triangulate.",
        python="Or a `Tracking`; or `Tracks` or DataFrames in pixels.",
        kw_only=False,
        argument="DIR...",
    )
    solve_timing: bool = _SOLVE_TIMING
    output: RigOutput = output("The rig to write.", "refined.toml")


class TriangulateOptions(PointFileOptions):
    """Reconstruct 3D tracks from 2D points and a rig."""

    rig: kinds.RigInput = option(
        "rig.toml, dltCoefs.csv, easyWandData.mat or dvProject.mat.",
        python="Or a `Rig` or a `Calibration`.",
        kw_only=False,
    )
    pixels: ArrayOrTables = option(
        "One file that holds all cameras, or one for each.",
        python="Or `Tracks` or DataFrames likewise. Or an array (cameras, ..., 2) with NaN where "
        "unseen; for `smooth`, (cameras, frames, ..., keypoints, 2).",
        kw_only=False,
        argument="POINTS...",
    )
    method: kinds.Choice[TriangulationMethod] = option(
        "robust drops views that disagree; dltdv repeats DLTdv.", default="robust", kw_only=False
    )
    confidence: "np.typing.ArrayLike | None" = option(
        "(cameras, ...) from 0 to 1, for an array of pixels.", default=None, only="python"
    )
    min_confidence: float | None = option(
        "Ignore less likely detections, from 0 to 1. Default: 0.1 for robust, else 0.5.",
        default=None,
        metavar="P",
        ge=0,
        le=1,
    )
    max_error_px: float | None = option(
        "How far a view may miss, in pixels. Default: from the measured noise.",
        default=None,
        flag="max-error",
        metavar="PX",
        gt=0,
    )
    min_views: int = option("How many views a point needs.", default=2, ge=2)
    smooth: bool = option("Fit each trajectory to all views over time.", default=False)
    max_gap: int = option(
        "The most frames that `smooth` may bridge.", default=MAX_GAP_FRAMES, metavar="FRAMES", ge=0
    )
    bones: kinds.Bones = option(
        "Pairs of keypoints whose distance `smooth` keeps constant.",
        python="By name in tables, and by index in an array.",
        default=(),
    )
    repair: bool = option(
        "Allow for a camera that the points show to have turned, or to be out of step.",
        python="An array is only checked, and so is everything with dltdv.",
        default=True,
    )
    sigma: bool = option(
        "Give error bars for an array. Tables always get them.", default=False, only="python"
    )
    timed: bool = option(
        "An array's second axis is each camera's own frames, so the rig's timing is allowed for. "
        "That is always done for tables, and with `smooth`.",
        default=False,
        only="python",
    )
    fps: float | None = base.FPS
    plot: kinds.OptionalFile = option(
        "Also draw the tracks, as .png, .svg or .pdf.", default=None, writes=True
    )
    output: kinds.OptionalFile = output("The tracks: .csv or .parquet.", "tracks.csv")


class SyncOptions(Options):
    """Find by how much videos are out of step, from their sound or a flash."""

    videos: kinds.Videos = option(
        "Two videos or more. The first one is the clock.",
        python=_VIDEO_OBJECTS,
        kw_only=False,
        argument="VIDEO...",
    )
    by: kinds.OptionalChoice[SyncCue] = option(
        "What to match. Default: sound, and failing that a flash.", default=None
    )
    fps: float | None = base.FPS
    minutes: float = option("How many minutes of each video to search.", default=10, gt=0)
