import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

from tests.footage import small_scene
from tests.scenes import said
from wingtrace import read_tracks, write_rig
from wingtrace.calib.timing.clock import Timing
from wingtrace.pipeline.stages import STAGES, Stage
from wingtrace.simulate.faults import nudge
from wingtrace.simulate.flocks import simulate_emergence
from wingtrace.simulate.scoring import score
from wingtrace.simulate.sounds import random_calls, record_sound, write_with_sound
from wingtrace.simulate.thermal import film
from wingtrace.video.writer import write_video

VIDEOS = 'videos = ["cam1.mp4", "cam2.mp4", "cam3.mp4"]'
SMALLEST = (
    f'rig = "rig.toml"\nfps = 131.5\noutput = "results"\n[[recording]]\nname = "dusk"\n{VIDEOS}\n'
)
SPLIT = (
    'rig = "rig.toml"\n[track]\nsplit = 120\n[[recording]]\nname = "long"\nvideos = "cam?.mp4"\n'
)


def run(cli, text=None):
    if text:
        Path("project.toml").write_text(text, "utf-8")
    return cli("run", "project.toml", "--workers", 1)


def done(summary):
    return {own["recording"]: own["done"] for own in summary["recordings"]}


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock")
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def wait_for(pattern, process):
    while not list(Path().glob(pattern)):
        assert process.poll() is None
        time.sleep(0.01)


@pytest.fixture(scope="module")
def long_filmed(tmp_path_factory, filmed):
    folder, rng, rig = tmp_path_factory.mktemp("long"), np.random.default_rng(3), small_scene()[0]
    flock = simulate_emergence(rng, 5, 480, reach_m=0.9)
    for camera in rig.cameras:
        write_video(
            folder / f"{camera.name}.mp4",
            film(rng, flock, camera),
            flock.fps,
            crf=12,
            preset="ultrafast",
        )
    shutil.copy(filmed / "rig.toml", folder)
    (folder / "project.toml").write_text(SPLIT)
    return folder, flock.truth(rig)


@pytest.fixture
def long(cli, long_filmed):
    """A recording that is cut in four; its truth."""
    shutil.copytree(long_filmed[0], ".", dirs_exist_ok=True)
    return long_filmed[1]


def test_the_smallest_project_tracks_as_the_command_does_and_says_how(cli, tracked):
    assert done(run(cli, SMALLEST)) == {"dusk": ["track"]}
    assert Path("results/dusk/tracks.csv").read_bytes() == Path("out/tracks.csv").read_bytes()
    record = json.loads(Path("results/dusk/provenance/track.json").read_text())
    assert (record["settings"]["fps"], len(record["inputs"])) == (131.5, 4)
    assert record["wingtrace"] in cli.raw("--version").stdout
    (row,) = pd.read_csv("results/summary.csv").itertuples()
    assert (row.recording, row.status, row.tracks) == (
        "dusk",
        "ok",
        pd.read_csv("out/tracks.csv").track.nunique(),
    )
    assert 'href="dusk/report.html"' in Path("results/summary.html").read_text()


def test_only_what_has_changed_is_redone(cli, recording, monkeypatch):
    text = f'stages = ["kinematics", "wingbeat"]\n{SMALLEST}'
    assert done(run(cli, text))["dusk"] == ["track", "wingbeat", "kinematics"]
    first = contents("results")
    os.utime("cam1.mp4")
    shutil.copytree(".", moved := Path("../moved é").resolve())
    monkeypatch.chdir(moved)
    assert (done(run(cli))["dusk"], contents("results")) == ([], first)
    assert done(run(cli, text + "[kinematics]\nsmooth = 0.1\n"))["dusk"] == ["kinematics"]
    Path("results/dusk/wingbeat.csv").write_text("my notes")
    summary = run(cli, text)
    assert done(summary)["dusk"] == ["wingbeat", "kinematics"]
    assert said(summary["warnings"], "was changed after wingbeat wrote it")
    assert [own.read_text() for own in Path("results/dusk/edited").iterdir()] == ["my notes"]
    shutil.rmtree("results/dusk/edited")
    assert contents("results") == first

    Path("cam2.mp4").rename("away.mp4")
    assert cli.raw("run", "--workers", 1).exit_code == 2
    Path("away.mp4").rename("cam2.mp4")
    assert done(run(cli))["dusk"] == []
    Path("rig.toml").write_text(Path("rig.toml").read_text() + "\n# mine\n")
    assert done(run(cli, SMALLEST))["dusk"] == ["track"]
    assert not Path("results/dusk/wingbeat.csv").exists()


