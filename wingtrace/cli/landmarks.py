"""`wingtrace landmarks`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from wingtrace.cli import options, running
from wingtrace.cli.running import Progress, Summary
from wingtrace.core.choices import Initialisation, LandmarkMethod, Origin

if TYPE_CHECKING:
    from wingtrace.api.footage import Cameras

app = typer.Typer(no_args_is_help=True, help="Learn landmarks from labelled frames, and find them.")

_Labels = Annotated[
    Path,
    Argument(metavar="LABELS", help="From DeepLabCut (a file or a project), SLEAP, COCO or DLTdv."),
]
_Model = Annotated[Path, Argument(metavar="MODEL", help="The folder that train wrote.")]
_Videos = Annotated[list[Path], Argument(metavar="VIDEO", help="Files, or folders of images.")]
_LabelledVideos = Annotated[
    list[Path] | None,
    Option(
        "--video", metavar="VIDEO", help="The video of clicks or of a SLEAP file; once a camera."
    ),
]
_Images = Annotated[
    Path | None, Option("--images", metavar="DIR", help="Where the images are, if they have moved.")
]
_Individual = Annotated[
    str | None, Option("--individual", metavar="NAME", help="Use only this animal's labels.")
]


def _of_vgg(words: str, *flags: str, **more: Any) -> Any:
    return Option(*flags, help=f"vgg: {words}", **more)


def _cameras(
    videos: list[Path],
    rig: Path | None,
    fps: float | None,
    names: str | None,
    offsets: str | None,
    rotate: str | None,
    origin: Origin | None,
    profile: list[Path] | None,
) -> "Cameras":
    from wingtrace.api.footage import Cameras, RigFile

    return Cameras(
        videos,
        RigFile(rig, origin, (), profile or []) if rig else None,
        fps,
        options.camera_names(names),
        options.numbers(offsets, "--offsets"),
        options.whole_numbers(rotate, "--rotate") or [0],
    )


def _describe_suggestions(summary: Summary) -> Iterator[str]:
    yield f"{summary['images']} images to label, out of {summary['looked_at']} frames looked at"
    yield from running.written(summary)


@app.command()
def suggest(
    videos: _Videos,
    count: Annotated[
        int, Option(metavar="N", help="Frames in all; with --rig, moments from every camera.")
    ] = 100,
    model: Annotated[
        Path | None,
        Option("--model", metavar="DIR", help="Pick where it is unsure, or the cameras disagree."),
    ] = None,
    rig: options.OptionalRig = None,
    offsets: options.Offsets = None,
    rotate: options.Rotate = None,
    cameras: options.CameraNames = None,
    origin: options.OriginOption = None,
    profile: options.Profiles = None,
    seed: options.Seed = 0,
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="The folder for the images.")
    ] = Path("to-label"),
    as_json: options.AsJson = False,
) -> None:
    """Pick the frames that are most worth labelling."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.landmarks.suggest import SuggestJob, suggest_files

        footage = _cameras(videos, rig, None, cameras, offsets, rotate, origin, profile)
        return suggest_files(SuggestJob(footage, count, output, model, seed), progress)

    running.run(work, _describe_suggestions, as_json)


def describe_training(summary: Summary) -> Iterator[str]:
    yield (
        f"{'Stopped' if summary['stopped'] else 'Trained'} {summary['method']} on "
        f"{len(summary['landmarks'])} landmarks in {summary['images']} images, "
        f"after {summary['seconds']:.0f} s" + ", going on from a checkpoint" * summary["resumed"]
    )
    if summary["held_out_px"] is not None:
        yield (
            f"Mean error in images that it had not yet seen: {summary['held_out_px']:.2f} px, "
            f"on an animal of {summary['animal_px']:.0f} px"
        )
    if summary["kept_out"]:
        yield f"{summary['kept_out']} images were kept out for `wingtrace landmarks evaluate`"
    if summary["resumable"]:
        yield "The same command goes on from here"
    if summary["written"]:
        yield from running.written(summary)


