"""`wingtrace behavior`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from wingtrace.cli import options, recordings, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import Aim, BoutMethod, Post, chosen
from wingtrace.core.errors import InputError

if TYPE_CHECKING:
    from wingtrace.behavior.bouts.detector import Settings

app = typer.Typer(
    no_args_is_help=True, help="Learn behaviours from labelled bouts, and detect them."
)

_Method = Annotated[
    BoutMethod | None, Option("--method", case_sensitive=False, help="Default: trees.")
]
_Post = Annotated[
    str | None,
    Option(
        "--post",
        metavar="A,B",
        help="Any rounds of context, then hmm or box; or none. Default: the method's own.",
    ),
]
_Windows = Annotated[
    str | None,
    Option("--windows", metavar="S,S,...", help="In seconds. Default: from the bouts' lengths."),
]
_Aim = Annotated[
    Aim | None,
    Option(
        "--aim",
        case_sensitive=False,
        help="Tune for the F1 of frames and bouts (both, the default), of frames, or for recall.",
    ),
]


def _settings(
    method: BoutMethod | None, post: str | None, windows: str | None, aim: Aim | None, seed: int
) -> "Settings":
    from wingtrace.behavior.bouts.detector import Settings

    steps = [
        chosen(Post, word) for word in options.words((post or "").casefold()) if word != "none"
    ]
    try:
        seconds = list(map(float, options.words(windows)))
    except ValueError:
        raise InputError(f"--windows is '{windows}'.", "Give seconds, as in 0.5,2.") from None
    return Settings(
        method or BoutMethod.TREES, steps if post else None, seconds, aim or Aim.BOTH, seed
    )


def _scores(summary: Summary, *more: Summary) -> Iterator[str]:
    keys = (
        "name",
        "true_bouts",
        "found_bouts",
        "frame_precision",
        "frame_recall",
        "frame_f1",
        "bout_f1",
        "f_star",
    )
    header = ("behaviour", "bouts", "found", "precision", "recall", "frame F1", "bout F1", "F*")
    yield from running.table(
        header, ([own.get(key, "") for key in keys] for own in (*summary["behaviors"], *more))
    )


def _describe_training(summary: Summary) -> Iterator[str]:
    yield (
        f"Trained {' + '.join([summary['method'], *summary['post']])} "
        f"on {summary['frames']} scored "
        f"frames of {summary['recordings']} recording{'s' * (summary['recordings'] != 1)}"
    )
    if len(summary["behaviors"]) > 1:
        yield f"The behaviours {'exclude each other' if summary['exclusive'] else 'may overlap'}"
    if summary["gapless"]:
        yield "The bouts leave no gaps: every frame gets a behaviour, and bare ends are unscored"
    if summary["pooled"]:
        yield "The labels name no track, so they are taken to describe the whole group"
    yield "On frames held out in turn (a little hopeful; `evaluate` is the test):"
    yield from _scores(summary)
    yield from running.written(summary)


@app.command()
def train(
    tracks: recordings.Tracks,
    labels: recordings.Labels,
    fps: options.Fps = None,
    method: _Method = None,
    post: _Post = None,
    windows: _Windows = None,
    aim: _Aim = None,
    behaviors: recordings.Behaviors = None,
    unscored: recordings.Unscored = None,
    observation: recordings.Observation = None,
    channel: recordings.Channel = None,
    keypoints: recordings.Keypoints = None,
    features: recordings.Features = None,
    videos: recordings.Videos = None,
    video_features: recordings.VideoFeatures = None,
    follow: recordings.Follow = 0,
    picture_size: options.PictureSize = None,
    video_only: recordings.VideoOnly = False,
    rig: options.OptionalRig = None,
    seed: options.Seed = 0,
    output: options.ModelFolder = Path("behavior-model"),
    as_json: options.AsJson = False,
) -> None:
    """Learn to detect behaviours from tracks and their labelled bouts."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.behavior.train import TrainJob, train_files

        looking = recordings.looking(video_features, follow, picture_size, video_only)
        job = TrainJob(
            recordings.files(tracks, fps, features, videos, rig, keypoints, looking),
            recordings.label_files(labels, behaviors, unscored, observation, channel),
            output,
            _settings(method, post, windows, aim, seed),
        )
        return train_files(job, progress)

    running.run(work, _describe_training, as_json)


