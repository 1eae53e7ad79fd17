"""`suggest_frames`: the frames that are most worth labelling."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from wingtrace.api.footage import OpenCameras, open_cameras, require_stereo
from wingtrace.api.learning.base import load_model
from wingtrace.api.learning.landmark_tracks import LandmarkDetector
from wingtrace.api.options.kinds import PathLike
from wingtrace.api.options.learning import SuggestOptions
from wingtrace.api.result import Result, Summary, command
from wingtrace.calib.rig import Rig
from wingtrace.core.arrays import Floats, Image, Ints, sample_stratified
from wingtrace.core.errors import InputError, warn
from wingtrace.core.files import require_folder
from wingtrace.core.landmarks import Peaks
from wingtrace.formats.landmarks.deeplabcut import format_collected_data
from wingtrace.formats.landmarks.suggestions import GUESSES, LIST
from wingtrace.formats.text.files import format_csv
from wingtrace.pose3d.landmarks.consistency import measure_disagreement_px
from wingtrace.pose3d.landmarks.selection import (
    FrameFeatures,
    describe_frames,
    make_thumbnail,
    select_uncertain_frames,
    select_varied_frames,
)
from wingtrace.render.drawing import encode_png
from wingtrace.video.pixels import to_uint8
from wingtrace.video.reader import IN_MEMORY, Video

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More candidates give a better choice, and take longer.
_LEAST_CANDIDATES = 1000  # frames
_CANDIDATES_PER_CHOICE = 8  # frames looked at for each that is suggested
_LEAST_CONFIDENCE = 0.1  # of a peak that counts in the cameras' disagreement
_PLOTTED = 12  # images
_COLUMNS = ["video", "frame", "image", "reason", "doubt"]  # of the list that is saved
_SEEK_FRAMES = 30  # further apart than this, seeking is cheaper than decoding what lies between


@dataclass(frozen=True, eq=False)
class _Sample:
    """The candidate frames of one video: their appearance, and the model's peaks in them."""

    video: Video
    indices: Ints
    looks: FrameFeatures
    peaks: Peaks | None


@dataclass(frozen=True)
class _Suggestion:
    camera: int
    row: int  # of that camera's sample
    reason: str
    uncertainty: float = np.nan


def _read_frames(video: Video, indices: Ints, color: bool) -> Iterator[Image]:
    if np.ptp(indices) > _SEEK_FRAMES * len(indices):
        return (video.frame(index, color) for index in indices)
    wanted, stream = set(indices.tolist()), video.frames(indices[0], indices[-1] + 1, color)
    return (image for index, image in enumerate(stream, indices[0]) if index in wanted)


def _pick_candidates(options: SuggestOptions, opened: OpenCameras) -> list[Ints]:
    rng = np.random.default_rng(options.seed)
    most = max(_LEAST_CANDIDATES, _CANDIDATES_PER_CHOICE * options.count)
    if not opened.rig:
        each = max(most // len(opened.videos), 100)
        return [sample_stratified(rng, np.arange(len(video)), each) for video in opened.videos]
    clocks = [v.ticks - offset for v, offset in zip(opened.videos, opened.offsets, strict=True)]
    shared = clocks[0]
    for clock in clocks[1:]:
        shared = np.intersect1d(shared, clock)
    if not len(shared):
        raise InputError("the videos have no moment in common.", "Check `offsets`.")
    moments = sample_stratified(rng, shared, most)
    return [np.searchsorted(clock, moments) for clock in clocks]


def _read_sample(video: Video, indices: Ints, model: LandmarkDetector | None) -> _Sample:
    thumbnails = []

    def images() -> Iterator[Image]:
        for image in _read_frames(video, indices, bool(model and model.in_colour)):
            thumbnails.append(make_thumbnail(to_uint8(image)))
            yield image

    peaks = Peaks.joined(list(model.find(images()))) if model else None
    if not model:
        deque(images(), maxlen=0)  # only for the thumbnails
    return _Sample(video, indices[: len(thumbnails)], describe_frames(thumbnails), peaks)


def _uncertainty(sample: _Sample) -> Floats:
    assert sample.peaks is not None
    unsure: Floats = (1 - sample.peaks.confidence[..., 0]).mean(axis=1)
    return unsure


def _choose_frames(options: SuggestOptions, samples: Sequence[_Sample]) -> list[_Suggestion]:
    """Without a rig, the frames of all videos compete with each other."""
    owners = [(camera, row) for camera, s in enumerate(samples) for row in range(len(s.indices))]
    one_hot = np.eye(len(samples))[[camera for camera, _ in owners]]
    features = np.hstack([np.concatenate([s.looks.features for s in samples]), one_hot])
    looks = FrameFeatures(features, np.concatenate([s.looks.has_animal for s in samples]))
    if not options.model:
        varied: list[int] = select_varied_frames(looks, options.count, options.seed).tolist()
        return [_Suggestion(*owners[i], "varied") for i in varied]
    unsure = np.concatenate(list(map(_uncertainty, samples)))
    chosen: list[int] = select_uncertain_frames(looks, unsure, options.count, options.seed).tolist()
    return [_Suggestion(*owners[i], "unsure", float(unsure[i])) for i in chosen]


def _choose_moments(
    options: SuggestOptions, samples: Sequence[_Sample], rig: Rig, model: LandmarkDetector | None
) -> list[_Suggestion]:
    """With a rig, each moment that is chosen is taken from every camera."""
    cameras = range(len(samples))
    features = np.hstack([sample.looks.features for sample in samples])
    looks = FrameFeatures(features, np.any([sample.looks.has_animal for sample in samples], axis=0))
    if not model:
        chosen: list[int] = select_varied_frames(looks, options.count, options.seed).tolist()
        return [_Suggestion(camera, i, "varied") for camera in cameras for i in chosen]
    unsure = np.max(list(map(_uncertainty, samples)), axis=0)
    noise = measure_disagreement_px(rig, [s.peaks for s in samples if s.peaks], _LEAST_CONFIDENCE)
    apart = np.minimum(np.nan_to_num(noise) / model.near_px, 1.0).mean(axis=1)
    reasons, total = np.where(unsure > apart, "unsure", "cameras disagree"), unsure + apart
    chosen = select_uncertain_frames(looks, total, options.count, options.seed).tolist()
    return [_Suggestion(c, i, str(reasons[i]), float(total[i])) for c in cameras for i in chosen]


def _folder_names(videos: Sequence[Video]) -> list[str]:
    """DeepLabCut calls each folder after its video; where two would clash, more is added."""
    stems = [
        f"cam{n}" if v.path == IN_MEMORY else v.path.absolute().stem
        for n, v in enumerate(videos, 1)
    ]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{v.path.absolute().parent.name}_{s}" for v, s in zip(videos, stems, strict=True)]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{stem}_{number}" for number, stem in enumerate(stems, 1)]
    return [re.sub(r'[<>:"\\|?*]', "_", stem) for stem in stems]


