"""The options of `landmarks`, `behavior`, `onsets` and `clips`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from wingtrace.api.options import base
from wingtrace.api.options.base import FPS, REQUIRED, RIG, SEED, Filming, Options, option, output
from wingtrace.api.options.kinds import (
    CameraNames,
    Choice,
    Files,
    LabelInputs,
    Names,
    Numbers,
    OptionalChoice,
    OptionalFile,
    OptionalRig,
    Parsed,
    TracksInput,
    Videos,
    WholeNumbers,
    file_or,
    files_or,
)
from wingtrace.core.choices import (
    BoutMethod,
    ClipMethod,
    Initialisation,
    LandmarkMethod,
    Loss,
    OnsetMethod,
    Origin,
    TuningGoal,
)
from wingtrace.core.units import Unit

if TYPE_CHECKING:
    from collections.abc import Sequence

    import numpy as np
    import pandas as pd

    import wingtrace as wt
    from wingtrace.api.options.kinds import PathLike

_RECORDING = "tracks, a video or a path", "Tracks", "DataFrame", "Result", "Video", "ndarray"
ModelInput = Annotated[
    Parsed["wt.Result | PathLike | None", Any], file_or("a model, or its folder", "TrainedModel")
]
RecordingInput = Annotated[
    Parsed["wt.Result | wt.Tracks | pd.DataFrame | wt.Video | np.ndarray | PathLike", Any],
    file_or(*_RECORDING),
]
RecordingInputs = Annotated[
    Parsed[
        "wt.Result | wt.Tracks | pd.DataFrame | wt.Video | np.ndarray | PathLike | Sequence[Any] "
        "| None",
        list[Any],
    ],
    files_or(*_RECORDING),
]
FeatureInputs = Annotated[
    Parsed["pd.DataFrame | np.ndarray | PathLike | Sequence[Any] | None", list[Any]],
    files_or("a DataFrame, an array, or a path", "DataFrame", "ndarray"),
]
_CLIPS = "a folder, or a dict of videos by class", "dict"
ClipsInput = Annotated[Parsed["dict[str, Any] | PathLike", Any], file_or(*_CLIPS)]
ClipsInputs = Annotated[Parsed["dict[str, Any] | PathLike", list[Any]], files_or(*_CLIPS)]

_VIDEO_OBJECTS = "A video is a path, a `Video`, or an array (frames, height, width)."
_RECORDING_OBJECTS = (
    "A recording may also be a result with tracks, `Tracks`, a DataFrame, a `Video`, or an array: "
    "(frames, features) or (frames, height, width)."
)
_CLIP_OBJECTS = f"Or a dict of each class's videos. {_VIDEO_OBJECTS}"
_LABELS = "In any known format; one for each recording, in order."
_LABEL_OBJECTS = "Or DataFrames with the columns behavior, start, stop (in frames) and maybe track."
_TOLERANCE = "How many frames from its label a start may lie."

_ROTATE: Any = Filming.fields["rotate"]
_PICTURE_SIZE = option(
    "The pixels that frames are shrunk to. Default: 160, or 64 for a crop.",
    default=None,
    metavar="PX",
)
_THRESHOLD = option(
    "The score that a start needs. Default: each behaviour's best, on held-out frames.",
    default=None,
    metavar="SCORE",
    gt=0,
    lt=1,
)
_MODEL = option(
    "The folder that train wrote.",
    python="Leave it out when calling this as a method of a model.",
    kw_only=False,
    argument="MODEL",
)


def _model_folder(default: str) -> Any:
    return output("The folder for the model.", default, "MODEL")


class ModelOptions(Options):
    """The base of the options of a model's methods."""

    model: ModelInput = _MODEL


class EvaluationOptions(Options):
    """The base of the options that score either a trained model or a method."""

    model: ModelInput = option(
        "A model to score, or its folder. Without one, the method is cross-validated.",
        default=None,
        only="python",
    )
    output: OptionalFile = output("The folder for report.html.", "evaluation", "DIR")

    def _is_model(self, paths: list[Path]) -> bool:
        """Whether the first of the command's arguments is a model."""
        from wingtrace.formats.models import FACTS  # which imports numpy

        return (paths[0] / FACTS).is_file()

    def as_call(self, function: str) -> tuple[str, dict[str, Any]]:
        """The command line gives the model as the first of its arguments."""
        function, keywords = super().as_call(function)
        name = next(iter(self.fields))
        if (paths := keywords[name]) and self._is_model(paths):
            keywords |= {"model": paths[0], name: paths[1:]}
        return function, keywords


