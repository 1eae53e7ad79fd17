"""The warnings of `track` about a whole recording. Each names a cause, a place and a remedy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from wingtrace.api.track.opening import Job
from wingtrace.api.track.output import CameraTally, Findings
from wingtrace.core.arrays import Floats
from wingtrace.core.errors import listing
from wingtrace.formats import results
from wingtrace.tracking.detection.stabilising import TURNED_SHARE
from wingtrace.tracking.feeds import Conditions

_BLIND_SHARE = 0.02  # of the watched view; a dense stream of bats hides half as much
# Clutter is many rejected tracks, several for each kept one, and one in view most of the time.
_CLUTTER_TRACKS, _CLUTTER_RATIO, _CLUTTER_PER_FRAME = 30, 5, 1.0
_SWAMPED_SHARE = 0.01  # of the frames; a flash or a shutter spoils fewer
_DRIFT_PX, _SHAKE_PX = 2.0, 0.3  # less is not worth a warning
_MEASURED_SHARE, _UNSTEADY_SHARE = 0.8, 0.05  # of the frames
_STILL_PX, _STILL_SIZES, _STILL_FRAMES = 0.3, 0.02, 30  # a scatter within the noise of a centre
_FEW_FRAMES, _FEW_UNLINKED = 10, 5  # so few frames or rows raise no warning

_Problem = tuple[str, str]  # a few words on how it hinders matching, or none; and the warning


def _format_box(box: Floats) -> str:
    return "x {:.0f} to {:.0f}, y {:.0f} to {:.0f}".format(*box.T.ravel())


def _check_visibility(
    camera: dict[str, Any], conditions: Conditions, tally: CameraTally
) -> Iterator[_Problem]:
    name = camera["name"]
    if camera["blind"] >= _BLIND_SHARE:
        tiles = conditions.blind_tiles(tally.contrast)
        found = f"those found have about {tally.contrast:.0f}"
        if np.isnan(tally.contrast):
            found = f"elsewhere {conditions.clear_contrast:.0f} will do"
        text = (
            f"{name} is blind in {camera['blind']:.0%} of its view, chiefly at "
            f"{_format_box(conditions.box_around(tiles))}. The scenery there is restless, as a "
            "rotor or foliage is, so an animal needs a contrast of "
            f"{np.median(conditions.least_contrast[tiles]):.0f} grey levels; {found}. Animals may "
            "be missed there: see the report's map. Aim the camera past it, or leave it out with "
            "`regions`."
        )
        yield "partly blind", text
    if (
        camera["rejected"] >= max(_CLUTTER_TRACKS, _CLUTTER_RATIO * tally.tracks)
        and camera["rejected_points"] >= _CLUTTER_PER_FRAME * conditions.frames
    ):
        points = np.concatenate(list(tally.rejected.by_track().values()))
        text = (
            f"{name} is full of clutter: {camera['rejected']} tracks were rejected, chiefly at "
            f"{_format_box(np.quantile(points, [0.1, 0.9], axis=0))}, and {tally.tracks} kept. "
            "Some of those kept may be clutter too. Leave out what moves in the scenery with "
            "`regions`; a preview shows the effect."
        )
        yield "full of clutter", text
    if conditions.swamped > _SWAMPED_SHARE * conditions.frames:
        text = (
            f"in {conditions.swamped} frames of {name} too much changed for all of it to be "
            "searched, as in rain or flickering light, so animals may be missing. Lower "
            "`sensitivity`, or leave out such frames with `start` and `stop`."
        )
        yield "swamped by change", text
    if conditions.unfit_from is not None:
        text = (
            f"the `background` of {name} does not show its scene at frame "
            f"{conditions.unfit_from}, so one was learnt from the video, and resting animals may "
            "be missed. Give an empty view with the same aim and light, or leave it out."
        )
        yield "", text


def _check_motion(
    source: results.Source, conditions: Conditions, in_space: bool
) -> Iterator[_Problem]:
    name, drift_px = source.name, conditions.drift_px
    has_turned = drift_px > TURNED_SHARE * max(conditions.size)
    if conditions.unsteady > max(_UNSTEADY_SHARE * conditions.frames, _FEW_FRAMES):
        text = (
            f"in {conditions.unsteady} frames the whole view of {name} changes too fast to be "
            "followed, as in a very fast pan. Only animals against a plain sky are found there"
            f"{', and 3D cannot be trusted' * in_space}. Leave such frames out with `start` and "
            "`stop`."
        )
        yield "moving", text
    if not in_space:
        if has_turned:
            text = (
                f"{name} panned or zoomed by {drift_px:.0f} px against its scenery. Positions are "
                "pixels of the frames, so they and the speeds include the camera's motion. To take "
                "it out, subtract shift_x and shift_y of the camera's file in views/; but not if "
                "it was only the cloud that moved."
            )
            yield "", text
        return
    if conditions.cuts:
        frame = max(round(source.timing.to_common_frames(1.0 * conditions.cuts[0])), 0)
        text = (
            f"the view of {name} changes at a cut, so 3D cannot be trusted from frame {frame} on. "
            "Track what comes before with `stop`, and the rest with `start` and a rig of its own."
        )
        yield "moving", text
    if has_turned:
        frame = max(round(source.timing.to_common_frames(1.0 * (conditions.turned_at or 0))), 0)
        text = (
            f"{name} turned by {drift_px:.0f} px against its scenery, which is too far to be taken "
            f"out exactly, so 3D cannot be trusted from frame {frame} on. Track what comes before "
            "with `stop`. If that scenery is only drifting cloud, leave it out with `regions`."
        )
        yield "moving", text
    elif drift_px > _DRIFT_PX:
        text = (
            f"{name} drifted by {drift_px:.1f} px against its scenery, which has been taken out. "
            "That is wrong if its only scenery is drifting cloud: then keep something fixed in "
            "view, or track a shorter stretch."
        )
        yield "moving", text
    if conditions.shake_px > _SHAKE_PX and conditions.measured < _MEASURED_SHARE:
        text = (
            f"{name} shook by {conditions.shake_px:.1f} px, but its motion could be measured in "
            f"only {conditions.measured:.0%} of the frames, so 3D cannot be trusted. Steady the "
            "camera, or keep more fixed scenery in its view and its `regions`."
        )
        yield "moving", text


def _check_cameras(findings: Findings) -> Iterator[tuple[str, str, str]]:
    """Each problem's camera, its few words, and its warning."""
    recording = findings.recording
    for index, conditions in enumerate(findings.conditions):
        source, camera = recording.sources[index], findings.summary["cameras"][index]
        visibility = _check_visibility(camera, conditions, findings.tally.cameras[index])
        for problem in (*visibility, *_check_motion(source, conditions, recording.in_space)):
            yield source.name, *problem


def find_hindrances(findings: Findings) -> dict[str, str]:
    """For each camera that has a reason to match badly, such words as "partly blind"."""
    causes: dict[str, dict[str, None]] = {}
    for name, cause, _ in _check_cameras(findings):
        if cause:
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


def _check_unlinked(summary: dict[str, Any]) -> Iterator[str]:
    for camera in summary["cameras"]:
        total = camera["unlinked"] + camera["detections"]
        if camera["unlinked"] > _FEW_UNLINKED:
            yield (
                f"{camera['unlinked']} of the {total} detections of {camera['name']} belong to no "
                "track, and are left out: they last only a few frames, or jump too far between "
                "frames. If they are animals, give the table a `track` column."
            )


def check_recording(job: Job, findings: Findings) -> Iterator[str]:
    """Yield the warnings about a whole recording; one part of it may well be empty."""
    yield from _check_empty(findings.summary, bool(findings.conditions))
    yield from (text for _, _, text in _check_cameras(findings))
    if not findings.conditions:
        yield from _check_unlinked(findings.summary)
    elif not (job.top_view or job.background or job.detector):  # these vouch for what rests
        yield from _check_still_tracks(findings)
