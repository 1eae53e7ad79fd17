"""A folder never mixes two results, and its report holds the findings of every stage."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from html import unescape
from pathlib import Path

import pandas as pd
import pytest

import wingtrace
from tests.scenes import said
from wingtrace.api.folders import holding_folder
from wingtrace.formats import labels

pytestmark = pytest.mark.filterwarnings("ignore::wingtrace.DataWarning")
VIEWS = [f"cam{number}.parquet" for number in (1, 2, 3)]
TRACKS = Path("out/tracks.csv")


@pytest.fixture
def again(tracked):
    """The words that track into out/ anew; from its detections, which is quick."""
    for name in VIEWS:
        shutil.copy(f"out/views/{name}", name)
    return "track", *VIEWS, "--rig", "rig.toml", "--fps", 131.5, "-o", "out"


def top_of(path="out/report.html"):
    html = Path(path).read_text("utf-8")
    return unescape(html[html.index("<!-- verdict") : html.index("<!-- /verdict")])


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def keep_lines(path, count):
    Path(path).write_text("".join(Path(path).read_text().splitlines(keepends=True)[:count]))


def test_a_later_stages_warning_heads_the_report_and_stays_with_what_is_made_of_it(cli, tracked):
    assert "No check raised a doubt" in top_of()
    cli("pose", "out", "--body", "bird", "--tracks", 1)
    assert re.search("<b>pose</b>.*wingspan", top_of())
    assert "No check raised" not in top_of()
    for warnings in (
        cli("kinematics", "out")["warnings"],
        wingtrace.read_tracking("out").summary()["warnings"],
    ):
        assert any(re.match("pose: .*wingspan", text) for text in warnings)

    keep_lines("out/pose.csv", 20)
    assert said(cli("kinematics", "out")["warnings"], "pose.csv lacks its last")


def test_a_repair_reads_as_one_in_the_terminal_the_report_and_a_season(cli, again):
    assert "repaired: cam3 shows each instant" in cli.raw(*again, "--offsets", "0,0,2").stderr
    assert ('class="repairs"' in top_of(), 'class="doubts"' in top_of()) == (True, False)
    assert re.search(r"<td>cam3</td><td>[\d.]+ px</td><td>at most [\d.]+ px</td><td>rep", top_of())
    assert not said(cli("kinematics", "out")["warnings"], "cam3")

    recording = 'name = "dusk"\nvideos = "cam?.parquet"\noffsets = [0, 0, 2]'
    Path("project.toml").write_text(f'rig = "rig.toml"\n[[recording]]\n{recording}')
    season = cli("run", "--workers", 1)
    repaired = [(row["stage"], row["of"]) for row in season["checks"] if row["repaired"]]
    assert ("dusk, track", "cam3") in repaired
    assert re.search("dusk, track: repaired.*cam3", top_of("results/summary.html"))
    row = pd.read_csv("results/summary.csv").iloc[0]
    assert (row["repairs"], "track: cam3 shows" in row["warning_text"]) == (len(repaired), True)


def test_tracking_anew_moves_what_it_outdates_aside_unless_the_tracks_are_the_same(cli, again):
    cli("wingbeat", "out")
    Path("out/notes.txt").write_text("mine")
    before = contents()
    assert said(cli(*again, "--stop", 30)["warnings"], "wingbeat.csv")
    assert not list(Path("out").glob("wingbeat*"))
    assert "<h2>Wingbeat" not in Path("out/report.html").read_text("utf-8")
    for name in ("tracks.csv", "wingbeat.csv"):
        assert Path("out/outdated/1", name).read_bytes() == before[Path("out", name)]
    assert Path("out/notes.txt").read_text() == "mine"

    cli("kinematics", "out")
    assert not said(cli(*again, "--stop", 30)["warnings"], "moved")
    assert Path("out/kinematics.csv").exists()
    assert [path.name for path in Path("out/outdated").iterdir()] == ["1"]


def test_mending_again_moves_the_tables_of_the_earlier_mends_aside(cli, tracked):
    table = wingtrace.read_tracks(TRACKS).table
    identity = labels.fingerprint_tracks(table["track"].to_numpy(), table["frame"].to_numpy())
    Path("out/labels").mkdir()
    Path("out/labels/labels.json").write_text(f'{{"format_version": 1, "tracks": "{identity}"}}')
    Path("out/labels/mends.csv").write_text("track,start,stop,becomes\n0,0,120,\n")
    cli("mend", "out")
    cli("kinematics", "out/mended")
    Path("out/labels/mends.csv").write_text("track,start,stop,becomes\n1,0,120,\n")
    assert said(cli("mend", "out")["warnings"], "kinematics.csv")
    assert not Path("out/mended/kinematics.csv").exists()
    assert Path("out/mended/outdated/1/kinematics.csv").exists()


def test_a_folder_that_is_being_posed_takes_no_tracks_and_no_other_pose(cli, again):
    before = contents()
    with holding_folder(Path("out"), "pose"):
        assert "at work here: pose" in cli.error(*again)
        assert "at work here: pose" in cli.error("pose", "out")
        assert before.items() <= contents().items()
        assert cli("kinematics", "out")["written"]
    assert not list(Path("out").glob(".*"))


def test_a_result_in_memory_is_not_saved_beside_newer_tracks(cli, again):
    kinematics = wingtrace.measure_kinematics("out")
    cli(*again, "--stop", 30)
    with pytest.raises(wingtrace.InputError, match="has run here since"):
        kinematics.save("out/kinematics.csv")
    assert not Path("out/kinematics.csv").exists()


def test_tracks_that_are_cut_short_are_noticed(cli, tracked):
    keep_lines(TRACKS, 200)
    assert said(cli("kinematics", "out")["warnings"], "tracks.csv lacks its last")
    assert top_of().count("lacks its last") == 1
    TRACKS.write_bytes(TRACKS.read_bytes()[:-40])
    assert "cut short, in the middle of a row" in cli.error("kinematics", "out")


def test_edited_tracks_are_used_and_never_lost(cli, again):
    cli("kinematics", "out")
    pd.read_csv(TRACKS).query("track != 1").to_csv(TRACKS, index=False)
    edited = TRACKS.read_bytes()
    assert not said(cli("kinematics", "out", "-o", "out/new.csv")["warnings"], "tracks.csv")
    assert 1 not in set(pd.read_csv("out/new.csv")["track"])
    assert re.search("<b>kinematics</b>.*tracks.csv has been changed", top_of())
    cli("kinematics", "out")
    assert "tracks.csv" not in top_of()
    cli(*again, "--stop", 30)
    assert Path("out/outdated/1/tracks.csv").read_bytes() == edited


def test_a_replaced_video_is_noticed_and_one_that_was_only_touched_is_not(cli, tracked):
    os.utime("cam2.mp4", (0, 0))
    assert wingtrace.read_tracking("out").warnings == []
    shutil.copy("cam1.mp4", "cam2.mp4")
    summary = cli("overlay", "out", "--stop", 2, "-o", "out/overlay.mp4")
    assert said(summary["warnings"], "cam2.mp4 is not the video of cam2")
    assert top_of().count("is not the video") == 1


def test_track_does_not_replace_the_rig_that_it_is_given(cli, again):
    before = contents()
    error = cli.error("track", *VIEWS, "--rig", "out/views/rig.toml", "-o", "out")
    assert "this is also an input" in error
    assert contents() == before


def test_a_failure_while_saving_leaves_the_old_result_whole(cli, again, monkeypatch):
    cli("kinematics", "out")
    before, replace = contents(), Path.replace

    def refuse_the_tracks(path, target):
        if path.name.startswith(".tracks.csv"):
            raise OSError(13, "Permission denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refuse_the_tracks)
    assert "cannot be written" in cli.error(*again, "--stop", 30)
    assert contents() == before


@pytest.mark.skipif(os.name == "nt", reason="Windows has no signal that can be caught")
def test_a_killed_command_leaves_no_partial_file(cli, tracked):
    before = contents()
    words = ["track", "cam1.mp4", "cam2.mp4", "cam3.mp4", "--rig", "rig.toml", "-o", "out"]
    with subprocess.Popen([sys.executable, "-m", "wingtrace", *words]) as process:
        while not list(Path("out").glob(".*.part")):
            assert process.poll() is None
            time.sleep(0.005)
        process.terminate()
    assert (process.returncode, contents()) == (128 + signal.SIGTERM, before)

    for left in (f"views/.cam1.parquet.{process.pid}.part", f".track.{process.pid}.0@pc.lock"):
        Path("out", left).touch()  # as after a kill that cannot be caught
    cli("kinematics", "out")
    assert not list(Path("out").rglob(".*"))
