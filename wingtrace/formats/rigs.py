"""Reading and writing rigs and lenses in any format that holds them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wingtrace.calib import dlt
from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Rig, Size, default_names, per_camera
from wingtrace.core.arrays import norm
from wingtrace.core.checks import Check, check, report
from wingtrace.core.choices import Origin, parse_choice
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.files import as_path, write_together
from wingtrace.core.units import choose_unit, metres_in
from wingtrace.formats import anipose, origins
from wingtrace.formats.containers import Container, detect_container, read_matlab
from wingtrace.formats.dltdv import calibration
from wingtrace.formats.dltdv.easywand import EasyWand
from wingtrace.formats.dltdv.project import read_project_coefficients
from wingtrace.formats.origins import StoredCoefficients
from wingtrace.formats.text.files import format_numbers
from wingtrace.formats.text.table import read_table

FROM_COEFFICIENTS = "DLT coefficients"
_MAX_MISFIT_PX = 1.0  # about the precision of a click
_MIN_SPREAD_M = 0.05  # no two cameras fit into less
_MAX_SPREAD_M = 1000.0  # rigs around wind turbines and lakes span some hundreds
_NO_RIG = (
    "this file holds no calibration.",
    "Give a rig.toml, calibration.toml, dltCoefs.csv, easyWandData.mat or dvProject.mat.",
)


def read_stored_lenses(path: Path) -> tuple[list[Lens], bool]:
    """Return the lenses in a file, and whether they count pixels as DLTdv's family does."""
    with blaming(path):
        container = detect_container(path)
        if container is Container.TOML:
            return [camera.lens for camera in anipose.read_toml_rig(path).cameras], False
        if container is Container.TABLE:
            return calibration.read_profile(read_table(path)), True
        contents = read_matlab(path) if container is Container.MATLAB else {}
        if isinstance(fields := contents.get("easyWandData"), dict):
            return EasyWand(path, fields).lenses(), True
        found = [calibration.lens_from_tform(contents.get("camud"), path)]
        if isinstance(project := contents.get("udExport"), dict):
            found = read_project_coefficients(path, project).lenses
        if not all(found):
            raise InputError(
                "this file holds no lenses.",
                "Give a camera profile, Tforms.mat, easyWandData.mat or rig.toml.",
            )
        return [lens for lens in found if lens], True


def read_stored_rig(
    path: Path,
    profiles: Sequence[Path] = (),
    sizes: Sequence[Size] | None = None,
    lenses_too: bool = False,
) -> Rig | StoredCoefficients:
    """`profiles` and `sizes` add what DLT coefficients lack, or replace what came with them."""
    with blaming(path):
        container = detect_container(path)
        if container is Container.TOML:
            if profiles:
                raise InputError("this rig has its own lenses.", "Leave out `profile`.")
            rig = anipose.read_toml_rig(path)
            if len(rig) > 1 and rig.metadata.get("fit", {}).get("lenses_only") and not lenses_too:
                remedy = "Give it to `calibrate wand` or `calibrate board` as their `profile`."
                raise InputError("this file has lenses, but not the cameras' places.", remedy)
            return rig
        contents = read_matlab(path) if container is Container.MATLAB else {}
        if container is Container.TABLE:
            stored = calibration.read_coefficients(read_table(path), find_lenses=not profiles)
        elif isinstance(fields := contents.get("easyWandData"), dict):
            stored = EasyWand(path, fields).coefficients(check_sizes=not sizes)
        elif isinstance(project := contents.get("udExport"), dict):
            stored = read_project_coefficients(path, project)
        else:
            raise InputError(*_NO_RIG)
        count = len(stored.coefficients)
        if sizes:
            stored = replace(stored, sizes=per_camera(sizes, count, "image sizes"))
    models = []
    for profile in profiles:
        found, is_dltdv = read_stored_lenses(profile)
        if not is_dltdv:
            cause = "these lenses do not belong to DLT coefficients."
            raise InputError(cause, "Give their camera profile or Tforms.mat files.", profile)
        models += found
    return replace(stored, lenses=list(per_camera(models, count, "lenses"))) if models else stored


def rig_from_coefficients(stored: StoredCoefficients, origin: Origin) -> Rig:
    matrices = dlt.matrices_from_coefficients(stored.coefficients)
    names, cameras = default_names(len(matrices)), []
    with blaming(stored.path):
        for name, matrix in zip(names, matrices, strict=True):
            dlt.require_camera(name, matrix)
    for index, matrix in enumerate(dlt.orient_forward(matrices)):
        name, model = names[index], stored.lenses[index]
        guessed = model.size if model else dlt.camera_from_matrix(name, matrix, None).lens.size
        size = stored.sizes[index] if stored.sizes else guessed
        transform = origins.opencv_from(origin, size)
        camera = dlt.camera_from_matrix(name, transform @ matrix, size)
        if model and any(model.distortion):
            model = replace(origins.transform_lens(model, transform), size=size)
            camera, misfit_px = dlt.absorb_undistortion(camera, model)
            if misfit_px > _MAX_MISFIT_PX:
                warn(
                    f"the lens model of {name} does not match its coefficients; as one camera "
                    f"they differ by {misfit_px:.1f} px. Check that they belong together."
                )
        cameras.append(camera)
    return Rig(tuple(cameras), {"source": FROM_COEFFICIENTS, "size_is_guessed": not stored.sizes})


