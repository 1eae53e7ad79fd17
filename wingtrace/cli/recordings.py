"""The options that `behavior` and `onsets` share: recordings, their videos, and their labels."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from wingtrace.cli import options
from wingtrace.core.choices import VideoFeature, chosen
from wingtrace.core.errors import InputError

if TYPE_CHECKING:
    from wingtrace.api.behavior.labels import LabelFiles
    from wingtrace.api.behavior.recordings import RecordingFiles
    from wingtrace.api.behavior.video_features import Looking

Tracks = Annotated[
    list[Path],
    Argument(
        metavar="TRACKS", help="Files of tracks or folders of `track`; or videos, or .npy features."
    ),
]
OneRecording = Annotated[
    Path, Argument(metavar="TRACKS", help="One recording, of the kind that the model learnt from.")
]
ModelAndTracks = Annotated[
    list[Path] | None,
    Argument(metavar="[MODEL] [TRACKS]...", help="Without a model, cross-validate by recording."),
]
Labels = Annotated[
    list[Path],
    Option("--labels", metavar="FILE", help="In any known format; once a recording, in order."),
]
Against = Annotated[
    list[Path] | None,
    Option(
        metavar="FILE", help="Another rater's labels, or predicted ones; one for each --labels."
    ),
]
Folds = Annotated[int | None, Option(metavar="N", help="Of the cross-validation. Default: 5.")]
Features = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="More per-frame features, a table or .npy; once a recording."),
]
Behaviors = Annotated[
    str | None, Option(metavar="A,B,...", help="Default: all that the labels have.")
]
Unscored = Annotated[
    str | None, Option(metavar="A,B,...", help="Labels that mark frames as not scored.")
]
Keypoints = Annotated[
    str | None, Option(metavar="A,B,...", help="Default: all of the first recording.")
]
Observation = Annotated[
    str | None, Option(metavar="ID", help="Which one, of a BORIS file with several.")
]
Channel = Annotated[
    str | None, Option(metavar="NAME", help="One stream of a Caltech or Bento file.")
]
Videos = Annotated[
    list[Path] | None,
    Option("--video", metavar="VIDEO", help="Each camera of each recording, in order."),
]
VideoFeatures = Annotated[
    str | None,
    Option(metavar="A,B", help="Any of hog-hof (the default with a video), harris and cuboids."),
]
Follow = Annotated[
    int, Option(metavar="PX", help="Look at a square of this side around each animal.")
]
VideoOnly = Annotated[
    bool, Option("--video-only", help="Use the tracks only to follow the animals.")
]


def looking(kinds: str | None, follow: int, size: int | None, alone: bool) -> "Looking":
    from wingtrace.api.behavior.video_features import Looking

    names = options.words((kinds or "").casefold())
    return Looking([chosen(VideoFeature, name) for name in names], follow, size, alone)


def files(
    tracks: Sequence[Path],
    fps: float | None,
    features: Sequence[Path] | None,
    videos: Sequence[Path] | None,
    rig: Path | None,
    keypoints: str | None = None,
    how: "Looking | None" = None,
) -> "RecordingFiles":
    from wingtrace.api.behavior.recordings import RecordingFiles
    from wingtrace.api.behavior.video_features import Looking

    names = options.words(keypoints)
    return RecordingFiles(tracks, fps, features or [], names, videos or [], how or Looking(), rig)


def label_files(
    paths: Sequence[Path],
    behaviors: str | None,
    unscored: str | None,
    observation: str | None,
    channel: str | None,
    instants: bool = False,
) -> "LabelFiles":
    from wingtrace.api.behavior.labels import LabelFiles

    names = options.words(behaviors), options.words(unscored)
    return LabelFiles(paths, *names, observation, channel, instants)


def model_and_tracks(
    inputs: Sequence[Path] | None, against: Sequence[Path] | None, *of_training: object
) -> tuple[Path | None, Sequence[Path]]:
    """Of an evaluation, which refuses the options of training unless it trains."""
    from wingtrace.formats.models import FACTS

    given = inputs or []
    model = given[0] if given and (given[0] / FACTS).is_file() else None
    if bool(given) == bool(against):
        raise InputError(
            "there must be one thing to compare the labels with.",
            "Give MODEL TRACKS..., or TRACKS... alone, or --against.",
        )
    if (model or against) and any(of_training):
        raise InputError(
            "nothing is trained here, so the options of training do not apply.",
            "Leave them out; or give TRACKS alone, to cross-validate.",
        )
    return model, given[bool(model) :]
