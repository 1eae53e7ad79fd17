import contextlib
import json
import shutil
import signal
import sys
from pathlib import Path, PurePosixPath

import cv2
import numpy as np
import pandas as pd
import pytest

from tests.conftest import Command
from tests.darts import LANDMARKS, SHAPE, dart_image, darts
from wingtrace import Lens, Rig, read_tracks, write_rig
from wingtrace.formats.landmarks.deeplabcut import format_collected_data
from wingtrace.pose3d.landmarks.networks.crops import Crops
from wingtrace.simulate.rigs import camera_looking_at
from wingtrace.video.writer import write_video

SIZE, FRAMES = (96, 80), 30
LENS = Lens.centered(SIZE, 300.0)
RIG = Rig(
    tuple(
        camera_looking_at(f"cam{n}", LENS, np.array([x, -3.0, 0]), np.zeros(3))
        for n, x in ((1, -0.8), (2, 0.8))
    )
)
BODY = np.column_stack([SHAPE[:, 0], np.zeros(4), -SHAPE[:, 1]]) / 100
TRUE = BODY + 0.12 * np.sin(np.arange(FRAMES)[:, None, None] * [0.2, 0.13, 0.3])
QUICK = ("landmarks", "train", "labels.csv", "--steps", 6)


def write_labels(labelled, name="labels.csv"):
    paths = [PurePosixPath("labeled-data", "darts", name) for name in labelled.names]
    Path("labeled-data/darts").mkdir(parents=True, exist_ok=True)
    for path, image in zip(paths, labelled.images, strict=True):
        cv2.imwrite(str(path), image)
    Path(name).write_text(
        format_collected_data(labelled.landmarks, paths, labelled.points, "simulated")
    )


@pytest.fixture(scope="module")
def trained_once(tmp_path_factory):
    rng = np.random.default_rng(0)
    with contextlib.chdir(folder := tmp_path_factory.mktemp("darts")):
        write_labels(darts(0, 50))
        write_rig("rig.toml", RIG)
        for name, pixels in zip(RIG.names, RIG.project(TRUE), strict=True):
            write_video(Path(f"{name}.mp4"), (dart_image(rng, own) for own in pixels), 100, crf=10)
        return folder, Command()(
            "landmarks", "train", "labels.csv", "--method", "mixture", "--hold-out", 5
        )


@pytest.fixture
def trained(cli, trained_once):
    shutil.copytree(trained_once[0], ".", dirs_exist_ok=True)
    return trained_once[1]


def grid(tracks):
    return tracks.spread(tracks.codes("keypoint"), len(LANDMARKS), tracks.positions)


def test_one_video_gives_pixels_with_confidence_and_time(cli, trained):
    assert (trained["images"], trained["kept_out"], trained["warnings"]) == (40, 10, [])
    summary = cli("landmarks", "predict", "model", "cam1.mp4", "-o", "found.csv")
    assert (summary["dimensions"], summary["points"], summary["warnings"]) == (2, 4 * FRAMES, [])
    assert list(pd.read_csv("found.csv")) == [
        "frame",
        "track",
        "keypoint",
        "x",
        "y",
        "time",
        "confidence",
    ]
    assert np.abs(grid(read_tracks("found.csv")) - RIG.project(TRUE)[0]).mean() < 0.7


@pytest.mark.parametrize("more", [(), ("--smooth",)])
def test_videos_in_any_order_and_a_rig_give_points_in_space(cli, trained, more):
    summary = cli(
        "landmarks",
        "predict",
        "model",
        "cam2.mp4",
        "cam1.mp4",
        "--rig",
        "rig.toml",
        "--views",
        "views.csv",
        *more,
    )
    assert (summary["dimensions"], summary["warnings"]) == (3, [])
    assert np.abs(grid(read_tracks("tracks.csv")) - TRUE).mean() < 0.01
    assert sorted(read_tracks("views.csv").cameras) == ["cam1", "cam2"]


def test_offsets_move_the_frames_and_a_wrong_one_is_noticed(cli, trained):
    predict = ("landmarks", "predict", "model", "cam1.mp4", "cam2.mp4", "--rig", "rig.toml")
    cli(*predict, "--offsets", "5,5")
    assert np.abs(grid(read_tracks("tracks.csv")) - TRUE[5:]).mean() < 0.01
    assert any(
        "cannot be trusted" in warning for warning in cli(*predict, "--offsets", "0,7")["warnings"]
    )


def test_a_video_without_the_animal_is_said_to_be_doubtful(cli, trained, rng):
    write_video(
        Path("empty.mp4"), (dart_image(rng, np.nan * SHAPE, (128, 80)) for _ in range(5)), 100
    )
    (warning,) = cli("landmarks", "predict", "model", "empty.mp4")["warnings"]
    assert "unsure of head (100%)" in warning
    assert "128x80, but the model learnt from 96x80" in warning


