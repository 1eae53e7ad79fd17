"""Labels as the methods need them: in 8 bits, and enough of them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np

from wingtrace.core.arrays import Image, is_seen
from wingtrace.core.choices import Origin
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.landmarks import Labelled
from wingtrace.formats.landmarks.reading import read_labels
from wingtrace.video.pixels import in_eight_bits

_LEAST_IMAGES, _LEAST_LABELS, _FEW_IMAGES = 5, 3, 30


@dataclass(frozen=True)
class LabelFiles:
    path: Path
    videos: Sequence[Path] = ()
    images: Path | None = None
    origin: Origin | None = None
    individual: str | None = None

    def read(self) -> Labelled:
        labelled = read_labels(
            self.path,
            videos=self.videos,
            images=self.images,
            origin=self.origin,
            individual=self.individual,
        )
        return replace(labelled, images=list(map(in_eight_bits, labelled.images)))


def fingerprint(image: Image) -> str:
    """By which a model knows the images that it learnt from, whatever they are called."""
    return hashlib.blake2b(np.ascontiguousarray(image).data, digest_size=8).hexdigest()


def without_every(labelled: Labelled, step: int) -> Labelled:
    """Less the `step`-th image, and every `step`-th after it."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(labelled.names), 1)}
    return labelled.subset(np.flatnonzero([numbers[name] % step for name in labelled.names]))


def with_landmarks(labelled: Labelled, wanted: Sequence[str]) -> Labelled:
    """In that order; one that the labels lack is unlabelled throughout."""
    known = labelled.landmarks
    columns = [known.index(name) if name in known else -1 for name in wanted]
    points = np.pad(labelled.points, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)[:, columns]
    occluded = np.pad(labelled.occluded, [(0, 0), (0, 1)])[:, columns]
    own = replace(labelled, landmarks=tuple(wanted), points=points, occluded=occluded)
    return own.subset(np.flatnonzero(is_seen(points).any(axis=1)))


def fit_to_learn_from(labelled: Labelled) -> Labelled:
    """Refuse too few labels, and leave out landmarks that have none."""
    images, seen = list(dict.fromkeys(labelled.names)), is_seen(labelled.points)
    if len(images) < _LEAST_IMAGES:
        raise InputError(
            f"too few images are labelled: only the rows of {listing(images)}.",
            f"Label at least {_LEAST_IMAGES}, and 100 to 200 for a good model. "
            "`wingtrace landmarks suggest` picks them.",
        )
    for name, rows in zip(labelled.landmarks, seen.T, strict=True):
        if 0 < rows.sum() < _LEAST_LABELS:
            where = listing(compress(labelled.names, rows))
            raise InputError(
                f"{name} has too few labels: only in the rows of {where}.",
                f"Label it in at least {_LEAST_LABELS} images, or remove it.",
            )
    is_used = dict(zip(labelled.landmarks, seen.sum(axis=0), strict=True))
    if unused := [name for name, used in is_used.items() if not used]:
        warn(f"no image has a label for {listing(unused)}, so the model goes without.")
    if len(images) < _FEW_IMAGES:
        warn(f"{len(images)} labelled images are few; a model needs 100 to 200 to be dependable.")
    if len(images) < len(labelled):
        warn("some images have several animals. All are learnt from, but `predict` finds one.")
    return with_landmarks(labelled, [name for name, used in is_used.items() if used])
