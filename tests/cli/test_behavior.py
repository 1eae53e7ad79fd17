import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.conftest import Command
from tests.routines import FPS, as_tracks, routine
from wingtrace import write_tracks
from wingtrace.core.bouts import Bouts
from wingtrace.formats.bouts.reading import read_bouts
from wingtrace.formats.bouts.writing import encode_bouts

QUICK = ("--method", "frame-svm")
TRAIN = ("behavior", "train", "0.csv", "--labels", "bouts0.csv", *QUICK)


def save(bouts, name):
    Path(name).write_bytes(encode_bouts(bouts, Path(name)))


def joined(*parts):
    table = pd.concat([part.table for part in parts])
    return Bouts.of(table.behavior, table.start, table.stop, table.track)


@pytest.fixture(scope="module")
def trained_once(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("routines")):
        for seed in range(3):
            points, bouts = routine(seed)
            write_tracks(f"{seed}.csv", as_tracks(points).timed(FPS))
            save(bouts, f"bouts{seed}.csv")
        return folder, Command()(
            "behavior", "train", "0.csv", "--labels", "bouts0.csv", "-o", "model"
        )


@pytest.fixture
def trained(cli, trained_once):
    shutil.copytree(trained_once[0], ".", dirs_exist_ok=True)
    return trained_once[1]


def test_from_labels_to_an_ethogram_that_agrees_with_unseen_ones(cli, trained):
    assert (trained["exclusive"], trained["gapless"], trained["warnings"]) == (True, True, [])
    cli("behavior", "predict", "model", "1.csv", "-o", "found.csv", "--boris", "boris.csv")
    found = pd.read_csv("found.csv")
    assert list(found) == ["behavior", "start", "stop", "score"]
    assert [0, *found.stop] == [*found.start, 900]
    assert read_bouts("boris.csv").column("stop").tolist() == found.stop.tolist()
    scored = cli("behavior", "evaluate", "model", "1.csv", "--labels", "bouts1.csv")
    assert min(scored["frame_f1"], scored["bout_f1"]) > 0.9
    assert scored["warnings"] == []
    report = Path("evaluation/report.html").read_text()
    assert all(title in report for title in ("Ethograms", "Confusion", "features that mattered"))
    again = cli("behavior", "evaluate", "--labels", "bouts1.csv", "--against", "found.csv")
    assert again["behaviors"] == [
        own
        for name in again["confusion"]["classes"]
        for own in scored["behaviors"]
        if own["name"] == name
    ]


def test_scoring_a_model_on_what_it_learnt_from_is_pointed_out(cli, trained):
    shutil.copy("0.csv", "renamed.csv")
    (warning,) = cli("behavior", "evaluate", "model", "renamed.csv", "--labels", "bouts0.csv")[
        "warnings"
    ]
    assert "learnt from renamed.csv" in warning


def test_cross_validation_tests_each_recording_on_the_other(cli, trained):
    exchanged = read_bouts("bouts1.csv").table.replace({"run": "rest", "rest": "run"})
    save(Bouts.of(exchanged.behavior, exchanged.start, exchanged.stop), "exchanged.csv")
    summary = cli(
        "behavior",
        "evaluate",
        "0.csv",
        "1.csv",
        "--labels",
        "bouts0.csv",
        "--labels",
        "exchanged.csv",
        *QUICK,
    )
    f1 = {own["name"]: own["frame_f1"] for own in summary["behaviors"]}
    assert max(f1["run"], f1["rest"]) < 0.1 < 0.7 < f1["wiggle"]
    assert "two recordings or more" in cli.error(
        "behavior", "evaluate", "0.csv", "--labels", "bouts0.csv"
    )


