"""easyWandData.mat: what easyWand was given, and what it found."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.calib.lens import Lens
from wingtrace.core.arrays import Floats
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError
from wingtrace.core.tracks import Tracks
from wingtrace.formats.containers import Container, detect_container, get_numbers, read_matlab
from wingtrace.formats.dltdv import tables
from wingtrace.formats.origins import StoredCoefficients, StoredPoints, correct_sizes


@dataclass(frozen=True, eq=False)
class EasyWand:
    path: Path
    fields: dict[str, Any]

    def _number(self, key: str) -> float | None:
        value = get_numbers(self.fields, key)
        return value.item() if value.size == 1 and value.item() > 0 else None

    @property
    def length_m(self) -> float | None:
        return self._number("wandLen")

    @property
    def throw_fps(self) -> float | None:
        """The frame rate, if the alignment points are a thrown object."""
        return self._number("gravityFreq")

    @property
    def cameras(self) -> int:
        if not (count := self._number("nCams")):
            remedy = "Save it after loading points."
            raise InputError("this easyWand file holds no cameras.", remedy)
        return int(count)

    def _pixels(self, key: str, points: int) -> Floats:
        """Return (rows, points x cameras, 2) clicks, even those that the user excluded."""
        return get_numbers(self.fields, key).reshape(-1, points * self.cameras, 2)

    def points(self, key: str) -> StoredPoints:
        """`key` is wandPts, backgroundPts or axisPts."""
        names = tables.numbered_points(2 if key == "wandPts" else 1)
        labels = tables.label_columns(names, self.cameras)
        tracks = Tracks.from_grid(labels, self._pixels(key, len(names)))
        return StoredPoints(self.path, tracks, Origin.TOP_LEFT)

    def _read_per_camera(
        self, keys: tuple[str, ...], each: int, default: Floats | None = None
    ) -> Floats:
        for key in keys:
            if (values := get_numbers(self.fields, key)).size == each * self.cameras:
                return values.reshape(self.cameras, each)
        if default is None:
            raise InputError(
                f"this easyWand file has no {keys[0]} for its {self.cameras} cameras.",
                "Save it again after computing the calibration.",
            )
        return default

    def lenses(self) -> list[Lens]:
        """Return the fitted lenses, or the starting ones if nothing was fitted yet."""
        focal = self._read_per_camera(("focalLengths", "estFocalLengths"), 1)[:, 0].tolist()
        centers = self._read_per_camera(("ppts", "principalPoints", "pp_est"), 2)
        terms = self._read_per_camera(("nlin", "nlin_est"), 5, np.zeros((self.cameras, 5)))
        widths = self._read_per_camera(("imageWidth",), 1, 2 * centers[:, :1])
        heights = self._read_per_camera(("imageHeight",), 1, 2 * centers[:, 1:])
        sizes = np.hstack([widths, heights]).round().astype(int).tolist()
        return [
            Lens((width, height), (f, f), (cx, cy), tuple(k))
            for (width, height), f, (cx, cy), k in zip(
                sizes, focal, centers.tolist(), terms, strict=True
            )
        ]

    def coefficients(self, check_sizes: bool) -> StoredCoefficients:
        values, lenses = get_numbers(self.fields, "coefs"), self.lenses()
        if values.shape != (11, self.cameras):
            raise InputError(
                "this easyWand file holds no finished calibration.",
                "Calibrate from it with: wingtrace calibrate wand FILE -o rig.toml",
            )
        wand = self._pixels("wandPts", 2).reshape(-1, self.cameras, 2)
        clicks = np.concatenate([wand, self._pixels("backgroundPts", 1)])
        sizes = correct_sizes(lenses, clicks.transpose(1, 0, 2)) if check_sizes else None
        return StoredCoefficients(self.path, values.T, list(lenses), sizes)


def open_easywand(path: Path) -> EasyWand | None:
    """Open an easyWandData.mat; None if the file is of another kind."""
    if detect_container(path) is not Container.MATLAB:
        return None
    fields = read_matlab(path).get("easyWandData")
    return EasyWand(path, fields) if isinstance(fields, dict) else None