def _describe_prediction(summary: Summary) -> Iterator[str]:
    yield f"{summary['bouts']} bouts in {summary['frames']} frames"
    yield from running.table(
        ("behaviour", "bouts", "seconds"), (list(own.values()) for own in summary["behaviors"])
    )
    yield from running.written(summary)


@app.command()
def predict(
    model: options.TrainedModel,
    tracks: recordings.OneRecording,
    fps: options.Fps = None,
    features: recordings.Features = None,
    videos: recordings.Videos = None,
    rig: options.OptionalRig = None,
    boris: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the bouts as BORIS's events.")
    ] = None,
    scores: Annotated[
        Path | None, Option(metavar="FILE", help="Also write every frame's scores, for `view`.")
    ] = None,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The bouts: .csv or .parquet.")
    ] = Path("bouts.csv"),
    as_json: options.AsJson = False,
) -> None:
    """Detect bouts in a recording."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.behavior.predict import PredictJob, predict_files

        recording = recordings.files([tracks], fps, features, videos, rig)
        return predict_files(PredictJob(model, recording, output, boris, scores), progress)

    running.run(work, _describe_prediction, as_json)


def _describe_evaluation(summary: Summary) -> Iterator[str]:
    yield f"{summary['title']}: {summary['frames']} scored frames"
    yield from _scores(summary, summary | {"name": "mean"})
    if confusion := summary["confusion"]:
        means = confusion["mean_diagonal"], confusion["transposed_mean_diagonal"]
        yield "Mean diagonal of the confusion matrix {:.3f}; of its transpose {:.3f}".format(*means)
    yield from running.written(summary)


@app.command()
def evaluate(
    labels: recordings.Labels,
    inputs: recordings.ModelAndTracks = None,
    against: recordings.Against = None,
    folds: recordings.Folds = None,
    overlap: Annotated[
        float, Option(metavar="SHARE", help="Of their union that two bouts must share to match.")
    ] = 0.5,
    fps: options.Fps = None,
    method: _Method = None,
    post: _Post = None,
    windows: _Windows = None,
    aim: _Aim = None,
    behaviors: recordings.Behaviors = None,
    unscored: recordings.Unscored = None,
    observation: recordings.Observation = None,
    channel: recordings.Channel = None,
    keypoints: recordings.Keypoints = None,
    features: recordings.Features = None,
    videos: recordings.Videos = None,
    video_features: recordings.VideoFeatures = None,
    follow: recordings.Follow = 0,
    picture_size: options.PictureSize = None,
    video_only: recordings.VideoOnly = False,
    rig: options.OptionalRig = None,
    seed: options.Seed = 0,
    output: options.ReportFolder = Path("evaluation"),
    as_json: options.AsJson = False,
) -> None:
    """Score a model, a method by cross-validation, or one rater against another."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.behavior.evaluate import EvaluateJob, evaluate_files

        seeing = video_features, follow, picture_size, video_only
        learning = method, post, windows, aim, keypoints, folds, against and features
        model, tracks = recordings.model_and_tracks(inputs, against, *seeing, *learning)
        looking = recordings.looking(*seeing)
        job = EvaluateJob(
            recordings.files(tracks, fps, features, videos, rig, keypoints, looking),
            recordings.label_files(labels, behaviors, unscored, observation, channel),
            output,
            model,
            against or [],
            _settings(method, post, windows, aim, seed),
            5 if folds is None else folds,
            overlap,
        )
        return evaluate_files(job, progress)

    running.run(work, _describe_evaluation, as_json)
