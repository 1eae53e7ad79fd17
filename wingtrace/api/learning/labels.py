"""Labelled bouts, checked against the recording that they are said to belong to."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wingtrace.api.learning.base import Prediction, name_source
from wingtrace.api.learning.recordings import Recording
from wingtrace.api.options.learning import LabelOptions
from wingtrace.api.tracking import resolve_tracking
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.core.bouts import EVERY_TRACK, UNSCORED, Bouts
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.formats.bouts.reading import bouts_from_dataframe, read_bouts
from wingtrace.formats.labels import FACTS, belong_to

# Scoring tools and trackers often differ by some frames. Labels may overrun by the smaller of:
_OVERRUN_S = 2.0
_OVERRUN_SHARE = 0.01  # of the recording
_LEAST_TRACKED_SHARE = 0.8  # of the labelled frames; under it there is a warning
_MOST_ROWS = 200_000_000  # frames times tracks in a comparison of two scorings; bounds the memory


def has_tracks(bouts: Bouts) -> bool:
    return bool((bouts.column("track") != EVERY_TRACK).any())


def drop_tracks(bouts: Bouts) -> Bouts:
    """The same bouts, as those of no one animal."""
    return replace(bouts, table=bouts.table.assign(track=EVERY_TRACK))


def _assign_tracks(bouts: Bouts, numbers: dict[str, int]) -> Bouts:
    """Give the bouts of each named animal its track's number."""
    table = bouts.table
    named = table["individual"].map(numbers).fillna(table["track"]).astype(np.int64)
    return replace(bouts, table=table.assign(track=named))


def _list_subjects(bouts: Bouts) -> list[str]:
    """The animals that are named in bouts without a track."""
    table = bouts.table
    if "individual" not in table:
        return []
    return list(table["individual"][table["track"] == EVERY_TRACK].dropna().unique())


def _match_subjects(bouts: Bouts, recording: Recording) -> Bouts:
    numbers = {name: track for track, name in recording.individuals.items()}
    if not (subjects := _list_subjects(bouts)):
        return bouts
    if set(subjects) <= set(numbers):
        return _assign_tracks(bouts, numbers)
    if len(subjects) > 1:
        raise InputError(
            f"these bouts are of {listing(subjects)}, but the animals of {recording.path} are "
            f"{listing(numbers) or 'not named'}.",
            "Call each subject by its track's name or number; `wingtrace convert` gives a table "
            "in which to fill in the track.",
        )
    return bouts


def _cut_at_end(bouts: Bouts, recording: Recording, path: Path) -> Bouts:
    """Cut off labels that overrun the recording a little, and refuse those that do so by much."""
    length, table = recording.length, bouts.table[bouts.table["behavior"] != UNSCORED]
    slack = min(_OVERRUN_S * recording.schema.fps, _OVERRUN_SHARE * length)
    if len(table) and (last := table.loc[table["stop"].idxmax()])["stop"] > length:
        if last["stop"] > length + slack:
            raise InputError(
                f"{last['behavior']} is labelled from frame {last['start']} to {last['stop']}, "
                f"past the end of {recording.path}, which has {length} frames.",
                "Check that the labels are in the order of the tracks, and that `fps` is right. If "
                "the tracking ended early, remove the later bouts.",
            )
        overrun = last["stop"] - length
        warn(f"{path} runs {overrun} frames past the end of its tracks; those are left out.")
    if bouts.frame_count is not None and bouts.frame_count < length - slack:
        warn(
            f"{path} covers {bouts.frame_count} frames, but {recording.path} has {length}. They "
            "are taken to start together, and the rest as unscored."
        )
    table = bouts.table[bouts.table["start"] < length]
    return replace(bouts, table=table.assign(stop=table["stop"].clip(upper=length)))


def _check_tracks(bouts: Bouts, recording: Recording, path: Path) -> None:
    rows = recording.animals.rows
    tracks, starts, stops = bouts.only([b for b in bouts.behaviors if b != UNSCORED]).stretches()
    if len(unknown := np.setdiff1d(tracks, np.append(rows.tracks[rows.bounds[:-1]], EVERY_TRACK))):
        raise InputError(
            f"there is no track {listing(unknown)} in {recording.path}.",
            f"It has {listing(np.unique(rows.tracks))}. Check that the labels belong to it.",
        )
    labelled = Rows.covering(tracks, starts, stops)
    is_tracked = np.where(
        labelled.tracks == EVERY_TRACK,
        np.isin(labelled.frames, rows.frames),
        rows.find(labelled.tracks, labelled.frames)[1],
    )
    if len(labelled) and (share := is_tracked.mean()) < _LEAST_TRACKED_SHARE:
        warn(f"in {1 - share:.0%} of the frames that {path} labels, the animal was not tracked.")