class CameraOptions(Options):
    """The videos in which landmarks are sought, and their cameras."""

    videos: Videos = option(
        "Files, or folders of images.", python=_VIDEO_OBJECTS, kw_only=False, argument="VIDEO..."
    )
    rig: OptionalRig = RIG
    unit: OptionalChoice[Unit] = base.UNIT
    offsets: Numbers = base.OFFSETS
    rotate: WholeNumbers = _ROTATE
    cameras: CameraNames = base.CAMERAS
    origin: OptionalChoice[Origin] = base.ORIGIN
    profile: Files = base.PROFILE

    def filming(self) -> Filming:
        return Filming(**{name: v for name, v in vars(self).items() if name in Filming.fields})


class SuggestOptions(CameraOptions):
    """Pick the frames that are most worth labelling."""

    count: int = option("Frames in all; with `rig`, moments from every camera.", default=100, ge=1)
    model: ModelInput = option(
        "Pick where this model is unsure, or the cameras disagree.", default=None, metavar="DIR"
    )
    seed: int = SEED
    output: OptionalFile = output("The folder for the images.", "to-label", "DIR")


class LandmarkLabelOptions(Options):
    """Labelled images, and where to find them."""

    labels: TracksInput = option(
        "From DeepLabCut (a file or a project), SLEAP, COCO or DLTdv.",
        python="Or `Tracks` or a DataFrame in the pixels of `videos`.",
        kw_only=False,
        argument="LABELS",
    )
    videos: Videos = option(
        "The video of clicks or of a SLEAP file; one for each camera.",
        python=_VIDEO_OBJECTS,
        default=None,
        flag="video",
    )
    images: OptionalFile = option(
        "Where the images are, if they have moved.", default=None, metavar="DIR"
    )
    individual: str | None = option("Use only this animal's labels.", default=None)
    origin: OptionalChoice[Origin] = base.ORIGIN


class TrainLandmarksOptions(LandmarkLabelOptions):
    """Learn landmarks from labelled frames. Ctrl-C stops; the same command then goes on."""

    method: Choice[LandmarkMethod] = option("parts and mixture need no torch.", default="heatmap")
    minutes: float = option("How long training may take.", default=10.0, gt=0)
    steps: int | None = option(
        "Train a network for so many steps instead, which is repeatable.", default=None, gt=0
    )
    hold_out: int | None = option("Keep every Nth image out, for evaluate.", default=None, ge=2)
    restart: bool = option("Start afresh, though an earlier run is unfinished.", default=False)
    seed: int = SEED
    mirror: bool | None = option(
        "heatmap: also learn from mirror images. Default: if they look like the labels.",
        default=None,
    )
    weights: OptionalFile = option(
        "To start from. heatmap: timm's EfficientNet-Lite0; vgg: torchvision's VGG-16.",
        default=None,
    )
    depth: int | None = option("vgg: convolutions kept: 2, 4, 7 (default), 10 or 13.", default=None)
    freeze: bool | None = option(
        "vgg: train the linear layer alone, or all. Default: freeze `weights`.",
        default=None,
        flag="freeze/finetune",
    )
    init: OptionalChoice[Initialisation] = option(
        "vgg: how to start without `weights`. Default: xavier.", default=None
    )
    augment: Names = option("vgg: of translate (default), rotate and scale; or none.", default=None)
    batch: int | None = option("vgg: images in a step. Default: 8.", default=None, gt=0)
    input_size: int | None = option(
        "vgg: the side of its input, in pixels. Default: 224; 64 on a CPU.",
        default=None,
        metavar="PX",
        gt=0,
    )
    output: OptionalFile = _model_folder("model")


class PredictLandmarksOptions(ModelOptions, CameraOptions):
    """Find the landmarks in every frame: in 3D with a rig, else in each video's pixels."""

    fps: float | None = FPS
    min_confidence: float | None = option(
        "Leave out less likely points. Default: 0.1 in 3D, else 0.",
        default=None,
        metavar="P",
        ge=0,
        le=1,
    )
    smooth: bool = option("Fit smooth paths in 3D, which also bridges gaps.", default=False)
    output: OptionalFile = output("The tracks: .csv or .parquet.", "tracks.csv")
    views: OptionalFile = option(
        "Also write the pixels behind the 3D points.", default=None, writes=True
    )


