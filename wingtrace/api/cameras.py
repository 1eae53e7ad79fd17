"""Which of the rig's cameras each file, or each set of columns, belongs to."""

import re
from collections.abc import Sequence
from pathlib import Path

from wingtrace.calib.rig import default_names
from wingtrace.core.errors import InputError, listing, warn


def _mentions(text: str, name: str) -> bool:
    """Whether `name` stands in `text` as a word of its own; DeepLabCut's suffix may follow it."""
    before = "(?<![0-9])" if name[:1].isdigit() else "(?<![a-z])"
    after = "(?![0-9])" if name[-1:].isdigit() else "(?=dlc|deepcut|[^a-z]|$)"
    spelt = re.sub(r"^cam(?=[0-9]+$)", "cam(?:era)?[-_ ]?0*", re.escape(name.casefold()))
    return bool(re.search(before + spelt + after, text.casefold()))


def find_camera_in_path(path: Path, names: Sequence[str]) -> int | None:
    """The index of the one camera that the file's name, or else its folder's, mentions."""
    for text in (path.stem, path.absolute().parent.name):
        # A name such as A or 1 occurs by chance, so it counts only after the word cam.
        found = [
            index
            for index, name in enumerate(names)
            if any(_mentions(text, lead + name) for lead in ("cam", "cam_", "cam-", "camera"))
            or (len(name) > 1 and not name.isdigit() and _mentions(text, name))
        ]
        longest = [i for i in found if not any(j != i and names[i] in names[j] for j in found)]
        if longest:
            return longest[0] if len(longest) == 1 else None
    return None


def find_cameras(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    folded = [name.casefold() for name in names]
    if unknown := [name for name in wanted if name.casefold() not in folded]:
        raise InputError(
            f"the rig has no camera {listing(unknown)}.", f"It has {listing(names, 30)}."
        )
    indices = [folded.index(name.casefold()) for name in wanted]
    if len(set(indices)) < len(indices):
        raise InputError("a camera is named twice.", "Name each view's own camera.")
    return indices


def match_files_to_cameras(paths: Sequence[Path], names: Sequence[str]) -> list[int]:
    """Each file's camera: the one that it is named after if all are, else in their order."""
    found = [find_camera_in_path(path, names) for path in paths]
    named = [index for index in found if index is not None]
    if len(set(named)) == len(paths):
        return named
    if len(paths) != len(names):
        raise InputError(
            f"there are {len(paths)} files for the {len(names)} cameras {listing(names, 30)}.",
            "Give a file for each camera, or say whose they are with `cameras`.",
        )
    is_numbered = tuple(names) == default_names(len(names))
    if (
        not is_numbered
        and len(set(named)) == len(named)
        and any(index not in (None, place) for place, index in enumerate(found))
    ):
        warn(
            f"the files are taken to be {listing(names, 30)} in that order, though some of their "
            "names suggest another. Say whose they are with `cameras`."
        )
    return list(range(len(names)))


def match_columns_to_cameras(views: Sequence[str], names: Sequence[str]) -> list[int]:
    """The camera of each view in one file. DLTdv's cam1, cam2... are only an order."""
    is_numbered = tuple(views) == default_names(len(views))
    if {name.casefold() for name in views} <= {name.casefold() for name in names}:
        if len(views) < len(names) and is_numbered:
            warn(
                f"the points have {len(views)} cameras and the rig {len(names)}; "
                "the first are used."
            )
        return find_cameras(views, names)
    if len(views) == len(names) and (is_numbered or tuple(names) == default_names(len(names))):
        return list(range(len(names)))
    raise InputError(
        f"the points are from {listing(views, 30)}, but the rig has {listing(names, 30)}.",
        "Check that they belong together, and name the rig's camera for each view with `cameras`.",
    )
