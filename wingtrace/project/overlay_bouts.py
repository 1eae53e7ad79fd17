"""The bouts that an overlay names, checked against what it draws."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wingtrace.core.bouts import EVERY_TRACK, UNSCORED, Bouts
from wingtrace.core.errors import InputError, blaming, listing, warn
from wingtrace.core.tracks import Tracks
from wingtrace.formats.bouts.reading import read_bouts


def by_subject(bouts: Bouts, views: Sequence[Tracks]) -> Bouts:
    """A subject's bouts go to the track of that name; if there is none, they keep its name."""
    table = bouts.table
    if "individual" not in table:
        return bouts
    numbers = {name: track for view in views for track, name in view.individuals.items()}
    subjects = table["individual"].astype("str").where(table["track"] == EVERY_TRACK)
    tracks = subjects.map(numbers).fillna(table["track"]).astype(np.int64)
    names = (subjects.where(tracks == EVERY_TRACK) + ": ").fillna("") + table["behavior"]
    table = table.assign(track=tracks, behavior=names)
    return replace(bouts, table=table, behaviors=tuple(names.unique()))


def _require_known_tracks(bouts: Bouts, views: Sequence[Tracks]) -> None:
    known = np.unique(np.concatenate([view.table["track"] for view in views]))
    if len(unknown := np.setdiff1d(bouts.column("track"), np.append(known, EVERY_TRACK))):
        raise InputError(
            f"there are bouts of track {listing(unknown)}, but the tracks are "
            f"{listing(known) or 'empty'}.",
            "Give the bouts that belong to these tracks.",
        )


def _check_end(bouts: Bouts, length: int, path: Path) -> None:
    if (start := bouts.column("start").max(initial=0)) >= length:
        raise InputError(
            f"a bout starts at frame {start}, past the end of the recording's {length} frames.",
            "Check that the bouts are this recording's, and that --fps is right.",
        )
    if (stop := bouts.column("stop").max(initial=0)) > length:
        warn(f"{path} runs {stop - length} frames past the end of the recording.")


def read_shown_bouts(path: Path, views: Sequence[Tracks], length: int, fps: float | None) -> Bouts:
    """The scored bouts of a recording that is `length` frames long."""
    with blaming(path):
        bouts = read_bouts(path, fps=fps)
        bouts = by_subject(bouts.only([b for b in bouts.behaviors if b != UNSCORED]), views)
        _require_known_tracks(bouts, views)
        _check_end(bouts, length, path)
    if not len(bouts):
        warn(f"{path} has no bouts to show.")
    return bouts
