"""The viewer's routes answer as they did, and what was labelled in it comes back."""

import json
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from urllib.request import ProxyHandler, Request, build_opener

import pandas as pd
import pytest

from tests.released.releases import key_paths, pinned

POSE = {"x": -0.17, "y": -1.19, "z": 0.61, "qx": 0, "qy": 0, "qz": 0, "qw": 1}
POSE |= dict.fromkeys(("shoulder_deg", "wrist_deg", "fold", "sweep_deg", "twist_deg"), 0)
POSE |= {"asymmetry_deg": 0, "chord_scale": 1, "girth_scale": 1, "length_scale": 1}
POSE |= {"wingspan_m": 0.28, "span_px": 45}
# Each route's query, and what is posted to it.
REQUESTS = {
    "facts": ("", None),
    "scene": ("", None),
    "labels": ("", None),
    "frame": ("?frame=100&views=0,255,1,0,255,1,0,255,1&trail=5", None),
    "tracks": ("?by=track&first=0", None),
    "plots": ("?track=8&start=0&stop=160", None),
    "poses": ("?frame=100&track=10", None),
    "differences": ("", None),
    "guides": ("", {"pixels": [[[195, 249]], [[212, 249]], [[None, None]]], "current": 0}),
    "body": ("", {"pose": POSE, "camera": 0, "pixel": [300, 250]}),
    "plan": ("", {"action": "split", "track": 8, "frame": 90}),
    "mend": ("", {}),
}


@contextmanager
def viewing(folder):
    """Gives a function that asks `wingtrace view`. Any status but success raises."""
    command = [sys.executable, "-u", "-m", "wingtrace", "view", folder, "--no-browser"]
    opener = build_opener(ProxyHandler({}))
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        (deadline := threading.Timer(120, server.kill)).start()
        try:
            address = r"(http://(?:127\.0\.0\.1|localhost):\d+)/\?token=(\w+)"
            found = next(filter(None, (re.search(address, own) for own in server.stdout)), None)
            assert found, "the viewer printed no address"

            def ask(route, posted=None):
                body = None if posted is None else json.dumps(posted).encode()
                url, headers = f"{found[1]}/{found[2]}/api/{route}", {}
                headers["Content-Type"] = "application/json"
                with opener.open(Request(url, body, headers), timeout=60) as reply:
                    content = reply.read()
                if not route.startswith("frame"):
                    return json.loads(content)
                facts, _, pictures = content.partition(b"\n")
                assert sum(json.loads(facts)["sizes"]) == len(pictures) > 0
                return json.loads(facts)

            assert ask("posed") > 0  # which waits until the pose has been read
            yield ask
        finally:
            deadline.cancel()
            server.kill()


@pytest.fixture(scope="module")
def day(copy_to, tmp_path_factory):
    return copy_to(tmp_path_factory.mktemp("viewed")) / "day"


@pytest.fixture(scope="module")
def ask(day):
    with viewing(day) as asking:
        yield asking


def rows_in(path):
    table = pd.read_csv(path).astype(object)
    return table.where(table.notna(), None).to_dict("records")


@pytest.mark.parametrize("route", REQUESTS)
def test_a_route_answers_with_the_keys_that_it_had(ask, route):
    query, posted = REQUESTS[route]
    assert set(pinned("routes.json")[route]) - key_paths(ask(route + query, posted)) == set()


def test_the_routes_that_answer_with_bare_numbers(ask, day):
    assert ask("posed") == len(pd.read_csv(day / "pose.csv"))
    black, white = ask("levels?camera=0&index=60")
    assert 0 <= black < white <= 255


@pytest.mark.parametrize("kind", ["points", "bouts", "starts", "pose", "mends", "names"])
def test_stored_labels_come_back_whole(ask, release, kind):
    stored, rows = rows_in(release / "day" / "labels" / f"{kind}.csv"), ask("labels")[kind]["rows"]
    assert len(rows) == len(stored) > 0
    assert [row for row in stored if pytest.approx(row, abs=1e-12) not in rows] == []


def test_stored_mends_are_applied_to_what_is_shown(ask, day):
    mends = pd.read_csv(day / "labels" / "mends.csv")
    tracks = set(pd.read_csv(day / "tracks.csv").track) - set(mends.track)
    assert {row["track"] for row in ask("tracks")["rows"]} == tracks | set(mends.becomes.dropna())


def test_an_edit_keeps_the_other_labels_and_can_be_undone(ask, day, release):
    path, stored = day / "labels" / "bouts.csv", rows_in(release / "day" / "labels" / "bouts.csv")
    bout = {"behavior": "flap", "start": 140, "stop": 150, "track": 8}
    revision = ask("labels")["bouts"]["revision"]
    added = ask("edit", {"kind": "bouts", "revision": revision, "add": [bout]})
    between = rows_in(path)
    undone = ask("edit", {"kind": "bouts", "revision": added["revision"], "remove": [bout]})
    assert between == added["rows"] == [*stored, bout]
    assert rows_in(path) == undone["rows"] == stored
    assert undone["gone"] == [bout]