def test_a_pattern_finds_recordings_and_a_broken_one_stops_no_other(cli, recording, monkeypatch):
    for name in ("night 2", "night 10", "=bad", "[odd]"):
        Path("raw", name).mkdir(parents=True)
        for video in Path().glob("cam?.mp4"):
            shutil.copy(video, Path("raw", name))
    Path("raw/=bad/cam2.mp4").write_bytes(b"junk" * 99)
    text = 'rig = "rig.toml"\n[[recording]]\nvideos = "raw/{name}/cam*.mp4"\n'
    text += '[[recording]]\nname = "[odd]"\nstages = ["wingbeat"]\n'
    Path("project.toml").write_text(text)
    monkeypatch.setitem(STAGES, "wingbeat", replace(STAGES["wingbeat"], work=lambda _: 1 / 0))
    result = cli.raw("run", "--workers", 1)
    assert (result.exit_code, "raw/=bad/cam2.mp4: this is not a video" in result.stderr) == (
        2,
        True,
    )
    table = pd.read_csv("results/summary.csv").set_index("recording")
    assert table.status.to_dict() == {
        "'=bad": "failed",
        "[odd]": "failed",
        "night 2": "ok",
        "night 10": "ok",
    }
    assert table.error["[odd]"].startswith("wingbeat: ZeroDivisionError")
    assert table.tracks["[odd]"] == table.tracks["night 2"] > 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALLEST.replace("fps", "fsp"), "no key 'fsp'.\n       Did you mean 'fps'?"),
        (SMALLEST.replace("videos", "vidoes"), "recording 1: there is no key 'vidoes'"),
        ('stages = ["trak"]\n' + SMALLEST, "Did you mean 'track'?"),
        (SMALLEST + "[pose]\nwingspam = 1", "Did you mean 'wingspan'?"),
        (SMALLEST + "[pose]\nmethod = 'mfr'", "pose, method: there is no choice"),
        (SMALLEST + "[pose]\nstages = ['pose']", "Move it to the top of the file"),
        (SMALLEST.replace("131.5", '"fast"'), "fps: it is 'fast'"),
        (SMALLEST.replace("dusk", "../up"), "cannot be the name"),
        (SMALLEST + f'[[recording]]\nname = "DUSK"\n{VIDEOS}', "two recordings are called"),
        ('stages = ["behaviour"]\n' + SMALLEST, "behavior needs a model"),
        ('[[recording]]\nvideos = "no/{name}.mp4"', "nothing matches"),
        ("format_version = 2\n" + SMALLEST, "newer wingtrace"),
        ("fps = 30", "there is no recording"),
    ],
)
def test_a_wrong_project_is_refused_before_any_work(cli, text, message):
    Path("project.toml").write_text(text)
    assert message in cli.error("run", "project.toml")
    assert not Path("results").exists()


def test_every_option_of_a_command_is_a_key(cli, recording):
    text = f'stages = ["kinematics"]\nrates = [131.5, 131.5, 131.5]\n{SMALLEST}'
    metres = run(cli, text)["recordings"][0]["speed_m_s"]
    assert run(cli, f"{text}[kinematics]\nscale = 2")["recordings"][0][
        "speed_m_s"
    ] == pytest.approx(2 * metres, rel=1e-3)
    Path("project.toml").write_text(text.replace("131.5, 131.5, ", ""))
    assert "--" not in cli.raw("run", "--workers", 1).stderr


