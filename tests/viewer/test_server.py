import http.client
import json
import re
import socket
from importlib import metadata
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import distance
from wingtrace import DataWarning, InputError
from wingtrace.formats import labels
from wingtrace.formats.bouts.reading import read_bouts
from wingtrace.formats.labels import DELETED, Mender, Mends
from wingtrace.simulate.rigs import arc_rig
from wingtrace.viewer.geometry import epipolar_curve
from wingtrace.viewer.payloads import Line
from wingtrace.viewer.store import ConflictError

CLICK = {"frame": 3, "keypoint": "head", "x": 5.5, "y": 6.0, "camera": "cam1", "occluded": 0}


def ask(address, path, body=None, **headers):
    """TOKEN in the path stands for the token."""
    parts = urlsplit(address)
    connection = http.client.HTTPConnection(parts.netloc, timeout=30)
    path = path.replace("TOKEN", parts.query.removeprefix("token="))
    connection.request("POST" if body else "GET", path, body, headers)
    response = connection.getresponse()
    found = response.status, response.read(), response.headers
    connection.close()
    return found


def edit(answers, kind, add=(), remove=()):
    revision = answers.store.read(labels.KINDS[kind]).revision
    return answers.edit(
        {"kind": kind, "revision": revision, "add": list(add), "remove": list(remove)}
    )


def mend(answers, action, track, **more):
    plan = answers.plan({"action": action, "track": track, **more})
    edit(answers, "mends", plan["add"], plan["remove"])
    return plan["track"]


def test_only_the_page_itself_with_its_token_is_answered(recording, serving):
    address = serving("cam1.mp4")
    assert urlsplit(address).hostname == "127.0.0.1"
    status, _, headers = ask(address, "/TOKEN/")
    assert (status, "default-src 'self'" in headers["Content-Security-Policy"]) == (200, True)
    assert ask(address, "/?token=TOKEN")[0] == 303
    for path in ("/", "/api/facts", "/main.js", "/?token=0", "/TOKEN0/api/facts", "/%C3%A9/"):
        assert ask(address, path)[0] == 403
    body = json.dumps({"kind": "points", "add": [CLICK]})
    for header in ({"Host": "other.test"}, {"Origin": "http://other.test"}, {"Origin": "null"}):
        assert ask(address, "/TOKEN/api/edit", body, **header)[0] == 403
    for path in (
        "rig.toml",
        "cam1.mp4",
        "../server.py",
        "%2e%2e/server.py",
        Path("rig.toml").absolute(),
    ):
        assert ask(address, f"/TOKEN/{path}")[0] == 404
    assert not Path("cam1_labels").exists()


def test_a_senseless_request_gets_a_reason(tracked, serving):
    address = serving("out")
    for path in (
        "frame?frame=999",
        "frame?frame=1&views=a",
        "levels?camera=9",
        "tracks?by=x",
        "plots",
    ):
        status, body, _ = ask(address, f"/TOKEN/api/{path}")
        assert (status, list(json.loads(body))) == (400, ["error"])
    wrong = [
        {"x": 1e4},
        {"frame": 500},
        {"camera": "x"},
        {"keypoint": "a\nb"},
        {"y": None},
        {"x": []},
    ]
    bodies = [("edit", {"kind": "points", "add": [CLICK | change]}) for change in wrong]
    bodies += [("edit", []), ("guides", {"pixels": [1]}), ("body", {"pose": 3}), ("mend", {})]
    for name, body in [*bodies, ("plan", {"action": "delete", "track": 999})]:
        assert ask(address, f"/TOKEN/api/{name}", json.dumps(body))[0] == 400


def test_a_second_server_and_a_spreadsheet_are_not_overwritten(recording, answering):
    one, other = answering("cam1.mp4"), answering("cam1.mp4")
    stale = {"kind": "points", "revision": other.store.read(labels.POINTS).revision}
    edit(one, "points", [CLICK])
    with pytest.raises(ConflictError):
        other.edit(stale | {"add": [CLICK | {"x": 9}]})
    path = Path("cam1_labels/points.csv")
    path.write_text(
        "Frame;Keypoint;X;Y;Camera;Occluded;note\n3;head;7,5;6;cam1;0;blurred\n", "utf-16"
    )
    edit(other, "points", [CLICK | {"frame": 4}])
    assert pd.read_csv(path).fillna("")[["x", "note"]].to_numpy().tolist() == [
        [7.5, "blurred"],
        [5.5, ""],
    ]
    edit(one, "points", remove=[CLICK, CLICK | {"frame": 4}])
    assert answering("cam1.mp4").store.read(labels.POINTS).rows == []
    assert not list(Path("cam1_labels").rglob("CollectedData*"))


