"""The checks of `track` on a whole recording. Each warning names a cause, a place and a remedy."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from wingtrace.api.track.opening import Job
from wingtrace.api.track.output import CameraTally, Findings
from wingtrace.behavior.plausibility import Flier, check_speed
from wingtrace.calib.audit.history import MATCHED_SHARE
from wingtrace.calib.audit.verdict import Audit
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, finite_median
from wingtrace.core.checks import Check, check
from wingtrace.core.errors import listing
from wingtrace.core.units import metres_in
from wingtrace.formats import results
from wingtrace.formats.rigs import check_spread
from wingtrace.tracking.detection.stabilising import TURNED_SHARE
from wingtrace.tracking.feeds import Conditions
from wingtrace.tracking.matching.matcher import LEFT_OUT_SHARE

_BLIND_SHARE = 0.02  # of the watched view; a dense stream of bats hides half as much
# Clutter is many rejected tracks, several for each kept one, and one in view most of the time.
_CLUTTER_TRACKS, _CLUTTER_RATIO, _CLUTTER_PER_FRAME = 30, 5, 1.0
_SURE_SCORE = 0.99  # ten times the evidence that is enough, where kept clutter has barely enough
_SWAMPED_SHARE = 0.01  # of the frames; a flash or a shutter spoils fewer
_DRIFT_PX, _SHAKE_PX = 2.0, 0.3  # less is not worth a warning
_MEASURED_SHARE, _UNSTEADY_SHARE = 0.8, 0.05  # of the frames
_STILL_PX, _STILL_SIZES, _STILL_FRAMES = 0.3, 0.02, 30  # a scatter within the noise of a centre
_FEW_FRAMES, _FEW_UNLINKED = 10, 5  # so few frames or rows raise no warning
_UNLINKED_SHARE = 0.1  # of the detections; a sound table has fewer that are noise
_MISSED_SHARE = 0.5  # of the points
_RIG_ADVICE = (
    "Check that the rig is this recording's. `calibrate refine` mends a camera that has moved, "
    "or is out of step."
)

_Problem = tuple[str, Check | str]  # with a few words on how it hinders matching, or none


def _format_box(box: Floats) -> str:
    return "x {:.0f} to {:.0f}, y {:.0f} to {:.0f}".format(*box.T.ravel())


def _check_visibility(
    camera: dict[str, Any], conditions: Conditions, tally: CameraTally
) -> Iterator[_Problem]:
    name, frames = camera["name"], max(conditions.frames, 1)

    def tell_blindness() -> str:
        tiles = conditions.blind_tiles(tally.contrast)
        found = f"those found have about {tally.contrast:.0f}"
        if np.isnan(tally.contrast):
            found = f"elsewhere {conditions.clear_contrast:.0f} will do"
        return (
            f"{name} is blind in {camera['blind']:.0%} of its view, chiefly at "
            f"{_format_box(conditions.box_around(tiles))}. The scenery there is restless, as a "
            "rotor or foliage is, so an animal needs a contrast of "
            f"{np.median(conditions.least_contrast[tiles]):.0f} grey levels; {found}. Animals may "
            "be missed there: see the report's map. Aim the camera past it, or leave it out with "
            "`regions`."
        )

    def tell_clutter() -> str:
        points = np.concatenate(list(tally.rejected.by_track().values()))
        return (
            f"{name} is full of clutter: {camera['rejected']} tracks were rejected, chiefly at "
            f"{_format_box(np.quantile(points, [0.1, 0.9], axis=0))}, and {tally.tracks} kept. "
            "Some of those kept may be clutter too. Leave out what moves in the scenery with "
            "`regions`; a preview shows the effect."
        )

    blind = check("blind", camera["blind"], tell_blindness, most=_BLIND_SHARE, unit="%", of=name)
    yield "partly blind", blind
    most = max(_CLUTTER_TRACKS, _CLUTTER_RATIO * tally.tracks) - 1
    if camera["rejected_points"] < _CLUTTER_PER_FRAME * frames or tally.least_score > _SURE_SCORE:
        most = max(most, camera["rejected"])
    clutter = check("rejected tracks", camera["rejected"], tell_clutter, most=most, of=name)
    yield "full of clutter", clutter
    text = (
        f"in {conditions.swamped} frames of {name} too much changed for all of it to be "
        "searched, as in rain or flickering light, so animals may be missing. Lower "
        "`sensitivity`, or leave out such frames with `start` and `stop`."
    )
    share = conditions.swamped / frames
    swamped = check("swamped frames", share, text, most=_SWAMPED_SHARE, unit="%", of=name)
    yield "swamped by change", swamped
    if conditions.unfit_from is not None:
        text = (
            f"the `background` of {name} does not show its scene at frame "
            f"{conditions.unfit_from}, so one was learnt from the video, and resting animals may "
            "be missed. Give an empty view with the same aim and light, or leave it out."
        )
        yield "", text


def _check_motion(
    source: results.Source, conditions: Conditions, in_space: bool
) -> Iterator[Check]:
    name, drift_px = source.name, conditions.drift_px
    turned_px = TURNED_SHARE * max(conditions.size)

    def to_common(frame: int | None) -> int:
        return max(round(source.timing.to_common_frames(1.0 * (frame or 0))), 0)

    text = (
        f"in {conditions.unsteady} frames the whole view of {name} changes too fast to be "
        "followed, as in a very fast pan. Only animals against a plain sky are found there"
        f"{', and 3D cannot be trusted' * in_space}. Leave such frames out with `start` and "
        "`stop`."
    )
    most = int(max(_UNSTEADY_SHARE * conditions.frames, _FEW_FRAMES))
    yield check("unsteady frames", conditions.unsteady, text, most=most, of=name)
    if not in_space:
        text = (
            f"{name} panned or zoomed by {drift_px:.0f} px against its scenery. Positions are "
            "pixels of the frames, so they and the speeds include the camera's motion. To take "
            "it out, subtract shift_x and shift_y of the camera's file in views/; but not if "
            "it was only the cloud that moved."
        )
        yield check("drift against the scenery", drift_px, text, most=turned_px, unit="px", of=name)
        return
    text = (
        f"the view of {name} changes at a cut, so 3D cannot be trusted from frame "
        f"{to_common(next(iter(conditions.cuts), 0))} on. Track what comes before with `stop`, and "
        "the rest with `start` and a rig of its own."
    )
    yield check("cuts", len(conditions.cuts), text, most=0, of=name)
    text = (
        f"{name} drifted by {drift_px:.1f} px against its scenery, which has been taken out. "
        "That is wrong if its only scenery is drifting cloud: then keep something fixed in "
        "view, or track a shorter stretch."
    )
    if drift_px > turned_px:
        text = (
            f"{name} turned by {drift_px:.0f} px against its scenery, which is too far to be taken "
            f"out exactly, so 3D cannot be trusted from frame {to_common(conditions.turned_at)} "
            "on. Track what comes before with `stop`. If that scenery is only drifting cloud, "
            "leave it out with `regions`."
        )
    most_px = min(_DRIFT_PX, turned_px)
    yield check("drift against the scenery", drift_px, text, most=most_px, unit="px", of=name)
    if conditions.measured < _MEASURED_SHARE:
        text = (
            f"{name} shook by {conditions.shake_px:.1f} px, but its motion could be measured in "
            f"only {conditions.measured:.0%} of the frames, so 3D cannot be trusted. Steady the "
            "camera, or keep more fixed scenery in its view and its `regions`."
        )
        yield check("shake left in", conditions.shake_px, text, most=_SHAKE_PX, unit="px", of=name)


def _check_cameras(findings: Findings) -> Iterator[tuple[str, str, Check | str]]:
    """Each check's camera, its few words, and itself."""
    recording = findings.recording
    for index, conditions in enumerate(findings.conditions):
        source, camera = recording.sources[index], findings.summary["cameras"][index]
        for problem in _check_visibility(camera, conditions, findings.tally.cameras[index]):
            yield source.name, *problem
        for judged in _check_motion(source, conditions, recording.in_space):
            yield source.name, "moving", judged