def _check_origin(bouts: Bouts, recording: Recording, path: Path) -> None:
    """The viewer's labels say which tracks they were made for."""
    if path.name not in ("bouts.csv", "starts.csv") or not has_tracks(bouts):
        return
    tracking = path.with_name(FACTS).exists() and resolve_tracking(recording.source)
    if tracking and not belong_to(path.parent, tracking.tracks):
        warn(
            f"{path} was labelled on other tracks than {recording.path} now holds, so its numbers "
            "may mean other animals. Unless you only edited those tracks, label them again."
        )


def read_scoring(source: Any, options: LabelOptions, fps: float | None, instants: bool) -> Bouts:
    """Read a file, a DataFrame or a `Prediction`. With `instants`, it may list single frames."""
    if isinstance(source, Path):
        bouts = read_bouts(
            source,
            fps=fps,
            observation=options.observation,
            channel=options.channel,
            instants=instants,
        )
    else:
        table = source.table if isinstance(source, Prediction) else source
        bouts = bouts_from_dataframe(table, fps, options.observation, instants)
    names = bouts.table["behavior"]
    table = bouts.table.assign(behavior=names.where(~names.isin(options.unscored), UNSCORED))
    return replace(bouts, table=table)


def read_labels(
    options: LabelOptions, recordings: Sequence[Recording], instants: bool = False
) -> list[Bouts]:
    """Read each recording's labels, and fit them to its frames and tracks."""
    labels = []
    for number, (source, recording) in enumerate(zip(options.labels, recordings, strict=True), 1):
        with blaming(path := name_source(source, "labels", number)):
            bouts = read_scoring(source, options, recording.schema.fps, instants)
            _check_origin(bouts, recording, path)
            bouts = _cut_at_end(_match_subjects(bouts, recording), recording, path)
            labels.append(recording.clip_to_tracked(bouts))
            _check_tracks(labels[-1], recording, path)
    return labels


def select_behaviors(options: LabelOptions, labels: Sequence[Bouts]) -> list[str]:
    """The behaviours to work with: those asked for, or else all that have examples."""
    known = list(dict.fromkeys(name for bouts in labels for name in bouts.behaviors))
    if unknown := [name for name in (*options.behaviors, *options.unscored) if name not in known]:
        raise InputError(
            f"the labels have no example of {listing(unknown)}.",
            f"They have {listing(known, 40) or 'no bouts'}.",
        )
    used = set(pd.concat([bouts.table["behavior"] for bouts in labels]))
    wanted = dict.fromkeys(options.behaviors or known)
    names = [name for name in wanted if name not in (UNSCORED, *options.unscored)]
    if not options.behaviors and (unused := [name for name in names if name not in used]):
        warn(f"the labels have no example of {listing(unused)}, which is left out.")
        names = [name for name in names if name in used]
    if not names:
        path = name_source(options.labels[0], "labels", 1)
        raise InputError("the labels have no examples of any behaviour.", "Label some bouts.", path)
    return names


def align_scorings(name: Path, one: Bouts, other: Bouts) -> tuple[Bouts, Bouts, Rows]:
    """Give two scorings of one recording the same tracks, and find the rows that both cover."""
    if _list_subjects(one) and _list_subjects(other):
        subjects = sorted({*_list_subjects(one), *_list_subjects(other)})
        numbers = {subject: number for number, subject in enumerate(subjects)}
        one, other = _assign_tracks(one, numbers), _assign_tracks(other, numbers)
    if not (has_tracks(one) and has_tracks(other)):
        one, other = drop_tracks(one), drop_tracks(other)
    counts = [bouts.frame_count for bouts in (one, other) if bouts.frame_count is not None]
    if len(set(counts)) > 1:
        warn(
            f"the two scorings of {name} have {listing(counts)} frames; only the shorter is "
            "compared."
        )
    last_stop = max(int(bouts.column("stop").max(initial=1)) for bouts in (one, other))
    length = min(counts, default=last_stop)
    tracks = np.unique(np.concatenate([one.column("track"), other.column("track"), [EVERY_TRACK]]))
    tracks = tracks[1:] if len(tracks) > 1 else tracks
    if length * len(tracks) > _MOST_ROWS:
        cause = f"{len(tracks)} tracks of {length} frames are too many to compare."
        raise InputError(cause, "Compare a part.", name)
    return one, other, Rows.covering(tracks, 0 * tracks, np.full(len(tracks), length))
