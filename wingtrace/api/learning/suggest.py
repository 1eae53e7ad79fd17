"""The work of `wingtrace landmarks suggest`."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from wingtrace.api.footage import Cameras, OpenCameras, require_stereo
from wingtrace.api.landmarks.model import Model, read_model
from wingtrace.core.arrays import Floats, Image, Ints, scattered
from wingtrace.core.errors import InputError, warn
from wingtrace.core.files import write_together
from wingtrace.core.landmarks import Peaks
from wingtrace.formats.landmarks.deeplabcut import collected_data
from wingtrace.formats.landmarks.suggestions import GUESSES, LIST
from wingtrace.formats.text.writing import header_text
from wingtrace.pose3d.landmarks.consistency import disagreement_px
from wingtrace.pose3d.landmarks.selection import (
    Looks,
    doubtful_frames,
    looks_of,
    thumbnail,
    varied_frames,
)
from wingtrace.render.drawing import png_bytes
from wingtrace.video.pixels import in_eight_bits
from wingtrace.video.reader import Video

_LEAST_LOOKED_AT, _LOOKED_AT_PER_FRAME = 1000, 8
_SEEK_FRAMES = 30  # further apart than this, seeking is cheaper than decoding what lies between


@dataclass(frozen=True)
class SuggestJob:
    cameras: Cameras
    count: int
    folder: Path
    model: Path | None = None
    seed: int = 0


@dataclass(frozen=True, eq=False)
class _Sample:
    """Some frames of one video, as they look, and as the model finds them."""

    video: Video
    indices: Ints
    looks: Looks
    peaks: Peaks | None


@dataclass(frozen=True)
class _Suggestion:
    camera: int
    row: int  # of that camera's sample
    reason: str
    doubt: float | None


def _frames_at(video: Video, indices: Ints, color: bool) -> Iterator[Image]:
    if np.ptp(indices) > _SEEK_FRAMES * len(indices):
        return (video.frame(index, color) for index in indices)
    wanted, stream = set(indices.tolist()), video.frames(indices[0], indices[-1] + 1, color)
    return (image for index, image in enumerate(stream, indices[0]) if index in wanted)


def _indices_to_look_at(job: SuggestJob, opened: OpenCameras) -> list[Ints]:
    rng = np.random.default_rng(job.seed)
    most = max(_LEAST_LOOKED_AT, _LOOKED_AT_PER_FRAME * job.count)
    if not opened.rig:
        each = max(most // len(opened.videos), 100)
        return [scattered(rng, np.arange(len(video)), each) for video in opened.videos]
    clocks = [v.ticks - offset for v, offset in zip(opened.videos, opened.offsets, strict=True)]
    shared = clocks[0]
    for clock in clocks[1:]:
        shared = np.intersect1d(shared, clock)
    if not len(shared):
        raise InputError("the videos have no moment in common.", "Check --offsets.")
    moments = scattered(rng, shared, most)
    return [np.searchsorted(clock, moments) for clock in clocks]


def _sampled(video: Video, indices: Ints, model: Model | None) -> _Sample:
    thumbnails = []

    def images() -> Iterator[Image]:
        for image in _frames_at(video, indices, bool(model and model.facts.in_colour)):
            thumbnails.append(thumbnail(in_eight_bits(image)))
            yield image

    peaks = Peaks.joined(list(model.find(images()))) if model else None
    if not model:
        for _ in images():
            pass
    return _Sample(video, indices[: len(thumbnails)], looks_of(thumbnails), peaks)


def _unsureness(sample: _Sample) -> Floats:
    assert sample.peaks is not None
    unsure: Floats = (1 - sample.peaks.confidence[..., 0]).mean(axis=1)
    return unsure


def _among_videos(job: SuggestJob, samples: Sequence[_Sample]) -> list[_Suggestion]:
    """The videos' frames compete with each other."""
    owners = [
        (camera, row) for camera, own in enumerate(samples) for row in range(len(own.indices))
    ]
    apart = np.eye(len(samples))[[camera for camera, _ in owners]]
    features = np.hstack([np.concatenate([own.looks.features for own in samples]), apart])
    looks = Looks(features, np.concatenate([own.looks.has_animal for own in samples]))
    if not job.model:
        varied = (owners[i] for i in varied_frames(looks, job.count, job.seed).tolist())
        return [_Suggestion(camera, row, "varied", None) for camera, row in varied]
    doubt = np.concatenate(list(map(_unsureness, samples)))
    chosen: list[int] = doubtful_frames(looks, doubt, job.count, job.seed).tolist()
    return [_Suggestion(*owners[i], "unsure", float(doubt[i])) for i in chosen]


