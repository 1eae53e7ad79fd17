"""Labelled images as the landmark methods need them: in 8 bits, and enough of them."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from wingtrace.api.options.learning import LandmarkLabelOptions
from wingtrace.core.arrays import Floats, Image, is_seen
from wingtrace.core.errors import InputError, listing, warn
from wingtrace.core.landmarks import Labelled
from wingtrace.core.tracks import Tracks
from wingtrace.formats.landmarks.reading import read_labels
from wingtrace.formats.points import as_tracks
from wingtrace.video.pixels import grey, in_eight_bits
from wingtrace.video.reader import open_video

_LEAST_IMAGES = 5  # so that a training can hold one out
_LEAST_LABELS = 3  # of one landmark
_FEW_IMAGES = 30  # under it a training warns


def _label_frames(
    tracks: Tracks, source: Any, name: str, landmarks: Sequence[str]
) -> Iterator[tuple[Image, str, Floats]]:
    """A row for each animal in each labelled frame of one camera."""
    with open_video(source) as video:
        if tracks.frames.max(initial=0) >= len(video):
            cause = (
                f"{name} is labelled in frame {tracks.frames.max()}, but has {len(video)} frames."
            )
            raise InputError(cause, "Give the videos that were labelled, whole and in order.")
        for frame, animals in tracks.table.groupby("frame"):
            image = video.frame(frame, color=True)
            is_grey = image.ndim == 2 or not np.ptp(image, axis=2).any()
            image = grey(image) if is_grey else image
            for _, points in animals.groupby("track"):
                pixels = points.set_index("keypoint")[["x", "y"]].reindex(landmarks)
                yield image, f"{name}, frame {frame}", pixels.to_numpy(np.float64)


def _from_memory(options: LandmarkLabelOptions) -> Labelled:
    """From tracks in the pixels of `videos`."""
    if isinstance(options.labels, Path) or options.images or options.origin:
        raise InputError(
            "a file of labels, `images` and `origin` go only with videos that are paths.",
            "Give paths throughout, or give the labels as `read_tracks` returns them.",
        )
    tracks = as_tracks(options.labels)
    if options.individual:
        numbers = [n for n, name in tracks.individuals.items() if name == options.individual]
        tracks = Tracks(tracks.table[tracks.table["track"].isin(numbers)])
    names = tracks.cameras or ["the video"]
    if not len(tracks) or "z" in tracks.axes or len(names) != len(options.videos):
        raise InputError(
            f"there are {len(tracks)} labels in {len(tracks.axes)}D from {len(names)} cameras, and "
            f"{len(options.videos)} of `videos`.",
            "Give labels in pixels, and a video for each of their cameras, in order.",
        )
    cameras = zip(tracks.per_camera(), options.videos, names, strict=True)
    rows = [row for camera in cameras for row in _label_frames(*camera, tracks.keypoints)]
    images, titles, points = map(list, zip(*rows, strict=True))
    none_hidden = np.zeros((len(rows), len(tracks.keypoints)), bool)
    return Labelled(tuple(tracks.keypoints), images, titles, np.array(points), none_hidden)


def read_labelled_images(options: LandmarkLabelOptions) -> Labelled:
    """The labels with their images, in 8 bits."""
    if isinstance(options.labels, Path) and all(isinstance(v, Path) for v in options.videos):
        labelled = read_labels(
            options.labels,
            videos=options.videos,
            images=options.images,
            origin=options.origin,
            individual=options.individual,
        )
    else:
        labelled = _from_memory(options)
    return replace(labelled, images=list(map(in_eight_bits, labelled.images)))


def fingerprint(image: Image) -> str:
    """A hash by which a model knows the images that it learnt from, whatever they are called."""
    return hashlib.blake2b(np.ascontiguousarray(image).data, digest_size=8).hexdigest()


def hold_out_images(labelled: Labelled, step: int) -> Labelled:
    """Leave out the `step`-th image, and every `step`-th after it."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(labelled.names), 1)}
    return labelled.subset(np.flatnonzero([numbers[name] % step for name in labelled.names]))


def select_landmarks(labelled: Labelled, wanted: Sequence[str]) -> Labelled:
    """Keep these, in this order; one that the labels lack is unlabelled throughout."""
    known = labelled.landmarks
    columns = [known.index(name) if name in known else -1 for name in wanted]
    points = np.pad(labelled.points, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)[:, columns]
    occluded = np.pad(labelled.occluded, [(0, 0), (0, 1)])[:, columns]
    kept = replace(labelled, landmarks=tuple(wanted), points=points, occluded=occluded)
    return kept.subset(np.flatnonzero(is_seen(points).any(axis=1)))


def check_training_labels(labelled: Labelled) -> Labelled:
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
    return select_landmarks(labelled, [name for name, used in is_used.items() if used])
