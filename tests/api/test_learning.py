"""The four kinds of model, from objects in memory."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wingtrace as wt
from tests.darts import LANDMARKS, darts
from tests.movers import acted
from tests.routines import FPS, as_tracks, routine

pytestmark = pytest.mark.filterwarnings("ignore::wingtrace.DataWarning")
QUICK = {"fps": FPS, "method": "frame-svm"}


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recording(seed, *frames):
    points, bouts = routine(seed, *frames)
    return as_tracks(points), bouts.table[["behavior", "start", "stop"]]


def show_and_save(*results):
    """Nothing is written before it is asked for. The first result is a model."""
    assert not any(Path().iterdir())
    for number, result in enumerate(results):
        assert result.plot().axes
        assert "\n" not in repr(result)
        name = f"{number}.csv" if isinstance(result, wt.Prediction | wt.Landmarks) else str(number)
        assert all(path.exists() for path in result.save(name))
        assert "Wrote" in str(result)
    again = wt.read_model("0")
    assert type(again) is type(results[0])
    assert again.method in repr(again)
    assert again.plot().axes
    return again


def test_behaviour_is_learnt_as_the_command_learns_it():
    (tracks, labels), (other, truth) = recording(0), recording(1)
    model = wt.train_behavior(tracks.table, labels, **QUICK)
    found, scored = model.predict(other), model.evaluate(other, truth)
    assert list(found.table) == ["behavior", "start", "stop", "score"]
    assert list(found.scores) == ["frame", *model.behaviors]
    assert scored.table["frame_f1"].mean() > 0.8
    raters = wt.evaluate_behavior(labels=truth, against=found)
    assert raters.summary()["frame_f1"] == pytest.approx(scored.summary()["frame_f1"])
    folds = wt.evaluate_behavior([tracks, other], [labels, truth], **QUICK)
    assert folds.summary()["frames"] == 2 * len(found.scores)
    assert "learnt from <recording 1>" in model.evaluate(tracks, labels, fps=FPS).warnings[0]
    again = show_and_save(model, found, scored, raters)
    pd.testing.assert_frame_equal(again.predict(other).table, found.table)
    wt.write_tracks("tracks.parquet", tracks)
    labels.to_csv("labels.csv", index=False)
    wt.run_command("behavior train", "tracks.parquet", labels="labels.csv", output="same", **QUICK)
    assert Path("same/model.json").read_bytes() == Path("0/model.json").read_bytes()


def test_onsets_are_learnt_from_an_array_of_features(rng):
    starts = np.cumsum(rng.integers(30, 60, 40))
    features = rng.normal(size=(starts[-1] + 30, 3))
    features[starts[:, None] + np.arange(10), 0] += 8
    labels = pd.DataFrame({"behavior": "call", "frame": starts})
    model = wt.train_onsets(features, labels, fps=FPS, method="trees", tolerance=3)
    found, scored = model.predict(features), model.evaluate(features, labels)
    assert np.abs(found.table["frame"] - starts).max() <= 3
    assert scored.table["f1"].item() == 1
    show_and_save(model, found, scored)
    with pytest.raises(wt.InputError, match="no table for `boris`"):
        found.save("a.csv", boris="b.csv")


def test_behaviour_is_learnt_from_a_video_and_a_table_in_memory(rng):
    actions = ["sway", "bounce"] * 4
    video = np.concatenate([acted(rng, action, 20) for action in actions])
    labels = pd.DataFrame({"behavior": actions, "start": np.arange(8) * 20}).eval("stop = start+20")
    sound = pd.DataFrame({"frame": range(160), "loudness": rng.normal(size=160)})
    model = wt.train_behavior(video, labels, features=sound, **QUICK)
    assert model.evaluate(video, labels, features=sound).summary()["frame_f1"] > 0.9
    with pytest.raises(wt.InputError, match=r"(?s)extra features loudness.*`features`"):
        model.predict(video)


def test_clips_are_learnt_from_arrays(rng):
    clips = {action: [acted(rng, action) for _ in range(3)] for action in ("sway", "bounce")}
    model = wt.train_clips(clips, method="gradients", still="none")
    found = model.predict([acted(rng, "bounce"), acted(rng, "sway")])
    assert list(found.table["behavior"]) == ["bounce", "sway"]
    scored = model.evaluate(clips)
    assert "learnt from 6" in scored.warnings[0]
    show_and_save(model, found, scored)


def test_landmarks_are_learnt_from_tracks_and_an_array():
    labelled = darts(0, 40)
    video, labels = np.array(labelled.images), wt.Tracks.from_array(labelled.points, LANDMARKS)
    model = wt.train_landmarks(labels, videos=video, method="mixture", hold_out=5)
    found, scored = model.predict(video[:6], fps=100), model.evaluate(labels, videos=video)
    positions = found.tracks.spread(found.tracks.codes("keypoint"), 4, found.tracks.positions)
    assert np.abs(positions - labelled.points[:6]).mean() < 1
    assert len(scored.errors) == scored.table["labels"].sum() == 8 * len(LANDMARKS)
    frames = wt.suggest_frames(video, count=3, model=model)
    assert list(frames.table["reason"]) == ["unsure"] * 3
    assert show_and_save(model, found, scored, frames).landmarks == list(LANDMARKS)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda tracks, labels: wt.train_behavior(tracks, labels), "rate is not known.*`fps`"),
        (lambda tracks, labels: wt.train_behavior(tracks, 3), "`labels` is 3"),
        (lambda tracks, labels: wt.train_behavior([], []), "no recording"),
        (
            lambda tracks, labels: wt.train_behavior(tracks, labels.assign(stop=0.5), fps=FPS),
            "<labels 1>, row 1: ",
        ),
        (lambda tracks, labels: wt.train_onsets(tracks, labels[["start", "stop"]], fps=9), "behav"),
        (lambda tracks, labels: wt.evaluate_behavior(labels=labels), "one thing to compare"),
        (lambda tracks, labels: wt.train_landmarks(tracks), "0 of `videos`"),
        (lambda tracks, labels: wt.train_clips({"a": 3}), "`videos` is 3"),
        (lambda tracks, labels: wt.read_model("."), "not a model"),
    ],
)
def test_bad_input_is_explained(call, words):
    with pytest.raises(wt.InputError, match=f"(?s){words}"):
        call(*recording(0))


def test_a_tracking_in_memory_serves_as_its_folder_does(tracked):
    tracking = wt.track([f"cam{number}.mp4" for number in (1, 2, 3)], rig="rig.toml")
    table = tracking.tracks.table
    high = table[table["z"] > table["z"].median()]
    labels = high[["track"]].assign(behavior="high", start=high["frame"], stop=high["frame"] + 1)
    model = wt.train_behavior(tracking, labels, method="frame-svm", follow=48)
    found, stored = model.predict(tracking), model.predict("out")
    assert set(found.table["track"]) <= set(table["track"])
    pd.testing.assert_frame_equal(found.scores, stored.scores, rtol=0, atol=0.01)
    assert found.plot().axes