def find_hindrances(findings: Findings) -> dict[str, str]:
    """For each camera that has a reason to match badly, such words as "partly blind"."""
    causes: dict[str, dict[str, None]] = {}
    for name, cause, judged in _check_cameras(findings):
        if isinstance(judged, Check) and not judged.passed:
            causes.setdefault(name, {})[cause] = None
    return {name: listing(words) for name, words in causes.items()}


def _check_empty(summary: dict[str, Any], were_filmed: bool) -> Iterator[str]:
    if empty := [camera for camera in summary["cameras"] if not camera["detections"]]:
        hints = []
        if rejected := sum(camera["rejected"] for camera in empty):
            hints.append(
                f"{rejected} track{' was' if rejected == 1 else 's were'} rejected: see the report "
                f"and {results.REJECTED}. A higher `sensitivity` keeps more."
            )
        if ignored := sum(camera["ignored"] for camera in empty):
            hints.append(f"The regions leave out {ignored} detections.")
        if were_filmed and not hints:
            hints.append("The report maps the contrast that one needs; `sensitivity` lowers it.")
        yield " ".join([f"no animal was found in {listing(c['name'] for c in empty)}.", *hints])
    if summary["outside"] and not summary["points"]:
        yield (
            f"the volumes leave out all {summary['outside']} points. Check that they are in the "
            "rig's axes and units."
        )