class Suggestions(Result):
    """Frames to label, from `suggest_frames`.

    Attributes:
        table: A DataFrame with a row for each image: its video and frame, the file that `save`
            gives it, the reason for choosing it, and with a model how unsure that is (doubt).
    """

    def __init__(self, looked_at: int) -> None:
        self._looked_at = looked_at
        self._rows: list[tuple[str, int, str, str, float]] = []
        self._files: dict[str, str | bytes] = {}  # by their paths inside the folder

    def _add(
        self, name: str, sample: _Sample, chosen: Sequence[_Suggestion], landmarks: Sequence[str]
    ) -> None:
        """Add one video's images, and the model's guesses for them."""
        rows, video = [suggestion.row for suggestion in chosen], sample.video
        digits, indices = max(len(str(len(video) - 1)), 3), sample.indices[rows]
        paths = [PurePosixPath("labeled-data", name, f"img{i:0{digits}}.png") for i in indices]
        images = _read_frames(video, indices, color=True)
        for index, path, image, why in zip(indices, paths, images, chosen, strict=True):
            self._files[str(path)] = encode_png(to_uint8(image))
            self._rows.append((str(video.path), int(index), str(path), why.reason, why.uncertainty))
        if peaks := sample.peaks:
            best, confidence = peaks.best[rows].round(2), peaks.confidence[rows, :, 0].round(4)
            guesses = format_collected_data(landmarks, paths, best, "wingtrace", confidence)
            self._files[str(paths[0].with_name(GUESSES))] = guesses

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows, columns=_COLUMNS)

    def _summarize(self) -> Summary:
        frames = self.table[["video", "frame", "reason"]].to_dict("records")
        return {"images": len(frames), "looked_at": self._looked_at, "frames": frames}

    @staticmethod
    def _describe(summary: Summary) -> Iterator[str]:
        yield f"{summary['images']} images to label, out of {summary['looked_at']} frames looked at"

    def plot(self) -> "Figure":
        """Draw the first dozen images."""
        from wingtrace.render.plots import plot_images

        images = [(name, png) for name, png in self._files.items() if isinstance(png, bytes)]
        return plot_images(dict(images[:_PLOTTED]))

    def save(self, path: PathLike) -> list[Path]:
        """Write the images and their list, and return the images' folder and the list.

        Args:
            path: The folder, which is laid out as a DeepLabCut project.
        """
        require_folder(folder := Path(path), "the frames")
        files = {folder / name: content for name, content in self._files.items()}
        for file, content in files.items():
            if file.suffix == ".png" and file.exists() and file.read_bytes() != content:
                cause = "another image has this name, and may be labelled."
                raise InputError(cause, "Name another folder.", file)
        rows = [[*map(str, row[:4]), f"{row[4]:.4f}".replace("nan", "")] for row in self._rows]
        self._write(files | {folder / LIST: format_csv([_COLUMNS, *rows])})
        self.written = [folder / "labeled-data", folder / LIST]
        return list(self.written)


@command(SuggestOptions)
def suggest_frames(options: SuggestOptions) -> Suggestions:
    """Pick the frames that are most worth labelling: varied ones, or where a model is unsure.

    frames = wingtrace.suggest_frames(["cam1.mp4", "cam2.mp4"], count=50)
    frames.save("to-label")
    """
    require_folder(options.output, "the frames")
    model = load_model(options.model, "landmarks")._detector if options.model else None
    with ExitStack() as stack:
        opened = open_cameras(stack, options.videos, options.filming())
        require_stereo(rig := opened.rig)
        samples = []
        for video, indices in zip(opened.videos, _pick_candidates(options, opened), strict=True):
            options.progress(f"Looking at {len(indices)} frames of {video.path.name}")
            samples.append(_read_sample(video, indices, model))
        if rig:
            chosen = _choose_moments(options, samples, rig, model)
        else:
            chosen = _choose_frames(options, samples)
        options.progress("Reading the chosen frames")
        result = Suggestions(sum(len(sample.indices) for sample in samples))
        for camera, name in enumerate(_folder_names(opened.videos)):
            if of_camera := [suggestion for suggestion in chosen if suggestion.camera == camera]:
                result._add(name, samples[camera], of_camera, model.landmarks if model else ())
    if (found := len(chosen) // (len(samples) if rig else 1)) < options.count:
        warn(f"there are only {found} frames to choose from, not {options.count}.")
    for message in (message for video in opened.videos for message in video.warnings):
        warn(message)
    return result