def test_a_new_stage_is_one_entry(cli, recording, monkeypatch):
    monkeypatch.setitem(STAGES, "overlay", Stage("wingbeat", "beats.csv", reads=("track",)))
    run(cli, f'stages = ["overlay"]\n{SMALLEST}[overlay]\nmethod = "shapes"')
    cli("wingbeat", "results/dusk", "--method", "shapes", "-o", "beats.csv")
    assert Path("results/dusk/beats.csv").read_bytes() == Path("beats.csv").read_bytes()


def test_a_second_run_at_the_same_time_is_refused(cli, recording):
    Path("project.toml").write_text(SMALLEST)
    with FileLock("results/.lock"):
        assert "another run" in cli.error("run")


def test_the_offsets_of_sync_go_into_tracking(cli, rng):
    scene = random_calls(rng, 7, 14)
    for name, start_s in (("a", 1.0), ("b", 0.5)):
        write_with_sound(
            Path(f"{name}.mp4"), record_sound(rng, scene, start_s, 5, 48_000, 0.2), 48_000
        )
    run(cli, 'stages = ["sync", "track"]\n[[recording]]\nname = "x"\nvideos = ["a.mp4", "b.mp4"]')
    sources = json.loads(Path("results/x/recording.json").read_text())["sources"]
    assert [own["offset"] for own in sources] == [0, 15]


def test_offsets_that_come_with_the_rig_are_pointed_out(cli, recording):
    write_rig("rig.toml", small_scene()[0].timed([Timing(), Timing(30), Timing()]))
    assert said(run(cli, SMALLEST)["warnings"], "the rig's own offsets were used for dusk")
    assert run(cli, SMALLEST + "offsets = [0, 0, 0]")["warnings"] == []


def test_models_name_bouts_and_onsets_as_their_commands_do(cli, tracked):
    tracks = pd.read_csv("out/tracks.csv")
    near = tracks[tracks.x.abs() < 0.4].groupby("track").frame
    bouts = pd.DataFrame({"behavior": "near", "start": near.min(), "stop": near.max() + 1})
    bouts.to_csv("near.csv")
    for command, method in (("behavior", "frame-svm"), ("onsets", "trees")):
        cli(command, "train", "out", "--labels", "near.csv", "--method", method, "-o", command)
        cli(command, "predict", command, "out", "-o", f"{command}.csv")
    text = f'stages = ["behavior", "onsets", "overlay"]\n{SMALLEST}overlay.stop = 3\n'
    text += '[behavior]\nmodel = "behavior"\n[onsets]\nmodel = "onsets"\n'
    (row,) = run(cli, text)["recordings"]
    assert Path("results/dusk/bouts.csv").read_bytes() == Path("behavior.csv").read_bytes()
    assert Path("results/dusk/onsets.csv").read_bytes() == Path("onsets.csv").read_bytes()
    assert row["near_bouts"] == len(pd.read_csv("behavior.csv")) > 0
    options = ("--labels", "near.csv", "--method", "frame-svm", "--post", "box")
    cli("behavior", "train", "out", *options, "-o", "behavior")
    assert done(run(cli))["dusk"] == ["behavior", "overlay"]