def test_evaluation_scores_the_images_kept_out_and_finds_a_wrong_label(cli, trained):
    labelled = darts(0, 50)
    labelled.points[9, 1] += [12, -16]
    write_labels(labelled)
    summary = cli("landmarks", "evaluate", "model", "labels.csv", "--within", 5)
    assert (summary["images"], summary["learnt_images"], summary["warnings"]) == (10, 0, [])
    assert summary["worst"][0]["image"].endswith("img009.png")
    assert summary["worst"][0]["error_px"] == pytest.approx(20, abs=2)
    assert [row["pck"] for row in summary["landmarks"]] == [1, 0.9, 1, 1]
    table = pd.read_csv("model/evaluation/errors.csv")
    assert summary["mse"] == pytest.approx(
        ((table.x - table.label_x) ** 2 + (table.y - table.label_y) ** 2).mean(), rel=1e-3
    )
    assert Path("model/evaluation/report.html").read_text().count("<img") == 2
    (warning,) = cli("landmarks", "evaluate", "model", "labels.csv", "--all")["warnings"]
    assert "learnt from 40 of these images" in warning


def test_suggested_images_are_the_frames_that_they_are_named_after(cli, trained):
    summary = cli("landmarks", "suggest", "cam1.mp4", "cam2.mp4", "--count", 7, "-o", "next")
    listed = pd.read_csv("next/suggestions.csv")
    assert summary["images"] == len(list(Path("next").rglob("*.png"))) == len(listed) == 7
    for video, frame, image in listed[["video", "frame", "image"]].itertuples(index=False):
        x, y = RIG.project(TRUE)[RIG.names.index(video[:4]), frame, 0].round().astype(int)
        assert image == f"labeled-data/{video[:4]}/img{frame:03}.png"
        assert cv2.imread(f"next/{image}", 0)[y, x] > 230


def test_with_a_model_the_moment_at_which_cameras_disagree_is_suggested(cli, trained, rng):
    pixels = RIG.project(TRUE)[1]
    pixels[17, :, 1] += 9
    write_video(Path("cam2.mp4"), (dart_image(rng, own) for own in pixels), 100, crf=10)
    summary = cli(
        "landmarks",
        "suggest",
        "cam1.mp4",
        "cam2.mp4",
        "--rig",
        "rig.toml",
        "--model",
        "model",
        "--count",
        1,
    )
    assert [(row["frame"], row["reason"]) for row in summary["frames"]] == [
        (17, "cameras disagree")
    ] * 2
    assert Path("to-label/labeled-data/cam2/machinelabels.csv").is_file()


def test_ctrl_c_keeps_the_finished_model_and_the_same_command_goes_on(cli, trained, monkeypatch):
    before, batch = Path("model/model.json").read_bytes(), Crops.batch
    with monkeypatch.context() as patch:
        patch.setattr(
            Crops, "batch", lambda *given: signal.raise_signal(signal.SIGINT) or batch(*given)
        )
        stopped = cli.raw(*QUICK)
    assert stopped.exit_code == 130
    assert "The same command goes on from here" in stopped.stdout
    assert Path("model/model.json").read_bytes() == before
    assert "other labels or settings" in cli.error(*QUICK, "--seed", 1)
    assert cli(*QUICK)["resumed"]
    assert not Path("model/checkpoint.npz").exists()
    assert not cli(*QUICK, "-o", "whole")["resumed"]
    assert Path("model/weights.npz").read_bytes() == Path("whole/weights.npz").read_bytes()
    assert cli("landmarks", "predict", "model", "cam1.mp4")["method"] == "heatmap"


def test_too_few_labels_are_named(cli):
    write_labels(darts(0, 3))
    assert "labels.csv: too few images" in (message := cli.error(*QUICK))
    assert "img002.png" in message
    labelled = darts(0, 8)
    labelled.points[:7, 3] = np.nan
    write_labels(labelled)
    assert "right_tip has too few labels" in (message := cli.error(*QUICK))
    assert "img007.png" in message
    assert not Path("model").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--method", "mixture"), "--method mixture has no --steps"),
        (("--depth", 4), "--method heatmap has no --depth"),
        (("--method", "vgg", "--depth", 5), "Choose among 2, 4, 7, 10 and 13"),
        (("--method", "vgg", "--augment", "flip"), "no augmentation flip"),
        (("--minutes", 0), "--minutes is 0"),
        (("-o", "rig.toml"), "this is a file"),
    ],
)
def test_bad_options(cli, trained, options, words):
    assert words in cli.error(*QUICK, *options)


def test_newer_and_damaged_models_are_refused_by_name(cli, trained):
    predict, path = ("landmarks", "predict", "model", "cam1.mp4"), Path("model/model.json")
    facts = json.loads(path.read_text())
    path.write_text(json.dumps(facts | {"format_version": 99, "written_by": "wingtrace 7"}))
    assert "model.json: this model has format version 99, from wingtrace 7" in cli.error(*predict)
    path.write_text(json.dumps(facts | {"settings": {}}))
    assert cli.error(*predict).startswith("error: model: ")
    Path("model/weights.npz").write_bytes(b"PK")
    assert "weights.npz: the weights are missing, damaged" in cli.error(*predict)
    assert "not a model" in cli.error("landmarks", "predict", "labeled-data", "cam1.mp4")


def test_without_torch_networks_name_the_extra_and_the_mixture_works(cli, trained, monkeypatch):
    for name in [
        name for name in sys.modules if ".landmarks.networks" in name or ".landmarks.parts" in name
    ]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "torch", None)
    assert "needs the extra [nn]" in cli.error(*QUICK)
    assert cli("landmarks", "predict", "model", "cam1.mp4")["points"] == 4 * FRAMES
