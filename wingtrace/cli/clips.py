"""`wingtrace clips`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import ClipMethod
from wingtrace.core.errors import InputError

app = typer.Typer(no_args_is_help=True, help="Learn to name the behaviour in short clips.")

_Method = Annotated[ClipMethod | None, Option(case_sensitive=False, help="Default: combined.")]
_Subject = Annotated[
    str | None,
    Option(metavar="PATTERN", help="The part of a clip's name that tells its animal, as '^[^_]+'."),
]
_Subjects = Annotated[
    Path | None, Option(metavar="FILE", help="Or a table with the columns clip and subject.")
]
_Still = Annotated[
    str | None,
    Option(metavar="CLASS", help="Told by its small area of motion; or none. Default: if plain."),
]
_Follow = Annotated[
    int | None,
    Option(metavar="PX", help="A square around the animal, or 0. Default: if it is small."),
]


def _rates(summary: Summary) -> Iterator[str]:
    names = [own["name"] for own in summary["behaviors"]]
    rows = zip(summary["behaviors"], summary["confusion"], strict=True)
    yield from running.table(
        ("labelled", "right", *names), ([own["name"], own["rate"], *row] for own, row in rows)
    )
    rates = summary["overall_rate"], summary["mean_diagonal"]
    yield "Overall rate {:.1%}; mean diagonal {:.1%}".format(*rates)
    yield from running.written(summary)


def _describe_training(summary: Summary) -> Iterator[str]:
    yield f"Trained {summary['method']} on {summary['clips']} clips"
    if summary["follow_px"]:
        yield f"The animal is followed in a square of {summary['follow_px']} px"
    if summary["still"]:
        yield f"{summary['still']} is told first, by how little moves"
    yield "On clips held out in turn:"
    yield from _rates(summary)


@app.command()
def train(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="Holds a folder of clips for each class.")
    ],
    method: _Method = None,
    subject: _Subject = None,
    subjects: _Subjects = None,
    still: _Still = None,
    follow: _Follow = None,
    picture_size: options.PictureSize = None,
    seed: options.Seed = 0,
    output: options.ModelFolder = Path("clips-model"),
    as_json: options.AsJson = False,
) -> None:
    """Learn the classes of clips from folders of examples."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.clips.collection import Collection
        from wingtrace.api.clips.reading import Reading
        from wingtrace.api.clips.run import train_files

        reading = Reading(method or ClipMethod.COMBINED, follow, picture_size, still, seed)
        return train_files(Collection(folder, subject, subjects), reading, output, progress)

    running.run(work, _describe_training, as_json)


def _describe_prediction(summary: Summary) -> Iterator[str]:
    rows = [list(own.values()) for own in summary["clips"]]
    yield from running.table(("clip", "behaviour", "score"), rows[:20])
    if len(rows) > 20:
        yield f"  and {len(rows) - 20} more"
    yield from running.written(summary)


@app.command()
def predict(
    model: options.TrainedModel,
    videos: Annotated[list[Path], Argument(metavar="VIDEO", help="Clips, or folders of them.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="Their classes: .csv or .parquet.")
    ] = Path("clips.csv"),
    as_json: options.AsJson = False,
) -> None:
    """Name the behaviour in each clip."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.clips.run import predict_files

        return predict_files(model, videos, output, progress)

    running.run(work, _describe_prediction, as_json)


def _describe_evaluation(summary: Summary) -> Iterator[str]:
    yield f"{summary['title']}: {summary['clips']} clips"
    yield from _rates(summary)


@app.command()
def evaluate(
    inputs: Annotated[
        list[Path], Argument(metavar="[MODEL] DIR", help="Without a model, cross-validate.")
    ],
    folds: Annotated[
        int | None, Option(metavar="N", help="Default: one for each subject, or else 5.")
    ] = None,
    method: _Method = None,
    subject: _Subject = None,
    subjects: _Subjects = None,
    still: _Still = None,
    follow: _Follow = None,
    picture_size: options.PictureSize = None,
    seed: options.Seed = 0,
    output: options.ReportFolder = Path("evaluation"),
    as_json: options.AsJson = False,
) -> None:
    """Score a method by cross-validation, or a model."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.clips.collection import Collection
        from wingtrace.api.clips.evaluate import EvaluateJob, evaluate_files
        from wingtrace.api.clips.reading import Reading

        *models, folder = inputs
        of_training = (folds, method, still, follow, picture_size)
        if models[1:] or (models and any(own is not None for own in of_training)):
            raise InputError(
                "a model is scored on one folder, without the options of training.",
                "Give MODEL DIR; or DIR alone, to cross-validate.",
            )
        reading = Reading(method or ClipMethod.COMBINED, follow, picture_size, still, seed)
        collection, model = Collection(folder, subject, subjects), next(iter(models), None)
        return evaluate_files(EvaluateJob(collection, reading, output, model, folds), progress)

    running.run(work, _describe_evaluation, as_json)