def test_a_recording_that_is_cut_gives_the_tracks_and_pose_of_a_whole_one(cli, long):
    cli("track", *sorted(Path().glob("cam?.mp4")), "--rig", "rig.toml", "-o", "whole")
    summary = run(cli, f'stages = ["pose"]\n{SPLIT}[pose]\nmethod = "mrf"')
    assert (
        json.loads(Path("results/long/provenance/track.json").read_text())["summary"]["parts"] == 4
    )
    cut, whole = read_tracks("results/long/tracks.csv"), read_tracks("whole/tracks.csv")
    assert score(cut, long, 0.1).idf1 > score(whole, long, 0.1).idf1 - 0.01 > 0.95
    assert abs(summary["recordings"][0]["tracks"] - whole.table.track.nunique()) <= 1
    view = pd.read_parquet("results/long/views/cam2.parquet").query("animal >= 0")
    assert not view.duplicated(["frame", "track"]).any()
    placed = view.merge(
        cut.table, left_on=["frame", "animal"], right_on=["frame", "track"], suffixes=("_px", "")
    )
    pixels = small_scene()[0].project(placed[["x", "y", "z"]].to_numpy())[1]
    assert len(placed) > 0.98 * len(view)
    assert np.quantile(np.abs(pixels - placed[["x_px", "y_px"]].to_numpy()), 0.99) < 2
    shared = contents("results/long")
    cli("pose", "results/long", "--method", "mrf")
    assert [
        shared[name] == Path("results/long", name).read_bytes()
        for name in ("pose.csv", "keypoints.csv")
    ] == [True] * 2
    assert not list(Path("results/long").glob(".*"))


def test_a_recording_that_is_cut_is_checked_and_repaired_as_a_whole(cli, long):
    rig = small_scene()[0]
    write_rig("rig.toml", replace(rig, cameras=(*rig.cameras[:2], nudge(rig.cameras[2], 3, 3))))
    (warning,) = run(cli, SPLIT)["warnings"]
    assert "cam3 has turned by 4." in warning
    assert score(read_tracks("results/long/tracks.csv"), long, 0.1).median_error < 0.015


def test_cameras_without_a_rig_keep_their_own_tracks_across_the_cuts(cli, long):
    cli("track", "cam1.mp4", "cam2.mp4", "-o", "whole")
    run(
        cli, SPLIT.replace('rig = "rig.toml"', "").replace('"cam?.mp4"', '["cam1.mp4", "cam2.mp4"]')
    )
    for cut, whole in zip(
        *(read_tracks(f"{own}/tracks.csv").per_camera() for own in ("results/long", "whole")),
        strict=True,
    ):
        assert score(cut, whole, 2).idf1 > 0.97


def test_killed_or_without_a_worker_it_ends_with_the_same_bytes(cli, long):
    import distributed

    run(cli)
    expected = contents("results")
    shutil.rmtree("results")
    with subprocess.Popen(
        [sys.executable, "-m", "wingtrace", "run", "--workers", "2"], start_new_session=True
    ) as first:
        wait_for("results/long/.track-parts/[0-3]/provenance/*.json", first)
        os.killpg(first.pid, signal.SIGKILL)
    assert not Path("results/long/tracks.csv").exists()
    assert (done(run(cli)), contents("results")) == ({"long": ["track"]}, expected)

    shutil.rmtree("results")
    with ExitStack() as stack:
        cluster = stack.enter_context(
            distributed.LocalCluster(
                n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", processes=True
            )
        )
        work = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
        ]
        work += [
            "--nthreads",
            "1",
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        workers = [stack.enter_context(subprocess.Popen(work)) for _ in range(2)]
        for worker in workers:
            stack.callback(worker.kill)
        cluster.wait_for_workers(2)
        command = [
            sys.executable,
            "-m",
            "wingtrace",
            "run",
            "--scheduler",
            cluster.scheduler_address,
        ]
        client = stack.enter_context(subprocess.Popen(command))
        wait_for("results/long/.track-parts/[0-3]/provenance/*.json", client)
        wait_for(f"results/long/.track-parts/*/.tracks.csv.{workers[0].pid}.part", client)
        workers[0].kill()
        assert client.wait(120) == 0
    assert contents("results") == expected


def test_a_full_disk_leaves_no_half_written_file_and_the_next_run_finishes(cli, recording):
    resource = pytest.importorskip("resource")
    Path("project.toml").write_text(SMALLEST)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, usual[1]))
    try:
        result = cli.raw("run", "--workers", 1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert (result.exit_code, "Check that the disk has room" in result.stderr) == (2, True)
    assert sorted(contents("results")) == ["summary.csv", "summary.html"]
    assert done(run(cli)) == {"dusk": ["track"]}
