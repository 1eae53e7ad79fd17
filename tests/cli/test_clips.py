import contextlib
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

from tests.conftest import Command
from tests.movers import acted
from wingtrace.simulate.manoeuvres import FPS, film_clip
from wingtrace.video.writer import write_video

QUICK = ("--method", "gradients")


@pytest.fixture(scope="module")
def trained_once(tmp_path_factory):
    rng = np.random.default_rng(0)
    with contextlib.chdir(folder := tmp_path_factory.mktemp("clips")):
        for action in ("sleep", "sway", "bounce"):
            for animal in ("ann", "bob", "cy"):
                write_video(
                    Path("clips", action, f"{animal}_1.mp4"), acted(rng, action), 25, crf=12
                )
            write_video(Path("new", f"{action}.mp4"), acted(rng, action), 25, crf=12)
        Path("clips/sway/notes.txt").write_text("filmed at dusk")
        return folder, Command()("clips", "train", "clips", "-o", "model")


@pytest.fixture
def trained(cli, trained_once):
    shutil.copytree(trained_once[0], ".", dirs_exist_ok=True)
    return trained_once[1]


def test_from_folders_to_the_names_of_new_clips(cli, trained):
    assert (trained["clips"], trained["still"], trained["overall_rate"]) == (9, "sleep", 1)
    cli("clips", "predict", "model", "new", "-o", "found.csv")
    found = pd.read_csv("found.csv")
    assert list(found) == ["clip", "behavior", "score"]
    assert [Path(clip).stem for clip in found["clip"]] == list(found.behavior)
    assert len(found) == 3


def test_cross_validation_holds_out_whole_subjects(cli, trained):
    for action, other in (("sway", "bounce"), ("bounce", "sway")):
        Path("clips", action, "cy_1.mp4").rename(Path("clips", other, "cy_2.mp4"))
        shutil.copy(Path("clips", other, "cy_2.mp4"), Path("clips", other, "cy_3.mp4"))
    Path("who.csv").write_text(
        "Animal;Clip\nann;ann_1\nbob;bob_1.mp4\ncy;sleep\\cy_1.mp4\ncy;cy_2\ncy;cy_3\n"
    )
    by_name = cli("clips", "evaluate", "clips", *QUICK, "--subject", "^[^_]+")
    assert cli("clips", "evaluate", "clips", *QUICK, "--subjects", "who.csv") == by_name
    wrong = [own["clip"] for own in by_name["results"] if own["found"] != own["behavior"]]
    assert sum(Path(clip).name.startswith("cy") for clip in wrong) == 4
    assert all(clip in Path("evaluation/report.html").read_text() for clip in wrong)
    assert "flatters" in cli("clips", "evaluate", "clips", *QUICK)["warnings"][0]


def test_a_model_scored_on_its_own_clips_or_at_another_rate_says_so(cli, trained, rng):
    assert "learnt from 9" in cli("clips", "evaluate", "model", "clips")["warnings"][0]
    write_video(Path("fast.mp4"), acted(rng, "sway"), 100)
    assert "25 frames a second" in cli("clips", "predict", "model", "fast.mp4")["warnings"][0]


def test_a_short_clip_and_a_class_of_one_are_refused_by_name(cli, trained, rng):
    tifffile.imwrite("brief.tif", acted(rng, "sway", 7))
    message = cli.error("clips", "predict", "model", "brief.tif")
    assert all(words in message for words in ("brief.tif", "7 frames", "needs 12", "poses"))
    Path("clips/swell").mkdir()
    shutil.copy("new/sway.mp4", "clips/swell")
    assert "only one clip of swell" in cli.error("clips", "train", "clips", "-o", "other")
    assert "no folders of clips" in cli.error("clips", "train", "new")
    assert not Path("other").exists()


def test_a_small_bat_is_followed_to_tell_its_flight(cli, rng):
    for behavior in ("glide", "flap", "hover"):
        for take in range(3):
            frames = film_clip(rng, behavior, 1.0, rng.uniform(0, 6), 1.0)
            write_video(Path("clips", behavior, f"{take}.mp4"), frames, FPS, preset="ultrafast")
    summary = cli("clips", "train", "clips")
    assert 32 <= summary["follow_px"] < 100
    assert summary["overall_rate"] > 0.85