def warn_of_guessed_height(rig: Rig) -> None:
    """Warn that a rig was flipped by a guessed height, which its pixels may not share."""
    if rig.metadata.get("size_is_guessed"):
        heights = listing(dict.fromkeys(camera.lens.size[1] for camera in rig.cameras))
        warn(
            f"DLT coefficients do not record the image's height, so it is taken to be {heights}. "
            f"If that is wrong, so is every y. {origins.GIVE_SIZE}"
        )


def _measure_spread(rig: Rig) -> float:
    return float(norm(rig.positions[:, None] - rig.positions).max())


def check_spread(rig: Rig) -> Check:
    """Judge whether a rig that states no unit can be in metres."""
    spread = _measure_spread(rig)
    warning = (
        f"the rig states no unit, and its cameras stand {spread:,.0f} apart, so it is probably in "
        'millimetres: give `unit="mm"`. Until then it is taken to be in metres.'
    )
    return check("distance between cameras", spread, warning, most=_MAX_SPREAD_M, unit="m")


def _check_nearness(rig: Rig) -> Check:
    spread = _measure_spread(rig)
    warning = (
        f"the cameras stand only {spread:.3g} {rig.unit} apart, so the rig is probably in a larger "
        "unit. Check `unit`."
    )
    spread_m = spread * metres_in(rig.unit) or np.nan  # lenses alone stand nowhere
    return check("distance between cameras", spread_m, warning, least=_MIN_SPREAD_M, unit="m")


def settle_unit(rig: Rig, unit: str | None) -> Rig:
    """Give the rig the `unit` that the user names. If it has none, check it as metres."""
    if unit or rig.unit:
        rig = replace(rig, unit=choose_unit(unit, rig.unit))
        report([_check_nearness(rig)] * (len(rig) > 1))
        return rig
    report([check_spread(rig)])
    return rig


def read_rig(
    path: str | Path,
    *,
    origin: str = "top-left",
    size: Size | Sequence[Size] | None = None,
    profile: str | Path | None = None,
    unit: str | None = None,
) -> Rig:
    """Read a rig.toml, Anipose calibration, dltCoefs.csv, easyWandData.mat or dvProject.mat.

    The rig works in pixels counted from 0 at the top left. The keywords are for the formats with
    DLT coefficients, which do not record these things.

    Args:
        path: The file.
        origin: Where the coefficients count pixels from: "top-left" (DLTdv 8), "bottom-left"
            (DLTdv 5-7), "argus" or "opencv".
        size: The image's (width, height) in pixels, or a list with one for each camera.
        profile: A camera profile with the lenses, unless Tforms.mat files lie beside `path`.
        unit: What its lengths are in, if the file does not say: "m", "cm" or "mm".
    """
    corner = parse_choice(Origin, origin)
    profiles = [as_path(profile, "profile")] if profile else []
    stored = read_stored_rig(as_path(path), profiles, origins.check_sizes(size), lenses_too=True)
    rig = stored if isinstance(stored, Rig) else rig_from_coefficients(stored, corner)
    if corner.counts_upward and rig is not stored:
        warn_of_guessed_height(rig)
    return settle_unit(rig, unit) if unit else rig


def write_rig(path: str | Path, rig: Rig) -> None:
    """Write a rig.toml, which Anipose reads as its calibration.toml.

    Args:
        path: The file.
        rig: The cameras, or their `Calibration`. Their timing and error bars are kept too.
    """
    path = as_path(path)
    if not isinstance(rig := getattr(rig, "rig", rig), Rig):
        raise InputError(f"`rig` is a {type(rig).__name__}.", "Give a Rig or a Calibration.")
    write_together({path: anipose.format_rig(rig)})


def format_profile(models: Sequence[Lens], origin: Origin) -> str:
    if any(lens.fisheye for lens in models):
        raise InputError(
            "DLT coefficients and camera profiles cannot describe a fisheye lens.",
            "Keep this rig as rig.toml.",
        )
    return calibration.format_profile(
        [
            origins.transform_lens(lens.unmirrored(), origins.from_opencv(origin, lens.size))
            for lens in models
        ]
    )


def format_coefficient_files(path: Path, rig: Rig, origin: Origin) -> dict[Path, str]:
    """Return the text of dltCoefs.csv and, if there is distortion, of a profile beside it."""
    models = [camera.dltdv_lens or camera.lens for camera in rig.cameras]
    profile, beside = format_profile(models, origin), calibration.lenses_path(path)
    columns = []
    for camera in rig.cameras:
        matrix = origins.from_opencv(origin, camera.lens.size) @ camera.image_from_world
        columns.append(dlt.coefficients_from_matrix(camera.name, matrix))
    files = {path: format_numbers(np.column_stack(columns))}
    if distorted := any(any(lens.distortion) for lens in models):
        warn(
            f"DLT coefficients hold no lens distortion, so it is in {beside.name}. wingtrace finds "
            "it there; other tools must undistort their pixels with that profile."
        )
    return files | ({beside: profile} if distorted or beside.exists() else {})