@app.command()
def train(
    labels: _Labels,
    method: Annotated[
        LandmarkMethod, Option(case_sensitive=False, help="parts and mixture need no torch.")
    ] = LandmarkMethod.HEATMAP,
    minutes: Annotated[float, Option(metavar="N", help="How long training may take.")] = 10.0,
    steps: Annotated[
        int | None,
        Option(metavar="N", help="Train a network for so many steps instead, which is repeatable."),
    ] = None,
    hold_out: Annotated[
        int | None, Option(metavar="N", help="Keep every Nth image out, for evaluate.")
    ] = None,
    restart: Annotated[
        bool, Option("--restart", help="Start afresh, though an earlier run is unfinished.")
    ] = False,
    video: _LabelledVideos = None,
    images: _Images = None,
    individual: _Individual = None,
    origin: options.OriginOption = None,
    seed: options.Seed = 0,
    mirror: Annotated[
        bool | None,
        Option(
            "--mirror/--no-mirror",
            help="heatmap: also learn from mirror images. Default: if they look like the labels.",
        ),
    ] = None,
    weights: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="To start from. heatmap: timm's EfficientNet-Lite0; vgg: torchvision's VGG-16.",
        ),
    ] = None,
    depth: Annotated[
        int | None, _of_vgg("convolutions kept: 2, 4, 7 (default), 10 or 13.", metavar="N")
    ] = None,
    freeze: Annotated[
        bool | None,
        _of_vgg(
            "train the linear layer alone, or all. Default: freeze --weights.",
            "--freeze/--finetune",
        ),
    ] = None,
    init: Annotated[
        Initialisation | None, _of_vgg("without --weights. Default: xavier.", case_sensitive=False)
    ] = None,
    augment: Annotated[
        str | None, _of_vgg("of translate (default), rotate and scale; or none.", metavar="A,B")
    ] = None,
    batch: Annotated[int | None, _of_vgg("images in a step. Default: 8.", metavar="N")] = None,
    input_size: Annotated[int | None, _of_vgg("default 224; 64 on a CPU.", metavar="PX")] = None,
    output: Annotated[
        Path, Option("--output", "-o", metavar="MODEL", help="The folder for the model.")
    ] = Path("model"),
    as_json: options.AsJson = False,
) -> None:
    """Learn landmarks from labelled frames. Ctrl-C stops; the same command then goes on."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.landmarks.labels import LabelFiles
        from wingtrace.api.landmarks.train import TrainJob, train_files

        given = {
            "steps": steps,
            "mirror": mirror,
            "weights": weights,
            "depth": depth,
            "freeze": freeze,
            "init": init,
            "augment": options.words(augment) or None,
            "batch": batch,
            "input_size": input_size,
        }
        files = LabelFiles(labels, video or [], images, origin, individual)
        own = {name: value for name, value in given.items() if value is not None}
        return train_files(
            TrainJob(files, output, method, minutes, seed, hold_out, restart, own), progress
        )

    running.run(work, describe_training, as_json)


def describe_prediction(summary: Summary) -> Iterator[str]:
    yield (
        f"{summary['points']} points of {len(summary['landmarks'])} landmarks in "
        f"{summary['dimensions']}D over {summary['frames']} frames"
    )
    if summary["dimensions"] == 3 and summary["points"]:
        yield (
            f"Median error {summary['error_px']:.2f} px; {summary['second_choices']} peaks "
            f"overruled, and {summary['swaps_mended']} left-right swaps mended"
        )
    rows = (
        [c["name"], c["frames"], f"{c['sure']:.0%}", Path(c["file"]).name]
        for c in summary["cameras"]
    )
    yield from running.table(("camera", "frames", "sure", "file"), rows)
    yield from running.written(summary)


@app.command()
def predict(
    model: _Model,
    videos: _Videos,
    rig: options.OptionalRig = None,
    fps: options.Fps = None,
    min_confidence: Annotated[
        float | None,
        Option(metavar="P", help="Leave out less likely points. Default: 0.1 in 3D, else 0."),
    ] = None,
    smooth: Annotated[
        bool, Option("--smooth", help="Fit smooth paths in 3D, which also bridges gaps.")
    ] = False,
    views: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the pixels behind the 3D points.")
    ] = None,
    offsets: options.Offsets = None,
    rotate: options.Rotate = None,
    cameras: options.CameraNames = None,
    origin: options.OriginOption = None,
    profile: options.Profiles = None,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The tracks: .csv or .parquet.")
    ] = Path("tracks.csv"),
    as_json: options.AsJson = False,
) -> None:
    """Find the landmarks in every frame: in 3D with a rig, else in each video's pixels."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.landmarks.predict import PredictJob, predict_files

        footage = _cameras(videos, rig, fps, cameras, offsets, rotate, origin, profile)
        return predict_files(
            PredictJob(model, footage, output, min_confidence, smooth, views), progress
        )

    running.run(work, describe_prediction, as_json)


def _describe_evaluation(summary: Summary) -> Iterator[str]:
    yield f"{summary['method']} on {summary['images']} images" + " that it did not learn from" * (
        not summary["learnt_images"]
    )
    rows = (
        [row["name"], row["labels"], row["mean_px"], row["sd_px"], row["mse"], row["pck"]]
        for row in [*summary["landmarks"], summary | {"name": "all"}]
    )
    pck = f"PCK at {summary['within_px']:.1f} px"
    yield from running.table(("landmark", "labels", "mean px", "deviation", "MSE", pck), rows)
    yield "Worst:"
    yield from (
        "  {image}: {landmark}, {error_px:.1f} px".format(**row) for row in summary["worst"][:3]
    )
    yield from running.written(summary)


@app.command()
def evaluate(
    model: _Model,
    labels: _Labels,
    within: Annotated[
        float | None, Option(metavar="PX", help="PCK's distance. Default: 5% of the animal.")
    ] = None,
    every_image: Annotated[
        bool, Option("--all", help="Also score the images that the model learnt from.")
    ] = False,
    video: _LabelledVideos = None,
    images: _Images = None,
    individual: _Individual = None,
    origin: options.OriginOption = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="DIR", help="Default: MODEL/evaluation.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Measure a model's errors against labels, and show its worst images."""

    def work(progress: Progress) -> Summary:
        from wingtrace.api.landmarks.evaluate import EvaluateJob, evaluate_files
        from wingtrace.api.landmarks.labels import LabelFiles

        files = LabelFiles(labels, video or [], images, origin, individual)
        return evaluate_files(EvaluateJob(model, files, output, within, every_image), progress)

    running.run(work, _describe_evaluation, as_json)
