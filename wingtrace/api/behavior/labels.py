"""Labelled bouts, checked against the recording that they are said to belong to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from wingtrace.api.behavior.recordings import Recording, one_for_each
from wingtrace.behavior.bouts.timeline import Rows
from wingtrace.core.bouts import EVERY_TRACK, UNSCORED, Bouts
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.formats.bouts.reading import read_bouts

_OVERHANG_S, _OVERHANG_SHARE = 2.0, 0.01  # scoring tools and trackers often differ by some frames


def has_tracks(bouts: Bouts) -> bool:
    return bool((bouts.column("track") != EVERY_TRACK).any())


def for_everyone(bouts: Bouts) -> Bouts:
    return replace(bouts, table=bouts.table.assign(track=EVERY_TRACK))


def with_tracks(bouts: Bouts, numbers: dict[str, int]) -> Bouts:
    """Bouts of a named animal get its track's number."""
    table = bouts.table
    named = table["individual"].map(numbers).fillna(table["track"]).astype(np.int64)
    return replace(bouts, table=table.assign(track=named))


def subjects_of(bouts: Bouts) -> list[str]:
    table = bouts.table
    return (
        list(table["individual"][table["track"] == EVERY_TRACK].dropna().unique())
        if "individual" in table
        else []
    )


def _by_subject(bouts: Bouts, recording: Recording) -> Bouts:
    numbers = {name: track for track, name in recording.individuals.items()}
    if not (subjects := subjects_of(bouts)):
        return bouts
    if set(subjects) <= set(numbers):
        return with_tracks(bouts, numbers)
    if len(subjects) > 1:
        raise InputError(
            f"these bouts are of {listing(subjects)}, but the animals of {recording.path} are "
            f"{listing(numbers) or 'not named'}.",
            "Call each subject by its track's name or number; `wingtrace convert` gives a table "
            "in which to fill in the track.",
        )
    return bouts


def _check_end(bouts: Bouts, recording: Recording, path: Path) -> None:
    length, table = recording.length, bouts.table[bouts.table["behavior"] != UNSCORED]
    slack = min(_OVERHANG_S * recording.shape.fps, _OVERHANG_SHARE * length)
    last = table.loc[table["stop"].idxmax()] if len(table) else None
    if last is not None and last["stop"] > length + slack:
        raise InputError(
            f"{last['behavior']} is labelled from frame {last['start']} "
            f"to {last['stop']}, past the "
            f"end of {recording.path}, which has {length} frames.",
            "Check that the labels are in the order of the tracks, and that --fps is right. If the "
            "tracking ended early, remove the later bouts.",
        )
    if last is not None and last["stop"] > length:
        warn(
            f"{path} runs {last['stop'] - length} frames past the end of "
            "its tracks; those are left out."
        )
    if bouts.frame_count is not None and bouts.frame_count < length - slack:
        warn(
            f"{path} covers {bouts.frame_count} frames, but "
            f"{recording.path} has {length}. They are "
            "taken to start together, and the rest as unscored."
        )


def _cut_at(bouts: Bouts, length: int) -> Bouts:
    table = bouts.table[bouts.table["start"] < length]
    return replace(bouts, table=table.assign(stop=table["stop"].clip(upper=length)))


def _check_tracks(bouts: Bouts, recording: Recording, path: Path) -> None:
    rows, own = recording.animals.rows, bouts.only([b for b in bouts.behaviors if b != UNSCORED])
    tracks, starts, stops = own.stretches()
    if len(unknown := np.setdiff1d(tracks, np.append(rows.tracks[rows.bounds[:-1]], EVERY_TRACK))):
        raise InputError(
            f"there is no track {listing(unknown)} in {recording.path}.",
            f"It has {listing(np.unique(rows.tracks))}. Check that the "
            "labels are this recording's.",
        )
    labelled = Rows.covering(tracks, starts, stops)
    is_shared = labelled.tracks == EVERY_TRACK
    is_tracked = np.where(
        is_shared,
        np.isin(labelled.frames, rows.frames),
        rows.find(labelled.tracks, labelled.frames)[1],
    )
    if len(labelled) and is_tracked.mean() < 0.8:
        warn(
            f"in {1 - is_tracked.mean():.0%} of the frames that {path} "
            "labels, the animal was not tracked."
        )


@dataclass(frozen=True)
class LabelFiles:
    """`behaviors` picks some; `unscored` names those that only mark frames as not scored."""

    paths: Sequence[Path]
    behaviors: Sequence[str] = ()
    unscored: Sequence[str] = ()
    observation: str | None = None
    channel: str | None = None
    instants: bool = False

    def read_one(self, path: Path, fps: float | None) -> Bouts:
        bouts = read_bouts(
            path,
            fps=fps,
            observation=self.observation,
            channel=self.channel,
            instants=self.instants,
        )
        names = bouts.table["behavior"]
        table = bouts.table.assign(behavior=names.where(~names.isin(self.unscored), UNSCORED))
        return replace(bouts, table=table)

    def read(self, recordings: Sequence[Recording]) -> list[Bouts]:
        labels = []
        for path, recording in zip(
            one_for_each(self.paths, len(recordings), "--labels"), recordings, strict=True
        ):
            with blaming(path):
                labels.append(_by_subject(self.read_one(path, recording.shape.fps), recording))
                _check_end(labels[-1], recording, path)
                labels[-1] = recording.within_tracked(_cut_at(labels[-1], recording.length))
                _check_tracks(labels[-1], recording, path)
        return labels

    def names_in(self, labels: Sequence[Bouts]) -> list[str]:
        """The behaviours to work with."""
        known = list(dict.fromkeys(name for bouts in labels for name in bouts.behaviors))
        if unknown := [name for name in (*self.behaviors, *self.unscored) if name not in known]:
            raise InputError(
                f"the labels have no example of {listing(unknown)}.",
                f"They have {listing(known, 40) or 'no bouts'}.",
            )
        used = set(pd.concat([bouts.table["behavior"] for bouts in labels]))
        names = [
            name
            for name in dict.fromkeys(self.behaviors or known)
            if name not in (UNSCORED, *self.unscored)
        ]
        if not self.behaviors and (unused := [name for name in names if name not in used]):
            warn(f"the labels have no example of {listing(unused)}, which is left out.")
            names = [name for name in names if name in used]
        if not names:
            raise InputError(
                "the labels have no examples of any behaviour.", "Label some bouts.", self.paths[0]
            )
        return names

    def among(self, known: Sequence[str], labels: Sequence[Bouts]) -> tuple[list[str], list[str]]:
        """Which of a model's behaviours to score, and a doubt if the labels have others."""
        named = self.names_in(labels)
        behaviors = [name for name in known if name in named or not self.behaviors]
        if not set(named) & set(behaviors):
            raise InputError(
                f"the labels are of {listing(named)}, but the model knows {listing(known)}.",
                "Give labels with the model's names.",
            )
        unknown = [name for name in named if name not in known]
        doubt = f"the model does not know {listing(unknown)}, so those labels are not scored."
        return behaviors, [doubt] * bool(unknown)