class EvaluateLandmarksOptions(ModelOptions, LandmarkLabelOptions):
    """Measure a model's errors against labels, and show its worst images."""

    within: float | None = option(
        "PCK's distance, in pixels. Default: 5% of the animal.", default=None, metavar="PX", gt=0
    )
    all_images: bool = option(
        "Also score the images that the model learnt from.", default=False, flag="all"
    )
    output: OptionalFile = output("The report's folder. Default: MODEL/evaluation.", None, "DIR")

    def default_output(self) -> Path:
        return Path(self.model, "evaluation")


class RecordingOptions(Options):
    """What goes with the tracks of a recording, for models of behaviour and of onsets."""

    fps: float | None = FPS
    features: FeatureInputs = option(
        "More per-frame features, a table or .npy; one for each recording.",
        python="Or DataFrames with a frame column, or arrays (frames, features).",
        default=None,
    )
    videos: Videos = option(
        "Each camera of each recording, in order.",
        python=_VIDEO_OBJECTS,
        default=None,
        flag="video",
    )
    rig: OptionalRig = RIG


class LabelOptions(RecordingOptions):
    """Recordings with their labelled bouts, and the features to learn from."""

    tracks: RecordingInputs = option(
        "Files of tracks or folders of `track`; or videos, or .npy features.",
        python=_RECORDING_OBJECTS,
        kw_only=False,
        argument="TRACKS...",
    )
    labels: LabelInputs = option(_LABELS, python=_LABEL_OBJECTS, kw_only=False)
    behaviors: Names = option("Those to use. Default: all that the labels have.", default=None)
    unscored: Names = option("Labels that mark frames as not scored.", default=None)
    observation: str | None = option(
        "Which one, of a BORIS file with several.", default=None, metavar="ID"
    )
    channel: str | None = option("One stream of a Caltech or Bento file.", default=None)
    keypoints: Names = option("Those to use. Default: all of the first recording.", default=None)
    video_features: Names = option(
        "Any of hog-hof (the default with a video), harris and cuboids.", default=None
    )
    follow: int = option(
        "Look at a square of so many pixels around each animal.", default=0, metavar="PX"
    )
    picture_size: int | None = _PICTURE_SIZE
    video_only: bool = option("Use the tracks only to follow the animals.", default=False)
    seed: int = SEED


class ComparisonOptions(EvaluationOptions, LabelOptions):
    """Labels, and what they are compared with: a model, a method, or other labels."""

    tracks: RecordingInputs = option(
        "The recordings. Without a model, cross-validate by recording.",
        python=_RECORDING_OBJECTS,
        default=None,
        kw_only=False,
        argument="[MODEL] [TRACKS]...",
    )
    labels: LabelInputs = option(
        _LABELS, python=_LABEL_OBJECTS, default=None, command_default=REQUIRED, kw_only=False
    )
    against: LabelInputs = option(
        "Another rater's labels, or predicted ones; one for each of `labels`.", default=None
    )
    folds: int = option("The folds of the cross-validation.", default=5)


class PredictionOptions(ModelOptions, RecordingOptions):
    """A model of behaviour or of onsets, and one recording."""

    model: ModelInput = _MODEL
    tracks: RecordingInput = option(
        "One recording, of the kind that the model learnt from.",
        python=_RECORDING_OBJECTS,
        kw_only=False,
        argument="TRACKS",
    )
    scores: OptionalFile = option("Also write every frame's scores.", default=None, writes=True)


class BoutMethodOptions(Options):
    """How a detector of bouts is trained."""

    method: Choice[BoutMethod] = option("How frames are classified.", default="trees")
    post: Names = option(
        "Any rounds of context, then hmm or box; or none. Default: the method's own.", default=None
    )
    windows: Numbers = option(
        "The features' windows, in seconds. Default: from the bouts' lengths.",
        default=None,
        metavar="S,S,...",
    )
    aim: Choice[TuningGoal] = option(
        "Tune for the F1 of frames and bouts (both), of frames, or for recall.", default="both"
    )


