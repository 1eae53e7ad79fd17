"""What a tracking's folder knows beyond its tracks: their unit, and the animals' body."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from wingtrace.api.tracking import Pose, Tracking
from wingtrace.body.model import Body
from wingtrace.calib.rig import Rig
from wingtrace.core.track_table import get_unit
from wingtrace.core.tracks import Tracks, state_unit
from wingtrace.core.units import Unit, choose_unit
from wingtrace.formats import results
from wingtrace.formats.bodies import read_body


def find_rig(tracking: Tracking | None) -> Rig | None:
    """Its rig, unless the folder has lost that file."""
    if not tracking or (tracking.folder and not tracking._file(results.RIG).is_file()):
        return None
    return tracking.rig


def find_length_unit(given: str | None, rig: Rig | None, *points: Tracks | None) -> Unit | None:
    """The unit that is given, or else stated by any of a recording's points, or by its rig."""
    stated = (get_unit(tracks.table) for tracks in points if tracks)
    return choose_unit(given, next(filter(None, stated), rig.unit if rig else None))


def share_unit(
    given: str | None, rig: Rig | None, views: Sequence[Tracks]
) -> tuple[Rig | None, list[Tracks]]:
    """Put a rig and the points in its world into one unit. What states none has the other's."""
    if not rig or not (unit := choose_unit(given, rig.unit) or find_length_unit(None, rig, *views)):
        return rig, [state_unit(view, given) for view in views]
    shared = [
        v.in_unit(unit) if get_unit(v.table) and not given else state_unit(v, unit) for v in views
    ]
    return replace(rig, unit=unit), shared


def find_body(given: str | Path | None, source: object, tracking: Tracking | None) -> Body | None:
    """The body that is given, or else the one that `pose` fitted."""
    if given:
        return read_body(given)
    if isinstance(source, Pose):
        return source._body
    is_posed = tracking and tracking.folder and tracking._file(results.BODY).is_file()
    return read_body(tracking._file(results.BODY)) if tracking and is_posed else None
