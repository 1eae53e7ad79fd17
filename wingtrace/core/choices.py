"""The choices and defaults of options. `--help` imports them, so nothing heavy belongs here."""

import re
from enum import StrEnum
from typing import TypeVar

from wingtrace.core.errors import InputError, listing

MAX_GAP_FRAMES = 20  # frames for which an animal may be unseen, by default: a wingbeat or two
BUILT_IN_BODIES = ("bat", "bird")
LONE_VIEW_DEG = 40.0  # a camera's angle of view where no rig tells it: that of a normal lens


class Origin(StrEnum):
    """Where a file puts the first pixel."""

    TOP_LEFT = "top-left"  # DLTdv 8: at (1, 1)
    BOTTOM_LEFT = "bottom-left"  # DLTdv 5-7: at (1, 1), with y up
    ARGUS = "argus"  # y up, x from 0
    OPENCV = "opencv"  # top left, at (0, 0)

    @property
    def counts_upward(self) -> bool:
        return self in (Origin.BOTTOM_LEFT, Origin.ARGUS)


class TriangulationMethod(StrEnum):
    ROBUST = "robust"
    LINEAR = "linear"
    DLTDV = "dltdv"


class PoseMethod(StrEnum):
    REFINE = "refine"
    MRF = "mrf"
    BASELINE = "baseline"


class BeatMethod(StrEnum):
    PATCHES = "patches"
    SHAPES = "shapes"
    KEYPOINTS = "keypoints"


class LandmarkMethod(StrEnum):
    HEATMAP = "heatmap"
    VGG = "vgg"
    PARTS = "parts"
    MIXTURE = "mixture"


class Initialisation(StrEnum):
    XAVIER = "xavier"
    GAUSSIAN = "gaussian"


class BoutMethod(StrEnum):
    TREES = "trees"
    FRAME_SVM = "frame-svm"
    WINDOW_SVM = "window-svm"
    STRUCTURED_SVM = "structured-svm"
    SEMI_STRUCTURED_SVM = "semi-structured-svm"
    ADABOOST = "adaboost"


class PostProcessing(StrEnum):
    """What is done to each frame's scores."""

    CONTEXT = "context"
    HMM = "hmm"
    BOX = "box"


class TuningGoal(StrEnum):
    """What a detector's last step is tuned for."""

    BOTH = "both"  # the F1 of frames and of bouts
    FRAMES = "frames"
    RECALL = "recall"  # the confusion matrix's mean diagonal


class OnsetMethod(StrEnum):
    BLEND = "blend"
    TCN = "tcn"
    TREES = "trees"
    LSTM = "lstm"
    FORWARD_LSTM = "forward-lstm"


class Loss(StrEnum):
    """What a network for onsets minimises."""

    ENTROPY = "entropy"
    MSE = "mse"
    MATCHING = "matching"
    WASSERSTEIN = "wasserstein"


class VideoFeature(StrEnum):
    HOG_HOF = "hog-hof"
    HARRIS = "harris"
    CUBOIDS = "cuboids"


class ClipMethod(StrEnum):
    COMBINED = "combined"
    WAVELET = "wavelet"
    POSES = "poses"
    GRADIENTS = "gradients"
    POINTS_NN = "points-nn"
    POINTS_SVM = "points-svm"


class SyncCue(StrEnum):
    """What videos are synchronised by."""

    SOUND = "sound"
    FLASH = "flash"


class WandEnds(StrEnum):
    """How a wand's ends differ from the rest. Warm ones are bright."""

    BRIGHT = "bright"
    COLORED = "colored"
    DARK = "dark"


class Scene(StrEnum):
    BATS = "bats"
    MOTH = "moth"


class Polarity(StrEnum):
    """How animals differ from their background."""

    BRIGHT = "bright"
    DARK = "dark"
    BOTH = "both"


class OutputFormat(StrEnum):
    """What `convert` can write."""

    RIG = "rig"
    ANIPOSE = "anipose"
    DLTCOEFS = "dltcoefs"
    PROFILE = "profile"
    TRACKS = "tracks"
    XYPTS = "xypts"
    XYZPTS = "xyzpts"
    XYZRES = "xyzres"
    DEEPLABCUT = "deeplabcut"
    DLC = "dlc"
    BOUTS = "bouts"
    BORIS = "boris"
    MOVEMENT = "movement"
    NETCDF = "netcdf"
    ANIPOSE_CSV = "anipose-csv"
    C3D = "c3d"
    TRC = "trc"
    NWB = "nwb"
    PLY = "ply"
    GLTF = "gltf"
    GLB = "glb"


Choice = TypeVar("Choice", bound=StrEnum)


def parse_choice(choices: type[Choice], name: str) -> Choice:
    try:
        return choices(name)
    except ValueError:
        kind = re.sub("(?<=.)([A-Z])", r" \1", choices.__name__).lower()
        raise InputError(
            f"there is no {kind} '{name}'.", f"Choose among {listing(choices)}."
        ) from None
