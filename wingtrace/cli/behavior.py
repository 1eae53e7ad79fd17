"""`wingtrace behavior`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import Aim, BoutMethod, Post, chosen
from wingtrace.core.errors import InputError

if TYPE_CHECKING:
    from wingtrace.behavior.bouts.detector import Settings

app = typer.Typer(
    no_args_is_help=True, help="Learn behaviours from labelled bouts, and detect them."
)

_Labels = Annotated[
    list[Path],
    Option(
        "--labels", metavar="FILE", help="Bouts, in any known format; once a recording, in order."
    ),
]
_Features = Annotated[
    list[Path] | None,
    Option(
        "--features", metavar="FILE", help="A table of more per-frame features; once a recording."
    ),
]
_Behaviors = Annotated[
    str | None, Option("--behaviors", metavar="A,B,...", help="Default: all that the labels have.")
]
_Unscored = Annotated[
    str | None,
    Option("--unscored", metavar="A,B,...", help="Labels that mark frames as not scored."),
]
_Keypoints = Annotated[
    str | None,
    Option("--keypoints", metavar="A,B,...", help="Default: all of the first recording."),
]
_Observation = Annotated[
    str | None,
    Option("--observation", metavar="ID", help="Which one, of a BORIS file with several."),
]
_Channel = Annotated[
    str | None, Option("--channel", metavar="NAME", help="One stream of a Caltech or Bento file.")
]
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
    tracks: Annotated[
        list[Path], Argument(metavar="TRACKS", help="Files of tracks, or folders of `track`.")
    ],
    labels: _Labels,
    fps: options.Fps = None,
    method: _Method = None,
    post: _Post = None,
    windows: _Windows = None,
    aim: _Aim = None,
    behaviors: _Behaviors = None,
    unscored: _Unscored = None,
    keypoints: _Keypoints = None,
    features: _Features = None,
    observation: _Observation = None,
    channel: _Channel = None,
    seed: options.Seed = 0,
    output: Annotated[
        Path, Option("--output", "-o", metavar="MODEL", help="The folder for the model.")
    ] = Path("behavior-model"),
    as_json: options.AsJson = False,
) -> None:
    """Learn to detect behaviours from tracks and their labelled bouts."""

    def work(progress: Progress) -> Summary:
        from wingtrace.project.behavior.labels import LabelFiles
        from wingtrace.project.behavior.recordings import RecordingFiles
        from wingtrace.project.behavior.train import TrainJob, train_files

        job = TrainJob(
            RecordingFiles(tracks, fps, features or [], options.words(keypoints)),
            LabelFiles(
                labels, options.words(behaviors), options.words(unscored), observation, channel
            ),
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
    model: Annotated[Path, Argument(metavar="MODEL", help="The folder that train wrote.")],
    tracks: Annotated[Path, Argument(metavar="TRACKS", help="A file, or a folder of `track`.")],
    fps: options.Fps = None,
    features: Annotated[
        Path | None, Option(metavar="FILE", help="The extra features, if the model has them.")
    ] = None,
    boris: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the bouts as BORIS's events.")
    ] = None,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The bouts: .csv or .parquet.")
    ] = Path("bouts.csv"),
    as_json: options.AsJson = False,
) -> None:
    """Detect bouts in a recording."""

    def work(progress: Progress) -> Summary:
        from wingtrace.project.behavior.predict import PredictJob, predict_files

        return predict_files(PredictJob(model, tracks, output, fps, features, boris), progress)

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
    labels: _Labels,
    inputs: Annotated[
        list[Path] | None,
        Argument(
            metavar="[MODEL] [TRACKS]...", help="Without a model, cross-validate by recording."
        ),
    ] = None,
    against: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE", help="Another rater's bouts, or predicted ones; once for each --labels."
        ),
    ] = None,
    folds: Annotated[
        int | None, Option(metavar="N", help="Of the cross-validation. Default: 5.")
    ] = None,
    overlap: Annotated[
        float, Option(metavar="SHARE", help="Of their union that two bouts must share to match.")
    ] = 0.5,
    fps: options.Fps = None,
    method: _Method = None,
    post: _Post = None,
    windows: _Windows = None,
    aim: _Aim = None,
    behaviors: _Behaviors = None,
    unscored: _Unscored = None,
    keypoints: _Keypoints = None,
    features: _Features = None,
    observation: _Observation = None,
    channel: _Channel = None,
    seed: options.Seed = 0,
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="The folder for report.html.")
    ] = Path("evaluation"),
    as_json: options.AsJson = False,
) -> None:
    """Score a model, a method by cross-validation, or one rater against another."""

    def work(progress: Progress) -> Summary:
        from wingtrace.formats.models import FACTS
        from wingtrace.project.behavior.evaluate import EvaluateJob, evaluate_files
        from wingtrace.project.behavior.labels import LabelFiles
        from wingtrace.project.behavior.recordings import RecordingFiles

        given = inputs or []
        model = given[0] if given and (given[0] / FACTS).is_file() else None
        if bool(given) == bool(against):
            raise InputError(
                "there must be one thing to compare the labels with.",
                "Give MODEL TRACKS..., or TRACKS... alone, or --against.",
            )
        if (model or against) and any(
            (method, post, windows, aim, keypoints, folds, against and features)
        ):
            raise InputError(
                "nothing is trained here, so the options of training do not apply.",
                "Leave them out; or give TRACKS alone, to cross-validate.",
            )
        job = EvaluateJob(
            RecordingFiles(given[bool(model) :], fps, features or [], options.words(keypoints)),
            LabelFiles(
                labels, options.words(behaviors), options.words(unscored), observation, channel
            ),
            output,
            model,
            against or [],
            _settings(method, post, windows, aim, seed),
            5 if folds is None else folds,
            overlap,
        )
        return evaluate_files(job, progress)

    running.run(work, _describe_evaluation, as_json)