def test_overlapping_behaviours_of_several_animals_with_extra_features(cli):
    (one, own), (other, theirs) = routine(0, track=0), routine(1, track=1)
    write_tracks("pair.csv", as_tracks(one, other))
    starts = np.arange(10, 890, 70)
    calls = Bouts.of(["call"] * len(starts), starts, starts + 20, 1)
    save(joined(own.only(["run"]), theirs.only(["run"]), calls), "labels.csv")
    frames, tracks = np.tile(np.arange(900), 2), np.repeat([0, 1], 900)
    loudness = 1.0 * ((frames - 10) % 70 < 20) * tracks
    pd.DataFrame({"frame": frames, "track": tracks, "loudness": loudness}).to_csv(
        "sound.csv", index=False
    )
    summary = cli(
        "behavior",
        "train",
        "pair.csv",
        "--labels",
        "labels.csv",
        "--features",
        "sound.csv",
        "--fps",
        FPS,
        *QUICK,
    )
    assert (summary["exclusive"], summary["gapless"], summary["pooled"]) == (False, False, False)
    predict = ("behavior", "predict", "behavior-model", "pair.csv")
    assert "extra features loudness" in cli.error(*predict)
    (warning,) = cli(*predict, "--features", "sound.csv")["warnings"]
    assert "taken to be that of the model: 20" in warning
    found = read_bouts("bouts.csv")
    assert found.only(["call"]).table[["start", "stop", "track"]].to_numpy().tolist() == [
        [start, start + 20, 1] for start in starts
    ]
    assert set(found.only(["run"]).column("track")) == {0, 1}


def test_unscored_frames_are_neither_learnt_from_nor_scored(cli, trained):
    runs = read_bouts("bouts0.csv").only(["run"])
    early = runs.table[runs.table.stop < 450]
    save(
        Bouts.of([*early.behavior, "away"], [*early.start, early.stop.max()], [*early.stop, 900]),
        "half.csv",
    )
    summary = cli(
        "behavior", "train", "0.csv", "--labels", "half.csv", "--unscored", "away", *QUICK
    )
    assert summary["frames"] == early.stop.max()
    assert "few bouts of run" in summary["warnings"][0]
    scored = cli(
        "behavior",
        "evaluate",
        "behavior-model",
        "1.csv",
        "--labels",
        "bouts1.csv",
        "--behaviors",
        "run",
    )
    assert scored["frame_recall"] > 0.9


def test_labels_that_do_not_fit_the_tracks(cli, trained):
    bouts = read_bouts("bouts0.csv")
    save(joined(bouts, Bouts.of(["run"], [900], [1200])), "bouts0.csv")
    assert "bouts0.csv: run is labelled from frame 900 to 1200, past the end of 0.csv" in cli.error(
        *TRAIN
    )
    save(joined(bouts, Bouts.of(["run"], [900], [903])), "bouts0.csv")
    assert "3 frames past the end" in cli(*TRAIN)["warnings"][0]
    save(joined(bouts, Bouts.of(["run"], [5], [9], 4)), "bouts0.csv")
    assert "there is no track 4 in 0.csv" in cli.error(*TRAIN)
    save(joined(bouts, Bouts.of(["unscored", "jump"], [0, 5], [20, 9])), "bouts0.csv")
    assert "no example of jump" in cli.error(*TRAIN)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (("--behaviors", "run,fly"), "no example of fly"),
        (("1.csv",), "2 recordings, and --labels is given 1 times"),
        (("--post", "hmm,context"), "nothing can follow"),
        (("--windows", "long"), "--windows is 'long'"),
        (("--keypoints", "nose,ear"), "no keypoint ear"),
    ],
)
def test_bad_options(cli, trained, more, words):
    assert words in cli.error(*TRAIN, *more)