def test_labels_of_other_videos_are_refused_and_those_of_old_tracks_set_aside(
    cli, tracked, answering
):
    answers = answering("out")
    edit(answers, "points", [CLICK])
    mend(answers, "delete", 0)
    assert "other videos" in cli.error("view", "cam1.mp4", "--rotate", 90, "--labels", "out/labels")
    assert "results" in cli.error("view", "out", "--labels", "out")
    pd.read_csv("out/tracks.csv").eval("track = track + 1").to_csv("out/tracks.csv", index=False)
    assert "other tracks" in cli.error("mend", "out")
    with pytest.warns(DataWarning, match="mends.csv named the animals of earlier tracks"):
        store = answering("out").store
    assert (store.mends.pieces, store.read(labels.POINTS).rows) == ([], [CLICK])
    assert len(list(Path("out/labels").glob("earlier-*/mends.csv"))) == 1


def test_a_mended_folder_serves_the_other_commands(cli, tracked, answering):
    table = pd.read_csv("out/tracks.csv")
    number = int(table.track.value_counts().index[0])
    cli("pose", "out", "--tracks", number, "--method", "mrf")
    assert "no track has been mended" in cli.error("mend", "out")
    frame = int(table[table.track == number].frame.median())
    new = mend(answering("out"), "split", number, frame=frame)
    assert "other files" in cli.error("mend", "out", "-o", ".")
    assert cli("mend", "out")["tracks"] == table.track.nunique() + 1
    pose, view = (
        pd.read_csv("out/mended/pose.csv"),
        pd.read_parquet("out/mended/views/cam1.parquet"),
    )
    assert list(pose) == list(pd.read_csv("out/pose.csv"))
    assert pose[pose.track == new].frame.min() == view[view.animal == new].frame.min() == frame
    assert cli("wingbeat", "out/mended", "--method", "patches")["warnings"] == []
    assert pd.read_csv("out/mended/wingbeat.csv").set_index("track").frequency_hz[new] > 5
    cli("kinematics", "out/mended", "-o", "motion.csv")
    assert pd.read_csv("motion.csv").query(f"track == {new}").frame.min() == frame


@given(st.lists(st.tuples(st.sampled_from("jsd"), *[st.integers(0, 99)] * 2), max_size=12))
def test_mends_do_what_editing_the_rows_would(steps):
    lives = [np.arange(0, 30), np.arange(25, 60, 2), np.arange(64, 99), np.arange(10, 80)]
    frames, tracks = np.concatenate(lives), np.repeat(np.arange(4), list(map(len, lives)))
    mends, expected = Mends(), tracks.copy()
    for action, one, other in steps:
        if not len(present := np.setdiff1d(expected, [DELETED]).tolist()):
            break
        mender, a, b = (
            Mender(mends, lambda n: frames[tracks == n], 4),
            *(present[i % len(present)] for i in (one, other)),
        )
        try:
            if action == "d":
                mends, expected[expected == a] = mender.deleted(a), DELETED
            elif action == "s":
                mends, new = mender.split(a, other)
                assert new not in present
                expected[(expected == a) & (frames >= other)] = new
            else:
                mends, kept = mender.joined(a, b)
                now, both = mends.numbers(tracks, frames), np.isin(expected, [a, b])
                assert (now[expected == kept] == kept).all()
                assert (now[both] == kept).sum() >= both.sum() - 10
                assert len(set(frames[now == kept])) == (now == kept).sum()
                expected[both] = now[both]
        except InputError:
            continue
        assert (
            labels.mends_from_rows(labels.rows_from_mends(mends)).numbers(tracks, frames).tolist()
            == expected.tolist()
        )


