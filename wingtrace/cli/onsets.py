"""`wingtrace onsets`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from wingtrace.cli import options, recordings, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import Loss, OnsetMethod

app = typer.Typer(no_args_is_help=True, help="Learn at which frame an action starts, and find it.")

_Method = Annotated[OnsetMethod | None, Option(case_sensitive=False, help="Default: blend.")]
_Loss = Annotated[
    Loss | None,
    Option(case_sensitive=False, help="Default: wasserstein for an LSTM, else entropy."),
]
_Hidden = Annotated[
    int | None, Option(metavar="N", help="Units in a layer. Default: 256 for an LSTM, else 48.")
]
_Steps = Annotated[
    int | None, Option(metavar="N", help="Of each network's training. Default: by the labels.")
]
_Threshold = Annotated[
    float | None,
    Option(metavar="SCORE", help="Default: each behaviour's best, on held-out frames."),
]
_TOLERANCE = "How far from its label a start may lie."


def _scores(summary: Summary) -> Iterator[str]:
    keys = ("name", "labelled", "found", "precision", "recall", "f1", "average_precision")
    rows = (*summary["behaviors"], summary | {"name": "mean"})
    yield from running.table(
        ("behaviour", *keys[1:5], "F1", "AP"), ([own.get(key, "") for key in keys] for own in rows)
    )
    yield f"Within {summary['tolerance']} frames; matching error {summary['matching_error']:.0f}"
    yield from running.written(summary)


def _describe_training(summary: Summary) -> Iterator[str]:
    count = summary["recordings"]
    yield f"Trained {summary['method']} on {count} recording{'s' * (count != 1)}"
    yield "On held-out frames (a little hopeful; `evaluate` is the test):"
    yield from _scores(summary)


@app.command()
def train(
    tracks: recordings.Tracks,
    labels: recordings.Labels,
    fps: options.Fps = None,
    tolerance: Annotated[int, Option(metavar="FRAMES", help=_TOLERANCE)] = 10,
    method: _Method = None,
    loss: _Loss = None,
    hidden: _Hidden = None,
    steps: _Steps = None,
    threshold: _Threshold = None,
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
    output: options.ModelFolder = Path("onsets-model"),
    as_json: options.AsJson = False,
) -> None:
    """Learn to find starts from labelled frames, or from the starts of labelled bouts."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.onsets.run import train_files
        from wingtrace.behavior.onsets.task import Settings

        looking = recordings.looking(video_features, follow, picture_size, video_only)
        return train_files(
            recordings.files(tracks, fps, features, videos, rig, keypoints, looking),
            recordings.label_files(labels, behaviors, unscored, observation, channel, True),
            output,
            Settings(method or OnsetMethod.BLEND, loss, tolerance, hidden, steps, threshold, seed),
            progress,
        )

    running.run(work, _describe_training, as_json)


def _describe_prediction(summary: Summary) -> Iterator[str]:
    yield f"{summary['onsets']} starts in {summary['frames']} frames"
    rows = (list(own.values()) for own in summary["behaviors"])
    yield from running.table(("behaviour", "starts"), rows)
    yield from running.written(summary)


@app.command()
def predict(
    model: options.TrainedModel,
    tracks: recordings.OneRecording,
    fps: options.Fps = None,
    threshold: _Threshold = None,
    scores: Annotated[
        Path | None, Option(metavar="FILE", help="Also write every frame's scores.")
    ] = None,
    features: recordings.Features = None,
    videos: recordings.Videos = None,
    rig: options.OptionalRig = None,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The starts: .csv or .parquet.")
    ] = Path("onsets.csv"),
    as_json: options.AsJson = False,
) -> None:
    """Find the starts in a recording."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.onsets.run import PredictJob, predict_files

        recording = recordings.files([tracks], fps, features, videos, rig)
        return predict_files(PredictJob(model, recording, output, scores, threshold), progress)

    running.run(work, _describe_prediction, as_json)


def _describe_evaluation(summary: Summary) -> Iterator[str]:
    yield f"{summary['title']}: {summary['frames']} scored frames"
    yield from _scores(summary)


@app.command()
def evaluate(
    labels: recordings.Labels,
    inputs: recordings.ModelAndTracks = None,
    against: recordings.Against = None,
    tolerance: Annotated[
        int | None, Option(metavar="FRAMES", help=f"{_TOLERANCE} Default: the model's, or 10.")
    ] = None,
    folds: recordings.Folds = None,
    fps: options.Fps = None,
    method: _Method = None,
    loss: _Loss = None,
    hidden: _Hidden = None,
    steps: _Steps = None,
    threshold: _Threshold = None,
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
    """Score a model, a method by cross-validation, or one list of starts against another."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.onsets.evaluate import EvaluateJob, evaluate_files
        from wingtrace.behavior.onsets.task import Settings

        seeing = video_features, follow, picture_size, video_only
        learning = method, loss, hidden, steps, threshold, keypoints, folds
        model, tracks = recordings.model_and_tracks(inputs, against, *seeing, *learning)
        frames = 10 if tolerance is None else tolerance
        job = EvaluateJob(
            recordings.files(
                tracks, fps, features, videos, rig, keypoints, recordings.looking(*seeing)
            ),
            recordings.label_files(labels, behaviors, unscored, observation, channel, True),
            output,
            model,
            against or [],
            Settings(method or OnsetMethod.BLEND, loss, frames, hidden, steps, threshold, seed),
            5 if folds is None else folds,
            tolerance,
        )
        return evaluate_files(job, progress)

    running.run(work, _describe_evaluation, as_json)