def test_tracks_that_do_not_fit_the_model(cli, trained):
    predict, points = ("behavior", "predict", "model", "other.csv"), routine(5, 100)[0]
    write_tracks("other.csv", as_tracks(points).timed(30))
    assert "other.csv: these tracks have 30 frames a second, but the model has 20" in cli.error(
        *predict
    )
    write_tracks("other.csv", as_tracks(points, keypoints=("nose", "middle", "tail")).timed(FPS))
    assert "lack the keypoints rump" in cli.error(*predict)
    write_tracks("other.csv", as_tracks(np.dstack([points, points[..., 0]])).timed(FPS))
    assert "are 3D, but the model is 2D" in cli.error(*predict)
    assert not Path("bouts.csv").exists()


def test_keypoints_in_another_order_give_the_same_bouts(cli, trained):
    write_tracks(
        "other.csv",
        as_tracks(routine(1)[0][:, ::-1], keypoints=("rump", "middle", "nose")).timed(FPS),
    )
    for name in ("1.csv", "other.csv"):
        cli("behavior", "predict", "model", name, "-o", f"found_{name}")
    one, other = (
        pd.read_csv(f"found_{name}").drop(columns="score") for name in ("1.csv", "other.csv")
    )
    assert one.equals(other)


def test_a_model_of_another_kind_or_version_is_refused(cli, trained):
    assert "a model of behavior, not of landmarks" in cli.error(
        "landmarks", "predict", "model", "x.mp4"
    )
    path = Path("model/model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2}))
    assert "format version 2" in cli.error("behavior", "predict", "model", "1.csv")


def test_a_folder_of_track_gives_its_own_rate_and_bouts_for_each_animal(cli, tracked):
    tracks = pd.read_csv("out/tracks.csv")
    high = tracks[tracks.z > tracks.z.median()]
    save(Bouts.of(["high"] * len(high), high.frame, high.frame + 1, high.track), "high.csv")
    cli("behavior", "train", "out", "--labels", "high.csv", *QUICK)
    assert cli("behavior", "predict", "behavior-model", "out")["fps"] == pytest.approx(
        tracks.frame.max() / tracks.time.max()
    )
    assert (
        cli("behavior", "evaluate", "--labels", "high.csv", "--against", "bouts.csv")["frame_f1"]
        > 0.8
    )
    assert (
        cli("overlay", "out", "--bouts", "bouts.csv", "--stop", 2, "-o", "named.mp4")["frames"] == 2
    )


def test_deeplabcuts_unique_body_parts_are_no_animal(cli, trained):
    table = pd.read_csv("1.csv").assign(individual="mouse")
    feeder = table[table.keypoint == "nose"].assign(track=1, individual="single", x=5.0, y=5.0)
    pd.concat([table, feeder]).to_csv("with_feeder.csv", index=False)
    for name in ("1", "with_feeder"):
        cli("behavior", "predict", "model", f"{name}.csv", "-o", f"found_{name}.csv")
    assert Path("found_with_feeder.csv").read_text() == Path("found_1.csv").read_text()


def test_frames_that_were_not_tracked_are_unscored_and_not_empty(cli):
    frames = np.arange(3000)
    is_fast = frames // 100 % 2 == 1
    path = {"frame": frames, "track": 0, "x": np.cumsum(1.0 + 3 * is_fast), "y": 5.0}
    pd.DataFrame(path).to_csv("path.csv", index=False)
    save(Bouts.of(["fast"] * 15, frames[100::200], frames[100::200] + 100), "fast.csv")
    cli("track", "path.csv", "--fps", 30, "--start", 1000, "--stop", 2050, "-o", "part")
    labelled = ("part", "--labels", "fast.csv")
    (doubt,) = cli("behavior", "train", *labelled, *QUICK, "-o", "model")["warnings"]
    assert "few bouts of fast (5)" in doubt
    scored = cli("behavior", "evaluate", "model", *labelled)
    assert scored["frames"] == 1050
    assert cli("behavior", "predict", "model", "part", "-o", "found.csv")["frames"] == 1050
    unscored = read_bouts(Path("found.csv")).only(["unscored"]).table
    assert unscored[["start", "stop"]].to_numpy().tolist() == [[0, 1000], [2050, 3000]]