@pytest.mark.parametrize(
    "lens", [{"k1": -0.25}, {"fisheye": True, "view_deg": 140, "arc_deg": 170}]
)
def test_the_epipolar_curve_bends_through_the_true_pixel(rng, lens):
    rig = arc_rig(rng, 2, **lens)
    for one, other in rig.project(rng.uniform(-1.2, 1.2, (10, 3))).swapaxes(0, 1):
        curve = epipolar_curve(rig.cameras[0], one, rig.cameras[1])
        dense = curve[:-1] + np.linspace(0, 1, 200)[:, None, None] * np.diff(curve, axis=0)
        assert np.nanmin(distance(dense, other)) < 0.1


def test_a_long_plot_keeps_its_peaks():
    values = np.zeros(1_000_000)
    values[[123_457, 765_433]] = 5, -3
    thinned = Line("", "", np.arange(len(values)), values).thinned(0, len(values))["values"]
    assert (len(thinned) < 4000, thinned.max(), thinned.min()) == (True, 5, -3)


def test_tracks_of_tables_and_of_one_camera_open_too(cli, tracked, answering):
    views = [f"out/views/cam{number}.parquet" for number in (1, 2, 3)]
    cli("track", *views, "--rig", "rig.toml", "-o", "tables")
    found = answering("tables").frame({"frame": 60, "views": ",".join(["0,255,1"] * 3)})
    assert (found.pictures, len(found.facts["cameras"][2]["tracks"]) > 2) == ([b""] * 3, True)
    cli("track", "cam1.mp4", "-o", "flat")
    row, answers = pd.read_csv("flat/tracks.csv").iloc[200], answering("flat")
    pose = answers.poses({"frame": row.frame, "track": row.track})["neutral"]
    tips = answers.body({"pose": pose | {"qx": 0, "qy": 0, "qz": 0, "qw": 1}})["cameras"][0, [3, 5]]
    assert distance(*tips) == pytest.approx(pose["span_px"], rel=0.05)
    assert distance(tips.mean(axis=0), np.array([row.x, row.y])) < 5


def test_the_desktop_scene_has_the_rig_and_the_animals(cli, tracked, answering):
    import open3d

    from wingtrace.viewer import desktop

    session, lines = answering("out").session, open3d.geometry.LineSet()
    desktop.fill(lines, desktop.fixed_strokes(session) + desktop.moving_strokes(session, 60))
    ends = np.asarray(lines.points)[np.asarray(lines.lines)].reshape(-1, 3)
    animals = pd.read_csv("out/tracks.csv").query("frame == 60")[["x", "y", "z"]].to_numpy()
    assert (
        distance(np.vstack([session.rig.positions, animals])[:, None], ends).min(axis=1).max()
        < 1e-9
    )
    assert "no 3D tracks" in cli.error("view", "cam1.mp4", "--desktop")


def test_a_taken_port_is_named(cli, recording):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Leave out --port" in cli.error("view", "cam1.mp4", "--port", taken.getsockname()[1])


def test_the_base_install_has_the_viewer_and_its_extra_stays_as_a_name():
    base = {re.match(r"\w+", line)[0] for line in metadata.requires("wingtrace") if ";" not in line}
    assert {"starlette", "uvicorn"} <= base
    assert "trimesh" not in base
    assert "viewer" in metadata.metadata("wingtrace").get_all("Provides-Extra")


@given(
    st.lists(st.text('aé1 ,;"#%=-<', min_size=1, max_size=6), min_size=1, max_size=4, unique=True)
)
def test_a_name_that_is_taken_comes_back_as_it_was(tmp_path, names):
    for kind, row in (
        (labels.NAMES, {"kind": "behavior", "number": 0}),
        (labels.BOUTS, {"stop": 9}),
    ):
        try:
            rows = [
                kind.checked(row | {"name": n, "behavior": n, "start": i, "number": i})
                for i, n in enumerate(names)
            ]
        except InputError:
            assert any(name != name.strip() or name.startswith("# ") for name in names)
            return
        rows = [{key: own[key] for key in kind.columns} for own in rows]
        kind.path_in(tmp_path).write_text(labels.format_rows(kind, rows), "utf-8")
        assert labels.read_rows(kind, tmp_path) == rows
    assert read_bouts(tmp_path / "bouts.csv").table.behavior.tolist() == names
