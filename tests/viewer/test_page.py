import json
import shlex
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest
import tifffile
from playwright.sync_api import expect
from scipy.spatial.transform import Rotation

from tests.footage import small_scene
from tests.scenes import distance
from wingtrace import read_rig, read_tracks
from wingtrace.simulate import wands
from wingtrace.video.writer import write_video

VIDEOS = ("cam1.mp4", "cam2.mp4", "cam3.mp4")
MARKUP = "<img src=x onerror=boom()>"


def longest_tracks(count=1):
    table = pd.read_csv("out/tracks.csv")
    return [table[table.track == own] for own in table.track.value_counts().index[:count]]


def pixels_of(track, frame):
    place = track[track.frame == frame][["x", "y", "z"]].to_numpy()[0]
    return read_rig("rig.toml").project(place)


def next_command(page, start):
    """As the page suggests it."""
    return shlex.split(page.tab.locator("code", has_text=f"wingtrace {start}").text_content())[1:]


def test_every_camera_shows_the_very_frame_however_it_is_reached(serving, visit):
    bits = (np.arange(200)[:, None] >> np.arange(8)) & 1
    frames = np.kron(40 + 180 * bits[:, None], np.ones((96, 16))).astype(np.uint8)
    for name in VIDEOS[:2]:
        write_video(Path(name), frames, 30)
    page = visit(serving(*VIDEOS[:2], offsets=[0, 7]))

    def shown(frame):
        page.rests_at(frame)
        screen = page.seen()
        places = [[page.place(c, (16 * b + 8, 60), (128, 96)) for b in range(8)] for c in (0, 1)]
        x, y = np.round(places).astype(int).transpose(2, 0, 1)
        return ((screen[y, x, 0] > 128) @ (1 << np.arange(8))).tolist()

    page.press("ArrowRight", "Shift+ArrowRight")
    assert shown(11) == [11, 18]
    page.go(150)
    page.press("ArrowLeft", "ArrowLeft", "ArrowLeft")
    assert shown(147) == [147, 154]
    page.go(190)
    page.press(" ")
    assert shown(199) == [199, 0]
    expect(page.tab.get_by_text("no picture")).to_have_count(1)


def test_a_click_is_the_pixel_under_it_at_any_zoom_of_a_stretched_thermal_frame(serving, visit):
    frames = np.full((4, 150, 200), 8000, np.uint16)
    frames[:, 37, 141] = 8040
    frames[:, 120:] = 7995
    tifffile.imwrite("warm.tif", frames, photometric="minisblack")
    page = visit(serving("warm.tif", keypoints=["spot"]), device_scale_factor=1.5)
    page.canvas(0).hover()
    page.tab.get_by_text("Contrast").click()
    page.tab.get_by_label("Black").fill("8001")
    page.tab.get_by_label("White").fill("8010")
    page.tab.get_by_text("Contrast").click()
    page.press("p")
    spot = page.place(0, (141, 37), (200, 150))
    for frame, turn in enumerate([0, -300, -500, -900]):
        page.go(frame)
        page.rests_at(frame)
        page.tab.mouse.move(*spot)
        page.tab.mouse.wheel(0, turn)
        page.drag(spot + 60, spot + np.array([37, 71]))
        white = (page.seen() == 255).all(axis=2)[:1000]  # above the timeline's cursor
        page.tab.mouse.click(*(spot := (np.argwhere(white).mean(axis=0)[::-1] + 0.5) / 1.5))
        page.saved()
    clicks = pd.read_csv("warm_labels/points.csv")
    assert clicks.frame.tolist() == [0, 1, 2, 3]
    assert distance(clicks[["x", "y"]].to_numpy(), np.array([141, 37])).max() < 0.15
    assert white.sum() > 50**2