def _check_still_tracks(findings: Findings) -> Iterator[str]:
    places, recording = findings.tally.animals.places(), findings.recording
    is_still = places["scatter_px"] < _STILL_PX + _STILL_SIZES * places["size_px"]
    if recording.in_space:  # one that flies straight at a camera moves in the others
        is_still = is_still.groupby(places["track"]).transform("all")
    still = places[is_still & (places["rows"] >= _STILL_FRAMES)]
    if len(still := still.drop_duplicates("track") if recording.in_space else still):
        each = (
            f"track {row.track} at ({row.x:.0f}, {row.y:.0f}) in "
            f"{recording.sources[row.camera].name}"
            for row in still.itertuples()
        )
        yield (
            f"{listing(each, 3)} never move{'s' * (len(still) == 1)}. A resting animal looks like "
            "that, but so does a lamp; leave lamps out with `regions`."
        )


def _check_unlinked(summary: dict[str, Any]) -> Iterator[Check]:
    for camera in summary["cameras"]:
        name, count = camera["name"], camera["unlinked"]
        text = (
            f"{count} of the {count + camera['detections']} detections of {name} belong to no "
            "track, and are left out: they last only a few frames, or jump too far between "
            "frames. If they are animals, give the table a `track` column."
        )
        most = max(_FEW_UNLINKED, int(_UNLINKED_SHARE * (count + camera["detections"])))
        yield check("detections in no track", count, text, most=most, of=name)


def check_recording(job: Job, findings: Findings) -> Iterator[Check | str]:
    """Judge a whole recording; one part of it may well be empty."""
    yield from _check_empty(findings.summary, bool(findings.conditions))
    yield from (judged for _, _, judged in _check_cameras(findings))
    if not findings.conditions:
        yield from _check_unlinked(findings.summary)
    elif not (job.top_view or job.background or job.detector):  # these vouch for what rests
        yield from _check_still_tracks(findings)


def _blame_footage(hindrances: Mapping[str, str], names: Iterable[str]) -> str | None:
    """Advice from what is known to be wrong with these cameras' footage, if anything is."""
    causes = "; ".join(f"{name} is {hindrances[name]}" for name in names if name in hindrances)
    return f"The likely cause is the footage: {causes}. Deal with that first." if causes else None


def _check_shares(summary: dict[str, Any], hindrances: Mapping[str, str]) -> Iterator[Check]:
    """Judge how much of each camera is matched, up to the first check that fails."""
    cameras = [camera for camera in summary["cameras"] if camera["detections"]]
    # What lies outside the volumes did match.
    shares = {c["name"]: (c["matched"] + c["outside"]) / c["detections"] for c in cameras}
    if len(shares) < 2:
        return
    advice, best = _blame_footage(hindrances, shares) or _RIG_ADVICE, max(shares.values())
    if best < MATCHED_SHARE:
        text = (
            f"only {best:.0%} of the detections match another camera's, so the tracks may be "
            f"coincidences. {advice}"
        )
        yield check("share matched", best, text, least=MATCHED_SHARE, unit="%")
        return
    left_out = [name for name, share in shares.items() if share < LEFT_OUT_SHARE * best]
    cause = _blame_footage(hindrances, left_out)
    cause = cause or f"Unless it looks elsewhere, it is wrong. {_RIG_ADVICE}"
    text = f"hardly any animal in {listing(left_out)} matches the other cameras. {cause}"
    for name, share in shares.items():
        yield check("share matched", share, text, least=LEFT_OUT_SHARE * best, unit="%", of=name)
    if len(summary["cameras"]) > 2 and not left_out:
        missed = summary["missed"]
        text = f"{missed:.0%} of the points are not seen by a camera that has them in view. "
        yield check("points missed", missed, text + advice, most=_MISSED_SHARE, unit="%")


def _check_scale(findings: Findings, rig: Rig) -> Iterator[Check]:
    """Judge the rig's unit and the frame rate by the animals' speed."""
    if not rig.unit:
        yield (spread := check_spread(rig))
        if not spread.passed:
            return
    if fps := findings.recording.fps:
        animals = findings.tally.animals.table(fps)
        speed = finite_median(animals["speed"][animals["frames"] >= _FEW_FRAMES].to_numpy())
        yield check_speed(Flier(fps, bool(rig.unit), speed_m_s=speed * metres_in(rig.unit)))


def check_matching(job: Job, findings: Findings, audit: Audit) -> Iterator[Check]:
    """Judge how the views agree. A cause that has been named is not followed by guesses."""
    hindrances = find_hindrances(findings)
    if not (audit.is_chance and hindrances):
        yield from audit.checks(job.repair, _RIG_ADVICE)
    if (hindrances or not audit.is_chance) and (job.repair or not audit.has_faults):
        yield from _check_shares(findings.summary, hindrances)
    if not audit.is_chance:
        yield from _check_scale(findings, audit.given)
