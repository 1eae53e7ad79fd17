import contextlib
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.conftest import Command
from tests.routines import FPS, as_tracks, routine
from wingtrace import write_tracks
from wingtrace.formats.bouts.writing import encode_bouts

TRAIN = ("onsets", "train", "0.csv", "--tolerance", 4)


@pytest.fixture(scope="module")
def trained_once(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("routines")):
        for seed in range(2):
            points, bouts = routine(seed, 1800)
            write_tracks(f"{seed}.csv", as_tracks(points).timed(FPS))
            Path(f"bouts{seed}.csv").write_bytes(encode_bouts(bouts, Path("a.csv")))
            starts = bouts.only(["run"]).table.rename(columns={"start": "frame"})
            starts[["behavior", "frame"]].to_csv(f"runs{seed}.csv", index=False)
        Command()(*TRAIN, "--labels", "bouts0.csv", "--steps", 40, "--hidden", 16, "-o", "model")
    return folder


@pytest.fixture
def trained(cli, trained_once):
    shutil.copytree(trained_once, ".", dirs_exist_ok=True)


def test_from_bouts_to_the_starts_of_an_unseen_recording(cli, trained):
    cli("onsets", "predict", "model", "1.csv", "-o", "found.csv", "--scores", "scores.csv")
    found, scores = pd.read_csv("found.csv"), pd.read_csv("scores.csv")
    assert list(found) == ["behavior", "frame", "score"]
    assert scores.frame.tolist() == list(range(1800))
    assert [scores[name][frame] for name, frame, _ in found.to_numpy()] == list(found.score)
    scored = cli("onsets", "evaluate", "model", "1.csv", "--labels", "bouts1.csv")
    assert (scored["tolerance"], scored["warnings"]) == (4, [])
    assert min(scored["f1"], scored["average_precision"]) > 0.85
    assert "Offsets" in Path("evaluation/report.html").read_text()
    again = cli(
        "onsets", "evaluate", "--labels", "bouts1.csv", "--against", "found.csv", "--tolerance", 4
    )
    assert (again["f1"], again["matching_error"]) == (scored["f1"], scored["matching_error"])
    assert cli("onsets", "predict", "model", "1.csv", "--threshold", 0.999)["onsets"] == 0


def test_single_frames_are_labels_too_and_cross_validate(cli, trained):
    labels = ("--labels", "runs0.csv", "--labels", "runs1.csv")
    summary = cli("onsets", "evaluate", *TRAIN[2:], "1.csv", *labels, "--method", "trees")
    (run,) = summary["behaviors"]
    assert run["labelled"] == len(pd.read_csv("runs0.csv")) + len(pd.read_csv("runs1.csv"))
    assert run["f1"] > 0.9
    assert abs(run["mean_offset"]) < 1


def test_features_of_another_network_stand_in_for_tracks(cli, trained, rng):
    directions = rng.normal(size=200)
    for seed in range(2):
        is_running = routine(seed, 1800)[1].only(["run"]).table
        since = np.zeros(1800)
        for start, stop in zip(is_running.start, is_running.stop, strict=True):
            since[start:stop] = 1
        np.save(f"{seed}.npy", np.outer(since, directions) + rng.normal(size=(1800, 200)))
    cli("onsets", "train", "0.npy", "--labels", "runs0.csv", "--fps", FPS, "--method", "trees")
    tested = ("onsets", "evaluate", "onsets-model", "1.npy", "--labels", "runs1.csv", "--fps", FPS)
    assert cli(*tested)["f1"] > 0.9
    np.save("1.npy", np.zeros((1800, 199)))
    assert "199 columns, where 200" in cli.error(*tested)
    np.save("thin.npy", np.zeros((225, 8)))
    message = cli.error(*TRAIN, "--labels", "runs0.csv", "--features", "thin.npy")
    assert "225 rows, but its recording has 1800 frames" in message


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("run,10\nrun,90\n", "too few starts of run (2)"),
        ("run,10\nrun,90\nrun,5000\n", "past the end"),
        ("run,10\nrun,1.5\n", "line 3: 1.5 is not a whole frame"),
    ],
)
def test_labels_that_cannot_serve_are_refused(cli, trained, rows, words):
    Path("bad.csv").write_text("behavior,frame\n" + rows)
    assert words in cli.error(*TRAIN, "--labels", "bad.csv")


def test_a_model_of_another_kind_is_refused(cli, trained):
    assert "a model of onsets, not of behavior" in cli.error(
        "behavior", "predict", "model", "1.csv"
    )