def test_results_are_listed_plotted_and_drawn_and_names_stay_text(tracked, serving, visit):
    (track,) = longest_tracks()
    number, frame = track.track.iloc[0], int(track.frame.median())
    Path("out/bouts.csv").write_text(f"behavior,start,stop,track\n{MARKUP},5,60,{number}\n")
    scores = {"frame": track.frame, "track": number, MARKUP: np.linspace(0, 1, len(track))}
    pd.DataFrame(scores).to_csv("out/scores.csv", index=False)
    page = visit(serving("out"))
    tab = page.tab
    errors = pd.read_csv("out/tracks.csv").groupby("track").error_px.mean()
    tab.get_by_label("Poor fits first").check()
    expect(tab.locator("#tracks tbody tr").first).to_have_attribute(
        "data-track", str(errors.idxmax())
    )

    page.go(frame)
    page.click(1, pixels_of(track, frame)[1])
    expect(page.row(number)).to_have_attribute("aria-selected", "true")
    box = tab.locator("#timeline").bounding_box()
    tab.mouse.move(x := box["x"] + 132 + (box["width"] - 142) * 100.5 / 120, y := box["y"] + 40)
    tab.wait_for_selector('body[data-frame="100"]')
    tab.mouse.move(0, 0)
    tab.wait_for_selector(f'body[data-frame="{frame}"]')
    tab.mouse.click(x, y)
    tab.mouse.move(0, 0)
    page.rests_at(100)

    tab.wait_for_selector('#scene[data-frame="100"]')
    before, box = page.seen(scene := tab.locator("#scene")), scene.bounding_box()
    assert (before.max(axis=2) > 120).sum() > 100
    page.drag(middle := np.array([box["x"] + 200, box["y"] + 150]), middle + 80)
    tab.mouse.move(0, 0)
    tab.wait_for_timeout(600)
    assert (cv2.absdiff(before, page.seen(scene)) > 60).sum() > 300
    page.press("b")
    expect(tab.get_by_role("cell", name=MARKUP)).to_be_visible()
    assert tab.locator("img").count() == 1
    page.press("?")
    expect(tab.get_by_role("dialog")).to_contain_text("Join the two")


def test_wand_clicks_calibrate_a_rig(cli, rng, recording, serving, visit):
    rig = small_scene()[0]
    pixels = rig.project(wands.place_wand(rng, wands.scatter(rng, 14, 0.9), 0.6))
    page = visit(serving(*VIDEOS[:2], offsets=[0, 4]))
    page.press("p")
    page.button("Wand")
    corners = [page.place(camera, (0, 0)) for camera in (0, 1)]
    scale = page.place(0, (1, 1)) - corners[0]
    for frame in range(14):
        page.tab.wait_for_selector(f'body[data-frame="{frame}"]')
        for end, camera in np.ndindex(2, 2):
            page.tab.mouse.click(*corners[camera] + scale * pixels[camera, frame, end])
        page.press("ArrowRight")
    page.saved()
    summary = cli(*next_command(page, "calibrate wand")[:-1], 0.6)
    assert summary["wand_pairs_kept"] == 14
    assert distance(*read_rig("rig.toml").positions) == pytest.approx(
        distance(*rig.positions[:2]), rel=0.03
    )


