"""Reading the clicks and lenses that a calibration starts from, into our own pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wingtrace.calib.lens import Lens
from wingtrace.calib.rig import Size, default_names, per_camera
from wingtrace.core.arrays import Floats, is_seen
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, blaming, listing
from wingtrace.core.views import Views, join_views
from wingtrace.formats import origins
from wingtrace.formats.dltdv.tables import at_common_instants
from wingtrace.formats.origins import StoredPoints
from wingtrace.formats.points import in_our_pixels, origin_of
from wingtrace.formats.rigs import read_stored_lenses


@dataclass(frozen=True)
class Optics:
    """What the user says of the cameras before they are calibrated."""

    profiles: Sequence[Path] = ()
    sizes: Sequence[Size] = ()
    origin: Origin | None = None
    names: Sequence[str] = ()
    lens_terms: Sequence[str] | None = None


@dataclass(frozen=True)
class Cameras:
    """The cameras of one calibration, as its main file of clicks and the options define them."""

    names: Sequence[str]
    own_names: Sequence[str]  # what that file calls them
    lenses: Sequence[Lens] | None
    sizes: Sequence[Size] | None
    origin: Origin | None

    @classmethod
    def of(cls, stored: StoredPoints, optics: Optics) -> "Cameras":
        if "z" in stored.tracks.axes:
            raise InputError("these points are 3D.", "Give the clicks, such as xypts.", stored.path)
        own = stored.tracks.cameras or default_names(1)
        found = [read_stored_lenses(path) for path in optics.profiles]
        sizes = per_camera(optics.sizes, len(own), "image sizes") if optics.sizes else stored.sizes
        raw, lenses = join_views(stored.tracks.per_camera()).pixels, None
        origin = origin_of(stored, optics.origin)
        if found:
            with blaming(optics.profiles[0]):
                listed = [(lens, is_dltdv) for lenses, is_dltdv in found for lens in lenses]
                listed = per_camera(listed, len(own), "lenses")
                sizes = sizes or origins.sizes_holding([lens for lens, _ in listed], raw)
            # A profile counts pixels as the clicks do, unless those are not DLTdv's kind.
            counted = origin if stored.origin or optics.origin else Origin.TOP_LEFT
            lenses = [
                origins.mapped_lens(
                    replace(lens, size=size),
                    origins.opencv_from(counted if is_dltdv else Origin.OPENCV, size),
                )
                for (lens, is_dltdv), size in zip(listed, sizes, strict=True)
            ]
        for name, size, pixels in zip(own, sizes or [], raw, strict=False):
            if not origins.holds(size, pixels):
                x, y = np.nanmax(pixels, axis=0)
                raise InputError(
                    f"clicks of {name} reach x = {x:.0f} and y = {y:.0f}, outside an image of "
                    f"{size[0]}x{size[1]}.",
                    "Give --size as width x height, and check the order of the columns.",
                    stored.path,
                )
        if optics.names and len(optics.names) != len(own):
            cause = f"there are {len(own)} cameras, but {len(optics.names)} names."
            raise InputError(cause, "Give --cameras a name for each.", stored.path)
        shared = origin if stored.origin else optics.origin
        return cls(optics.names or own, own, lenses, sizes, shared)

    def views(self, stored: StoredPoints) -> Views:
        """Any file of these cameras' clicks, in our pixels and in their order."""
        own = stored.tracks.cameras or list(default_names(1))
        if len(own) != len(self.names) or "z" in stored.tracks.axes:
            raise InputError(
                f"this file holds clicks of {len(stored.tracks.cameras)} cameras, not of "
                f"{listing(self.names, 30)}.",
                "Give x and y in every camera, with NaN where one does not see the point.",
                stored.path,
            )
        by_name = set(own) == set(self.own_names)
        places = [self.own_names.index(name) for name in own] if by_name else range(len(own))
        sizes = [self.sizes[place] for place in places] if self.sizes else None
        tracks = in_our_pixels(stored, self.origin, sizes)
        if stored.offsets is not None:
            tracks = at_common_instants(tracks, stored.offsets)
        views = tracks.per_camera()
        return join_views([views[index] for index in np.argsort(places)])


def seen_keypoints(views: Views, count: int, what: str, path: Path) -> Floats:
    """(cameras, frames, count, 2), from a file that may also have columns which were never used."""
    used = np.unique(views.series) if len(views.labels) > count else np.arange(len(views.labels))
    if len(used) != count:
        raise InputError(
            f"{what} is {count} point{'s' * (count > 1)}, but this file has {len(used)}.",
            "Its columns must be x and y of the first point in every camera"
            + ", then of the second." * (count > 1),
            path,
        )
    kept = replace(
        views, labels=[views.labels[i] for i in used], series=np.searchsorted(used, views.series)
    )
    return kept.grid()


def listed_points(views: Views) -> Floats:
    """(cameras, points, 2), whether the file has a row or a set of columns for each point."""
    if len(views.labels) == 1:
        return views.grid()[:, :, 0]
    if len(np.unique(views.frames)) == 1:
        return views.grid()[:, views.frames[0]]
    pixels: Floats = views.pixels[:, is_seen(views.pixels).any(axis=0)]
    return pixels