def _among_moments(
    job: SuggestJob, samples: Sequence[_Sample], opened: OpenCameras, model: Model | None
) -> list[_Suggestion]:
    """Each moment that is chosen is taken from every camera."""
    assert opened.rig is not None
    cameras = range(len(samples))
    features = np.hstack([own.looks.features for own in samples])
    looks = Looks(features, np.any([own.looks.has_animal for own in samples], axis=0))
    if not model:
        chosen = varied_frames(looks, job.count, job.seed)
        return [_Suggestion(camera, int(i), "varied", None) for camera in cameras for i in chosen]
    unsure = np.max(list(map(_unsureness, samples)), axis=0)
    noise = disagreement_px(opened.rig, [own.peaks for own in samples if own.peaks], 0.1)
    apart = np.minimum(np.nan_to_num(noise) / model.near_px, 1.0).mean(axis=1)
    return [
        _Suggestion(
            camera,
            int(i),
            "unsure" if unsure[i] > apart[i] else "cameras disagree",
            float(unsure[i] + apart[i]),
        )
        for chosen in [doubtful_frames(looks, unsure + apart, job.count, job.seed)]
        for camera in cameras
        for i in chosen
    ]


def _folder_names(videos: Sequence[Video]) -> list[str]:
    """DeepLabCut calls each folder after its video; where two would clash, more is added."""
    stems = [video.path.absolute().stem for video in videos]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{v.path.absolute().parent.name}_{s}" for v, s in zip(videos, stems, strict=True)]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{stem}_{number}" for number, stem in enumerate(stems, 1)]
    return [re.sub(r'[<>:"\\|?*]', "_", stem) for stem in stems]


def _files(
    folder: Path, name: str, sample: _Sample, own: Sequence[_Suggestion], model: Model | None
) -> tuple[dict[Path, str | bytes], list[list[str]]]:
    """One video's images and the model's guesses for them, and its rows of the list."""
    rows, video = [suggestion.row for suggestion in own], sample.video
    digits, indices = max(len(str(len(video) - 1)), 3), sample.indices[rows]
    paths = [PurePosixPath("labeled-data", name, f"img{index:0{digits}}.png") for index in indices]
    images = _frames_at(video, indices, color=True)
    files: dict[Path, str | bytes] = {
        folder / path: png_bytes(in_eight_bits(image))
        for path, image in zip(paths, images, strict=True)
    }
    if model and sample.peaks:
        best, confidence = sample.peaks.best[rows].round(2), sample.peaks.confidence[rows, :, 0]
        guesses = collected_data(
            model.facts.landmarks, paths, best, "wingtrace", confidence.round(4)
        )
        files[folder / paths[0].with_name(GUESSES)] = guesses
    listed = [
        [
            str(video.path),
            str(index),
            str(path),
            s.reason,
            "" if s.doubt is None else f"{s.doubt:.4f}",
        ]
        for index, path, s in zip(indices, paths, own, strict=True)
    ]
    return files, listed


def _refuse_changing(files: dict[Path, str | bytes]) -> None:
    """An image that is already there may have been labelled."""
    for path, content in files.items():
        if path.suffix == ".png" and path.exists() and path.read_bytes() != content:
            raise InputError(
                "another image has this name, and may be labelled.", "Name another folder.", path
            )


def suggest_files(
    job: SuggestJob, progress: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    """Write the frames to label, laid out as in a DeepLabCut project. Returns a summary."""
    if job.count < 1 or job.seed < 0:
        raise InputError(f"--count is {job.count}, --seed {job.seed}.", "Give at least 1 and 0.")
    if job.folder.is_file():
        raise InputError("this is a file.", "Name a folder for the frames.", job.folder)
    model = read_model(job.model) if job.model else None
    files, listed, samples = dict[Path, str | bytes](), list[list[str]](), []
    with ExitStack() as stack:
        opened = job.cameras.open(stack)
        require_stereo(opened.rig)
        for video, indices in zip(opened.videos, _indices_to_look_at(job, opened), strict=True):
            progress(f"Looking at {len(indices)} frames of {video.path.name}")
            samples.append(_sampled(video, indices, model))
        chosen = (
            _among_moments(job, samples, opened, model)
            if opened.rig
            else _among_videos(job, samples)
        )
        progress("Writing")
        for camera, name in enumerate(_folder_names(opened.videos)):
            if own := [suggestion for suggestion in chosen if suggestion.camera == camera]:
                images, rows = _files(job.folder, name, samples[camera], own, model)
                files, listed = files | images, listed + rows
    if (found := len(chosen) // (len(samples) if opened.rig else 1)) < job.count:
        warn(f"there are only {found} frames to choose from, not {job.count}.")
    for message in (message for video in opened.videos for message in video.warnings):
        warn(message)
    header = ["video", "frame", "image", "reason", "doubt"]
    _refuse_changing(files)
    write_together(files | {job.folder / LIST: header_text([header, *listed])})
    return {
        "images": len(listed),
        "looked_at": sum(len(sample.indices) for sample in samples),
        "frames": [{"video": row[0], "frame": int(row[1]), "reason": row[3]} for row in listed],
        "written": [str(job.folder / name) for name in ("labeled-data", LIST)],
    }