class TrainBehaviorOptions(BoutMethodOptions, LabelOptions):
    """Learn to detect behaviours from tracks and their labelled bouts."""

    output: OptionalFile = _model_folder("behavior-model")


class PredictBehaviorOptions(PredictionOptions):
    """Detect bouts in a recording."""

    output: OptionalFile = output("The bouts: .csv or .parquet.", "bouts.csv")
    boris: OptionalFile = option(
        "Also write the bouts as BORIS's events.", default=None, writes=True
    )


class EvaluateBehaviorOptions(ComparisonOptions, BoutMethodOptions):
    """Score a model, a method by cross-validation, or one rater against another."""

    overlap: float = option(
        "The share of their union that two bouts must have in common to match.",
        default=0.5,
        metavar="SHARE",
        ge=0,
        lt=1,
    )


class OnsetMethodOptions(Options):
    """How a detector of onsets is trained."""

    method: Choice[OnsetMethod] = option("How frames are scored.", default="blend")
    loss: OptionalChoice[Loss] = option(
        "What a network minimises. Default: wasserstein for an LSTM, else entropy.", default=None
    )
    hidden: int | None = option(
        "Units in a layer. Default: 256 for an LSTM, else 48.", default=None
    )
    steps: int | None = option(
        "The steps of each network's training. Default: by the labels.", default=None
    )
    threshold: float | None = _THRESHOLD


class TrainOnsetsOptions(OnsetMethodOptions, LabelOptions):
    """Learn to find starts from labelled frames, or from the starts of labelled bouts."""

    tolerance: int = option(_TOLERANCE, default=10, metavar="FRAMES")
    output: OptionalFile = _model_folder("onsets-model")


class PredictOnsetsOptions(PredictionOptions):
    """Find the starts in a recording."""

    threshold: float | None = _THRESHOLD
    output: OptionalFile = output("The starts: .csv or .parquet.", "onsets.csv")


class EvaluateOnsetsOptions(ComparisonOptions, OnsetMethodOptions):
    """Score a model, a method by cross-validation, or one list of starts against another."""

    tolerance: int | None = option(
        f"{_TOLERANCE} Default: the model's, or 10.", default=None, metavar="FRAMES"
    )


class ClipOptions(Options):
    """Whose the clips are, and how a classifier of them is trained."""

    method: Choice[ClipMethod] = option("How clips are described and compared.", default="combined")
    subject: str | None = option(
        "The part of a clip's name that tells its animal, as '^[^_]+'.",
        default=None,
        metavar="PATTERN",
    )
    subjects: OptionalFile = option("Or a table with the columns clip and subject.", default=None)
    still: str | None = option(
        "The class that is told by its small area of motion; or none. Default: if one stands out.",
        default=None,
        metavar="CLASS",
    )
    follow: int | None = option(
        "The side of a square around the animal, in pixels; or 0. Default: if it is small.",
        default=None,
        metavar="PX",
    )
    picture_size: int | None = _PICTURE_SIZE
    seed: int = SEED


class TrainClipsOptions(ClipOptions):
    """Learn the classes of clips from folders of examples."""

    clips: ClipsInput = option(
        "Holds a folder of clips for each class.",
        python=_CLIP_OBJECTS,
        kw_only=False,
        argument="DIR",
    )
    output: OptionalFile = _model_folder("clips-model")


class PredictClipsOptions(ModelOptions):
    """Name the behaviour in each clip."""

    model: ModelInput = _MODEL
    videos: Videos = option(
        "Clips, or folders of them.", python=_VIDEO_OBJECTS, kw_only=False, argument="VIDEO..."
    )
    output: OptionalFile = output("Their classes: .csv or .parquet.", "clips.csv")


class EvaluateClipsOptions(EvaluationOptions, ClipOptions):
    """Score a method by cross-validation, or a model."""

    clips: ClipsInputs = option(
        "Holds a folder of clips for each class. Without a model, cross-validate.",
        python=_CLIP_OBJECTS,
        kw_only=False,
        argument="[MODEL] DIR",
    )
    folds: int | None = option(
        "The folds of the cross-validation. Default: one for each subject, or else 5.",
        default=None,
        ge=2,
    )

    def _is_model(self, paths: list[Path]) -> bool:
        return len(paths) > 1