def test_landmarks_are_guided_and_go_into_triangulation_and_training(cli, tracked, serving, visit):
    (track,) = longest_tracks()
    track = track[track.views == 3]
    both = pd.concat(
        [track.assign(keypoint="head"), track.assign(keypoint="tail", x=track.x + 0.1)]
    )
    both.assign(track=0).to_csv("model.csv", index=False)
    cli("landmarks", "suggest", *VIDEOS, "--rig", "rig.toml", "--count", 12, "-o", "chosen")
    chosen = np.unique(pd.read_csv("chosen/suggestions.csv").frame)
    page = visit(serving(*VIDEOS, rig="rig.toml", tracks=["model.csv"], suggested=Path("chosen")))
    frames = [own for own in chosen.tolist() if own in set(track.frame)]
    page.press("p")
    page.go(first := frames[0])
    target = read_rig("rig.toml").project(point := np.array([0.3, -0.2, 0.5]))

    def is_marked(pixel, colour):
        x, y = page.place(2, pixel).round().astype(int)
        return colour(page.seen()[y - 9 : y + 10, x - 9 : x + 10].astype(int)).any()

    is_red, is_white = (
        (lambda bgr: bgr[..., 2] > bgr[..., 0] + 60),
        (lambda bgr: bgr.min(axis=2) > 190),
    )
    assert not is_marked(target[2], is_red)
    with page.tab.expect_response("**/guides"):
        page.click(0, target[0])
    page.tab.wait_for_timeout(200)
    assert (is_marked(target[2], is_red), is_marked(target[2], is_white)) == (True, False)
    page.click(1, target[1])
    expect(page.tab.locator("#keypoints tbody tr").first).to_contain_text("0.0 px")
    assert is_marked(target[2], is_white)
    page.canvas(2).hover()
    page.press("x")
    expect(page.tab.locator("#keypoints")).to_contain_text("occluded")

    for frame in frames[1:]:
        while page.tab.locator("body").get_attribute("data-frame") != str(frame):
            following = chosen[chosen > int(page.tab.locator("body").get_attribute("data-frame"))][
                0
            ]
            page.press("n")
            page.tab.wait_for_selector(f'body[data-frame="{following}"]')
        page.press("Shift+A")
    page.saved()
    head = pixels_of(track, frames[-1])[0]
    page.drag(page.place(0, head), page.place(0, head + np.array([0, 12])))
    page.saved()
    clicks = pd.read_csv("cam1_labels/points.csv").set_index(["frame", "camera", "keypoint"])
    assert clicks.loc[frames[-1], "cam1", "head"][["x", "y"]].tolist() == pytest.approx(
        head + np.array([0, 12]), abs=0.05
    )
    assert clicks.loc[first, "cam3", "head"].occluded == 1
    page.press("Control+z")
    page.saved()

    cli(*next_command(page, "triangulate"))
    found = read_tracks("tracks.csv").table.query("keypoint == 'head'")[["x", "y", "z"]].to_numpy()
    true = [point, *track.set_index("frame").loc[frames[1:], ["x", "y", "z"]].to_numpy()]
    assert distance(found, np.array(true)).max() < 0.002
    summary = cli(*next_command(page, "landmarks train"), "--method", "mixture")
    assert (summary["images"], summary["landmarks"]) == (3 * len(frames) - 1, ["head", "tail"])


def test_bouts_and_starts_by_keyboard_train_both_kinds_of_model(cli, tracked, serving, visit):
    page, expected = visit(serving("out")), []
    page.press("b")
    page.tab.get_by_label("New behaviours").fill("dive, turn")
    page.press("Enter")
    page.saved()
    for track in longest_tracks(2):
        number, first = track.track.iloc[0], track.frame.min()
        page.row(number).click()
        for start in (first + 10, first + 40):
            page.go(start)
            page.press("1", "Shift+2", "Shift+ArrowRight")
            expect(page.tab.locator("#saved")).to_contain_text("dive is open")
            page.press("1")
            expected.append(["dive", start, start + 11, number])
    page.press("2", "ArrowRight", "2", "Control+z", "Control+Shift+z", "Control+z")
    page.saved()
    assert sorted(pd.read_csv("out/labels/bouts.csv").to_numpy().tolist()) == sorted(expected)
    starts = pd.read_csv("out/labels/starts.csv").to_numpy().tolist()
    assert sorted(starts) == sorted(["turn", start, track] for _, start, _, track in expected)
    (dives,) = cli(*next_command(page, "behavior"), "--method", "frame-svm")["behaviors"]
    (turns,) = cli(*next_command(page, "onsets"), "--method", "trees", "--tolerance", 4)[
        "behaviors"
    ]
    assert (dives["name"], turns["name"], turns["labelled"]) == ("dive", "turn", 4)


def test_a_body_is_turned_and_bent_and_compared_with_the_estimate(cli, tracked, serving, visit):
    (track,) = longest_tracks()
    cli("pose", "out", "--tracks", number := track.track.iloc[0], "--method", "mrf")
    estimate = pd.read_csv("out/pose.csv").iloc[30]
    page = visit(serving("out"))
    page.row(number).click()
    page.go(frame := int(estimate.frame))
    page.press("o")
    page.button("Take the estimate")
    page.press("q", "q", "f", "f", "f")
    page.tab.get_by_label("Wrist").fill("20")
    page.saved()
    wrist = round(abs(estimate.wrist_deg - 20))
    expect(page.tab.locator("#differences tbody tr").first).to_have_text(f"Mean of 110°15°{wrist}°")
    middle = read_rig("rig.toml").project(estimate[["x", "y", "z"]].to_numpy(float))[0]
    with page.tab.expect_response("**/edit"):
        page.drag(page.place(0, middle), page.place(0, middle + 9))
    page.saved()
    (label,) = (row for _, row in pd.read_csv("out/labels/pose.csv").iterrows())
    ours, theirs = (
        Rotation.from_quat(own[["qx", "qy", "qz", "qw"]].tolist()) for own in (label, estimate)
    )
    assert (ours * theirs.inv()).as_rotvec(degrees=True) == pytest.approx([0, 0, 10], abs=0.01)
    assert (label.frame, label.track, label.wrist_deg) == (frame, number, 20)
    moved = read_rig("rig.toml").project(label[["x", "y", "z"]].to_numpy(float))[0]
    assert moved == pytest.approx(middle + 9, abs=0.05)


def test_tracks_are_split_joined_and_deleted_apart_from_the_machines(cli, tracked, serving, visit):
    one, other = longest_tracks(2)
    before, new = Path("out/tracks.csv").read_bytes(), pd.read_csv("out/tracks.csv").track.max() + 1
    number, second, frame = one.track.iloc[0], other.track.iloc[0], int(one.frame.median())
    page = visit(serving("out", behaviors=["dive"]))
    page.press("m")
    page.row(second).click()
    page.go(frame)
    page.row(number).click(modifiers=["Shift"])
    page.press("j")
    expect(page.tab.get_by_role("alert")).to_contain_text("are both there")
    page.press("s")
    expect(page.row(new)).to_have_attribute("aria-selected", "true")
    page.press("Delete")
    expect(page.row(new)).to_have_count(0)
    page.row(number).click()
    page.go(frame)
    page.press("s")
    page.row(new).wait_for()
    page.row(second).click(modifiers=["Shift"])
    page.press("j")
    expect(page.row(new)).to_have_count(0)
    page.press("b")
    page.go(frame - 5)
    page.press("1", "Shift+ArrowRight", "1", "m")
    page.saved()
    page.button("Write the mended folder")
    expect(page.tab.get_by_role("alert")).to_contain_text("Wrote")

    assert Path("out/tracks.csv").read_bytes() == before
    mended = pd.read_csv("out/mended/tracks.csv")
    joined = pd.concat([other[other.frame < frame], one[one.frame >= frame]])
    assert mended[mended.track == second].x.tolist() == joined.x.tolist()
    assert mended[mended.track == number].frame.max() == frame - 1
    parts = [["dive", frame - 5, frame, second], ["dive", frame, frame + 6, number]]
    assert pd.read_csv("out/labels/bouts.csv").to_numpy().tolist() == parts
    whole = [["dive", frame - 5, frame + 6, second]]
    assert pd.read_csv("out/mended/labelled_bouts.csv").to_numpy().tolist() == whole


def test_a_second_tab_is_refused_and_a_killed_server_has_lost_nothing(recording, visit):
    command = [sys.executable, "-m", "wingtrace", "view", "cam1.mp4", "--keypoints", "a,b,c"]
    with subprocess.Popen([*command, "--no-browser", "--json"], stdout=subprocess.PIPE) as server:
        try:
            address = json.loads(b"".join(iter(server.stdout.readline, b"}\n")) + b"}")["address"]
            first, second = visit(address), visit(address)
            for page in (first, second):
                page.press("p")
            first.click(0, (50, 60))
            first.saved()
            second.click(0, (200, 100))
            expect(second.tab.get_by_role("alert")).to_contain_text("another tab")
            expect(second.tab.locator("#saved")).to_have_text("Not saved")
            expect(second.tab.locator("#keypoints tbody tr").first).to_contain_text("✓")
            second.click(0, (210, 110))
            second.saved()
        finally:
            server.kill()
    second.click(0, (10, 10))
    expect(second.tab.locator("#saved")).to_have_text("Not saved")
    clicks = pd.read_csv("cam1_labels/points.csv")
    assert clicks.keypoint.tolist() == ["a", "b"]
    assert clicks[["x", "y"]].to_numpy() == pytest.approx(
        np.array([[50, 60], [210, 110]]), abs=0.05
    )
